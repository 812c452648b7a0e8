"""Pretrained depth networks from transformers: Depth Anything, DPT (MiDaS) and ZoeDepth."""

import copy
import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from simsync_torch.depth import hub
from simsync_torch.depth.head import ConfidenceHead
from simsync_torch.depth.kinds import DepthKind
from simsync_torch.depth.preprocessing import Preprocessing
from simsync_torch.errors import SimSyncError

DEFAULT_MODEL = hub.DEFAULT_MODEL

_ARCHITECTURES = {
    "depth_anything": "DepthAnythingForDepthEstimation",
    "dpt": "DPTForDepthEstimation",
    "zoedepth": "ZoeDepthForDepthEstimation",
}
# No prediction depends on these, and published checkpoints leave them out.
_UNUSED_WEIGHTS = ("fusion_stage.layers.0.residual_layer1.", "mask_token")
_CONFIDENCE_WIDTH = 32


class HuggingFaceDepth(nn.Module):
    """A transformers depth model with its own preprocessing, in evaluation mode.

    Only safetensors weights are read, and no code from the model's repository is run.

    Args:
        name_or_folder: a model on the Hugging Face Hub, or a folder to which a model and its
            image processor were saved with `save_pretrained`.

    Attributes:
        depth_kind: what the network's output is.
    """

    depth_kind: DepthKind

    def __init__(self, name_or_folder: str | Path = DEFAULT_MODEL) -> None:
        super().__init__()
        name = str(name_or_folder)
        folder = hub.model_folder(name)
        with _loading(f"hf:{name}"):
            if missing := hub.missing_files(folder):
                raise SimSyncError(
                    f"it has no {' and no '.join(missing)}; save both the model (as safetensors) "
                    "and its image processor there with `save_pretrained`"
                )
            config, preprocessor = (
                json.loads((folder / file).read_bytes()) for file in (hub.CONFIG, hub.PREPROCESSOR)
            )
            architecture = _architecture(config)
            model, report = architecture.from_pretrained(
                folder,
                config=architecture.config_class.from_dict(config),
                dtype=torch.float32,
                use_safetensors=True,
                local_files_only=True,
                output_loading_info=True,
            )
            _check_complete(report["missing_keys"])
            self._adopt(model, preprocessor)

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "HuggingFaceDepth":
        """Build the network that `describe` described, with random weights and no download."""
        network = cls.__new__(cls)
        nn.Module.__init__(network)
        with _loading("the checkpoint's transformers model"):
            config = json.loads(json.dumps(description["config"]))  # transformers edits it
            architecture = _architecture(config)
            model = architecture(architecture.config_class.from_dict(config))
            network._adopt(model.float(), description["preprocessor"])
        if description.get("confidence"):
            network.add_confidence()
        return network

    def describe(self) -> dict[str, Any]:
        """All but the weights, as plain JSON values."""
        config = json.loads(self.model.config.to_json_string(use_diff=False))
        config.pop("_name_or_path", None)
        return {
            "config": config,
            "preprocessor": json.loads(self._preprocessor_json),
            "confidence": hasattr(self, "confidence_head"),
        }

    def to_published(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """A state dict under the names that `save_pretrained` writes."""
        from transformers.core_model_loading import revert_weight_conversion

        return _convert(weights, lambda part: revert_weight_conversion(self.model, part))

    def from_published(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """A state dict under any names that `from_pretrained` knows, under today's."""

        def rename(part: dict[str, Tensor]) -> dict[str, Tensor]:
            if part.keys() == self.model.state_dict().keys():
                return part
            model, report = type(self.model).from_pretrained(
                None,
                config=copy.deepcopy(self.model.config),
                state_dict=part,
                dtype=torch.float32,
                output_loading_info=True,
            )
            _check_complete(report["missing_keys"])
            return model.state_dict()

        with _loading("the checkpoint's transformers model"):
            return _convert(weights, rename)

    def add_confidence(self) -> None:
        """Add a head for confidence, on the finest features that the depth head reads."""
        head = ConfidenceHead([self.model.config.fusion_hidden_size], _CONFIDENCE_WIDTH)
        self.confidence_head = head.to(self.model.device, self.model.dtype)

    @property
    def encoder(self) -> nn.Module:
        """The backbone: what fine-tuning may freeze."""
        encoder: nn.Module = self.model.dpt if self.model.backbone is None else self.model.backbone
        return encoder

    def forward(self, images: Tensor) -> Tensor | dict[str, Tensor]:
        """From [M, 3, H, W] RGB in [0, 1] to [M, h, w] maps of `depth_kind` that cover them.

        With a confidence head, a dict of those as "depth" and of their "confidence".
        """
        pixels = self.preprocessing.prepare(images.float()).to(self.model.dtype)

        def cropped(maps: Tensor) -> Tensor:
            return self.preprocessing.remove_border(maps.float(), *images.shape[-2:])

        if not hasattr(self, "confidence_head"):
            return cropped(self.model(pixel_values=pixels).predicted_depth)
        with _outputs_of(self.model.neck.fusion_stage) as fused:
            maps = self.model(pixel_values=pixels).predicted_depth
        finest = avg_pool2d(fused[0][-1], 2, ceil_mode=True)
        confidence = self.confidence_head([finest], maps.shape[-2:])
        # In the logarithm, resampling cannot overshoot to below zero.
        return {"depth": cropped(maps), "confidence": cropped(confidence.log()).exp()}

    def __getstate__(self) -> dict[str, Any]:
        # A first call leaves closures of transformers as hooks, which cannot be pickled. Store a
        # twin without them, sharing the weights; it installs them again when it is called.
        tensors = [*self.model.parameters(), *self.model.buffers()]
        twin = copy.deepcopy(self.model, {id(tensor): tensor for tensor in tensors})
        for module in twin.modules():
            vars(module).pop("_output_capturing_hooks_installed", None)
            for key, hook in list(module._forward_hooks.items()):
                if getattr(hook, "__name__", None) == "output_capturing_hook":
                    del module._forward_hooks[key]
        return {**vars(self), "_modules": {**self._modules, "model": twin}}

    def _adopt(self, model: Any, preprocessor: dict[str, Any]) -> None:
        self.model = model
        if model.config.model_type == "zoedepth":
            from simsync_torch.depth.zoedepth import free_the_batch

            free_the_batch(model)
        self.depth_kind = _kind(model.config)
        self.preprocessing = Preprocessing.from_config(preprocessor, model.config.model_type)
        self._preprocessor_json = json.dumps(preprocessor)
        self.eval()


def _convert(
    weights: dict[str, Tensor], convert: Callable[[dict[str, Tensor]], dict[str, Tensor]]
) -> dict[str, Tensor]:
    """Convert the part of our state dict that is transformers' model."""
    ours = {name: weight for name, weight in weights.items() if not name.startswith("model.")}
    theirs = {name.removeprefix("model."): w for name, w in weights.items() if name not in ours}
    return {f"model.{name}": weight for name, weight in convert(theirs).items()} | ours


@contextmanager
def _outputs_of(module: nn.Module) -> Iterator[list[Any]]:
    """Collect what a module returns in this thread: DataParallel's replicas share their hooks."""
    outputs: list[Any] = []
    thread = threading.get_ident()

    def keep(_module: nn.Module, _inputs: Any, output: Any) -> None:
        if threading.get_ident() == thread:
            outputs.append(output)

    with module.register_forward_hook(keep):
        yield outputs


def _architecture(config: dict[str, Any]) -> Any:
    """transformers' own class for a config.json."""
    import transformers

    if config.get("model_type") not in _ARCHITECTURES:
        raise SimSyncError(
            f"it is a {config.get('model_type')!r} model; use Depth Anything, DPT or ZoeDepth, "
            "or wrap it in a module of your own and pass that to SimSync"
        )
    if config.get("backbone") and not config.get("backbone_config"):
        raise SimSyncError(
            "its config names a backbone that would have to be looked up online; "
            "save the model again with `save_pretrained`, which writes `backbone_config`"
        )
    return getattr(transformers, _ARCHITECTURES[config["model_type"]])


def _kind(config: Any) -> DepthKind:
    if config.model_type == "depth_anything":
        # What Depth Anything calls relative depth is disparity, up to a scale and a shift.
        return "metric" if config.depth_estimation_type == "metric" else "inverse"
    if config.model_type == "dpt":
        # DINOv2's heads for NYU and KITTI are the only DPTs with a projection. The rest are MiDaS.
        return "metric" if config.add_projection else "inverse"
    return "metric"


def _check_complete(missing_keys: list[str]) -> None:
    needed = sorted(key for key in missing_keys if not any(part in key for part in _UNUSED_WEIGHTS))
    if needed:
        raise SimSyncError(
            f"its weights lack {len(needed)} tensors, such as {needed[0]}; "
            "use a model that was trained and saved for depth estimation"
        )


@contextmanager
def _loading(what: str) -> Iterator[None]:
    """Name the model in any failure: a damaged file can make transformers raise anything."""
    try:
        yield
    except SimSyncError as error:
        raise SimSyncError(f"Cannot load {what}: {error}.") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise SimSyncError(
            f"Cannot load {what}: {type(error).__name__}: {cause}\n"
            "Its files are damaged or do not belong together. Save or download it again."
        ) from error
