"""Two ways to teach a head which of a frozen network's depths to trust."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import dropout, interpolate

import simsync_torch as ss
from benchmarks.drive.footage import Drive
from simsync_torch.depth.encoder_network import EncoderDepth
from simsync_torch.progress import Progress
from simsync_training.optimiser import adamw
from simsync_training.tune.features import FeatureFiles
from simsync_training.tune.labels import Frame

CLIP_FRAMES = 4
LEARNING_RATE, WEIGHT_DECAY, FEATURE_DROPOUT = 4e-3, 0.01, 0.3
ROTATION_WEIGHT = 5.0


@dataclass(frozen=True)
class Lessons:
    """The training frames, with their labels and the network's depth [N, h, w]."""

    drive: Drive
    labels: Sequence[Frame]
    depth: Tensor
    features: FeatureFiles

    def through_the_layer(self, frames: slice, confidence: Tensor) -> Tensor:
        """The error of the poses that the layer finds under this confidence."""
        clip = self.drive.clip(frames)
        estimate = clip.solve(self.depth[frames], confidence)
        return ss.losses.pose_loss(
            estimate, clip.poses, metric=True, rotation_weight=ROTATION_WEIGHT
        )

    def from_the_labels(self, frames: slice, confidence: Tensor) -> Tensor:
        """The negative log likelihood of log depth: Laplace's, with the confidence for 1 / b²."""
        labels = torch.stack([frame.read()[1] for frame in self.labels[frames]])
        truth, weights = interpolate(labels, confidence.shape[1:], mode="nearest-exact").unbind(1)
        errors = (self.depth[frames] / truth.where(weights > 0, 1)).log().abs()
        return (weights * (errors * confidence.sqrt() - confidence.log() / 2)).sum() / weights.sum()

    def starts(self) -> list[int]:
        """Where clips begin that do not span the held-out frames."""
        indices = np.array([int(frame.file.stem) for frame in self.labels])
        spans = indices[CLIP_FRAMES - 1 :] - indices[: 1 - CLIP_FRAMES]
        return np.flatnonzero(spans < 2 * CLIP_FRAMES).tolist()


def with_confidence(
    network: EncoderDepth,
    lessons: Lessons,
    loss: Callable[[slice, Tensor], Tensor],
    steps: int,
    seed: int,
    progress: Progress,
) -> EncoderDepth:
    """A copy with a trained head for it. A seed gives both losses the same start and clips."""
    network = copy.deepcopy(network, {id(network.encoder): network.encoder})
    torch.manual_seed(seed)
    network.add_confidence()
    head = network.confidence_head
    made: Any = adamw(head, LEARNING_RATE, 0, WEIGHT_DECAY, steps)
    optimiser, schedule = made["optimizer"], made["lr_scheduler"]["scheduler"]
    starts = np.random.default_rng(seed).choice(lessons.starts(), steps).tolist()
    for start in progress(starts, "Learning a confidence", steps):
        frames = slice(start, start + CLIP_FRAMES)
        _, *levels = lessons.features(lessons.drive.images[frames])
        # The same channels are hidden in every frame, so that the frames still agree.
        levels = [f * dropout(torch.ones_like(f[0, :, :1, :1]), FEATURE_DROPOUT) for f in levels]
        optimiser.zero_grad()
        loss(frames, head(levels, lessons.depth.shape[1:])).backward()
        torch.nn.utils.clip_grad_norm_(head.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return network


@torch.no_grad()
def confidence_maps(
    network: EncoderDepth, features: FeatureFiles, images: Tensor, size: torch.Size
) -> Tensor | None:
    """[N, *size], or None if the network has no such head."""
    if not hasattr(network, "confidence_head"):
        return None
    return torch.cat([network.confidence_head(features(x[None])[1:], size) for x in images])
