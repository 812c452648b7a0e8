"""How far each lifted point lands from its match in the other image."""

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import project
from simsync_torch.geometry.transforms import Similarity, take_frames

NEAREST_SHARE = 0.05
"""A moved point is held at least this share of its match's depth in front of the camera."""


def reprojection_errors(
    world_from_camera: Similarity,
    points_i: Tensor,
    points_j: Tensor,
    edges: Tensor,
    intrinsics: Tensor,
) -> Tensor:
    """Carry each end of each match into the other camera, and compare pixels there.

    Args:
        world_from_camera: [B, N] poses with their depth scales.
        points_i, points_j: [B, E, K, 3] finite points with z > 0.
        edges: [B, E, 2].
        intrinsics: [B, N, 3, 3].

    Returns:
        [B, E, K, 2, 2] offsets (x, y) in pixels: in image i, then in image j. They are finite
        also for a point that lands behind the camera.
    """

    def seen_from(frames: Tensor, seen: Tensor, other_frames: Tensor, other: Tensor) -> Tensor:
        here_from_other = world_from_camera.take(frames).inverse() @ world_from_camera.take(
            other_frames
        )
        moved = here_from_other(other)
        depth = torch.maximum(moved[..., 2:], NEAREST_SHARE * seen[..., 2:])
        camera = take_frames(intrinsics, frames)
        return project(torch.cat([moved[..., :2], depth], dim=-1), camera) - project(seen, camera)

    i, j = edges.unbind(-1)
    return torch.stack(
        [seen_from(i, points_i, j, points_j), seen_from(j, points_j, i, points_i)], dim=-2
    )
