"""`dense_depth`: a map for every image of a clip whose poses are known."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.annotations import check_arguments
from simsync_torch.dense.frames import Resolution
from simsync_torch.dense.lens import Lens, Size
from simsync_torch.dense.maps import Plan, dense_maps
from simsync_torch.dense.notices import explain_holes
from simsync_torch.dense.probe import find_seeds
from simsync_torch.dense.views import Cameras, Views
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.checks import check_images, check_masks
from simsync_torch.model.arguments import batch_intrinsics, batch_maps

_LUMA = 0.299, 0.587, 0.114  # ITU-R BT.601
_CONVERTED_PIXELS = 1 << 22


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
    if masks is not None:
        masks = check_masks(masks, leading).to(images.device).flatten(0, -3)[:, None]
    if prior is not None:
        prior = batch_maps("prior", prior, leading).to(images.device).flatten(0, -3)[:, None]
    resolution = Resolution.full(size)
    grey = _grey(_check_colours(images).flatten(0, -4), masks, resolution.image_size)
    views = Views(Lens.pinhole(matrices, size), world_from_camera, grey)
    frames = _Frames(views, resolution, images.is_cpu, prior, masks)

    posed = world_from_camera.isfinite().all((1, 2)).numpy()
    clips = np.where(posed, np.arange(len(posed)) // leading[-1], -1)
    fields = (1 / views.lens.focal).cpu().numpy().astype(np.float64)
    shape = resolution.size
    if prior is not None and prior[0].numel() >= shape[0] * shape[1]:
        shape = prior.shape[2], prior.shape[3]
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

    all_views: Views
    shared: Resolution
    on_cpu: bool
    given: Tensor | None
    masks: Tensor | None

    def resolution(self, i: int) -> Resolution:
        return self.shared

    def kind(self, i: int) -> Hashable:
        return None

    def cameras(self, indices: Sequence[int]) -> Cameras:
        at, lens = list(indices), self.all_views.lens
        return Cameras(Lens(lens.focal[at], lens.centre[at]), self.all_views.poses[at])

    def views(self, indices: Sequence[int]) -> Views:
        cameras = self.cameras(indices)
        return Views(cameras.lens, cameras.poses, self.all_views.grey[list(indices)])

    def prior(self, indices: Sequence[int]) -> Tensor | None:
        if self.given is None:
            return None
        depth = self.given[list(indices)].float()
        usable = (depth > 0) & depth.isfinite()
        if self.masks is not None:
            usable &= resize_masks(self.masks[list(indices)], depth.shape[2:])
        return (1 / depth).where(usable, torch.nan)


def _grey(images: Tensor, masks: Tensor | None, size: Size) -> Tensor:
    """[M, 1, *size] in [0, 1], NaN where masked. Large images are converted a few at a time."""
    result = images.new_empty(len(images), 1, *size, dtype=torch.float32)
    count = max(1, _CONVERTED_PIXELS // images[0, 0].numel())
    for some in (slice(start, start + count) for start in range(0, len(images), count)):
        red, green, blue = images[some].float().split(1, 1)
        grey = (red * _LUMA[0]).add_(green, alpha=_LUMA[1]).add_(blue, alpha=_LUMA[2])
        if masks is not None:
            grey = grey.where(resize_masks(masks[some], grey.shape[2:]), torch.nan)
        same = grey.shape[2:] == size
        result[some] = grey if same else interpolate(grey, size, mode="bilinear", antialias=True)
    return result if images.is_floating_point() else result.div_(255)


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
