"""The cloud of a run without dense maps: the samples that it kept of each frame's depth."""

import numpy as np

from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.sparse import SparseModel
from simsync_torch.surface.grid import keys_at
from simsync_torch.surface.points import Cloud

MAX_POINTS = 400_000
_MAX_STACKED = 1_000_000
_VOXELS_PER_DEPTH = 250  # About two pixels of an ordinary camera at the scene's median depth.


def stack_clouds(reconstruction: Reconstruction, model: SparseModel) -> Cloud:
    """One point a voxel, placed by the model's poses. Without depth maps, the model's points."""
    solved = np.flatnonzero(reconstruction.solved).tolist()
    views = [reconstruction.views[i] for i in solved]
    total = sum(len(view.cloud) for view in views)
    if not total:
        first = np.unique(model.point, return_index=True)[1]
        seen_from = model.poses[model.frame[first], :3, 3]
        widths = np.linalg.norm(model.points - seen_from, axis=1) / _VOXELS_PER_DEPTH
        return Cloud(model.points, model.colours, seen_from, widths)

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
