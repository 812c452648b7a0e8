"""The loss against reference poses."""

import math
import warnings

import torch
from torch import Tensor

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncWarning
from simsync_torch.linalg.precision import full_precision
from simsync_torch.losses.common import (
    Reduction,
    centred_reference,
    check_number,
    check_type,
    masked_mean,
    mean_of_means,
    smooth_norm,
)
from simsync_torch.model.clips import PerClip
from simsync_torch.model.estimate import Estimate
from simsync_torch.sync.solution import Solution

_ALL_PAIRS = 64
_STILL_ULPS = 8
"""A camera that moves by fewer units in the last place of its coordinates stands still."""
_LEAST_TRAVEL = 0.02
"""Of the scene's depth: ten pixels of parallax at a focal length of 500."""
_FADED = 0.1
"""A translation term with less than this share of its weight is as good as dropped."""


def pose_loss(
    solution: Solution,
    true_poses: PerClip,
    *,
    rotation_weight: float = 10.0,
    metric: bool = False,
    scene_depth: float | None = None,
    reduction: Reduction = "mean",
) -> Tensor:
    """The error of the relative poses of the pairs of frames (i, j) of each clip.

        ‖tᵢⱼ / σ − t*ᵢⱼ / σ*‖ + rotation_weight · ‖Rᵢⱼ − R*ᵢⱼ‖ / √2

    σ is a trajectory's root mean square ‖tᵢⱼ‖, and the second norm is about the angle in radians.
    So neither trajectory's world frame or scale matters, and shrinking the estimate gains nothing.
    Up to 64 frames all pairs count, and beyond that those 1, 2, 4, 8, … frames apart.

    The steps of a camera that hardly moves are noise, which 1 / σ would blow up. So the first term
    fades as σ falls below 2% of the scene's depth. Where little of it is left, or the reference
    shows no motion at all, a warning says that only the rotations count.

    Args:
        solution: of a `SyncLayer` or a `SimSync`.
        true_poses: [..., N, 4, 4] camera to world, NaN for frames without a reference.
        rotation_weight: about the scene's depth over the camera's travel balances the two terms.
        metric: the unit counts too. Both trajectories are divided by σ*, or by that 2%.
        scene_depth: a typical depth in the solution's unit. An `Estimate` knows its own.
        reduction: "none" gives [...], a loss for each clip.
    """
    check_type("solution", solution, Solution)
    check_argument("metric", metric, bool)
    check_number("rotation_weight", rotation_weight)
    poses = solution.poses
    true_poses, round_off = centred_reference(true_poses, solution)

    with full_precision(poses.device):
        known = solution.solved & true_poses.isfinite().flatten(-2).all(-1)
        partners, exist = _partners(known.shape[-1], known.device)
        pairs = known[..., :, None] & known[..., partners] & exist
        rotations, steps, travel = _relative_poses(poses, known, partners, pairs)
        true_rotations, true_steps, true_travel = _relative_poses(
            true_poses, known, partners, pairs
        )
        least = _LEAST_TRAVEL * _scene_depth(solution, scene_depth)
        unit = true_travel.maximum(least) if metric else true_travel
        resolved = unit > _STILL_ULPS * round_off[..., None, None]
        fade = torch.ones_like(unit) if metric else _fade(travel, least)
        _warn_if_dropped(pairs, resolved, fade)

        if metric:
            errors = smooth_norm(_divide(steps - true_steps, unit))
        else:
            errors = fade * smooth_norm(_divide(steps, travel) - _divide(true_steps, unit))
        chords = smooth_norm((rotations - true_rotations).flatten(-2))
        errors = resolved * errors + rotation_weight * chords / math.sqrt(2)
        return mean_of_means(errors, pairs, reduction)


@torch.no_grad()
def _scene_depth(solution: Solution, given: float | None) -> Tensor:
    """[..., 1, 1] the inliers' harmonic mean depth, which sets the parallax; 0 if unknown."""
    if given is not None:
        check_number("scene_depth", given, positive=True)
    if given is not None or not isinstance(solution, Estimate):
        return torch.full_like(solution.poses[..., :1, :1, 0], given or 0)
    # A frame's scale is near enough to 1 for this.
    nearness = masked_mean(1 / solution.points_i[..., 2], solution.inliers)
    return torch.where(nearness > 0, 1 / nearness, 0).to(solution.poses)[..., None, None]


@torch.no_grad()
def _fade(travel: Tensor, least: Tensor) -> Tensor:
    return torch.where(travel < least, (travel / least).square(), 1)


def _warn_if_dropped(pairs: Tensor, resolved: Tensor, fade: Tensor) -> None:
    if not (dropped := pairs & (~resolved | (fade < _FADED))).any():
        return
    if (dropped & ~resolved).any():
        cause = (
            "whose reference moves no more than its round-off. Either that camera stands still, "
            "or `true_poses` lie so far from the origin that they lost their precision: then keep "
            "them in float64 throughout."
        )
    else:
        cause = (
            "whose estimate hardly moves. If the camera does move, take frames that are farther "
            "apart, mask what travels with it, or give `metric=True`."
        )
    message = f"pose_loss compares only rotations in a clip {cause}"
    warnings.warn(message, SimSyncWarning, stacklevel=3)


def _partners(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """[N, P] the frames j that each frame i is compared with, and which of those exist."""
    frames = torch.arange(count, device=device)
    if count <= _ALL_PAIRS:
        return frames.expand(count, -1), frames != frames[:, None]
    gaps = 2 ** frames[: (count - 1).bit_length()]
    partners = frames[:, None] + torch.cat([gaps, -gaps])
    return partners.clamp(0, count - 1), (partners >= 0) & (partners < count)


def _relative_poses(
    poses: Tensor, known: Tensor, partners: Tensor, pairs: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Rᵢⱼ [..., N, P, 3, 3]; tᵢⱼ [..., N, P, 3]; and σ [..., 1, 1], 0 if it is only round-off."""
    poses = torch.where(known[..., None, None], poses, 0)
    rotations, centres = poses[..., :3, :3], poses[..., :3, 3]
    translations = (centres[..., partners, :] - centres[..., :, None, :]) @ rotations
    # In units of the largest coordinate, no square overflows and round-off has a known size.
    extent = centres.detach().abs().amax((-2, -1), keepdim=True)
    extent = torch.where(extent > torch.finfo(extent.dtype).tiny, extent, 1)
    squares = (translations / extent[..., None]).square().sum(-1)
    variance = masked_mean(squares, pairs)[..., None, None]
    moves = variance > (_STILL_ULPS * torch.finfo(poses.dtype).eps) ** 2
    relative_rotations = rotations.mT[..., :, None, :, :] @ rotations[..., partners, :, :]
    return relative_rotations, translations, moves * extent * variance.where(moves, 1).sqrt()


def _divide(vectors: Tensor, lengths: Tensor) -> Tensor:
    """vectors [..., 3] / lengths [...], and 0 where a length is 0."""
    return vectors / lengths.where(lengths > 0, torch.inf)[..., None]
