"""Losses at the matches."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lens import Lens
from simsync_torch.geometry.lifting import has_depth, unproject
from simsync_torch.geometry.rays import meet
from simsync_torch.geometry.reprojection import reprojection_errors
from simsync_torch.geometry.transforms import Similarity, take_frames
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


def triangulation_loss(
    estimate: Estimate,
    true_poses: PerClip | None = None,
    *,
    metric: bool = True,
    min_parallax: float = 0.01,
    tolerance: float = 0.004,
    reduction: Reduction = "mean",
) -> Tensor:
    """|log z − log z*| at both ends of the matches, where z* is the depth at which their rays meet.

    z is the depth as it was given. Outliers of the solve count too, since a match that contradicts
    the depth is the one to learn from. The gradient reaches only the depth.

    Args:
        estimate: of a `SimSync`.
        true_poses: [..., N, 4, 4] camera to world, NaN for frames without a reference. Without
            them, the estimate's own are taken, which needs `SimSync(adjust=True)`.
        metric: the maps share one unit: that of `true_poses`, or without them any one for each
            clip. If false, each map's scale is ignored, as inverse depth requires.
        min_parallax: rays that are fewer radians apart give no depth.
        tolerance: nor do rays that miss each other by more than this share of their distance.
        reduction: "none" gives [...], a loss for each clip.
    """
    check_type("estimate", estimate, Estimate)
    check_argument("metric", metric, bool)
    check_number("min_parallax", min_parallax, positive=True)
    check_number("tolerance", tolerance, positive=True)
    if estimate.given_depth_i is None or estimate.given_depth_j is None:
        raise SimSyncError("estimate has no `given_depth_i`. Compute it again with SimSync.")
    if true_poses is not None:
        poses, _ = centred_reference(true_poses, estimate)
    elif estimate.adjusted is not None:
        posed = estimate.solved & estimate.adjusted[..., None]
        poses = estimate.poses.where(posed[..., None, None], torch.nan)
    else:
        raise SimSyncError(
            "true_poses is missing, and the estimate's own poses only repeat what its depth says. "
            "Give reference poses, or build the model as SimSync(adjust=True)."
        )

    matches = estimate.matches.to(poses.device, poses.dtype)
    pixels = torch.stack([matches.keypoints_i, matches.keypoints_j], dim=-3)
    given = torch.stack([estimate.given_depth_i, estimate.given_depth_j], dim=-2)
    k1 = torch.zeros_like(estimate.scales) if estimate.distortion is None else estimate.distortion
    parts = poses, estimate.intrinsics, k1, pixels, given
    poses, intrinsics, k1, pixels, given = parts if poses.ndim == 4 else (p[None] for p in parts)
    # Each row of [B, 2E, K] holds one end of an edge's matches. Padding may name any frame.
    frames = matches.edges.long().expand(given.shape[:3]).flatten(1).clamp(0, poses.shape[1] - 1)
    pixels, given = pixels.flatten(1, 2), given.flatten(1, 2)

    with full_precision(poses.device):
        bend = None if estimate.distortion is None else take_frames(k1, frames)
        rays = rays_through(pixels, take_frames(intrinsics, frames), bend)
        target = _triangulate(rays, take_frames(poses, frames), min_parallax, tolerance)
        valid = has_depth(target) & has_depth(given)
        ratios = given.where(valid, 1).log() - target.where(valid, 1).log()
        if not metric:
            empty = ratios.new_zeros(poses.shape[:2])
            sums = empty.scatter_add(1, frames, ratios.sum(-1))
            counts = empty.scatter_add(1, frames, valid.sum(-1).to(empty))
            ratios = ratios - (sums / counts.clamp_min(1)).gather(1, frames)[..., None]
        elif true_poses is None:
            ratios = ratios - masked_mean(ratios, valid)[..., None, None]
        return _reduce(estimate, smooth_norm(ratios[..., None]), valid, reduction)


@torch.no_grad()
def rays_through(pixels: Tensor, intrinsics: Tensor, k1: Tensor | None) -> Tensor:
    """[..., K, 3] the points at z = 1 that a camera [...] sees at pixels [..., K, 2]."""
    seen = unproject(pixels, torch.ones_like(pixels[..., 0]), intrinsics)[..., :2]
    if k1 is not None:
        rays, found = Lens([k1[..., None]]).undistort(seen.movedim(-1, 0))
        seen = rays.movedim(0, -1).where(found[..., None], seen)
    return pad(seen, (0, 1), value=1.0)


@torch.no_grad()
def _triangulate(rays: Tensor, poses: Tensor, min_parallax: float, tolerance: float) -> Tensor:
    """z [B, 2E, K] along rays [B, 2E, K, 3] of cameras [B, 2E]; 0 where the rays do not tell."""
    rays = rays @ poses[..., :3, :3].mT
    centres = poses[..., None, :3, 3]
    found = meet(rays[:, ::2], rays[:, 1::2], centres[:, 1::2] - centres[:, ::2])
    depth = torch.stack([found.depth_i, found.depth_j], dim=2)
    sound = (found.parallax > min_parallax) & (found.miss < tolerance) & (depth > 0).all(2)
    return depth.where(sound[:, :, None], 0).flatten(1, 2)


def reprojection_loss(
    estimate: Estimate, *, tolerance: float = 0.004, reduction: Reduction = "mean"
) -> Tensor:
    """How far each inlier, lifted and carried into the other image, lands from its match.

    It is Cauchy's log(1 + (e / tolerance)²), where e is the offset in focal lengths, so the size
    of the images does not matter. It needs no labels.

    Args:
        estimate: of a `SimSync`.
        tolerance: the offset beyond which a match pulls less and less. The default is 2 pixels at
            a focal length of 500.
        reduction: "none" gives [...], a loss for each clip.
    """
    check_type("estimate", estimate, Estimate)
    check_number("tolerance", tolerance, positive=True)
    parts = (
        *(estimate.poses, estimate.scales, estimate.solved, estimate.intrinsics),
        *(estimate.points_i, estimate.points_j, estimate.inliers),
    )
    poses, scales, solved, intrinsics, points_i, points_j, inliers = (
        parts if estimate.poses.ndim == 4 else (part[None] for part in parts)
    )
    edges = estimate.matches.edges.to(poses.device, torch.long).expand(*inliers.shape[:2], 2)
    inliers = inliers & take_frames(solved, edges.flatten(1)).view(edges.shape).all(-1, True)

    with full_precision(poses.device):
        points_i, points_j = (
            torch.where(inliers[..., None], points, 1).to(poses.dtype)
            for points in (points_i, points_j)
        )
        # An offset in focal lengths is the offset in a camera whose matrix is the identity.
        unit = torch.eye(3, dtype=poses.dtype, device=poses.device).expand(intrinsics.shape)
        world_from_camera = Similarity.from_poses(poses, scales)
        offsets = reprojection_errors(world_from_camera, points_i, points_j, edges, unit)
        errors = (offsets / tolerance).square().sum(-1).log1p().mean(-1)
        return _reduce(estimate, errors, inliers, reduction)


def _reduce(estimate: Estimate, errors: Tensor, valid: Tensor, reduction: Reduction) -> Tensor:
    """Errors [B, E, K], without the batch dimension that a single clip was given."""
    shape = *estimate.poses.shape[:-3], *errors.shape[-2:]
    return mean_of_means(errors.reshape(shape), valid.reshape(shape), reduction)
