"""The peer for dense depth: OpenCV's semi-global matching on rectified pairs of posed frames.

No plane rectifies a camera that drives forward, so pairs are rectified on the sphere: a row is an
epipolar plane, and a column an angle from the baseline.
"""

from collections.abc import Iterator

import cv2
import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.dense.frames import Resolution
from simsync_torch.dense.plan import Array
from simsync_torch.dense.probe import find_seeds
from simsync_torch.geometry.camera import Camera
from simsync_torch.pipeline.posed_frames import PosedFrames
from simsync_torch.progress import silent
from simsync_torch.scene.recording import Recording

PARALLAX_DEG = 2.5
LEAST_DISPARITY = 3  # pixels. Without it, a few far points would rule the peer's mean error.
_BLOCK = 5


def semiglobal_maps(
    recording: Recording, poses: Array
) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """Each frame's z against one partner, which is chosen as our sources are. Pinholes only."""
    cameras = [frame.camera for frame in recording.frames]
    frames = PosedFrames(recording, cameras, poses, Resolution.quick, torch.device("cpu"))
    clips = np.where(np.isfinite(poses).all((1, 2)), 0, -1)
    posed = np.flatnonzero(clips == 0)
    frames.read(posed.tolist(), silent)
    layout = find_seeds(frames, poses, clips, frames.fields())
    for i in posed.tolist():
        for j in layout.partners(i, posed, [PARALLAX_DEG]):
            images = [cv2.cvtColor(recording.image(k), cv2.COLOR_RGB2GRAY) for k in (i, j)]
            camera, motion = cameras[i], np.linalg.inv(poses[i]) @ poses[j]
            assert camera is not None
            yield i, pair_depth(images, camera, motion, layout.limits(i)[1])


def pair_depth(
    images: list[NDArray[np.uint8]], camera: Camera, motion: Array, most_inverse_depth: float
) -> NDArray[np.float32]:
    """z [H, W] of the first image, 0 for holes. `motion` is the second camera in the first."""
    baseline, focal = float(np.linalg.norm(motion[:3, 3])), camera.fx
    pole = motion[:3, 3] / baseline
    side = np.cross(pole, [1e-6, 0, 1])
    side /= np.linalg.norm(side)
    axes = np.stack([np.cross(side, pole), side, pole])
    pixels = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)))
    rays = camera.lift(pixels, 1.0)
    length = np.linalg.norm(rays, axis=-1)
    x, y, z = np.moveaxis(rays @ axes.T / length[..., None], -1, 0)
    polar, azimuth = np.arccos(z.clip(-1, 1)), np.arctan2(y, x)

    row_scale = focal * np.sin(polar).max()
    count = 16 * int(np.clip(most_inverse_depth * baseline * row_scale / 16 + 1, 1, 12))
    first = polar.max() + count / focal  # The matcher gives nothing in its first columns.
    columns = np.arange(first, polar.min(), -1 / focal)
    rows = np.arange(azimuth.min(), azimuth.max(), 1 / row_scale)[:, None]
    parts = np.sin(columns) * np.cos(rows), np.sin(columns) * np.sin(rows), np.cos(columns)
    sphere = np.stack(np.broadcast_arrays(*parts), -1, dtype=np.float32)
    rectified = []
    for image, rotation in zip(images, (np.eye(3), motion[:3, :3]), strict=True):
        at = sphere @ (axes @ rotation @ camera.matrix.T).astype(np.float32)
        rectified.append(cv2.remap(image, at[..., :2] / at[..., 2:].clip(1e-6), None, 1))
    # The prices that OpenCV's manual suggests, with its checks of uniqueness and speckles.
    matcher = cv2.StereoSGBM.create(
        0, count, _BLOCK, 8 * _BLOCK**2, 32 * _BLOCK**2, 1, 0, 10, 100, 2
    )
    back = np.dstack([(first - polar) * focal, (azimuth - azimuth.min()) * row_scale])
    disparity = cv2.remap(matcher.compute(*rectified), back.astype(np.float32), None, 0) / 16
    parallax = disparity.clip(LEAST_DISPARITY) / focal
    distance = baseline * np.sin(polar + parallax) / np.sin(parallax)
    return np.where(disparity >= LEAST_DISPARITY, distance / length, 0).clip(0).astype(np.float32)
