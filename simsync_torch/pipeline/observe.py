"""Streaming a recording: of each frame, keep its features and a few points, and let the rest go."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.lifting import sample_confidence, sample_depth
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.alignment import Prepared, align_tracks
from simsync_torch.matching.exact import prepare_frame
from simsync_torch.matching.features import Features
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.links import Links
from simsync_torch.matching.masking import without_black_bars
from simsync_torch.model.simsync import SimSync
from simsync_torch.progress import Progress
from simsync_torch.scene.reconstruction import View
from simsync_torch.scene.recording import FrameError, Recording
from simsync_torch.workers import map_in_threads, single_threaded_blas

CLOUD_POINTS = 600_000
"""Of all frames together, within the range below for each."""
CLOUD_POINTS_PER_FRAME = 150, 20_000


@dataclass(frozen=True)
class Observation:
    """One frame's features, free of lens distortion, and its view; or why it has neither."""

    features: Features
    view: View
    problem: str | None = None


def observe(recording: Recording, model: SimSync) -> Iterator[Observation]:
    """Each frame's observation, in order, with the recording's own depth. It uses all cores."""

    def read(index: int) -> Observation:
        try:
            image, mask = read_frame(recording, index, model.adjust)
            maps = recording.depth(index) if recording.has_depth else np.full((1, 1), np.nan)
        except FrameError as error:
            return _unreadable(str(error))
        camera = recording.frames[index].camera
        assert camera is not None and isinstance(model.matcher, FrameMatcher)
        features = model.matcher.detect(image, mask)
        keypoints = features.keypoints.float().cpu().numpy()
        depth = usable_depth(model, torch.from_numpy(maps), mask)
        view = view_of(image, keypoints, depth, None, len(recording.frames))
        pinhole = camera.undistort(keypoints)
        undistorted = features.keypoints.new_tensor(np.where(np.isnan(pinhole), keypoints, pinhole))
        return Observation(replace(features, keypoints=undistorted), view)

    return map_in_threads(read, range(len(recording.frames)), torch.get_num_threads())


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


def read_depth(recording: Recording, model: SimSync, index: int) -> Tensor:
    """A frame's own z [h, w] once more, as `observe` had it."""
    _, mask = read_frame(recording, index, model.adjust)
    return usable_depth(model, torch.from_numpy(recording.depth(index)), mask)


def usable_depth(model: SimSync, maps: Tensor, mask: Tensor | None) -> Tensor:
    """z [h, w] on the host from a map of the model's kind, without what may not be used."""
    maps = maps.float().cpu()
    if mask is not None:
        maps = maps.where(resize_masks(mask, maps.shape), torch.nan)
    return model._to_depth(maps, model.depth_kind)


def view_of(
    image: Tensor,
    keypoints: NDArray[np.float32],
    depth: Tensor,
    confidence: Tensor | None,
    frames: int,
) -> View:
    """What is kept of one of so many `frames`, from its image [3, H, W] and its maps [h, w]."""
    size = width, height = image.shape[2], image.shape[1]
    cloud_size = np.clip(CLOUD_POINTS // frames, *CLOUD_POINTS_PER_FRAME)
    stride = max(1, round((width * height / cloud_size) ** 0.5))
    grid = np.mgrid[stride // 2 : width : stride, stride // 2 : height : stride]
    pixels = np.concatenate([keypoints, grid.reshape(2, -1).T.astype(np.float32)])

    first = torch.zeros(1, 1, dtype=torch.long, device=depth.device)
    z = sample_depth(depth[None, None], first, torch.from_numpy(pixels)[None, None], size)
    samples = np.c_[pixels, z[0, 0].numpy()]
    column, row = np.clip(pixels.round().astype(int), 0, np.subtract(size, 1)).T
    colours = image.numpy()[:, row, column].T

    count = len(keypoints)
    seen = count + np.flatnonzero(samples[count:, 2] > 0)
    view = View(
        keypoints, samples[:count, 2].copy(), colours[:count].copy(), samples[seen], colours[seen]
    )
    if confidence is not None:
        at = torch.from_numpy(keypoints)[None, None]
        trust = sample_confidence(confidence[None, None].float().cpu(), first, at, size)
        view = replace(view, confidence=trust[0, 0].numpy())
    return view


def _unreadable(problem: str) -> Observation:
    cloud, colours = np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8)
    nothing = torch.from_numpy(cloud[:, :2])
    view = View(cloud[:, :2], cloud[:, 2], colours, cloud, colours)
    return Observation(Features(nothing, nothing), view, problem)
