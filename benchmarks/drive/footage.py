"""Frames of a drive with their matches, and the layer's poses from a network's one forward pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import simsync_torch as ss
from simsync_torch.datasets.opening import open_recording
from simsync_torch.depth.encoder_network import EncoderDepth
from simsync_torch.errors import SimSyncError
from simsync_training.tune.features import FeatureFiles
from simsync_training.tune.labels import Frame

ONE_PASS = ss.SimSync(layer=ss.SyncLayer("fixed"), depth_kind="metric")
"""The stages of `simsync run --no-adjust --scale fixed`, to train through."""


@dataclass(frozen=True)
class Drive:
    """N frames."""

    images: Tensor  # [N, 3, H, W] uint8
    intrinsics: Tensor  # [3, 3]
    poses: Tensor  # [N, 4, 4] of the reference
    matches: ss.Matches

    @staticmethod
    def read(folder: Path, labelled: Sequence[Frame] | None = None) -> "Drive":
        """All frames; or these of them, with the very pixels that `tune` has encoded."""
        recording = open_recording(folder, own_depth=False)
        poses, camera = recording.reference_poses(), recording.frames[0].camera
        if poses is None or camera is None:
            raise SimSyncError(f"{folder} needs its poses.txt and K.txt.")
        if labelled is None:
            pixels = [recording.image(i) for i in range(len(poses))]
        else:
            pixels = [frame.read()[0] for frame in labelled]
            poses = poses[[int(frame.file.stem) for frame in labelled]]
        images = torch.from_numpy(np.stack(pixels)).permute(0, 3, 1, 2).contiguous()
        intrinsics = torch.tensor(camera.matrix).float()
        return Drive(images, intrinsics, torch.from_numpy(poses), ONE_PASS.match(images))

    def clip(self, frames: slice) -> "Drive":
        matches = self.matches
        inside = ((matches.edges >= frames.start) & (matches.edges < frames.stop)).all(1)
        parts = matches.keypoints_i[inside], matches.keypoints_j[inside], matches.weights[inside]
        matches = ss.Matches(matches.edges[inside] - frames.start, *parts)
        return replace(self, images=self.images[frames], poses=self.poses[frames], matches=matches)

    def solve(self, depth: Tensor, confidence: Tensor | None) -> ss.Estimate:
        return ONE_PASS(self.images, self.intrinsics, self.matches, depth, confidence=confidence)


@torch.no_grad()
def depth_maps(network: EncoderDepth, features: FeatureFiles, images: Tensor) -> Tensor:
    """[N, h, w] of a network without a confidence."""
    maps = [network.decode(features(image[None]), image.shape[1:]) for image in images]
    return torch.cat(maps)  # type: ignore[arg-type]


class FromFeatures(nn.Module):
    """A network whose encoder runs only on images that it has not seen."""

    def __init__(self, network: EncoderDepth, features: FeatureFiles) -> None:
        super().__init__()
        self.network, self.features, self.depth_kind = network, features, network.depth_kind

    def forward(self, images: Tensor) -> Tensor | dict[str, Tensor]:
        levels = self.features((255 * images).round().byte())
        return self.network.decode(levels, (images.shape[-2], images.shape[-1]))
