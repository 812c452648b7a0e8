"""Poses from elsewhere, brought into the problem's frame and unit."""

import torch
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.sync.inputs import check_tensor
from simsync_torch.sync.problem import Point

RIGID = 1e-4
"""Poses this close to rigid, as text files and float32 leave them, count as their projection."""


def check_poses(poses: Tensor, scales: Tensor, batch_shape: torch.Size) -> None:
    """Raise unless these are finite [*batch_shape, N, 4, 4] poses with positive scales."""
    check_tensor("poses", poses)
    check_tensor("scales", scales)
    if poses.ndim < 3 or poses.shape[:-3] != batch_shape or poses.shape[-2:] != (4, 4):
        expected = ", ".join([*map(str, batch_shape), "N", "4", "4"])
        raise SimSyncError(
            f"poses has shape {list(poses.shape)}, but must be [{expected}]: "
            "a camera-to-world matrix for each frame."
        )
    if scales.shape != poses.shape[:-2]:
        raise SimSyncError(
            f"scales has shape {list(scales.shape)}, but must be {list(poses.shape[:-2])}: "
            "one for each pose. Use ones if the depth needs no scaling."
        )
    if not poses.isfinite().all():
        raise SimSyncError("poses holds NaN or infinity. Leave out the frames that have no pose.")
    if not (scales.isfinite() & (scales > 0)).all():
        raise SimSyncError("scales holds a value that is not a positive number. Correct it.")


def anchor(
    poses: Tensor, scales: Tensor, present: Tensor, unit_scales: bool
) -> tuple[Point, Tensor]:
    """Make frame 0 the world, with scale 1.

    Args:
        poses, scales: [B, N, 4, 4] and [B, N], in float64.
        present: [B, N], false for padding frames.
        unit_scales: whether the problem requires every scale to be 1.

    Returns:
        The point, and whether it is feasible [B]. Mirrored or sheared poses are not, however
        little they cost: this is the paper's determinant check.
    """
    identity = torch.eye(4, dtype=poses.dtype, device=poses.device)
    poses = torch.where(present[..., None, None], poses, poses[:, :1])
    linear, centres = poses[..., :3, :3], poses[..., :3, 3]
    correction = nearest_rotation(linear) - linear.detach()
    rigid = correction.abs().amax((2, 3)) <= RIGID
    rigid &= (poses[..., 3, :] - identity[3]).abs().amax(2) <= RIGID
    linear = linear + correction * rigid[..., None, None]

    translations = (centres - centres[:, :1]) @ linear[:, 0] / scales[:, :1, None]
    scales = torch.where(present, scales / scales[:, :1], 1)
    if unit_scales:
        is_one = (scales - 1).abs() <= RIGID
        scales, rigid = torch.where(is_one, 1, scales), rigid & is_one
    return Point(linear[:, :1].mT @ linear, scales, translations), rigid.all(1)
