"""Reconstructions of known points, made without any stage of the pipeline."""

import cv2
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.camera import Camera
from simsync_torch.scene.quality import Quality
from simsync_torch.scene.reconstruction import Reconstruction, View
from simsync_torch.scene.recording import Frame
from simsync_torch.sync.solution import Certificate

CAMERA = Camera(320, 240, 300.0, 310.0, 158.0, 121.0)


def disturbed(poses, size, seed=1):
    """The poses, each but the first moved by about `size` and turned by as many radians."""
    rng = np.random.default_rng(seed)
    steps = np.tile(np.eye(4), (len(poses), 1, 1))
    steps[1:, :3, :3] = Rotation.from_rotvec(rng.normal(0, size, (len(poses) - 1, 3))).as_matrix()
    steps[1:, :3, 3] = rng.normal(0, size, (len(poses) - 1, 3))
    return poses @ steps


def true_points(count=60):
    return np.random.default_rng(0).uniform([-0.8, -0.6, 2], [0.8, 0.6, 4], (count, 3))


def make_reconstruction(count=6, *, recording=None, cameras=None, poses=None, points=60, noise=0.0):
    """Every frame sees every point as its keypoint of that number. Only keypoints have noise."""
    cameras = cameras or [CAMERA] * count
    frames = [Frame(f"{i}.png", 10.0 + i, camera, index=i) for i, camera in enumerate(cameras)]
    frames = recording.frames if recording else frames
    count, world = len(frames), true_points(points)
    poses = disturbed(np.tile(np.eye(4), (count, 1, 1)), 0.1, seed=0) if poses is None else poses
    scales = np.linspace(1, 1.5, count)
    colours = np.arange(3 * points).reshape(-1, 3).astype(np.uint8)
    rng, views = np.random.default_rng(2), []
    for frame, pose, scale in zip(frames, poses, scales, strict=True):
        local = (world - pose[:3, 3]) @ pose[:3, :3]
        lens = frame.camera.matrix, np.array(frame.camera.distortion or [0.0] * 4)
        project = cv2.fisheye.projectPoints if frame.camera.fisheye else cv2.projectPoints
        pixels = project(local[None], np.zeros(3), np.zeros(3), *lens)[0].reshape(-1, 2)
        cloud = np.c_[pixels, local[:, 2] / scale].astype(np.float32)
        pixels += rng.normal(0, noise, pixels.shape)
        views.append(View(pixels.astype(np.float32), cloud[:, 2].copy(), colours, cloud, colours))
    edges = np.array([(i, j) for i in range(count) for j in range(i + 1, min(i + 3, count))])
    return Reconstruction(
        recording=recording,
        frames=frames,
        input_count=count,
        views=views,
        poses=poses,
        scales=scales,
        solved=np.ones(count, bool),
        reasons={},
        certificate=Certificate(*map(torch.tensor, (2.0, 2.0, 0.0, True))),
        edges=edges,
        matches=np.tile(np.arange(points, dtype=np.int32)[:, None], (len(edges), 1, 2)),
        inliers=np.ones((len(edges), points), bool),
        false_edges=np.zeros(len(edges), bool),
        settings={"scale": "staged"},
        seconds={"solve": 0.5},
        notices=["A notice."],
        quality=Quality(torch.tensor(True), [], torch.tensor(0.25), *torch.full((3, count), 0.5)),
    )
