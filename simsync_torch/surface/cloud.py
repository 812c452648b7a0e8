"""The cloud of points.ply: fused from the dense maps, or else stacked from what a run kept."""

import numpy as np
from numpy.typing import NDArray

from simsync_torch.progress import Progress, silent
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.sparse import SparseModel
from simsync_torch.scene.tracks import build_model
from simsync_torch.surface.fusion import fused_parts
from simsync_torch.surface.points import Cloud, gather
from simsync_torch.surface.stacking import stack_clouds
from simsync_torch.surface.views import DepthViews

MOST_POINTS = 1_000_000  # 15 MB, which a browser and a splatting trainer still take with ease.


def scene_cloud(scene: Reconstruction, model: SparseModel | None = None) -> Cloud:
    """The coloured points of a result, in the world of its poses or of the model's."""
    if not scene.solved.any():
        return Cloud.empty()
    cloud = fused_cloud(DepthViews(scene, poses_of(scene, model)))
    return cloud if len(cloud) else stack_clouds(scene, model or build_model(scene))


def fused_cloud(views: DepthViews, progress: Progress = silent) -> Cloud:
    return gather(progress(fused_parts(views), "Fusing the cloud", len(views)), MOST_POINTS)


def poses_of(scene: Reconstruction, model: SparseModel | None) -> NDArray[np.float64]:
    """All frames' poses [N, 4, 4], the solved ones as the model has them."""
    poses = scene.poses.copy()
    if model is not None:
        poses[scene.solved] = model.poses
    return poses
