"""What the losses share: norms and means that are safe at zero, and checks of arguments."""

import math
from numbers import Real
from typing import Literal, get_args

import torch
from torch import Tensor

from simsync_torch.errors import SimSyncError, check_choice
from simsync_torch.model.clips import PerClip, pad_clips
from simsync_torch.sync.solution import Solution

Reduction = Literal["mean", "sum", "none"]

_SMOOTHING = 1e-4
"""Errors below this count quadratically, so that round-off has no gradient to speak of."""


def centred_reference(true_poses: PerClip, solution: Solution) -> tuple[Tensor, Tensor]:
    """A reference [..., N, 4, 4] about its own centre, on the device and in the type of a solution.

    It is centred where it is, and only then cast and moved: float32 cannot hold a map's
    coordinates, and not every device has float64.

    Returns:
        The poses, NaN where there is none; and [...] the round-off that their positions carry.
    """
    poses = solution.poses
    true_poses = as_batch("true_poses", true_poses, poses.shape[-3], torch.nan)
    if true_poses.shape != poses.shape:
        raise SimSyncError(
            f"true_poses has shape {list(true_poses.shape)}, and the solution's poses "
            f"{list(poses.shape)}. Give a 4×4 matrix for each frame, NaN where there is none."
        )
    precision = torch.finfo(true_poses.dtype).eps if true_poses.is_floating_point() else 0
    true_poses = true_poses.to(torch.promote_types(true_poses.dtype, torch.float32))
    known = true_poses.isfinite().flatten(-2).all(-1)
    if (inputs := getattr(solution, "_inputs", None)) is not None:  # Padding may hold anything.
        frames = torch.arange(known.shape[-1], device=known.device)
        known = known & (frames < inputs.num_frames.to(known.device)[..., None])
    true_poses = true_poses.where(known[..., None, None], torch.nan)
    positions = true_poses[..., :3, 3].detach()
    origin = torch.nn.functional.pad(positions.nanmean(-2)[..., None, :, None], (3, 0, 0, 1))
    round_off = precision * positions.nan_to_num().abs().amax((-2, -1))
    centred = (true_poses - origin).to(poses.dtype).to(poses.device)
    return centred, round_off.to(poses.dtype).to(poses.device)


def as_batch(name: str, given: PerClip, frames: int, filler: float) -> Tensor:
    """A reference as it is, or padded to so many frames if it is a list of clips."""
    batch = pad_clips(name, given, longest=frames, filler=filler)
    check_type(name, batch, Tensor)
    return batch


def smooth_norm(vectors: Tensor) -> Tensor:
    """√(‖v‖² + δ²) − δ over the last axis, in a form that is exactly 0 at 0."""
    squares = vectors.square().sum(-1)
    return squares / ((squares + _SMOOTHING**2).sqrt() + _SMOOTHING)


def masked_mean(values: Tensor, valid: Tensor) -> Tensor:
    """The mean of the valid values over the last two axes, 0 where there are none."""
    return torch.where(valid, values, 0).sum((-2, -1)) / valid.sum((-2, -1)).clamp_min(1)


def mean_of_means(values: Tensor, valid: Tensor, reduction: Reduction = "mean") -> Tensor:
    """`masked_mean` of each clip or map, reduced. Those without a valid value are in no mean."""
    check_choice("reduction", reduction, get_args(Reduction))
    means = masked_mean(values, valid)
    if reduction == "none":
        return means
    count = valid.flatten(-2).any(-1).sum().clamp_min(1) if reduction == "mean" else 1
    return means.sum() / count


def check_type(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise SimSyncError(f"{name} is a {type(value).__name__}. Give a value of type {wanted}.")


def check_number(name: str, value: float, positive: bool = False) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not 0 <= value < math.inf or (positive and value == 0):
        raise SimSyncError(
            f"{name} is {value!r}. Give a finite number {'>' if positive else '≥'} 0."
        )
