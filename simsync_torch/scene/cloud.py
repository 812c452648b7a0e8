"""The frames' depth clouds, stacked in the world and thinned."""

import numpy as np
from numpy.typing import NDArray

from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.sparse import Cloud, SparseModel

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
        return Cloud(model.points, model.colours, model.poses[model.frame[first], :3, 3])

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
    kept = _one_per_voxel(stacked, float(np.median(np.concatenate(depths))) / _VOXELS_PER_DEPTH)
    if len(kept) > MAX_POINTS:
        kept = rng.choice(kept, MAX_POINTS, replace=False)
    kept.sort()
    return Cloud(stacked[kept], np.concatenate(colours)[kept], model.poses[frame[kept], :3, 3])


def _one_per_voxel(points: NDArray[np.float64], size: float) -> NDArray[np.int64]:
    # Cells wrap around after 2²¹, which lets one integer name a voxel.
    cells = np.floor(points / size).astype(np.int64) & (2**21 - 1)
    return np.unique(cells @ [2**42, 2**21, 1], return_index=True)[1]
