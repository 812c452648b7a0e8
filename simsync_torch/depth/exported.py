"""Reading what `torch.export.save` wrote, as a `Program`.

`torch.export.load` unpickles parts of the archive and evaluates text in it. This reads only its
graph, which is JSON, and its tensors. The schema is that of `torch/_export/serde/schema.py`.
"""

import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from simsync_torch.depth.program import Program
from simsync_torch.errors import SimSyncError

SCHEMA_VERSION = 8
_ENUMS = {
    "as_scalar_type": {
        **dict(enumerate(["uint8", "int8", "int16", "int32", "int64", "float16", "float32"], 1)),
        8: "float64",
        10: "complex64",
        11: "complex128",
        12: "bool",
        13: "bfloat16",
    },
    "as_memory_format": dict(
        enumerate(["contiguous_format", "channels_last", "channels_last_3d", "preserve_format"], 1)
    ),
    "as_layout": {7: "strided"},
}
_REGIONS = "wrap_with_set_grad_enabled", "wrap_with_autocast"
_OF_THE_EXAMPLE = "torch.ops.aten._assert_tensor_metadata.default"  # its device and type

Step = list[Any]


def load_exported(path: Path) -> Program:
    """The depth network in a .pt2 file."""
    try:
        return Program(*read_archive(path))
    except Exception as error:  # A damaged archive can raise nearly anything.
        cause = error if isinstance(error, SimSyncError) else f"it is damaged ({error!r:.200})"
        raise SimSyncError(
            f"{path} cannot be read as an exported program: {cause}. Give what `torch.export.save` "
            "wrote for a depth network, or name its code as `depth=package.module:factory`."
        ) from error


