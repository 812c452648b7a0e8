"""Streaming a recording: of each frame, keep its features and a few points, and let the rest go."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.lifting import sample_confidence, sample_depth
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.alignment import align_tracks
from simsync_torch.matching.features import Features
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.links import Links
from simsync_torch.matching.masking import without_black_bars
from simsync_torch.matching.patches import Prepared, prepare_frame
from simsync_torch.matching.video import Frame, follow, link_video
from simsync_torch.model.simsync import SimSync
from simsync_torch.progress import Progress, Stopwatch
from simsync_torch.scene.reconstruction import View
from simsync_torch.scene.recording import FrameError, Recording
from simsync_torch.workers import map_in_threads, single_threaded_blas

CLOUD_POINTS = 600_000
"""Of all frames together, within the range below for each."""
CLOUD_POINTS_PER_FRAME = 150, 20_000

_NO_POINTS, _NO_COLOURS = np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8)
_NO_VIEW = View(_NO_POINTS[:, :2], _NO_POINTS[:, 2], _NO_COLOURS, _NO_POINTS, _NO_COLOURS)


@dataclass(frozen=True)
class Observed:
    """The views of a recording, their links, and why some frames could not be read."""

    views: list[View]
    links: Links
    problems: dict[int, str]


def observe(
    recording: Recording, model: SimSync, progress: Progress, seconds: Stopwatch
) -> Observed:
    """Detect features in every frame, and match them. It uses all cores."""
    matcher, count, problems = model.matcher, len(recording.frames), {}
    assert isinstance(matcher, FrameMatcher)

    def read(index: int) -> tuple[Features, View]:
        try:
            image, mask, depth = _read_all(recording, model, index)
        except FrameError as error:
            problems[index], nothing = str(error), torch.from_numpy(_NO_VIEW.keypoints)
            return Features(nothing, nothing), _NO_VIEW
        features = matcher.detect(image, mask)
        view = view_of(image, features.keypoints.float().cpu().numpy(), depth, None, count)
        return _pinhole(recording, index, features), view

    reading = map_in_threads(read, range(count), torch.get_num_threads())
    features, views = zip(*progress(reading, "Reading frames", count), strict=True)
    seconds.lap("features")
    found = Observed(list(views), matcher.link(features, progress), dict(sorted(problems.items())))
    seconds.lap("matching")
    if model.adjust:
        found = _aligned(recording, found, progress)
        seconds.lap("alignment")
    return found


def observe_video(
    recording: Recording, model: SimSync, progress: Progress, seconds: Stopwatch
) -> Observed:
    """Track corners through the frames, and match the key frames."""
    count, problems = len(recording.frames), {}

    def read(index: int) -> tuple[Frame, Tensor] | None:
        try:
            image, mask, depth = _read_all(recording, model, index)
        except FrameError as error:
            problems[index] = str(error)
            return None
        return (image, mask, prepare_frame(image, mask)), depth

    waiting: deque[tuple[Frame, Tensor] | None] = deque()

    def frames() -> Iterator[Frame | None]:
        for each in map_in_threads(read, range(count), torch.get_num_threads()):
            waiting.append(each)
            yield each and each[0]

    followed, views = [], []
    with single_threaded_blas():
        for frame in progress(follow(frames()), "Tracking", count):
            followed.append(frame)
            each = waiting.popleft()
            views.append(
                view_of(each[0][0], frame.keypoints, each[1], None, count) if each else _NO_VIEW
            )
    seconds.lap("features")

    def again(index: int) -> Frame:
        image, mask = read_frame(recording, index, model.adjust)
        return image, mask, prepare_frame(image, mask)

    keypoints, links = link_video(followed, again, partial(_pinhole, recording), progress)
    for index, places in enumerate(keypoints):
        if len(places) > len(views[index].keypoints):  # It was described to close a loop.
            image, _, depth = _read_all(recording, model, index)
            views[index] = view_of(image, places, depth, None, count)
        views[index] = replace(views[index], keypoints=places)
    seconds.lap("matching")
    return Observed(views, links, dict(sorted(problems.items())))


def _read_all(
    recording: Recording, model: SimSync, index: int
) -> tuple[Tensor, Tensor | None, Tensor]:
    """A frame's image, its mask, and the recording's own z."""
    image, mask = read_frame(recording, index, model.adjust)
    maps = recording.depth(index) if recording.has_depth else np.full((1, 1), np.nan)
    return image, mask, usable_depth(model, torch.from_numpy(maps), mask)


def _pinhole(recording: Recording, index: int, features: Features) -> Features:
    camera, keypoints = recording.frames[index].camera, features.keypoints.float().cpu().numpy()
    if camera is None:
        return features
    straight = camera.undistort(keypoints)
    places = features.keypoints.new_tensor(np.where(np.isnan(straight), keypoints, straight))
    return replace(features, keypoints=places)


def _prepared(recording: Recording, index: int) -> Prepared:
    return prepare_frame(*read_frame(recording, index, crop=False))


def read_frame(recording: Recording, index: int, crop: bool) -> tuple[Tensor, Tensor | None]:
    """A frame's image [3, H, W], and its mask if it has one. With `crop`, black bars are masked."""
    pixels, given = np.require(recording.image(index), requirements="W"), recording.mask(index)
    mask = None if given is None else torch.from_numpy(given.copy())
    return torch.from_numpy(pixels).permute(2, 0, 1), without_black_bars(
        pixels, mask
    ) if crop else mask


def _aligned(recording: Recording, found: Observed, progress: Progress) -> Observed:
    """Read the frames once more, for `align_tracks`."""
    views, links = found.views, found.links

    def read(index: int) -> Prepared | None:
        return _prepared(recording, index) if len(views[index].keypoints) else None

    images = map_in_threads(read, range(len(views)), torch.get_num_threads())
    graph = links.edges.numpy(), links.indices.numpy()
    with single_threaded_blas():
        keypoints, matches = align_tracks(
            [view.keypoints for view in views], *graph, progress(images, "Aligning", len(views))
        )
    views = [replace(view, keypoints=k) for view, k in zip(views, keypoints, strict=True)]
    return Observed(views, replace(links, indices=torch.from_numpy(matches)), found.problems)


def read_depth(recording: Recording, model: SimSync, index: int) -> Tensor:
    """A frame's own z [h, w] once more, as `observe` had it."""
    return _read_all(recording, model, index)[2]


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
