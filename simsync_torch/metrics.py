"""Errors of trajectories and depth maps against a reference.

Poses are [..., N, 4, 4], camera to world, and may differ from the reference in world frame and
unit. `solved` [..., N] selects the frames that count; those whose reference is not finite never
do. Results are detached, and 0 where nothing is left to compare.
"""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.rotations import nearest_rotation, rotation_angle
from simsync_torch.geometry.transforms import Similarity, invert, rigid
from simsync_torch.geometry.umeyama import umeyama
from simsync_torch.robust.portable import masked_median

Alignment = Literal["similarity", "paper"]


def align(
    poses: Tensor,
    true_poses: Tensor,
    solved: Tensor | None = None,
    *,
    alignment: Alignment = "similarity",
) -> Tensor:
    """The poses in the reference's world frame and unit, [..., N, 4, 4].

    Args:
        alignment: "similarity" fits the camera centres by least squares, as `evo_ape -as` does.
            "paper" puts the first frame on its reference, and makes the median distance from
            it equal in the two trajectories.
    """
    return _like(_align(*_prepare(poses, true_poses, solved), alignment), poses)


def position_errors(
    poses: Tensor,
    true_poses: Tensor,
    solved: Tensor | None = None,
    *,
    alignment: Alignment = "similarity",
) -> Tensor:
    """Each camera centre's distance from its reference after `align`, [..., N]."""
    estimate, truth, used = _prepare(poses, true_poses, solved)
    return _like(_distances(estimate, truth, used, alignment), poses)


def ate(
    poses: Tensor,
    true_poses: Tensor,
    solved: Tensor | None = None,
    *,
    alignment: Alignment = "similarity",
) -> Tensor:
    """Absolute trajectory error: the root mean square of `position_errors`, [...]."""
    estimate, truth, used = _prepare(poses, true_poses, solved)
    return _like(_mean(_distances(estimate, truth, used, alignment) ** 2, used).sqrt(), poses)


def rpe(
    poses: Tensor,
    true_poses: Tensor,
    solved: Tensor | None = None,
    *,
    alignment: Alignment = "similarity",
) -> tuple[Tensor, Tensor]:
    """Relative pose error (Qᵢ⁻¹ Qⱼ)⁻¹ (Pᵢ⁻¹ Pⱼ) of each frame i and the next that counts, j.

    Returns:
        The root mean squares of its translation and of its angle in degrees, [...] each.
    """
    estimate, truth, used = _prepare(poses, true_poses, solved)
    both = torch.stack([_align(estimate, truth, used, alignment), truth])
    used, order = used.sort(dim=-1, descending=True, stable=True)
    both = both.take_along_dim(order[None, ..., None, None], dim=-3)
    steps, true_steps = invert(both[..., :-1, :, :]) @ both[..., 1:, :, :]
    errors = invert(true_steps) @ steps
    translation = _mean(errors[..., :3, 3].square().sum(-1), used[..., 1:]).sqrt()
    rotation = _mean(rotation_angle(errors[..., :3, :3]) ** 2, used[..., 1:]).sqrt()
    return _like(translation, poses), _like(rotation.rad2deg(), poses)


def rotation_errors_deg(poses: Tensor, true_poses: Tensor, solved: Tensor | None = None) -> Tensor:
    """The angles of Qᵢᵀ G Rᵢ, where G minimises Σ ‖G Rᵢ − Qᵢ‖², [..., N].

    G is fitted to the orientations because the centres of a short or straight path say next to
    nothing about the rotation around it.
    """
    return _like(_angles_deg(*_prepare(poses, true_poses, solved)), poses)


def rotation_error_deg(poses: Tensor, true_poses: Tensor, solved: Tensor | None = None) -> Tensor:
    """The mean of `rotation_errors_deg`, [...]."""
    estimate, truth, used = _prepare(poses, true_poses, solved)
    return _like(_mean(_angles_deg(estimate, truth, used), used), poses)


