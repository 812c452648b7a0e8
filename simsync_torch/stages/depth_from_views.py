"""Depth with a scale for each frame, from the matches alone. It has no gradient."""

from dataclasses import replace

import numpy as np
import torch

from simsync_torch.geometry.two_view.depth import depth_from_pairs
from simsync_torch.robust.filter import Selection
from simsync_torch.scene.scene import Scene


def depth_from_views(scene: Scene) -> Scene:
    """It also marks the pairs whose rotation the others contradict. Needs joined keypoints."""
    observed, pairs = scene.observations, scene.keypoints.view_pairs()
    depth, false = np.zeros(len(observed.depth)), np.zeros(observed.edges.shape[:2], bool)
    clips = pairs.frames[:, 0] // observed.shape[1]
    for clip in np.unique(clips):  # Its iterations must not depend on the rest of the batch.
        own = pairs.take(clips == clip)
        found, true = depth_from_pairs(own)
        depth += found
        false.flat[own.rows[~true]] = True
    dropped = torch.from_numpy(false).to(observed.edges.device)
    kept = (observed.weights > 0) & ~dropped[..., None]
    selection = Selection(kept, kept.to(observed.weights), dropped)
    return replace(scene, depth=torch.from_numpy(depth).to(observed.depth), selection=selection)
