"""Streaming a recording: of each frame, keep its features and a few points, and let the rest go."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, islice

import numpy as np
import torch
from torch import Tensor

from simsync_torch.depth.kinds import to_depth
from simsync_torch.geometry.camera import Camera
from simsync_torch.geometry.lifting import drop_farthest, sample_confidence, sample_depth
from simsync_torch.matching.features import Features
from simsync_torch.matching.workers import map_in_threads
from simsync_torch.model.network import predict_maps
from simsync_torch.model.simsync import SimSync
from simsync_torch.scene.reconstruction import View
from simsync_torch.scene.recording import FrameError, Recording

CLOUD_POINTS = 600_000
"""Of all frames together, within the range below for each."""
CLOUD_POINTS_PER_FRAME = 150, 20_000
NETWORK_PIXELS = 1 << 22
"""The network sees as many frames at once as hold this many pixels."""


@dataclass(frozen=True)
class Observation:
    """One frame's features, free of lens distortion, and its view; or why it has neither."""

    features: Features
    view: View
    problem: str | None = None


@dataclass(frozen=True)
class _Decoded:
    image: Tensor  # [3, H, W] uint8
    camera: Camera
    features: Features


def observe(recording: Recording, model: SimSync, device: torch.device) -> Iterator[Observation]:
    """Each frame's observation, in order. Decoding and features use all cores."""
    cloud_size = int(np.clip(CLOUD_POINTS // len(recording.frames), *CLOUD_POINTS_PER_FRAME))

    def with_depth(frame: _Decoded, maps: Tensor, confidence: Tensor | None = None) -> Observation:
        depth = drop_farthest(to_depth(maps.float().cpu(), model.depth_kind), model.drop_farthest)
        return _observation(frame, depth, confidence, cloud_size)

    def read(index: int) -> _Decoded | Observation:
        try:
            image = torch.from_numpy(np.require(recording.image(index), requirements="W"))
            maps = recording.depth(index) if model.network is None else None
        except FrameError as error:
            return _unreadable(str(error))
        camera, image = recording.frames[index].camera, image.permute(2, 0, 1)
        assert camera is not None
        frame = _Decoded(image, camera, model.matcher.detect(image))
        return frame if maps is None else with_depth(frame, torch.from_numpy(maps))

    frames = map_in_threads(read, range(len(recording.frames)), torch.get_num_threads())
    for chunk in _chunks(frames, model.chunk_size):
        waiting = [frame for frame in chunk if isinstance(frame, _Decoded)]
        if model.network is None or not waiting:
            yield from (frame for frame in chunk if isinstance(frame, Observation))
            continue
        images = torch.stack([frame.image for frame in waiting]).to(device)
        with torch.no_grad():
            maps, confidence = predict_maps(model.network, images, model.chunk_size)
        yield from map(
            with_depth, waiting, maps, [None] * len(maps) if confidence is None else confidence
        )


def _chunks(
    frames: Iterable[_Decoded | Observation], most: int
) -> Iterator[list[_Decoded | Observation]]:
    """Runs of frames that wait for the network and are of one size; finished frames come alone."""
    for size, run in groupby(frames, lambda f: f.image.shape if isinstance(f, _Decoded) else None):
        count = 1 if size is None else int(np.clip(NETWORK_PIXELS // size[1:].numel(), 1, most))
        while chunk := list(islice(run, count)):
            yield chunk


def _observation(
    frame: _Decoded, depth: Tensor, confidence: Tensor | None, cloud_size: int
) -> Observation:
    camera, features = frame.camera, frame.features
    keypoints = features.keypoints.float().cpu().numpy()
    stride = max(1, round((camera.width * camera.height / cloud_size) ** 0.5))
    grid = np.mgrid[stride // 2 : camera.width : stride, stride // 2 : camera.height : stride]
    pixels = np.concatenate([keypoints, grid.reshape(2, -1).T.astype(np.float32)])

    first = torch.zeros(1, 1, dtype=torch.long, device=depth.device)
    size = camera.width, camera.height
    z = sample_depth(depth[None, None], first, torch.from_numpy(pixels)[None, None], size)
    samples = np.c_[pixels, z[0, 0].numpy()]
    column, row = np.clip(pixels.round().astype(int), 0, np.subtract(size, 1)).T
    colours = frame.image.numpy()[:, row, column].T

    count = len(keypoints)
    seen = count + np.flatnonzero(samples[count:, 2] > 0)
    view = View(
        keypoints, samples[:count, 2].copy(), colours[:count].copy(), samples[seen], colours[seen]
    )
    if confidence is not None:
        at = torch.from_numpy(keypoints)[None, None]
        trust = sample_confidence(confidence[None, None].float().cpu(), first, at, size)
        view = replace(view, confidence=trust[0, 0].numpy())
    pinhole = camera.undistort(keypoints)
    undistorted = features.keypoints.new_tensor(np.where(np.isnan(pinhole), keypoints, pinhole))
    return Observation(replace(features, keypoints=undistorted), view)


def _unreadable(problem: str) -> Observation:
    cloud, colours = np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8)
    nothing = torch.from_numpy(cloud[:, :2])
    view = View(cloud[:, :2], cloud[:, 2], colours, cloud, colours)
    return Observation(Features(nothing, nothing), view, problem)
