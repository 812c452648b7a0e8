"""Pretrained depth networks from transformers: Depth Anything, DPT (MiDaS) and ZoeDepth."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from simsync_torch.depth import hub, published
from simsync_torch.depth.head import ConfidenceHead
from simsync_torch.depth.kinds import DepthKind
from simsync_torch.depth.preprocessing import Preprocessing
from simsync_torch.errors import SimSyncError

DEFAULT_MODEL = hub.DEFAULT_MODEL

ARCHITECTURES = {
    "depth_anything": "DepthAnythingForDepthEstimation",
    "dpt": "DPTForDepthEstimation",
    "zoedepth": "ZoeDepthForDepthEstimation",
}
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
        with published.loading(f"hf:{name}"):
            config, preprocessor = published.read_settings(folder)
            architecture = _architecture(config)
            config = architecture.config_class.from_dict(config)
            self._adopt(published.read_model(architecture, folder, config), preprocessor)

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "HuggingFaceDepth":
        """Build the network that `describe` described, with random weights and no download."""
        network = cls.__new__(cls)
        nn.Module.__init__(network)
        with published.loading("the checkpoint's transformers model"):
            config = json.loads(json.dumps(description["config"]))  # transformers edits it
            architecture = _architecture(config)
            model = architecture(architecture.config_class.from_dict(config))
            network._adopt(model.float(), description["preprocessor"])
        if description.get("confidence"):
            network.add_confidence()
        return network

    def describe(self) -> dict[str, Any]:
        """All but the weights, as plain JSON values."""
        return {
            "config": published.plain_config(self.model),
            "preprocessor": json.loads(self._preprocessor_json),
            "confidence": hasattr(self, "confidence_head"),
        }

    def to_published(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        return published.to_published(self.model, "model.", weights)

    def from_published(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        return published.from_published(self.model, "model.", weights)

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
        if not isinstance(images, Tensor):
            raise SimSyncError(f"images is a {type(images).__name__}. Pass a tensor [M, 3, H, W].")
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
        twin = published.without_hooks(self.model)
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

    if config.get("model_type") not in ARCHITECTURES:
        raise SimSyncError(
            f"it is a {config.get('model_type')!r} model; use Depth Anything, DPT, ZoeDepth or a "
            "backbone such as DINOv2, or wrap it in a module of your own and pass that to SimSync"
        )
    if config.get("backbone") and not config.get("backbone_config"):
        raise SimSyncError(
            "its config names a backbone that would have to be looked up online; "
            "save the model again with `save_pretrained`, which writes `backbone_config`"
        )
    return getattr(transformers, ARCHITECTURES[config["model_type"]])


def _kind(config: Any) -> DepthKind:
    if config.model_type == "depth_anything":
        # What Depth Anything calls relative depth is disparity, up to a scale and a shift.
        return "metric" if config.depth_estimation_type == "metric" else "inverse"
    if config.model_type == "dpt":
        # DINOv2's heads for NYU and KITTI are the only DPTs with a projection. The rest are MiDaS.
        return "metric" if config.add_projection else "inverse"
    return "metric"
