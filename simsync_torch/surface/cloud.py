"""The cloud of points.ply."""

import numpy as np

from simsync_torch.scene.cloud import stack_clouds
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.sparse import Cloud
from simsync_torch.scene.tracks import build_model


def scene_cloud(reconstruction: Reconstruction) -> Cloud:
    """The coloured points of a result, in the world of its poses."""
    if not reconstruction.solved.any():
        return Cloud(np.empty((0, 3)), np.empty((0, 3), np.uint8), np.empty((0, 3)))
    return stack_clouds(reconstruction, build_model(reconstruction))
