"""Metric depth for the keypoints that lack it, from the other end of their matches."""

from dataclasses import replace

import torch

from simsync_torch.geometry.two_view.transfer import transfer_depth
from simsync_torch.scene.scene import Scene


def fill_holes(scene: Scene) -> Scene:
    keypoints = scene.keypoints
    filled = transfer_depth(keypoints.view_pairs(), keypoints.depth.detach().cpu().numpy())
    return replace(scene, depth=torch.from_numpy(filled).to(keypoints.depth))
