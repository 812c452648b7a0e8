"""From images to matches: detect, choose the pairs, match, verify, keep the best."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from simsync_torch.annotations import check_argument, check_arguments
from simsync_torch.errors import SimSyncError, check_count
from simsync_torch.matching.checks import check_image, check_images, check_masks, check_matches
from simsync_torch.matching.descriptors import Indices, as_floats
from simsync_torch.matching.distractors import find_distractors, scene_matches
from simsync_torch.matching.essential import essential_pairs
from simsync_torch.matching.features import Features, Matcher
from simsync_torch.matching.graph import Pair, all_pairs, check_pairs, neighbour_pairs
from simsync_torch.matching.links import Links
from simsync_torch.matching.masking import detect_masked
from simsync_torch.matching.matches import Matches
from simsync_torch.matching.ranking import Embedder, rank_matches
from simsync_torch.matching.sift import SiftMatcher
from simsync_torch.matching.verification import verify
from simsync_torch.progress import Progress, silent
from simsync_torch.workers import map_in_threads, single_threaded_blas

GRAPH_NAMES = ("auto", "neighbours", "exhaustive")


class FrameMatcher:
    """Matches the frames of a clip, a video or a set of photos.

    Args:
        matcher: finds and pairs the features. The default is `SiftMatcher()`.
        graph: the pairs to match. "auto" is the essential graph, "neighbours" each frame with the
            next two, and "exhaustive" all pairs. Or give frame indices [E, 2].
        max_matches: the most matches kept for a pair.
        verify: keep only matches that fit one camera motion, and pairs that chance cannot explain.
        rank_by: a pretrained encoder, as "timm:NAME", whose features decide which matches are the
            best. None leaves that to the matcher.
        scene_only: leave out features that are fixed to the camera, such as a caption's or a
            bonnet's, and those on things that move.
    """

    _scene_only = False

    def __init__(
        self,
        matcher: Matcher | None = None,
        *,
        graph: str | Tensor | ArrayLike = "auto",
        max_matches: int = 400,
        verify: bool = True,
        rank_by: str | None = None,
        scene_only: bool = True,
    ) -> None:
        if matcher is not None and (isinstance(matcher, type) or not isinstance(matcher, Matcher)):
            raise SimSyncError(
                f"matcher is {matcher!r}. Pass an object with the methods detect and match, "
                "such as SiftMatcher()."
            )
        self._matcher = SiftMatcher() if matcher is None else matcher
        self._graph: str | Indices = (
            graph if isinstance(graph, str) and graph in GRAPH_NAMES else check_pairs(graph)
        )
        self._max_matches = check_count("max_matches", max_matches, 3)
        check_arguments(FrameMatcher.__init__, {"verify": verify, "scene_only": scene_only})
        self._verify, self._scene_only = bool(verify), bool(scene_only)
        self._rank_by = rank_by
        self._embed = None if rank_by is None else Embedder(rank_by)

    def __repr__(self) -> str:
        if isinstance(self._graph, str):
            graph = repr(self._graph)
        else:
            digest = hashlib.sha256(self._graph.tobytes()).hexdigest()[:16]
            graph = f"<{len(self._graph)} pairs {digest}>"
        return (
            f"FrameMatcher({self._matcher!r}, graph={graph}, max_matches={self._max_matches}, "
            f"verify={self._verify}, rank_by={self._rank_by!r}, scene_only={self._scene_only})"
        )

    def __call__(
        self,
        images: Tensor,
        num_frames: int | Sequence[int] | Tensor | None = None,
        masks: Tensor | None = None,
    ) -> Matches:
        """Match a clip, or each clip of a batch on its own.

        Args:
            images: [..., N, 3, H, W] RGB, uint8 or float in [0, 1].
            num_frames: an int or [B], where the frames after that many are padding.
            masks: [..., N, h, w], 0 where no feature may lie.

        Returns:
            Matches on the images' device, with weight 1, and 0 for padding.
        """
        lengths = check_images(images, num_frames)
        clips = images if images.ndim == 5 else images[None]
        if masks is not None:
            masks = check_masks(masks, images.shape[:-3])

        def detect(frame: tuple[int, int]) -> Features:
            return self.detect(clips[frame], None if masks is None else masks[frame])

        # Matches are made once and reused, so they must be able to enter a later autograd graph.
        with torch.inference_mode(False), torch.no_grad():
            frames = ((item, n) for item, length in enumerate(lengths) for n in range(length))
            found = list(map_in_threads(detect, frames, 1 if self._embed else self._workers()))
            matches = []
            for length in lengths:
                features, found = found[:length], found[length:]
                links = self._link(features, silent, clips.shape[1])
                matches.append(links.to_matches([frame.keypoints.float() for frame in features]))
            return (Matches.stack(matches) if images.ndim == 5 else matches[0]).to(images.device)

    def detect(self, image: Tensor, mask: Tensor | None = None) -> Features:
        """Find the features of one RGB image [3, H, W]. Safe to call from several threads."""
        check_image(image)
        check_argument("mask", mask, Tensor | None)
        return self._detect(image) if mask is None else detect_masked(self._detect, image, mask)

    def _detect(self, image: Tensor) -> Features:
        features = self._matcher.detect(image)
        if not isinstance(features, Features):
            raise SimSyncError(
                f"{type(self._matcher).__name__}.detect returned a {type(features).__name__}. "
                "Return Features(keypoints, descriptors)."
            )
        features = replace(features, image_size=(image.shape[1], image.shape[2]))
        if self._embed is not None:
            features = replace(features, embeddings=self._embed(image, features.keypoints))
        return features

    def link(self, features: Sequence[Features], progress: Progress | None = None) -> Links:
        """Match frames by their features from `detect`, so that no image need stay in memory.

        Returns:
            `edges` [E, 2], and `indices` [E, K, 2] into the two frames' keypoints, -1 for padding.
        """
        check_arguments(FrameMatcher.link, locals())
        return self._link(features, progress or silent, len(features))

    def _link(self, features: Sequence[Features], progress: Progress, padded_length: int) -> Links:
        matches: dict[Pair, Indices] = {}
        unverified: dict[Pair, Indices] = {}
        workers, ignored = self._workers(), [np.zeros(len(frame), bool) for frame in features]

        turns = False

        def remember(i: int, j: int) -> Indices:
            unverified[i, j] = self._match_pair(features[i], features[j])
            return unverified[i, j]

        if self._scene_only and self._verify:
            with single_threaded_blas():
                ignored, turns = find_distractors(features, remember, workers)

        def match(pair: Pair) -> Indices:
            (i, j), found = pair, unverified.pop(pair, None)
            if found is None:
                found = self._match_pair(features[i], features[j])
            found = scene_matches(found, (features[i], features[j]), (ignored[i], ignored[j]))
            return self._keep_best(found, features[i], features[j])

        def count_matches(pairs: list[Pair], description: str) -> list[int]:
            results = progress(map_in_threads(match, pairs, workers), description, len(pairs))
            counts = []
            with single_threaded_blas() if workers > 1 else nullcontext():
                for pair, found in zip(pairs, results, strict=True):
                    counts.append(len(found))
                    if len(found):
                        matches[pair] = found[: self._max_matches].astype(np.int32)
            return counts

        if isinstance(self._graph, str) and self._graph == "auto":
            scene = [
                f.select(torch.from_numpy(~m)) if m.any() else f
                for f, m in zip(features, ignored, strict=True)
            ]
            matches = {pair: matches[pair] for pair in essential_pairs(scene, count_matches)}
        else:
            count_matches(self._fixed_pairs(len(features), padded_length), "Matching")
        return replace(Links.pack(matches), ignored=ignored, follows_object=turns)

    def _fixed_pairs(self, num_frames: int, padded_length: int) -> list[Pair]:
        if isinstance(self._graph, str):
            return (neighbour_pairs if self._graph == "neighbours" else all_pairs)(num_frames)
        if self._graph.max() >= padded_length:
            raise SimSyncError(
                f"graph names frame {self._graph.max()}, but there are only {padded_length} "
                "frames. Count them from 0."
            )
        return [(i, j) for i, j in self._graph.tolist() if j < num_frames]

    def _match_pair(self, a: Features, b: Features) -> Indices:
        if not (len(a) and len(b)):
            return np.empty((0, 2), np.int64)
        return check_matches(self._matcher.match(a, b), len(a), len(b))

    def _keep_best(self, found: Indices, a: Features, b: Features) -> Indices:
        if not len(found):
            return found
        if self._verify:
            pixels_a, pixels_b = as_floats(a.keypoints), as_floats(b.keypoints)
            diagonal = max(
                math.hypot(*(frame.image_size or np.ptp(pixels, axis=0)))
                for frame, pixels in ((a, pixels_a), (b, pixels_b))
            )
            found = found[verify(pixels_a[found[:, 0]], pixels_b[found[:, 1]], diagonal)]
        if a.embeddings is not None and b.embeddings is not None:
            found = rank_matches(found, a.embeddings, b.embeddings)
        return found

    def _workers(self) -> int:
        # PyTorch's count follows OMP_NUM_THREADS, and is 1 inside a DataLoader's workers.
        return torch.get_num_threads() if getattr(self._matcher, "parallel", False) else 1
