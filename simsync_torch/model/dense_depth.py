"""`dense_depth`: a map for every image of a clip whose poses are known."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.annotations import check_arguments
from simsync_torch.dense.frames import Resolution
from simsync_torch.dense.lens import Lens
from simsync_torch.dense.maps import Plan, dense_maps
from simsync_torch.dense.notices import explain_holes
from simsync_torch.dense.probe import find_seeds
from simsync_torch.dense.views import Views
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.checks import check_images, check_masks
from simsync_torch.model.arguments import batch_intrinsics, batch_maps

_LUMA = 0.299, 0.587, 0.114  # ITU-R BT.601


@torch.no_grad()
def dense_depth(
    images: Tensor,
    intrinsics: Tensor,
    poses: Tensor,
    prior: Tensor | None = None,
    masks: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Multi-view depth and its confidence, on the images' device and with no gradient.

    A `SimSyncWarning` says why if there is little of it.

    Args:
        images: [..., N, 3, H, W] RGB, uint8 or float in [0, 1], free of lens distortion.
        intrinsics: broadcasts against [..., N, 3, 3], in the images' pixels.
        poses: [..., N, 4, 4] camera to world, in any unit. A frame with NaN gets no depth.
        prior: [..., N, h, w] z from a sensor or a network, in the poses' unit and 0 for holes.
        masks: [..., N, h, w] bool or in [0, 1], 0 where nothing may be used.

    Returns:
        z in the poses' unit and a confidence in [0, 1], both 0 where nothing is known. They are
        float32 [..., N, h, w] and cover the whole image, at about its size or a smaller one.
    """
    check_arguments(dense_depth, locals())
    check_images(images, None)
    leading, size = images.shape[:-3], (images.shape[-2], images.shape[-1])
    matrices = batch_intrinsics(intrinsics, images, torch.float32).flatten(0, 1)
    world_from_camera = _check_poses(poses, leading)
    frames = _Frames(
        _check_colours(images).flatten(0, -4),
        Lens.pinhole(matrices, size),
        world_from_camera,
        Resolution.full(size),
        images.is_cpu,
    )
    if masks is not None:
        frames = replace(frames, masks=check_masks(masks, leading).to(images.device).flatten(0, -3))
    if prior is not None:
        given = batch_maps("prior", prior, leading).to(images.device, torch.float32)
        frames = replace(frames, given=given.flatten(0, -3))

    posed = world_from_camera.isfinite().all((1, 2)).numpy()
    clips = np.where(posed, np.arange(len(posed)) // leading[-1], -1)
    fields = (1 / frames.lens.focal).cpu().numpy().astype(np.float64)
    shape = frames.shared.size
    if frames.given is not None and frames.given[0].numel() >= shape[0] * shape[1]:
        shape = frames.given.shape[1], frames.given.shape[2]
    depth, confidence = (matrices.new_zeros(len(posed), *shape) for _ in range(2))
    cover = matrices.new_zeros(len(posed))
    with torch.autocast(images.device.type, enabled=False):
        layout = find_seeds(frames, world_from_camera.numpy(), clips, fields)
        plan = Plan.of(layout, np.flatnonzero(posed).tolist())
        for maps in dense_maps(frames, plan, {}):
            at = maps.frames
            depth[at], confidence[at], cover[at] = maps.depth, maps.confidence, maps.cover
    for notice in explain_holes(plan, dict(enumerate(cover.tolist())), prior is not None):
        warnings.warn(notice, SimSyncWarning, stacklevel=3)
    return depth.unflatten(0, leading), confidence.unflatten(0, leading)


@dataclass(frozen=True)
class _Frames:
    """All clips' frames in a row."""

    images: Tensor
    lens: Lens
    poses: Tensor
    shared: Resolution
    on_cpu: bool
    masks: Tensor | None = None
    given: Tensor | None = None

    def resolution(self, i: int) -> Resolution:
        return self.shared

    def kind(self, i: int) -> Hashable:
        return None

    def views(self, indices: Sequence[int]) -> Views:
        at = list(indices)
        red, green, blue = self.images[at].float().split(1, 1)
        grey = (red * _LUMA[0]).add_(green, alpha=_LUMA[1]).add_(blue, alpha=_LUMA[2])
        if self.images.dtype == torch.uint8:
            grey /= 255
        grey = self._masked(grey, at)
        if grey.shape[2:] != self.shared.image_size:
            grey = interpolate(grey, self.shared.image_size, mode="bilinear", antialias=True)
        return Views(grey, Lens(self.lens.focal[at], self.lens.centre[at]), self.poses[at])

    def prior(self, indices: Sequence[int]) -> Tensor | None:
        if self.given is None:
            return None
        depth = self.given[list(indices), None]
        return self._masked((1 / depth).where((depth > 0) & depth.isfinite(), torch.nan), indices)

    def _masked(self, maps: Tensor, indices: Sequence[int]) -> Tensor:
        if self.masks is None:
            return maps
        return maps.where(resize_masks(self.masks[list(indices), None], maps.shape[2:]), torch.nan)


def _check_colours(images: Tensor) -> Tensor:
    if images.dtype == torch.uint8:
        return images
    # Resampling overshoots a little.
    if not images.is_floating_point() or not -0.5 <= images.min() <= images.max() <= 1.5:
        raise SimSyncError(
            f"images is {images.dtype}, with values from {images.min().item():.3g} to "
            f"{images.max().item():.3g}. Pass uint8, or floats in [0, 1] that are not normalised."
        )
    return images


def _check_poses(poses: Tensor, leading: tuple[int, ...]) -> Tensor:
    """[B N, 4, 4] in float64 on the CPU."""
    if poses.shape != (*leading, 4, 4):
        raise SimSyncError(
            f"poses has shape {list(poses.shape)}, but must be {[*leading, 4, 4]}: a "
            "camera-to-world matrix for each image."
        )
    poses = poses.cpu().double().flatten(0, -3)
    known = poses[poses.isfinite().all((1, 2))]
    rotations = known[:, :3, :3]
    errors = [
        rotations.mT @ rotations - torch.eye(3, device="cpu"),
        rotations.det() - 1,
        known[:, 3, :3],
    ]
    if any((error.abs() > 1e-2).any() for error in errors):
        raise SimSyncError(
            "poses is not of the form [[R, t], [0, 1]] with a rotation R. Take any scale out of R, "
            "and if t is in the last row, transpose it."
        )
    return poses
