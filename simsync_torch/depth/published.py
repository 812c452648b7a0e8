"""Reading a model of transformers, and storing it such that later versions read it too."""

import copy
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from simsync_torch.depth import hub
from simsync_torch.errors import SimSyncError

Weights = dict[str, Tensor]
# No prediction depends on these, and published checkpoints leave them out.
_UNUSED_WEIGHTS = ("fusion_stage.layers.0.residual_layer1.", "mask_token", "hidden_states_norms.")


def read_settings(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The configs of a model and of its image processor."""
    if missing := hub.missing_files(folder):
        raise SimSyncError(
            f"it has no {' and no '.join(missing)}; save both the model (as safetensors) "
            "and its image processor there with `save_pretrained`"
        )
    files = hub.CONFIG, hub.PREPROCESSOR
    config, preprocessor = (json.loads((folder / file).read_bytes()) for file in files)
    return config, preprocessor


def read_model(architecture: Any, folder: Path | None, config: Any, **source: Any) -> Any:
    """A model with all the weights that it needs, from safetensors or from a `state_dict`."""
    source = source or {"use_safetensors": True, "local_files_only": True}
    model, report = architecture.from_pretrained(
        folder, config=config, dtype=torch.float32, output_loading_info=True, **source
    )
    missing = report["missing_keys"]
    if needed := sorted(key for key in missing if not any(p in key for p in _UNUSED_WEIGHTS)):
        raise SimSyncError(
            f"its weights lack {len(needed)} tensors, such as {needed[0]}; "
            "use a model that was trained and saved for depth estimation"
        )
    return model


def plain_config(model: Any) -> dict[str, Any]:
    """A model's whole config as JSON values, without the path that it came from."""
    config = json.loads(model.config.to_json_string(use_diff=False))
    config.pop("_name_or_path", None)
    return config


def to_published(model: Any, prefix: str, weights: Weights) -> Weights:
    """A state dict that has `model` under `prefix`, with the names of `save_pretrained`."""
    from transformers.core_model_loading import revert_weight_conversion

    return _convert(weights, prefix, lambda part: revert_weight_conversion(model, part))


def from_published(model: Any, prefix: str, weights: Weights) -> Weights:
    """From any names that `from_pretrained` knows to today's."""

    def rename(part: Weights) -> Weights:
        if part.keys() == model.state_dict().keys():
            return part
        config = copy.deepcopy(model.config)
        return read_model(type(model), None, config, state_dict=part).state_dict()

    with loading("the checkpoint's transformers model"):
        return _convert(weights, prefix, rename)


def without_hooks(model: Any) -> Any:
    """A twin that shares the weights, and can be pickled.

    A first call leaves closures of transformers as hooks. The twin installs its own when called.
    """
    tensors = [*model.parameters(), *model.buffers()]
    twin = copy.deepcopy(model, {id(tensor): tensor for tensor in tensors})
    for module in twin.modules():
        vars(module).pop("_output_capturing_hooks_installed", None)
        for key, hook in list(module._forward_hooks.items()):
            if getattr(hook, "__name__", None) == "output_capturing_hook":
                del module._forward_hooks[key]
    return twin


@contextmanager
def loading(what: str) -> Iterator[None]:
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


def _convert(weights: Weights, prefix: str, convert: Callable[[Weights], Weights]) -> Weights:
    ours = {name: weight for name, weight in weights.items() if not name.startswith(prefix)}
    theirs = {name.removeprefix(prefix): w for name, w in weights.items() if name not in ours}
    return {prefix + name: weight for name, weight in convert(theirs).items()} | ours
