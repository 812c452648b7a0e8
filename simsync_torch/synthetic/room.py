"""A camera that walks round a rendered room: images with exact depth and poses, from a seed."""

from dataclasses import dataclass

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.synthetic.raster import rasterise
from simsync_torch.synthetic.scene import furnished_room

DEFAULT_STEP = 0.12
_FOCAL_LENGTH_IN_WIDTHS = 0.8
_LENS_BLUR_PIXELS = 0.5


@dataclass(frozen=True)
class Room:
    """N rendered frames, on the CPU.

    Attributes:
        images: [N, 3, H, W] uint8 RGB.
        depth: [N, H, W] float32 z in metres, exact at every pixel's centre.
        poses: [N, 4, 4] float32 camera to world. Frame 0 is the world.
        intrinsics: [3, 3] float32.
    """

    images: Tensor
    depth: Tensor
    poses: Tensor
    intrinsics: Tensor


class RoomWalk:
    """The frames of `render_room`, each rendered only when asked for.

    Attributes:
        poses: [N, 4, 4] float32 camera to world. Frame 0 is the world.
        intrinsics: [3, 3] float32.
    """

    def __init__(
        self,
        num_frames: int = 8,
        *,
        size: tuple[int, int] = (240, 320),
        seed: int = 0,
        step: float = DEFAULT_STEP,
        path_seed: int | None = None,
    ) -> None:
        path_seed = seed if path_seed is None else path_seed
        if num_frames < 1 or min(size) < 1 or min(seed, path_seed) < 0 or not 0 <= step < np.inf:
            raise SimSyncError(
                f"Cannot render a room with num_frames={num_frames}, size={size}, step={step}, "
                f"seed={seed} and path_seed={path_seed}. Give at least one frame and one pixel, "
                "and a step and seeds of zero or more."
            )
        height, width = size
        focal = _FOCAL_LENGTH_IN_WIDTHS * max(size)
        self._size, self._seed = (height, width), seed
        self._matrix = np.array(
            [[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]]
        )
        self._room_from_camera = _walk(num_frames, step, np.random.default_rng([path_seed, 1]))
        poses = np.linalg.inv(self._room_from_camera[0]) @ self._room_from_camera
        poses[0] = np.eye(4)
        self.poses = torch.from_numpy(poses).float()
        self.intrinsics = torch.from_numpy(self._matrix).float()

    def __len__(self) -> int:
        return len(self.poses)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        """One frame's [3, H, W] uint8 image and [H, W] float32 depth."""
        pose = self._room_from_camera[index]
        image, depth = rasterise(furnished_room(self._seed), pose, self._matrix, self._size)
        softened = cv2.GaussianBlur(image, (3, 3), _LENS_BLUR_PIXELS)
        return torch.from_numpy(softened).permute(2, 0, 1).contiguous(), torch.from_numpy(depth)


def render_room(
    num_frames: int = 8,
    *,
    size: tuple[int, int] = (240, 320),
    seed: int = 0,
    step: float = DEFAULT_STEP,
    path_seed: int | None = None,
) -> Room:
    """Render a walk round the table of a furnished room, looking inwards.

    A lap is about 9 m. No lap retraces another, so a long walk closes many loops.

    Args:
        num_frames: more frames continue the same walk.
        size: height and width in pixels.
        seed: chooses the furniture, the textures and the walk.
        step: metres from one camera to the next.
        path_seed: chooses another walk through the same room.
    """
    walk = RoomWalk(num_frames, size=size, seed=seed, step=step, path_seed=path_seed)
    images, depth = zip(*(walk[index] for index in range(num_frames)), strict=True)
    return Room(torch.stack(images), torch.stack(depth), walk.poses, walk.intrinsics)


def _walk(num_frames: int, step: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """[N, 4, 4] room-from-camera poses, `step` apart along a wavering circle."""
    start, *phases = rng.uniform(0, 2 * np.pi, 7)
    # No rate is a whole number, so each lap differs from the last.
    rates = np.array([2.37, 3.61, 1.73, 2.19, 2.83, 3.14])

    def waves(angles: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(np.sin(rates * angles[:, None] + phases).T)

    def centres(angles: NDArray[np.float64]) -> NDArray[np.float64]:
        sway, bob = waves(angles)[:2]
        radius, heading = 1.45 + 0.15 * sway, start + angles
        return np.stack([radius * np.cos(heading), 0.14 * bob - 1.4, radius * np.sin(heading)], -1)

    fine = np.arange(0, num_frames * step + 0.1, 0.01)  # enough: a radian is more than a metre
    travelled = np.linalg.norm(np.diff(centres(fine), axis=0), axis=-1).cumsum()
    angles = np.interp(step * np.arange(num_frames), np.r_[0, travelled], fine)

    centre = centres(angles)
    x, y, z, roll = waves(angles)[2:]
    forward = np.stack([0.15 * x, 0.08 * y - 0.95, 0.15 * z], axis=-1) - centre
    forward /= np.linalg.norm(forward, axis=-1, keepdims=True)
    level = np.cross([0, 1, 0], forward)
    level /= np.linalg.norm(level, axis=-1, keepdims=True)
    tilt = 0.03 * roll[:, None]
    right = np.cos(tilt) * level + np.sin(tilt) * np.cross(forward, level)

    poses = np.tile(np.eye(4), (num_frames, 1, 1))
    poses[:, :3] = np.stack([right, np.cross(forward, right), forward, centre], axis=-1)
    return poses
