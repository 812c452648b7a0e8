"""The default matching of tensors: quick for the layer, and exact enough for adjustment."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.matching.alignment import align_tracks
from simsync_torch.matching.checks import check_images, check_masks
from simsync_torch.matching.clip_tracks import (
    SHORT_CLIP,
    Frame,
    Tracked,
    is_short_clip,
    link_tracks,
    track_batch,
    track_clip,
)
from simsync_torch.matching.effort import (
    can_be_tracked,
    choose_effort,
)
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.links import Links
from simsync_torch.matching.masking import without_black_bars
from simsync_torch.matching.matches import Matches
from simsync_torch.matching.patches import prepare_frame, rgb_pixels
from simsync_torch.matching.video import follow, link_video
from simsync_torch.workers import map_in_threads, single_threaded_blas

Lengths = int | Sequence[int] | Tensor | None
_OPENCV_DEVICES = {"cpu"}  # There it is much faster than PyTorch.


def match_quickly(
    usual: FrameMatcher, images: Tensor, num_frames: Lengths, masks: Tensor | None
) -> Matches:
    """Track the short clips, on the images' device. Any that cannot be goes to `usual`."""
    lengths, clips = check_images(images, num_frames), images.detach()
    clips, size = clips.reshape(-1, *clips.shape[-4:]), (clips.shape[-2], clips.shape[-1])
    seen = None if masks is None else check_masks(masks, images.shape[:-3]).to(images.device)
    short = [b for b, length in enumerate(lengths) if is_short_clip(length, size)]

    def frames(b: int) -> list[Frame]:
        return [(clips[b, n], None if seen is None else seen[b, n]) for n in range(lengths[b])]

    with torch.inference_mode(False), torch.no_grad():
        tracks: Iterable[Iterable[Tracked]] = (track_clip(frames(b)) for b in short)
        if short and clips.device.type not in _OPENCV_DEVICES:
            tracks = track_batch(clips, [min(length, SHORT_CLIP) for length in lengths], seen)
            tracks = [own for b, own in enumerate(tracks) if b in short]
        linked = dict(zip(short, _link_each(tracks, size), strict=True))
        matches = [
            found[1].to_matches(list(map(torch.from_numpy, found[0]))).to(images.device)
            if (found := linked.get(b))
            else usual(clips[b, :length], None, None if seen is None else seen[b, :length])
            for b, length in enumerate(lengths)
        ]
        return _like(images, matches)


def match_exactly(images: Tensor, num_frames: Lengths, masks: Tensor | None) -> Matches:
    """Leave out black bars, match each clip as thoroughly as it needs, and align the keypoints."""

    def match(given: list[Frame]) -> Matches:
        frames = [(image, without_black_bars(rgb_pixels(image), mask)) for image, mask in given]
        size = images.shape[-2], images.shape[-1]
        if is_short_clip(len(frames), size) and (tracked := link_tracks(track_clip(frames), size)):
            return _aligned(*tracked, given)
        if can_be_tracked(frames.__getitem__, len(frames)):
            followed = list(follow((*frame, prepare_frame(*frame)) for frame in frames))
            places, links = link_video(followed, lambda i: (*frames[i], prepare_frame(*given[i])))
            return links.to_matches(list(map(torch.from_numpy, places)))
        effort = choose_effort(frames.__getitem__, len(frames))
        matcher = FrameMatcher(effort.sift, max_matches=effort.max_matches)
        found = map_in_threads(
            lambda frame: matcher.detect(*frame), frames, torch.get_num_threads()
        )
        features = list(found)
        keypoints = [each.keypoints.float().cpu().numpy() for each in features]
        return _aligned(keypoints, matcher.link(features), given)

    with torch.inference_mode(False), torch.no_grad():
        return _like(images, list(map(match, _clips(images, num_frames, masks))))


def align_matches(
    matches: Matches, images: Tensor, num_frames: Lengths, masks: Tensor | None
) -> Matches:
    """Align matches whose edges are (i, j) with i < j, and whose weights are 0 or 1."""

    def align(clip: Matches, frames: list[Frame]) -> Matches:
        used = (clip.weights > 0).any(1)
        edges, present = clip.edges[used], clip.weights[used].numpy() > 0
        ends = torch.stack([clip.keypoints_i, clip.keypoints_j], dim=2)[used].float().numpy()
        frame = np.where(present[..., None], edges.numpy()[:, None], -1)
        indices, keypoints = np.full(frame.shape, -1, np.int32), []
        for index in range(len(frames)):
            keypoints.append(ends[here := frame == index])
            indices[here] = np.arange(len(keypoints[-1]))
        return _aligned(keypoints, Links(edges, torch.from_numpy(indices)), frames)

    with torch.inference_mode(False), torch.no_grad():
        clips, given = _clips(images, num_frames, masks), matches.cpu()
        return _like(
            images, [align(given[b] if images.ndim == 5 else given, c) for b, c in enumerate(clips)]
        )


def _link_each(
    tracks: Iterable[Iterable[Tracked]], size: tuple[int, int]
) -> list[tuple[list[NDArray[np.float32]], Links] | None]:
    with single_threaded_blas():
        return list(
            map_in_threads(partial(link_tracks, size=size), tracks, torch.get_num_threads())
        )


def _aligned(keypoints: list[NDArray[np.float32]], links: Links, frames: list[Frame]) -> Matches:
    images = map_in_threads(lambda frame: prepare_frame(*frame), frames, torch.get_num_threads())
    with single_threaded_blas():
        moved, indices = align_tracks(keypoints, links.edges.numpy(), links.indices.numpy(), images)
    return Links(links.edges, torch.from_numpy(indices)).to_matches(
        list(map(torch.from_numpy, moved))
    )


def _clips(images: Tensor, num_frames: Lengths, masks: Tensor | None) -> list[list[Frame]]:
    """Each clip's frames on the host, without its padding."""
    lengths, clips = (
        check_images(images, num_frames),
        images.detach().cpu().reshape(-1, *images.shape[-4:]),
    )
    seen = None if masks is None else check_masks(masks, images.shape[:-3]).cpu()
    return [
        [(clips[b, n], None if seen is None else seen[b, n]) for n in range(length)]
        for b, length in enumerate(lengths)
    ]


def _like(images: Tensor, clips: list[Matches]) -> Matches:
    return (Matches.stack(clips) if images.ndim == 5 else clips[0]).to(images.device)
