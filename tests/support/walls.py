"""A box before a slanted wall, ray-cast through any lens: images with exact depth."""

import cv2
import numpy as np
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.camera import Camera

CAMERA = Camera(128, 96, 110.0, 112.0, 62.0, 48.5)
_NOISE = np.random.default_rng(0).normal(size=(512, 512)).astype(np.float32)
_TEXTURE = sum(sigma * cv2.GaussianBlur(_NOISE, None, sigma) for sigma in (1.5, 4))


def walk(count=5, step=(0.15, 0.02, 0.0), turn_deg=-1.0):
    """[N, 4, 4] poses along a line, centred on the origin."""
    along = np.arange(count)[:, None] - (count - 1) / 2
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(along * [0, turn_deg, 0], degrees=True).as_matrix()
    poses[:, :3, 3] = along * step
    return poses


def pixel_rays(camera):
    """[H, W, 3] by OpenCV, which shares no code with the lens under test."""
    pixels = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height))).astype(float)
    undistort = cv2.fisheye.undistortPoints if camera.fisheye else cv2.undistortPoints
    lens = camera.matrix, np.array(camera.distortion or [0.0] * 4)
    xy = undistort(pixels.reshape(-1, 1, 2), *lens).reshape(pixels.shape)
    return np.dstack([xy, np.ones(xy.shape[:2])])


def photograph(poses, camera=CAMERA, *, bare=False, sky=False, box_step=0.0):
    """Images [N, 3, H, W] uint8 and z [N, H, W], which is 0 in the sky.

    The wall is z = 4 + x / 4. The box is its face at z = 2.5, and sinks by `box_step` a frame.
    """
    rng, images, depths = np.random.default_rng(1), [], []
    for index, pose in enumerate(poses):
        centre, rays = pose[:3, 3], pixel_rays(camera) @ pose[:3, :3].T
        wall = (4 + centre[0] / 4 - centre[2]) / (rays[..., 2] - rays[..., 0] / 4)
        box = (2.5 - centre[2]) / rays[..., 2]
        on_box = (centre + box[..., None] * rays)[..., :2] - [0, 0.1 + box_step * index]
        hit = (abs(on_box) < 0.4).all(-1)
        xy = np.where(hit[..., None], 1.5 * on_box + 3, (centre + wall[..., None] * rays)[..., :2])
        at = (40 * xy % 511).astype(np.float32)
        grey = np.where(hit, 140, 100) + 45 * cv2.remap(_TEXTURE, at, None, cv2.INTER_LINEAR)
        depth = np.where(hit, box, wall)
        if bare:
            grey[~hit] = 100
        if sky:
            above = ~hit & (xy[..., 1] < -0.7 + 0.3 * np.sin(4 * xy[..., 0]))
            grey[above], depth[above] = 235, 0
        images.append((grey + rng.normal(0, 1, grey.shape)).clip(12, 255).astype(np.uint8))
        depths.append(depth)
    images = torch.from_numpy(np.array(images))[:, None].repeat(1, 3, 1, 1)
    return images, torch.from_numpy(np.array(depths)).float()


def write_photographs(folder, images):
    folder.mkdir(parents=True)
    for index, image in enumerate(images):
        Image.fromarray(image.permute(1, 2, 0).numpy()).save(folder / f"{index}.png")
    return folder


def scores(depth, truth):
    """The cover, and the mean relative error where there is depth."""
    depth = torch.nn.functional.interpolate(depth[None], truth.shape[1:], mode="nearest-exact")[0]
    both = (depth > 0) & (truth > 0)
    return float(both.sum() / (truth > 0).sum()), float((depth / truth - 1)[both].abs().mean())
