"""The loss that compares each image with its neighbours, warped by its depth.

It is that of Godard et al., "Digging into self-supervised monocular depth estimation", 2019.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, interpolate, max_pool2d, pad

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lifting import has_depth, project
from simsync_torch.linalg.precision import full_precision
from simsync_torch.losses.common import (
    Reduction,
    as_batch,
    centred_reference,
    check_number,
    check_type,
    masked_mean,
    mean_of_means,
)
from simsync_torch.losses.matches import rays_through
from simsync_torch.matching.checks import check_image
from simsync_torch.model.clips import PerClip
from simsync_torch.model.estimate import Estimate

SSIM_SHARE = 0.85
_SSIM_FLOORS = 0.01**2, 0.03**2  # of the means and of the variances, as SSIM defines them
_NEAREST = 1e-2  # of a point's depth. Nearer to a neighbour's plane than this, it is out of view.


def photometric_loss(
    estimate: Estimate,
    images: PerClip,
    true_poses: PerClip | None = None,
    *,
    metric: bool | None = None,
    smoothness: float = 1e-3,
    reduction: Reduction = "mean",
) -> Tensor:
    """How unlike each image the frames before and after it are, once its depth has warped them.

        min over both neighbours of 0.85 (1 − SSIM) / 2 + 0.15 L1

    The least of the two forgives occlusion. A pixel that matches better with no warping at all,
    such as one that travels with the camera, keeps that error and gives no gradient. The images
    are compared at the size of the maps, whose depth is that of `estimate.unadjusted`.

    Args:
        estimate: of a `SimSync`.
        images: [..., N, 3, H, W] those that it was computed from, uint8 or float in [0, 1].
        true_poses: [..., N, 4, 4] camera to world, NaN for frames without a reference. Without
            them the estimate's own are taken, and the gradient passes through those too.
        metric: the maps are in the unit of `true_poses`. If false, the lengths of the two paths
            give their unit. By default, whether the model's `depth_kind` is metric.
        smoothness: the weight of |∇ρ| exp(−|∇I|), for inverse depth ρ over its mean.
        reduction: "none" gives [...], a loss for each clip.
    """
    check_type("estimate", estimate, Estimate)
    check_argument("metric", metric, bool | None)
    check_number("smoothness", smoothness)
    images = _checked(images, estimate)
    with full_precision(estimate.poses.device):
        depth, poses = _in_one_unit(estimate, true_poses, metric)
        posed = poses.isfinite().flatten(-2).all(-1)
        poses = poses.where(posed[..., None, None], torch.eye(4, device=poses.device))
        usable = has_depth(depth) & posed[..., None, None]
        depth, size = depth.where(usable, 1), depth.shape[-2:]

        # Frames are rolled in a row of all clips, so no frame looks beyond the end of its own.
        count, image_size = posed.shape[-1], (images.shape[-1], images.shape[-2])
        place = torch.arange(posed.numel(), device=depth.device) % count
        colours = images.flatten(0, -4).to(depth) / (1 if images.is_floating_point() else 255)
        colours = interpolate(colours, size, mode="bilinear", antialias=True)
        depth, usable, poses = (part.flatten(0, -3) for part in (depth, usable, poses))
        intrinsics = estimate.intrinsics.flatten(0, -3).to(depth)
        k1 = None if estimate.distortion is None else estimate.distortion.flatten().to(depth)
        pixels = _cells(size, image_size, depth).expand(len(depth), -1, 2)
        points = rays_through(pixels, intrinsics, k1) * depth.flatten(1)[..., None]
        k1 = torch.zeros_like(depth[:, 0, 0]) if k1 is None else k1

        errors, compared = torch.ones_like(depth), torch.zeros_like(usable)  # No error exceeds 1.
        for shift, end in (1, 0), (-1, count - 1):
            their_colours, their_usable, *camera = (
                part.roll(shift, 0) for part in (colours, usable, poses, intrinsics, k1)
            )
            their_usable = their_usable & (place != end)[:, None, None]
            grid = _seen_from(points, poses, *camera, image_size=image_size).unflatten(1, size)
            warped, in_view = _warp(their_colours, their_usable, grid)
            still = _dissimilarity(colours, their_colours).where(_inner(their_usable), 1)
            moved = _dissimilarity(colours, warped).where(_inner(in_view), 1)
            errors = errors.minimum(moved.where(moved < still, still))
            compared = compared | _inner(their_usable)

        errors = errors + smoothness * _roughness(depth, colours, usable)
        shape = *posed.shape, -1
        return mean_of_means(errors.view(shape), (compared & _inner(usable)).view(shape), reduction)


def _checked(given: PerClip, estimate: Estimate) -> Tensor:
    images = as_batch("images", given, estimate.solved.shape[-1], 0)
    if images.shape[:-2] != (*estimate.solved.shape, 3):
        raise SimSyncError(
            f"images has shape {list(images.shape)}, and the estimate's poses "
            f"{list(estimate.poses.shape)}. Give the images [..., N, 3, H, W] that it was made of."
        )
    if estimate._inputs is not None:
        sizes = estimate._inputs.image_size
        if (sizes != sizes.new_tensor([images.shape[-1], images.shape[-2]])).any():
            raise SimSyncError(
                f"images has shape {list(images.shape)}, but the estimate's intrinsics are for "
                "another size. Give the images that it was made of."
            )
    check_image(images.movedim(-3, 0).flatten(1, -2))
    if min(estimate.unadjusted.depth.shape[-2:]) < 3:
        raise SimSyncError(
            "estimate has no depth maps to warp the images by. Give SimSync a network, or pass "
            "depth= to the call."
        )
    return images


def _in_one_unit(
    estimate: Estimate, true_poses: PerClip | None, metric: bool | None
) -> tuple[Tensor, Tensor]:
    """Depth [..., N, h, w] and poses [..., N, 4, 4], which are NaN for frames that do not count."""
    given = estimate.unadjusted.depth.to(estimate.poses)
    own = estimate.poses.where(estimate.solved[..., None, None], torch.nan)
    scales = estimate.scales[..., None, None]
    if estimate.unadjusted is not estimate:  # Of its correction, each map takes only the scale.
        known = has_depth(given) & has_depth(estimate.depth)
        ratios = estimate.depth.where(known, 1).log() - given.where(known, 1).log()
        scales = scales * masked_mean(ratios, known)[..., None, None].exp()
    if true_poses is None:
        return _scaled(given, scales), own
    poses, _ = centred_reference(true_poses, estimate)
    if metric or (metric is None and (estimate._inputs is None or estimate._inputs.metric)):
        return given, poses
    both = torch.stack([poses, own])[..., :3, 3].detach()
    both = both.where(both.isfinite().all(0), torch.nan)
    theirs, ours = (both - both.nanmean(-2, keepdim=True)).square().nansum((-2, -1)).sqrt()
    # Where either path stands still, the unit is unknown, and so the maps become holes.
    unit = (theirs / ours).nan_to_num(0, 0)[..., None, None, None]
    return _scaled(given, unit * scales), poses.where(own.isfinite(), torch.nan)


def _scaled(depth: Tensor, factors: Tensor) -> Tensor:
    return depth.where(has_depth(depth), 0) * factors


def _cells(size: torch.Size, image_size: tuple[int, int], like: Tensor) -> Tensor:
    """[h w, 2] the pixels at the centres of a map's cells."""
    rows, columns = (
        (torch.arange(cells, device=like.device).to(like) + 0.5) * (pixels / cells) - 0.5
        for cells, pixels in zip(size, image_size[::-1], strict=True)
    )
    return torch.cartesian_prod(rows, columns).flip(-1)


