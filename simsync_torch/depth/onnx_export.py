"""A depth network as an ONNX file, which onnxruntime is seen to run to the same result."""

import operator
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from simsync_torch.depth.tracing import (
    Size,
    agree,
    example_images,
    first_line,
    other_sizes,
    quietly,
)
from simsync_torch.depth.wrappers import TensorOutputs, declared_kind, evaluating
from simsync_torch.errors import SimSyncError

OPSET = 18  # the first whose Resize has antialiasing
USUAL_SIZE = 480, 640


def export_onnx(network: nn.Module, path: Path, size: Size = USUAL_SIZE) -> bool:
    """Write a graph from "images" [M, 3, H, W] in [0, 1] to "depth" and any further outputs.

    The file appears whole or not at all. It takes any number of images, of any size.

    Args:
        size: of the example. A graph that would hold for no other size resizes its images to it.

    Returns:
        Whether the graph resizes its images.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
            staged = Path(folder, path.name)
            # With gradients, attention takes another path in each of the exporter's passes.
            with evaluating(network), quietly(), torch.no_grad():
                resizes = _write_any(network, staged, size)
            for file in sorted(staged.parent.iterdir(), key=staged.__eq__):  # weights over 2 GB
                file.replace(path.with_name(file.name))
    except OSError as error:
        raise SimSyncError(
            f"{path} could not be written: {error.strerror}. Name a file in a writable folder "
            "with space."
        ) from error
    return resizes


class _Resizing(nn.Module):
    def __init__(self, network: nn.Module, size: Size) -> None:
        super().__init__()
        self.network, self.size, self.depth_kind = network, size, declared_kind(network)

    def forward(self, images: Tensor) -> Any:
        return self.network(interpolate(images, self.size, mode="bilinear", antialias=True))


def _arithmetic_on_sizes() -> dict[Any, Any]:
    """Python's `round`, which the exporter lacks, and its float64, so that ties fall alike."""
    from onnxscript import DOUBLE, INT64, opset18

    def real(number: Any) -> Any:
        return opset18.Cast(number, to=DOUBLE.dtype)

    def divide(a: Any, b: Any) -> Any:
        return opset18.Div(real(a), real(b))

    def nearest(number: Any, digits: Any = None) -> Any:
        return opset18.Cast(opset18.Round(number), to=INT64.dtype)

    return {torch.sym_float: real, operator.truediv: divide, round: nearest}


def _write_any(network: nn.Module, path: Path, size: Size) -> bool:
    with suppress(SimSyncError):
        _write(network, path, size)
        return False
    _write(_Resizing(network, size).eval(), path, size)
    return True


def _write(network: nn.Module, path: Path, size: Size) -> None:
    import onnxruntime

    try:
        example, adapted = example_images(network, 2, size), TensorOutputs(network)
        names = list(adapted(example))
        axes = dict.fromkeys((0, 2, 3), torch.export.Dim.AUTO)
        exported = torch.export.export(adapted, (example,), dynamic_shapes=(axes,), strict=False)
        program = torch.onnx.export(
            exported,
            (),
            input_names=["images"],
            output_names=names,
            opset_version=OPSET,
            dynamo=True,
            custom_translation_table=_arithmetic_on_sizes(),
            verbose=False,
        )
        assert program is not None
        program.model.metadata_props["depth_kind"] = declared_kind(network) or "relative"
        for node in program.model.graph:
            node.metadata_props.clear()  # stack traces, with this machine's paths
        program.save(path)
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
        session = onnxruntime.InferenceSession(os.fspath(path), options, ["CPUExecutionProvider"])

        def run(images: Tensor) -> dict[str, Tensor]:
            outputs = session.run(names, {"images": images.numpy()})
            return dict(zip(names, map(torch.from_numpy, outputs), strict=True))

        trials = zip((size, *other_sizes(size)), (3, 1, 1), strict=True)
        same = all(agree(run, network, *trial) for trial in trials)
    except OSError:
        raise
    except Exception as error:  # Three libraries and the network's own code run here.
        raise SimSyncError(
            f"The network cannot be exported to ONNX ({first_line(error)}). Its forward must take "
            "any number of images, and use no value of a tensor in Python."
        ) from error
    if not same:
        raise SimSyncError(
            "onnxruntime does not give what the network gives, so no file was written. Upgrade "
            "onnxscript and onnxruntime, or use `torch.export`."
        )
