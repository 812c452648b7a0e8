"""The cloud of a run without dense maps: the samples that it kept of each frame's depth."""

import numpy as np
from numpy.typing import NDArray

from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.sparse import SparseModel
from simsync_torch.surface.grid import keys_at
from simsync_torch.surface.points import Cloud

MAX_POINTS = 400_000
_MAX_STACKED = 1_000_000
_VOXELS_PER_DEPTH = 250  # About two pixels of an ordinary camera at the scene's median depth.
_LEAST_PARALLAX = np.radians(0.5)  # Four pixels of such a camera. With less, depth is mostly noise.


def stack_clouds(reconstruction: Reconstruction, model: SparseModel) -> Cloud:
    """One point a voxel, placed by the model's poses. Without depth maps, the model's points."""
    solved = np.flatnonzero(reconstruction.solved).tolist()
    views = [reconstruction.views[i] for i in solved]
    total = sum(len(view.cloud) for view in views)
    if not total:
        first = np.unique(model.point, return_index=True)[1]
        seen_from = model.poses[model.frame[first], :3, 3]
        widths = np.linalg.norm(model.points - seen_from, axis=1) / _VOXELS_PER_DEPTH
        cloud = Cloud(model.points, model.colours, seen_from, widths)
        triangulated = reconstruction.settings.get("depth") == "none"
        return cloud[_parallax(model) >= _LEAST_PARALLAX] if triangulated else cloud

    # Random choices, since every n-th point of a pixel grid makes stripes.
    rng = np.random.default_rng(0)
    points, colours, depths = [], [], []
    scales = reconstruction.scales[solved]
    for view, camera, pose, scale in zip(views, model.cameras, model.poses, scales, strict=True):
        local = camera.lift(view.cloud[:, :2], scale * view.cloud[:, 2])
        chosen = (rng.random(len(local)) < _MAX_STACKED / total) & (local[:, 2] > 0)
        local = local[chosen]
        points.append(local @ pose[:3, :3].T + pose[:3, 3])
        colours.append(view.cloud_colours[chosen])
        depths.append(local[:, 2])
    frame = np.repeat(np.arange(len(views)), [len(part) for part in points])
    stacked = np.concatenate(points)
    size = float(np.median(np.concatenate(depths))) / _VOXELS_PER_DEPTH
    kept = np.unique(keys_at(stacked, size), return_index=True)[1]
    if len(kept) > MAX_POINTS:
        kept = rng.choice(kept, MAX_POINTS, replace=False)
    kept.sort()
    seen_from = model.poses[frame[kept], :3, 3]
    return Cloud(stacked[kept], np.concatenate(colours)[kept], seen_from, np.full(len(kept), size))


def _parallax(model: SparseModel) -> NDArray[np.float64]:
    """[P] in radians: twice the spread of each point's rays, which for two is their angle."""
    rays = model.points[model.point] - model.poses[model.frame, :3, 3]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    sums = [np.bincount(model.point, part, len(model.points)) for part in rays.T]
    mean = np.linalg.norm(sums, axis=0) / np.bincount(model.point, minlength=len(model.points))
    return 2 * np.arccos(mean.clip(max=1))
