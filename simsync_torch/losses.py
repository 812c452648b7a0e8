"""Losses for training a depth network through the layer.

Each is a scalar, the mean over what can be compared: unsolved frames, frames without a reference
and holes are skipped. Where nothing is left it is a zero that still belongs to the graph, so
`backward` works and the ranks of a distributed run stay in step. Gradients are finite even at zero
error.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lifting import has_depth
from simsync_torch.geometry.reprojection import reprojection_errors
from simsync_torch.geometry.transforms import Similarity, take_frames
from simsync_torch.model.estimate import Estimate
from simsync_torch.sync.solution import Solution

__all__ = ["anchor_loss", "depth_loss", "pose_loss", "reprojection_loss"]

_SMOOTHING = 1e-4
"""Errors below this count quadratically, so that round-off has no gradient to speak of."""
_ALL_PAIRS = 64
_STILL_ULPS = 8
"""A camera that moves by fewer units in the last place of its coordinates stands still."""


def pose_loss(solution: Solution, true_poses: Tensor, *, rotation_weight: float = 10.0) -> Tensor:
    """The error of the relative poses of the pairs of frames (i, j) of each clip.

        ‖tᵢⱼ / σ − t*ᵢⱼ / σ*‖ + rotation_weight · ‖Rᵢⱼ − R*ᵢⱼ‖ / √2

    σ is a trajectory's root mean square ‖tᵢⱼ‖, and the second norm is about the angle in radians.
    So neither trajectory's world frame or scale matters, and shrinking the estimate gains nothing.
    Where the reference stands still, only rotations count. Up to 64 frames all pairs count, and
    beyond that those 1, 2, 4, 8, … frames apart.

    Args:
        solution: of a `SyncLayer` or a `SimSync`.
        true_poses: [..., N, 4, 4] camera to world, NaN for frames without a reference.
        rotation_weight: about the scene's depth over the camera's travel balances the two terms.
    """
    _check_type("solution", solution, Solution)
    _check_type("true_poses", true_poses, Tensor)
    _check_number("rotation_weight", rotation_weight)
    poses = solution.poses
    if true_poses.shape != poses.shape:
        raise SimSyncError(
            f"true_poses has shape {list(true_poses.shape)}, and the solution's poses "
            f"{list(poses.shape)}. Give a 4×4 matrix for each frame, NaN where there is none."
        )

    with torch.autocast(poses.device.type, enabled=False):
        true_poses = true_poses.to(poses.device, torch.promote_types(true_poses.dtype, poses.dtype))
        known = solution.solved & true_poses.isfinite().flatten(-2).all(-1)
        partners, exist = _partners(known.shape[-1], known.device)
        pairs = known[..., :, None] & known[..., partners] & exist
        rotations, translations, _ = _relative_poses(poses, known, partners, pairs)
        true_rotations, true_translations, moves = _relative_poses(
            true_poses, known, partners, pairs
        )
        errors = moves * _smooth_norm(translations - true_translations)
        chords = _smooth_norm((rotations - true_rotations).flatten(-2))
        errors = errors + rotation_weight * chords / math.sqrt(2)
        return _mean_of_means(errors, pairs).to(poses.dtype)


def reprojection_loss(estimate: Estimate, *, tolerance: float = 0.004) -> Tensor:
    """How far each inlier, lifted and carried into the other image, lands from its match.

    It is Cauchy's log(1 + (e / tolerance)²), where e is the offset in focal lengths, so the size
    of the images does not matter. It needs no labels.

    Args:
        estimate: of a `SimSync`.
        tolerance: the offset beyond which a match pulls less and less. The default is 2 pixels at
            a focal length of 500.
    """
    _check_type("estimate", estimate, Estimate)
    _check_number("tolerance", tolerance, positive=True)
    parts = (
        *(estimate.poses, estimate.scales, estimate.solved, estimate.intrinsics),
        *(estimate.points_i, estimate.points_j, estimate.inliers),
    )
    poses, scales, solved, intrinsics, points_i, points_j, inliers = (
        parts if estimate.poses.ndim == 4 else (part[None] for part in parts)
    )
    edges = estimate.matches.edges.to(poses.device, torch.long).expand(*inliers.shape[:2], 2)
    inliers = inliers & take_frames(solved, edges.flatten(1)).view(edges.shape).all(-1, True)

    with torch.autocast(poses.device.type, enabled=False):
        points_i, points_j = (
            torch.where(inliers[..., None], points, 1).to(poses.dtype)
            for points in (points_i, points_j)
        )
        # An offset in focal lengths is the offset in a camera whose matrix is the identity.
        unit = torch.eye(3, dtype=poses.dtype, device=poses.device).expand(intrinsics.shape)
        world_from_camera = Similarity.from_poses(poses, scales)
        offsets = reprojection_errors(world_from_camera, points_i, points_j, edges, unit)
        errors = (offsets / tolerance).square().sum(-1).log1p().mean(-1)
        return _mean_of_means(errors, inliers)


def depth_loss(depth: Estimate | Tensor, true_depth: Tensor) -> Tensor:
    """The scale-invariant error |d − mean d| of each map, where d = log depth − log true_depth.

    Args:
        depth: [..., h, w] z-depth, or an estimate, whose solved frames' depth is taken.
        true_depth: [..., H, W] at any resolution and in any unit, with holes.
    """
    ratios, valid = _log_ratios(depth, true_depth, "true_depth")
    ratios = ratios - _mean(ratios, valid)[..., None, None]
    return _mean_of_means(_smooth_norm(ratios[..., None]), valid)


def anchor_loss(depth: Estimate | Tensor, start_depth: Tensor) -> Tensor:
    """The pull |log depth − log start_depth| towards the network that training started from.

    Poses constrain depth only at the matches. This holds the rest of each map, and its scale.

    Args:
        depth: [..., h, w] z-depth, or an estimate, whose solved frames' depth is taken.
        start_depth: [..., H, W] z-depth of a frozen copy of the network. It gets no gradient.
    """
    ratios, valid = _log_ratios(depth, start_depth, "start_depth")
    return _mean_of_means(_smooth_norm(ratios[..., None]), valid)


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
    """Rᵢⱼ [..., N, P, 3, 3]; tᵢⱼ / σ [..., N, P, 3]; and whether σ > round-off, [..., 1, 1]."""
    poses = torch.where(known[..., None, None], poses, 0)
    rotations, centres = poses[..., :3, :3], poses[..., :3, 3]
    # In units of the largest coordinate, no square overflows and round-off has a known size.
    extent = centres.detach().abs().amax((-2, -1), keepdim=True)
    centres = centres / torch.where(extent > torch.finfo(extent.dtype).tiny, extent, 1)
    translations = (centres[..., partners, :] - centres[..., :, None, :]) @ rotations
    variance = _mean(translations.square().sum(-1), pairs)[..., None, None]
    moves = variance > (_STILL_ULPS * torch.finfo(poses.dtype).eps) ** 2
    inverse_spread = moves * torch.where(moves, variance, 1).rsqrt()
    relative_rotations = rotations.mT[..., :, None, :, :] @ rotations[..., partners, :, :]
    return relative_rotations, translations * inverse_spread[..., None], moves


def _log_ratios(depth: Estimate | Tensor, reference: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """log (depth / reference) at depth's resolution, and where both are given."""
    _check_type("depth", depth, Estimate, Tensor)
    _check_type(name, reference, Tensor)
    maps = depth.depth if isinstance(depth, Estimate) else depth
    same_frames = maps.shape[:-2] == reference.shape[:-2]
    if not same_frames or any(part.ndim < 2 or part.numel() == 0 for part in (maps, reference)):
        raise SimSyncError(
            f"{name} has shape {list(reference.shape)}, and depth {list(maps.shape)}. Give one "
            "map [h, w] for each frame in both; only their resolutions may differ."
        )
    maps = maps.to(torch.promote_types(maps.dtype, torch.float32))
    reference = reference.detach().to(maps).reshape(-1, 1, *reference.shape[-2:])
    # The nearest pixel, since interpolation would invent depth at edges and holes.
    reference = interpolate(reference, maps.shape[-2:], mode="nearest-exact").reshape(maps.shape)
    valid = has_depth(maps) & has_depth(reference)
    if isinstance(depth, Estimate):
        valid = valid & depth.solved[..., None, None]
    return torch.where(valid, maps, 1).log() - torch.where(valid, reference, 1).log(), valid


def _smooth_norm(vectors: Tensor) -> Tensor:
    """√(‖v‖² + δ²) − δ over the last axis, in a form that is exactly 0 at 0."""
    squares = vectors.square().sum(-1)
    return squares / ((squares + _SMOOTHING**2).sqrt() + _SMOOTHING)


def _mean(values: Tensor, valid: Tensor) -> Tensor:
    """The mean of the valid values over the last two axes, 0 where there are none."""
    return torch.where(valid, values, 0).sum((-2, -1)) / valid.sum((-2, -1)).clamp_min(1)


def _mean_of_means(values: Tensor, valid: Tensor) -> Tensor:
    """The mean of `_mean` over the clips or maps that have a valid value."""
    return _mean(values, valid).sum() / valid.flatten(-2).any(-1).sum().clamp_min(1)


def _check_type(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise SimSyncError(f"{name} is a {type(value).__name__}. Give a value of type {wanted}.")


def _check_number(name: str, value: float, positive: bool = False) -> None:
    if not isinstance(value, int | float) or not 0 <= value < math.inf or (positive and value == 0):
        raise SimSyncError(
            f"{name} is {value!r}. Give a finite number {'>' if positive else '≥'} 0."
        )
