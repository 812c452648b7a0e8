"""`Result.depth`: every frame's map, each made or read when it is asked for."""

from collections.abc import Sequence
from typing import overload

import numpy as np
import torch
from torch import Tensor

from simsync_torch.scene.reconstruction import Reconstruction


class DepthMaps(Sequence[Tensor]):
    """A map of z [h, w] for each frame, in the poses' unit, and 0 where nothing is known."""

    def __init__(self, scene: Reconstruction, frames: range | None = None) -> None:
        self._scene = scene
        self._frames = range(len(scene.frames)) if frames is None else frames

    def __len__(self) -> int:
        return len(self._frames)

    @overload
    def __getitem__(self, index: int) -> Tensor: ...
    @overload
    def __getitem__(self, index: slice) -> "DepthMaps": ...
    def __getitem__(self, index: int | slice) -> "Tensor | DepthMaps":
        if isinstance(index, slice):
            return DepthMaps(self._scene, self._frames[index])
        scene, i = self._scene, self._frames[index]
        if scene.solved[i] and (dense := scene.depth_map(i)) is not None:
            return torch.from_numpy(dense)
        camera, view = scene.frames[i].camera, scene.views[i]
        width, height = (camera.width, camera.height) if camera else (1, 1)
        depth = np.zeros((height, width), np.float32)
        if scene.solved[i]:
            ends = scene.inliers[..., None] & (scene.edges == i)[:, None]
            seen = np.unique(scene.matches[ends])
            x, y = np.rint(view.keypoints[seen]).astype(int).clip(0, [width - 1, height - 1]).T
            depth[y, x] = view.depth[seen].clip(0) * scene.scales[i]
        return torch.from_numpy(depth)

    def __repr__(self) -> str:
        return f"<{len(self)} depth maps>"
