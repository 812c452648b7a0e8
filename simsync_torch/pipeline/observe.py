"""Streaming a recording: of each frame, keep its features and a few points, and let the rest go."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, islice

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.camera import Camera
from simsync_torch.geometry.lifting import sample_confidence, sample_depth
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.alignment import Prepared, align_tracks
from simsync_torch.matching.exact import prepare_frame
from simsync_torch.matching.features import Features
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.links import Links
from simsync_torch.matching.masking import without_black_bars
from simsync_torch.model.network import predict_maps
from simsync_torch.model.simsync import SimSync
from simsync_torch.progress import Progress
from simsync_torch.scene.reconstruction import View
from simsync_torch.scene.recording import FrameError, Recording
from simsync_torch.workers import map_in_threads, single_threaded_blas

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
    mask: Tensor | None
    camera: Camera
    features: Features


def observe(recording: Recording, model: SimSync, device: torch.device) -> Iterator[Observation]:
    """Each frame's observation, in order. Decoding and features use all cores."""
    cloud_size = int(np.clip(CLOUD_POINTS // len(recording.frames), *CLOUD_POINTS_PER_FRAME))

    def with_depth(frame: _Decoded, maps: Tensor, confidence: Tensor | None = None) -> Observation:
        return _observation(frame, _usable_depth(model, maps, frame.mask), confidence, cloud_size)

    def read(index: int) -> _Decoded | Observation:
        try:
            image, mask = read_frame(recording, index, model.adjust)
            maps = torch.from_numpy(recording.depth(index)) if recording.has_depth else None
        except FrameError as error:
            return _unreadable(str(error))
        camera = recording.frames[index].camera
        assert camera is not None
        assert isinstance(model.matcher, FrameMatcher)
        frame = _Decoded(image, mask, camera, model.matcher.detect(image, mask))
        if model.network is not None:
            return frame
        return with_depth(frame, torch.full((1, 1), torch.nan) if maps is None else maps)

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


def read_frame(recording: Recording, index: int, crop: bool) -> tuple[Tensor, Tensor | None]:
    """A frame's image [3, H, W], and its mask if it has one. With `crop`, black bars are masked."""
    pixels, given = np.require(recording.image(index), requirements="W"), recording.mask(index)
    mask = None if given is None else torch.from_numpy(given.copy())
    return torch.from_numpy(pixels).permute(2, 0, 1), without_black_bars(
        pixels, mask
    ) if crop else mask


def align_views(
    recording: Recording, views: list[View], links: Links, progress: Progress
) -> tuple[list[View], NDArray[np.int32]]:
    """Read the frames once more, for `align_tracks`. Returns the views and the matches."""

    def read(index: int) -> Prepared | None:
        if not len(views[index].keypoints):
            return None
        image, mask = read_frame(recording, index, crop=False)
        return prepare_frame(image, mask)

    images = map_in_threads(read, range(len(views)), torch.get_num_threads())
    graph = links.edges.numpy(), links.indices.numpy()
    with single_threaded_blas():
        keypoints, matches = align_tracks(
            [view.keypoints for view in views], *graph, progress(images, "Aligning", len(views))
        )
    return [replace(v, keypoints=k) for v, k in zip(views, keypoints, strict=True)], matches


@torch.no_grad()
def read_depth(recording: Recording, index: int, model: SimSync, device: torch.device) -> Tensor:
    """A frame's z [h, w] once more, as `observe` had it."""
    image, mask = read_frame(recording, index, model.adjust)
    if model.network is None:
        return _usable_depth(model, torch.from_numpy(recording.depth(index)), mask)
    return _usable_depth(model, predict_maps(model.network, image[None].to(device), 1)[0][0], mask)


def _usable_depth(model: SimSync, maps: Tensor, mask: Tensor | None) -> Tensor:
    maps = maps.float().cpu()
    if mask is not None:
        maps = maps.where(resize_masks(mask, maps.shape), torch.nan)
    return model._to_depth(maps, model.depth_kind)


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
