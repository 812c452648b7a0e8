"""A first focal length for each unknown lens, from pairs of views."""

from dataclasses import replace

import numpy as np
import torch

from simsync_torch.geometry.deviation import WIDTH
from simsync_torch.geometry.two_view.focal import scan_focal_length
from simsync_torch.scene.scene import Scene


def guess_lens(scene: Scene) -> Scene:
    if scene.lens_groups is None:
        return scene
    groups, pairs = scene.lens_groups.cpu().numpy(), scene.observations.view_pairs()
    keys = np.where(
        groups < 0, -1, groups + groups.shape[1] * np.arange(len(groups))[:, None]
    ).ravel()
    (first, second), lens = keys[pairs.frames].T, np.zeros((len(keys), WIDTH))
    for key in np.unique(first[(first == second) & (first >= 0)]):
        lens[keys == key, 0] = scan_focal_length(pairs.take((first == key) & (second == key)))
    return replace(scene, lens=torch.from_numpy(lens).to(scene.observations.intrinsics))


def keep_stated_lens(scene: Scene) -> Scene:
    """A scene that is nearly a plane can mislead the guess."""
    return scene if scene.lens is None else replace(scene, lens=torch.zeros_like(scene.lens))
