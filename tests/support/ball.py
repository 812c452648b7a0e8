"""Dense reconstructions of a ball before a wall, whose depth and colours are known everywhere."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.camera import Camera
from simsync_torch.scene.recording import Frame, Recording
from support.reconstructions import make_reconstruction

CAMERA = Camera(160, 120, 150.0, 150.0, 78.0, 61.0)
WALL, BALL, RADIUS = 4.0, np.array([0.0, 0.0, 3.0]), 0.5
RED, BLUE = (220, 30, 30), (30, 30, 220)  # The ball, and the wall.


def arc(count):
    """Cameras [N, 4, 4] that look at the ball from three units away, over 40 degrees."""
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(
        np.linspace(-0.35, 0.35, count)[:, None] * [0, 1, 0]
    ).as_matrix()
    poses[:, :3, 3] = BALL - 3 * poses[:, :3, 2]
    return poses


def trace(camera, pose, ball=BALL, radius=RADIUS):
    """z [H, W], and where it is the ball's."""
    pixels = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), -1)
    rays, origin = camera.lift(pixels, 1.0) @ pose[:3, :3].T, pose[:3, 3]
    a, b = (rays**2).sum(-1), rays @ (ball - origin)
    discriminant = b**2 - a * (((ball - origin) ** 2).sum() - radius**2)
    near, hit = (b - np.sqrt(discriminant.clip(0))) / a, discriminant > 0
    return np.where(hit, near, (WALL - origin[2]) / rays[..., 2]).astype(np.float32), hit


def distance_to_surface(points):
    to_ball = abs(np.linalg.norm(points - BALL, axis=1) - RADIUS)
    return np.minimum(to_ball, abs(points[:, 2] - WALL))


def dense_scene(count=8, camera=CAMERA, spoil=lambda index, pose, depth: depth, poses=None):
    """Every pixel of every map counts as confirmed, after `spoil` has had its way with it."""
    poses = arc(count) if poses is None else poses
    depth, hits = zip(*(trace(camera, pose) for pose in poses), strict=True)
    maps = [np.float32(spoil(i, poses[i], depth[i].copy())) for i in range(count)]
    frames = [Frame(f"{i}.png", float(i), camera, index=i) for i in range(count)]

    def image(frame):
        return np.where(hits[frame.index][..., None], RED, BLUE).astype(np.uint8)

    recording = Recording(Path("ball.mp4"), None, frames, [], count, None, image, None)
    return replace(
        make_reconstruction(recording=recording, poses=poses),
        dense_frames=range(count),
        read_depth=maps.__getitem__,
        read_confirmed=lambda i: maps[i] > 0,
    )
