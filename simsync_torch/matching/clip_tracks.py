"""Matching short clips by tracking: several times as fast as SIFT, where the frames are close."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import cv2
import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.masks import resize_masks
from simsync_torch.linalg.precision import full_precision
from simsync_torch.matching.batch_flow import Pictures, carry_all, refill
from simsync_torch.matching.checks import check_image
from simsync_torch.matching.descriptors import Floats, Indices
from simsync_torch.matching.distractors import find_distractors, scene_matches
from simsync_torch.matching.features import Features
from simsync_torch.matching.flow import REFILL, Picture, carry, corner_count, find_corners
from simsync_torch.matching.links import Links
from simsync_torch.matching.patches import BLUR
from simsync_torch.matching.resizing import fit_within, rescale_pixels
from simsync_torch.matching.sift import grey_pixels
from simsync_torch.matching.verification import verify

Size = tuple[int, int]  # height and width
Frame = tuple[Tensor, Tensor | None]  # an image [3, H, W], and its mask
Tracked = tuple[Floats, Indices]  # a frame's [K, 2] keypoints, and [K] their tracks, rising

SHORT_CLIP = 12  # frames. In a longer one tracks drift, and only descriptors find a place again.

LEAST_TRACKS = 30
"""So many must lead from each frame to the next. Between unrelated frames up to 14 seem to."""

_LEAST_SHARED = 16  # tracks of any other pair
_LEAST_SIDE = 48


def is_short_clip(count: int, size: Size) -> bool:
    """Whether tracking is worth a try on so many frames."""
    return 2 <= count <= SHORT_CLIP and min(_working_size(size)) >= _LEAST_SIDE


def track_clip(frames: Sequence[Frame]) -> Iterator[Tracked]:
    """Each frame's tracks, with OpenCV."""
    size = frames[0][0].shape[1], frames[0][0].shape[2]
    small = _working_size(size)
    scale, count = np.divide(size, small, dtype=np.float32)[::-1], corner_count(small)
    places, numbers, before = np.empty((0, 2), np.float32), np.empty(0, np.int64), None
    for index, frame in enumerate(frames):
        picture = _picture(*frame, small)
        if before is not None and len(places):
            places, found = carry(before, picture, places)
            places, numbers = places[found], numbers[found]
        if len(places) < REFILL * count and index < len(frames) - 1:
            new = find_corners(picture, places, count)
            places = np.concatenate([places, new])
            numbers = np.concatenate([numbers, index * count + np.arange(len(new))])
        before = picture
        yield (places + 0.5) * scale - 0.5, numbers


def track_batch(clips: Tensor, lengths: list[int], masks: Tensor | None) -> list[list[Tracked]]:
    """The same for all clips [B, N, 3, H, W] at once, on their device.

    Args:
        masks: [B, N, h, w]
    """
    size, device = (clips.shape[3], clips.shape[4]), clips.device
    small = _working_size(size)
    count = corner_count(small)
    places = torch.zeros(len(clips), count, 2, dtype=torch.float32, device=device)
    if clips.is_floating_point():
        real = torch.from_numpy(np.arange(clips.shape[1]) < np.c_[lengths]).to(device)
        extremes = torch.stack([clips.amin((2, 3, 4)), clips.amax((2, 3, 4))])
        check_image(extremes.where(real, 0).flatten(1).expand(3, -1, -1))
    numbers, before, table = places[..., 0] - 1, None, []  # −1 marks a free slot.
    with full_precision(device):
        for index in range(max(lengths)):
            pictures = Pictures.of(
                clips[:, index], None if masks is None else masks[:, index], small
            )
            if before is not None:
                places, found = carry_all(before, pictures, places, numbers >= 0)
                numbers = numbers.where(found, -1)
            places, ranks = refill(pictures, places, numbers >= 0)
            numbers, before = numbers.where(ranks < 0, index * count + ranks), pictures
            table.append(torch.cat([rescale_pixels(places, small, size), numbers[..., None]], 2))

    def tracked(slots: Floats, last: int) -> Tracked:
        slots = slots[(slots[:, 2] >= 0) & (slots[:, 2] < last * count)]
        order = slots[:, 2].argsort()
        return slots[order, :2], slots[order, 2].astype(np.int64)

    found_on_host = zip(torch.stack(table, 1).cpu().numpy(), lengths, strict=True)
    return [[tracked(slots, n - 1) for slots in clip[:n]] for clip, n in found_on_host]


def surviving_share(first: Frame, second: Frame) -> float:
    """Of the corners that a frame should have, those that can be carried into another."""
    size = first[0].shape[1], first[0].shape[2]
    if first[0].shape != second[0].shape or not is_short_clip(2, size):
        return 0.0
    return _shared(*track_clip([first, second])) / corner_count(_working_size(size))


def link_tracks(tracked: Iterable[Tracked], size: Size) -> tuple[list[Floats], Links] | None:
    """A clip's keypoints and their links; or None, as soon as the tracks are lost somewhere.

    Each step from a frame to the next is checked as SIFT's matches are. Frames 1, 2, 4 and 8 apart
    are linked by the tracks that pass every step between them.
    """
    frames: list[Tracked] = []
    for frame in tracked:
        if frames and _shared(frames[-1], frame) < LEAST_TRACKS:
            return None
        frames.append(frame)
    features = [
        Features(torch.from_numpy(places), torch.from_numpy(numbers[:, None]), size)
        for places, numbers in frames
    ]

    def same_track(i: int, j: int) -> Indices:
        later = np.arange(_shared(frames[i], frames[j]))
        return np.stack([frames[i][1].searchsorted(frames[j][1][later]), later], axis=1)

    ignored, turns = find_distractors(features, same_track, 1)
    matches, steps = {}, np.zeros(len(frames[0][1]), int)  # how many in a row each track has passed
    for j in range(1, len(frames)):
        found = scene_matches(same_track(j - 1, j), features[j - 1 : j + 1], ignored[j - 1 : j + 1])
        ends = frames[j - 1][0][found[:, 0]], frames[j][0][found[:, 1]]
        found = found[verify(*ends, math.hypot(*size))]
        if len(found) < LEAST_TRACKS:
            return None
        earlier, steps = steps, np.zeros(len(frames[j][1]), int)
        steps[found[:, 1]] = earlier[found[:, 0]] + 1
        for gap in (1 << power for power in range(j.bit_length())):
            shared = same_track(j - gap, j)
            if (sound := steps[shared[:, 1]] >= gap).sum() >= _LEAST_SHARED:
                matches[j - gap, j] = shared[sound]
    links = replace(Links.pack(matches), ignored=ignored, follows_object=turns)
    return [places for places, _ in frames], links


def _shared(a: Tracked, b: Tracked) -> int:
    """A track has no gaps, so those of the later frame that are old enough are in both."""
    return int(b[1].searchsorted(a[1].max(initial=-1), side="right"))


def _working_size(size: Size) -> Size:
    """Half of an image's, within limits."""
    return fit_within(size, min(max(max(size) // 2, 256), 640))


def _picture(image: Tensor, mask: Tensor | None, size: Size) -> Picture:
    check_image(image)
    grey = cv2.resize(grey_pixels(image), size[::-1], interpolation=cv2.INTER_AREA)
    small = grey.astype(np.float32)
    if mask is not None:
        small[~resize_masks(mask, size).numpy()] = np.nan
    return Picture.of(np.asarray(cv2.GaussianBlur(small, (5, 5), BLUR)))
