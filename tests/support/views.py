"""Exact matches of random points, and clips whose motion tells little."""

import cv2
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from benchmarks.trust.clips import Clip, rendered_clip
from simsync_torch.scene.observations import Observations

SIZE, FOCAL = (640, 480), 500.0


def wandering(frames, seed=0):
    """[N, 4, 4] poses that turn about every axis while they look at points 6 ahead."""
    random, poses = np.random.default_rng(seed), np.tile(np.eye(4), (frames, 1, 1))
    poses[1:, :3, :3] = Rotation.from_rotvec(random.normal(0, 0.15, (frames - 1, 3))).as_matrix()
    poses[1:, :3, 3] = [0, 0, 6] - 6 * poses[1:, :3, 2] + random.normal(0, 0.4, (frames - 1, 3))
    return poses


def driving(frames):
    poses = np.tile(np.eye(4), (frames, 1, 1))
    poses[:, 2, 3] = np.linspace(0, 2, frames)
    return poses


def seen_from(poses, points=150, noise=0.1, stated_focal=FOCAL, seed=0, flat=False):
    """All pairs of the frames, each matched at every point, with the true depth."""
    random, frames = np.random.default_rng(seed), len(poses)
    cloud = random.uniform([-2, -1.5, 4], [2, 1.5, 9], (points, 3))
    if flat:
        cloud[:, 2] = 6 + cloud[:, 1]
    local = (cloud - poses[:, None, :3, 3]) @ poses[:, :3, :3]
    centre = np.subtract(SIZE, 1) / 2
    pixels = FOCAL * local[..., :2] / local[..., 2:] + centre
    pixels += random.normal(0, noise, pixels.shape)
    edges = torch.triu_indices(frames, frames, 1).T[None]
    camera = [[stated_focal, 0, centre[0]], [0, stated_focal, centre[1]], [0, 0, 1]]
    return Observations(
        pixels=torch.from_numpy(pixels).flatten(0, 1),
        depth=torch.from_numpy(local[..., 2].copy()).flatten(),
        frames=torch.arange(frames).repeat_interleave(points),
        ends=points * edges[:, :, None] + torch.arange(points)[:, None],
        edges=edges,
        weights=torch.ones(*edges.shape[:2], points, dtype=torch.float64),
        intrinsics=torch.tensor(camera, dtype=torch.float64).expand(1, frames, 3, 3),
        image_size=torch.tensor(SIZE, dtype=torch.float64).expand(1, frames, 2),
    )


def poster(turns, shifts):
    """Views of a picture on a wall 2 m ahead, from these rotation vectors and centres."""
    room, random = rendered_clip(3, frames=1), np.random.default_rng(0)
    camera, poses = room.intrinsics, np.tile(np.eye(4), (len(turns), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_rotvec(turns).as_matrix(), shifts
    rays = np.dstack([*np.indices(room.size[::-1])[::-1], np.ones(room.size[::-1])])
    images, depths = [], []
    for pose in poses:
        along = rays @ np.linalg.inv(camera).T @ pose[:3, :3].T
        depth = (2 - pose[2, 3]) / along[..., 2]
        at = ((pose[:3, 3] + depth[..., None] * along) @ camera.T / 2).astype(np.float32)
        image = cv2.remap(room.images[0], at[..., 0].copy(), at[..., 1].copy(), cv2.INTER_CUBIC)
        images.append((image + random.normal(0, 2, image.shape)).clip(0, 255).astype(np.uint8))
        depths.append(depth.astype(np.float32))
    return Clip(images, depths, camera, poses)
