"""A network as `tune` trains it: which of its weights move, how fast, and what holds it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
from simsync_training.feature_cache import FeatureCache
from simsync_training.optimiser import encoder_of
from simsync_training.tune.labels import Frame
from simsync_training.tune.objective import label_loss
from simsync_training.tune.samples import Batch

NEW_RATE, TRAINED_RATE, ADAPTER_RATE = 2e-3, 2e-4, 5e-4
DEPTH_MODEL_RANK = 8
FEATURE_DROPOUT = 0.3
FEATURE_CACHE_MB = 4000


@dataclass(frozen=True)
class Recipe:
    """Each is the flag of that name."""

    depth: str
    steps: int
    batch_size: int
    resolution: int | None = None
    lora_rank: int | None = None
    learning_rate: float | None = None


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
            torch.default_generator.manual_seed(0)
            decoder: Any = "full" if is_encoder(recipe.depth) else None
            network = load_depth(recipe.depth, resolution=recipe.resolution, decoder=decoder)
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
        frozen = self.in_stages and not rank
        self.features = FeatureCache(FEATURE_CACHE_MB) if frozen else None
        self.anchor: Any = None
        if not self.is_new:
            shared = {id(encoder): encoder} if frozen else {}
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

    def adopt_unit(self, frames: Sequence[Frame]) -> None:
        """Let a new head learn metres if all labels have them, and start it at their depth."""
        if self.is_new and all(frame.metric for frame in frames):
            some = (frame.read()[1][0] for frame in frames[:: -(-len(frames) // 32)])
            self.network.unit = float(torch.cat([z[z > 0] for z in some]).median())
            self.network.depth_kind = "metric"

    def forward(self, batch: Batch) -> Tensor:
        features = None
        if self.features is not None:
            features = self.features(self.network.encode, batch.images, batch.keys)
        start = None if self.anchor is None else self._maps(self.anchor, batch, features, 0)
        maps = self._maps(self.network, batch, features, FEATURE_DROPOUT * self.is_new)
        return label_loss(maps, start, batch, self.kind)

    @torch.no_grad()
    def predict(self, batch: Batch) -> Tensor:
        """[M, h, w] the network's maps."""
        return self._maps(self.network, batch, None, 0)

    def trained_weights(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.network.named_parameters() if p.requires_grad}

    def _maps(
        self, network: Any, batch: Batch, features: list[Tensor] | None, hidden: float
    ) -> Tensor:
        if not self.in_stages:
            return read_output(network(batch.images / 255), len(batch.keys))["depth"]
        features = features or network.encode(batch.images)
        first = network.decoder == "full"  # That one is the image.
        features = features[:first] + [dropout2d(level, hidden) for level in features[first:]]
        output = network.decode(features, batch.images.shape[-2:])
        return read_output(output, len(batch.keys))["depth"]