def _seen_from(
    points: Tensor, poses: Tensor, *camera: Tensor, image_size: tuple[int, int]
) -> Tensor:
    """[M, P, 2] where another camera's pose, intrinsics and k1 put points, from −1 to 1."""
    other, intrinsics, k1 = camera
    offsets = points @ poses[:, :3, :3].mT + (poses - other)[:, None, :3, 3]
    moved = offsets @ other[:, :3, :3]
    ahead = moved[..., 2:] > _NEAREST * points[..., 2:]
    flat = moved[..., :2] / moved[..., 2:].where(ahead, 1)
    bend = k1[:, None, None] * flat.square().sum(-1, keepdim=True)
    pixels = project(pad(flat * (1 + bend), (0, 1), value=1.0), intrinsics)
    grid = (2 * pixels + 1) / pixels.new_tensor(image_size) - 1
    return grid.where(ahead & (bend > -1 / 3), 2)  # Beyond that the lens folds back.


def _warp(colours: Tensor, usable: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """[M, 3, h, w] at the places [M, h, w, 2]; and whether those lie on usable pixels."""
    warped = grid_sample(colours, grid, padding_mode="border", align_corners=False)
    found = grid_sample(usable[:, None].to(grid), grid.detach(), "nearest", align_corners=False)
    return warped, found[:, 0] > 0


def _inner(usable: Tensor) -> Tensor:
    """[M, h, w] the pixels whose whole 3×3 window is usable."""
    return max_pool2d((~usable).float(), 3, 1, 1) == 0


def _dissimilarity(a: Tensor, b: Tensor) -> Tensor:
    """[M, h, w] in [0, 1], of images [M, 3, h, w]."""
    moments = pad(torch.cat([a, b, a * a + b * b, a * b], 1), (1, 1, 1, 1), mode="replicate")
    mean_a, mean_b, squares, product = avg_pool2d(moments, 3, 1).chunk(4, 1)
    both, each = mean_a * mean_b, mean_a.square() + mean_b.square()
    brightness = (2 * both + _SSIM_FLOORS[0]) / (each + _SSIM_FLOORS[0])
    structure = (2 * (product - both) + _SSIM_FLOORS[1]) / (squares - each + _SSIM_FLOORS[1])
    unlike = ((1 - brightness * structure) / 2).clamp(0, 1)
    return (SSIM_SHARE * unlike + (1 - SSIM_SHARE) * (a - b).abs()).mean(1)


def _roughness(depth: Tensor, colours: Tensor, usable: Tensor) -> Tensor:
    """[M, h, w] the steps of inverse depth to the right and downwards, where the image has none."""
    inverse = 1 / depth
    mean = masked_mean(inverse, usable)[:, None, None]
    inverse, total = inverse / mean.where(mean > 0, 1), torch.zeros_like(depth)
    for axis, padding in (-1, (0, 1)), (-2, (0, 0, 0, 1)):
        steps = inverse.diff(dim=axis).abs() * (-colours.diff(dim=axis).abs().mean(1)).exp()
        total = total + pad(steps, padding)
    return total