def read_archive(file: Path | IO[bytes]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The arguments of a `Program`."""
    with zipfile.ZipFile(file) as archive:
        graph = _member(archive, "models/model.json", "serialized_exported_program.json")
        if graph is None:
            raise SimSyncError("it holds no graph")
        exported = json.loads(graph)
        if (version := exported["schema_version"]["major"]) != SCHEMA_VERSION:
            raise SimSyncError(f"its schema has version {version}, and {SCHEMA_VERSION} is known")
        weights = _tensors(archive, "weights", "state_dict")
        weights |= _tensors(archive, "constants", "constants")
        kind = _member(archive, "extra/depth_kind", "extra_files/depth_kind") or b"relative"
    return _describe(exported) | {"depth_kind": kind.decode()}, weights


def _member(archive: zipfile.ZipFile, *names: str) -> bytes | None:
    """The file of one of these names, which may lie in a folder named after the archive."""
    found = (path for path in archive.namelist() if {path, path.partition("/")[2]} & set(names))
    return next(map(archive.read, found), None)


def _tensors(archive: zipfile.ZipFile, folder: str, old_name: str) -> dict[str, Tensor]:
    index = _member(archive, f"data/{folder}/model_{folder}_config.json")
    if index is None:  # Before PyTorch 2.9, they are one file of `torch.save`.
        saved = _member(archive, f"data/{folder}/model.pt", f"serialized_{old_name}.pt")
        return torch.load(io.BytesIO(saved), "cpu", weights_only=True) if saved else {}
    tensors = {}
    for name, entry in json.loads(index)["config"].items():
        if entry["use_pickle"]:
            raise SimSyncError(f"{name} is pickled, so reading it could run any code")
        meta, raw = entry["tensor_meta"], _member(archive, f"data/{folder}/{entry['path_name']}")
        dtype = getattr(torch, _ENUMS["as_scalar_type"][meta["dtype"]])
        flat = torch.frombuffer(bytearray(raw), dtype=dtype) if raw else torch.empty(0, dtype=dtype)
        layout = (_argument(meta[key], {}) for key in ("sizes", "strides", "storage_offset"))
        tensors[name] = flat.as_strided(*layout).clone()
    return tensors


def _describe(exported: dict[str, Any]) -> dict[str, Any]:
    module = exported["graph_module"]
    graph, tensors, inputs = module["graph"], [], []
    for spec in module["signature"]["input_specs"]:
        ((role, entry),) = spec.items()
        if role == "user_input":
            inputs.append(entry["arg"]["as_tensor"]["name"])
        elif role != "constant_input":
            kept_as = role if entry.get("persistent", role == "parameter") else "constant"
            tensors.append([entry["arg"]["name"], entry[f"{role}_name"], kept_as])
    images = graph["tensor_values"][inputs[0]]
    if len(inputs) != 1 or len(images["sizes"]) != 4:
        raise SimSyncError("it does not take one tensor of images [M, 3, H, W]")

    names: dict[str, str] = {}
    steps, specs = list(_steps(graph, names, "")), module["signature"]["output_specs"]
    returned = [_argument(s["user_output"]["arg"], names) for s in specs if "user_output" in s]
    _, tree = json.loads(module["module_call_graph"][0]["signature"]["out_spec"])
    return {
        "images": inputs[0],
        "dtype": _ENUMS["as_scalar_type"][images["dtype"]],
        "sizes": _ranges(images["sizes"], exported["range_constraints"]),
        "tensors": tensors,
        "steps": _with_spent_values(steps, returned),
        "outputs": dict(zip(_output_keys(tree), returned, strict=True)),
    }


def _ranges(sizes: list[Any], constraints: dict[str, Any]) -> list[list[int | None]]:
    """The least and the most of each axis. One that is tied to another stays as in the example."""
    texts = [size.get("as_expr", {}).get("expr_str", "") for size in sizes]
    ranges = []
    for size, text in zip(sizes, texts, strict=True):
        if text.startswith("Symbol(") and sum(text in other for other in texts) == 1:
            limits = constraints[text.split("'")[1]]
            ranges.append([limits["min_val"] or 1, limits["max_val"]])
        else:
            ranges.append([(size["as_expr"]["hint"] if text else size)["as_int"]] * 2)
    return ranges


def _output_keys(tree: dict[str, Any]) -> list[str]:
    if tree["type"] is None:
        return ["depth"]
    if any(child["type"] for child in tree["children_spec"]) or "tuple" in tree["type"]:
        raise SimSyncError("it returns neither a tensor nor a dict of tensors")
    keys = tree["context"]
    keys = json.loads(keys) if isinstance(keys, str) else keys
    return ["depth" if key == "predicted_depth" and "depth" not in keys else key for key in keys]


def _steps(graph: dict[str, Any], names: dict[str, str], scope: str) -> Iterator[Step]:
    """A graph's operators in order, those inside `no_grad` and `autocast` included."""
    for number, node in enumerate(graph["nodes"]):
        target, given = node["target"], node["inputs"]
        if target == _OF_THE_EXAMPLE:
            continue
        local = _values(_argument(node["outputs"], {}))
        names.update({name: scope + name for name in local})
        if target.endswith(_REGIONS):
            place = next(n for n, each in enumerate(given) if "as_graph" in each["arg"])
            inner = given[place]["arg"]["as_graph"]["graph"]
            passed = _values(_argument([each["arg"] for each in given[place + 1 :]], names))
            inner_names = dict(zip(_values(_argument(inner["inputs"], {})), passed, strict=True))
            yield from _steps(inner, inner_names, f"{scope}{number}/")
            results = _values(_argument(inner["outputs"], inner_names))
            names.update(zip(local, results, strict=True))
            continue
        if "higher_order" in target:
            raise SimSyncError(f"it calls {target}, and control flow is not read")
        keywords = {each["name"]: each["arg"] for each in given if each.get("kind") == 2}
        if target.startswith("torch.ops.") and any(not each.get("kind") for each in given):
            keywords = {each["name"]: each["arg"] for each in given}  # as PyTorch 2.6 wrote them
        arguments = [each["arg"] for each in given if each["name"] not in keywords]
        outputs = _argument(node["outputs"], names)
        outputs = outputs[0] if len(outputs) == 1 else outputs
        yield [
            target,
            _argument(arguments, names),
            {name: _argument(each, names) for name, each in keywords.items()},
            [each and each["value"] for each in outputs]
            if isinstance(outputs, list)
            else outputs and outputs["value"],
        ]


def _argument(given: Any, names: dict[str, str]) -> Any:
    """A plain value, or {"value": name}, {"torch": constant} or {"device": None}."""
    if isinstance(given, list):
        return [_argument(each, names) for each in given]
    if not isinstance(given, dict):
        return given
    ((kind, value),) = given.items()
    if kind in ("name", "as_name"):
        return {"value": names.get(value, value)}
    if kind in _ENUMS:
        return {"torch": _ENUMS[kind][value]}
    if kind in ("as_float", "as_floats"):  # Infinity and NaN are written as text.
        return list(map(float, value)) if isinstance(value, list) else float(value)
    if kind == "as_device":
        return {"device": None}
    return None if kind == "as_none" else _argument(value, names)


def _values(argument: Any) -> list[str]:
    """The names of the values that an argument refers to."""
    if isinstance(argument, list):
        return [name for each in argument for name in _values(each)]
    return [argument["value"]] if isinstance(argument, dict) and "value" in argument else []


def _with_spent_values(steps: list[Step], returned: list[Any]) -> list[Step]:
    """Append to each step the values that no later one reads."""
    needed = set(_values(returned))
    for step in reversed(steps):
        read = set(_values([step[1], list(step[2].values())]))
        step.extend(sorted(read - needed))
        needed |= read
    return steps