def abs_rel(depth: Tensor, true_depth: Tensor) -> Tensor:
    """The mean of |s d − d*| / d* in each frame, where s = median d* / median d.

    Args:
        depth: [..., h, w], read at the nearest pixel if the sizes differ.
        true_depth: [..., H, W]. Pixels that are holes in either map are skipped.

    Returns:
        [...], NaN for a frame with no pixel left, which `nanmean` then leaves out.
    """
    if min(depth.ndim, true_depth.ndim) < 2 or depth.shape[:-2] != true_depth.shape[:-2]:
        raise SimSyncError(
            f"depth is {list(depth.shape)} and true_depth is {list(true_depth.shape)}. "
            "Pass [..., h, w] and [..., H, W] with the same leading dimensions."
        )
    dtype = torch.promote_types(depth.dtype, torch.float32)
    maps = depth.detach().to(dtype).reshape(-1, 1, *depth.shape[-2:])
    maps = interpolate(maps, true_depth.shape[-2:], mode="nearest-exact")
    both = torch.stack([maps.reshape(true_depth.shape), true_depth.detach().to(maps)]).flatten(-2)
    both = both.where((both.isfinite() & (both > 0)).all(0), torch.nan)
    # Dividing each map by its own median leaves the ratio s d / d* as it is.
    estimate, truth = both / masked_median(both, ~both.isnan())
    return (estimate / truth - 1).abs().nanmean(-1)


def _prepare(
    poses: Tensor, true_poses: Tensor, solved: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Both trajectories in float64 with the identity where a frame does not count, and the mask."""
    if poses.ndim < 3 or poses.shape[-2:] != (4, 4) or true_poses.shape != poses.shape:
        raise SimSyncError(
            f"poses is {list(poses.shape)} and true_poses is {list(true_poses.shape)}. "
            "Pass two tensors of one shape, [..., N, 4, 4]."
        )
    if solved is not None and solved.shape != poses.shape[:-2]:
        raise SimSyncError(
            f"solved is {list(solved.shape)}. Pass one flag a frame, {list(poses.shape[:-2])}."
        )
    device = torch.device("cpu") if poses.device.type == "mps" else poses.device
    estimate, truth = (part.detach().to(device).double() for part in (poses, true_poses))
    used = truth.isfinite().flatten(-2).all(-1)
    if solved is not None:
        used = used & solved.to(device, torch.bool)
    identity = torch.eye(4, dtype=torch.float64, device=device)
    estimate, truth = (part.where(used[..., None, None], identity) for part in (estimate, truth))
    if not estimate.isfinite().all():
        raise SimSyncError("poses holds NaN or infinity. Leave those frames out with `solved`.")
    return estimate, truth, used


def _align(poses: Tensor, truth: Tensor, used: Tensor, alignment: Alignment) -> Tensor:
    if alignment == "similarity":
        move = _fit_centres(poses[..., :3, 3], truth[..., :3, 3], used)
    elif alignment == "paper":
        move = _anchor_first_frame(poses, truth, used)
    else:
        raise SimSyncError(f"alignment is {alignment!r}. Choose 'similarity' or 'paper'.")
    return rigid(move.rotation[..., None, :, :] @ poses[..., :3, :3], move(poses[..., :3, 3]))


def _fit_centres(centres: Tensor, true_centres: Tensor, used: Tensor) -> Similarity:
    # Measured from the first frame, a still camera's centres are exactly zero and not round-off.
    first = used.byte().argmax(-1)[..., None, None]
    origin, true_origin = (part.take_along_dim(first, dim=-2) for part in (centres, true_centres))
    fit = umeyama(centres - origin, true_centres - true_origin, used)
    return Similarity(fit.scale, fit.rotation, (true_origin + fit(-origin))[..., 0, :])


def _anchor_first_frame(poses: Tensor, truth: Tensor, used: Tensor) -> Similarity:
    both = torch.stack([poses, truth])
    first = both.take_along_dim(used.byte().argmax(-1)[None, ..., None, None, None], dim=-3)
    distances = (both - first)[..., :3, 3].norm(dim=-1)
    median, true_median = distances.where(used, torch.nan).nanquantile(0.5, dim=-1)
    one = torch.ones_like(median)
    scale = torch.where((median > 0) & (true_median > 0), true_median / median, one)
    anchor, true_anchor = first[..., 0, :, :]
    return Similarity.from_poses(true_anchor, scale) @ Similarity.from_poses(anchor, one).inverse()


def _distances(poses: Tensor, truth: Tensor, used: Tensor, alignment: Alignment) -> Tensor:
    return (_align(poses, truth, used, alignment) - truth)[..., :3, 3].norm(dim=-1) * used


def _angles_deg(poses: Tensor, truth: Tensor, used: Tensor) -> Tensor:
    offsets = truth[..., :3, :3] @ poses[..., :3, :3].mT
    common = nearest_rotation((offsets * used[..., None, None]).sum(-3, keepdim=True))
    return rotation_angle(common.mT @ offsets).rad2deg() * used


def _mean(values: Tensor, used: Tensor) -> Tensor:
    return (values * used).sum(-1) / used.sum(-1).clamp_min(1)


def _like(values: Tensor, poses: Tensor) -> Tensor:
    return values.to(torch.promote_types(poses.dtype, torch.float32)).to(poses.device)
