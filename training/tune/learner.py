"""A network as `tune` trains it: which of its weights move, how fast, and what holds it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import dropout2d

from simsync_torch.depth.checkpoint import can_pack
from simsync_torch.depth.encoder_network import EncoderDepth
from simsync_torch.depth.kinds import DepthKind
from simsync_torch.depth.load import is_encoder, load_depth
from simsync_torch.depth.lora import add_lora
from simsync_torch.depth.wrappers import declared_kind, unwrapped
from simsync_torch.model.network import read_output
from simsync_training.optimiser import encoder_of
from simsync_training.tune.features import FeatureFiles
from simsync_training.tune.labels import Frame
from simsync_training.tune.objective import label_loss
from simsync_training.tune.samples import Batch

NEW_RATE, TRAINED_RATE, ADAPTER_RATE = 2e-3, 2e-4, 5e-4
DEPTH_MODEL_RANK = 8
FEATURE_DROPOUT = 0.3
_SAMPLES = 32


@dataclass(frozen=True)
class Recipe:
    """Each is the flag of that name."""

    depth: str
    steps: int
    batch_size: int
    resolution: int | None = None
    lora_rank: int | None = None
    learning_rate: float | None = None
    position: bool = False
    seed: int = 0


class Learner(nn.Module):
    """The loss of a batch. The network stays in evaluation mode: a batch is too small for more.

    On an encoder, the head trains. In a depth model, adapters on its encoder do, and slowly the
    rest. In a module of one's own, whatever requires a gradient does.

    Attributes:
        rates: of the weights outside the encoder, and of those inside.
        anchor: the network as it started, unless its head is new.
    """

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):  # All ranks, and a resumed run, start alike.
            torch.default_generator.manual_seed(recipe.seed)
            decoder: Any = "full" if is_encoder(recipe.depth) else None
            network = load_depth(
                recipe.depth,
                resolution=recipe.resolution,
                position=recipe.position,
                decoder=decoder,
            )
            self.network: Any = unwrapped(network).eval()
            self._prepare(recipe)

    def _prepare(self, recipe: Recipe) -> None:
        network, encoder = self.network, encoder_of(self.network)
        self.in_stages = isinstance(network, EncoderDepth)
        self.is_new = self.in_stages and network.head.is_untrained()
        is_depth_model = can_pack(network) and hasattr(network, "preprocessing")
        rank = DEPTH_MODEL_RANK * is_depth_model if recipe.lora_rank is None else recipe.lora_rank
        if self.in_stages or is_depth_model:
            encoder.requires_grad_(False)
            getattr(network, "confidence_head", nn.Identity()).requires_grad_(False)
        self.is_frozen = self.in_stages and not rank
        self.features: FeatureFiles | None = None
        self.anchor: Any = None
        if not self.is_new:
            shared = {id(encoder): encoder} if self.is_frozen else {}
            self.anchor = copy.deepcopy(network, shared).requires_grad_(False)
        if rank:
            add_lora(network, rank)
        usual = NEW_RATE if self.is_new else TRAINED_RATE
        head = usual / 4 if is_depth_model else usual
        factor = (recipe.learning_rate or usual) / usual
        self.rates = factor * head, factor * (ADAPTER_RATE if rank else usual)

    @property
    def kind(self) -> DepthKind:
        return declared_kind(self.network) or "relative"

    def adopt(self, frames: Sequence[Frame], features: Path | None) -> None:
        """Fit a new head to the frames, and keep a frozen encoder's features in a folder, if any.

        The head learns metres if all labels have them, and starts at their depth. If no image has
        colour, it will never be shown any.
        """
        if self.is_new:
            some = [frame.read() for frame in frames[:: -(-len(frames) // _SAMPLES)]]
            self.network.grey = all(np.ptp(image, axis=-1).max() <= 2 for image, _ in some)
            if all(frame.metric for frame in frames):
                depth = torch.cat([z[z > 0] for _, (z, _) in some])
                self.network.unit, self.network.depth_kind = float(depth.median()), "metric"
        if self.is_frozen and features is not None:
            self.features = FeatureFiles(self.network, features)

    def forward(self, batch: Batch, mirror_features: bool = False) -> Tensor:
        """Mirrored features cost nothing, and stand in for those of the mirrored images."""
        features = None if self.features is None else self.features(batch.images)
        if features is not None and mirror_features:
            features = [level.flip(-1) for level in features]
            batch = replace(batch, depth=batch.depth.flip(-1), weights=batch.weights.flip(-1))
        start = None if self.anchor is None else self._maps(self.anchor, batch, features, 0)
        maps = self._maps(self.network, batch, features, FEATURE_DROPOUT * self.is_new)
        return label_loss(maps, start, batch, self.kind)

    @torch.no_grad()
    def predict(self, batch: Batch) -> Tensor:
        """[M, h, w] the network's maps."""
        features = None if self.features is None else self.features(batch.images)
        return self._maps(self.network, batch, features, 0)

    def trained_weights(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.network.named_parameters() if p.requires_grad}

    def _maps(
        self, network: Any, batch: Batch, features: list[Tensor] | None, hidden: float
    ) -> Tensor:
        if not self.in_stages:
            return read_output(network(batch.images / 255), len(batch.images))["depth"]
        features = features or network.encode(batch.images)
        first = network.decoder == "full"  # That one is the image.
        features = features[:first] + [dropout2d(level, hidden) for level in features[first:]]
        output = network.decode(features, batch.images.shape[-2:])
        return read_output(output, len(batch.images))["depth"]
