"""The matches of pairs of images, computed once and kept on disk."""

import hashlib
import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import cv2
import kornia
import numpy as np
import torch
from torch import Tensor

from simsync_torch import matching
from simsync_torch.errors import SimSyncWarning
from simsync_torch.matching.exact import align_matches
from simsync_torch.matching.features import Features
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.matches import Matches
from simsync_training.recent import Recent
from simsync_training.views import View

FORMAT_VERSION = 1
REMEMBERED_FEATURES = 512


class MatchCache:
    """One file for each pair of images, so that overlapping clips share their work.

    A file is named by a hash of all that decides its content: both images and masks, the matcher's
    settings and code, and the format's version. So none can be stale. Files appear by an atomic
    rename, so any number of workers, ranks and runs can share a folder without locks.

    Args:
        matcher: asked for one pair at a time.
        folder: None keeps nothing.

    Attributes:
        aligns: align each clip's keypoints on its images, as adjustment needs, and keep that too.
    """

    def __init__(self, matcher: FrameMatcher, folder: Path | None) -> None:
        self._matcher, self._folder = matcher, folder
        self.aligns = False
        self._features: Recent[Features] = Recent(REMEMBERED_FEATURES)
        code = hashlib.sha256()
        for module in sorted(Path(matching.__file__).parent.glob("*.py")):
            code.update(module.read_bytes())
        self._recipe = (
            FORMAT_VERSION,
            repr(matcher),
            code.hexdigest(),
            cv2.__version__,
            kornia.__version__,
        )

    def clip(self, views: Sequence[View], max_gap: int) -> Matches:
        """The matches of all pairs of views at most `max_gap` apart."""
        pairs = [(i, j) for j in range(len(views)) for i in range(max(0, j - max_gap), j)]
        edges = torch.tensor(pairs or [(0, 0)], device="cpu")

        def as_found() -> Tensor:
            found = [self.pair(views[i], views[j]) for i, j in pairs]
            rows = torch.zeros(len(edges), max([1, *map(len, found)]), 5, device="cpu")
            for row, pixels in zip(rows, found, strict=False):
                row[: len(pixels), :4], row[: len(pixels), 4] = pixels, 1
            return rows

        if not (self.aligns and pairs):
            return _as_matches(edges, as_found())
        content = "aligned", max_gap, *(view.masked_digest for view in views)
        return _as_matches(edges, self._kept(content, lambda: _aligned(edges, as_found(), views)))

    def pair(self, a: View, b: View) -> Tensor:
        """[M, 4] matches as (x, y) in `a`, then (x, y) in `b`."""
        return self._kept((a.masked_digest, b.masked_digest), lambda: self._match(a, b))

    def _kept(self, content: tuple[object, ...], compute: Callable[[], Tensor]) -> Tensor:
        if self._folder is None:
            return compute()
        key = hashlib.sha256(repr((self._recipe, *content)).encode()).hexdigest()
        path = self._folder / key[:2] / f"{key[2:]}.npz"
        # A zip archive has checksums, so damage of any kind raises, in many ways, and is redone.
        with suppress(Exception), path.open("rb") as file, np.load(file) as archive:
            return torch.from_numpy(archive["pixels"])
        pixels = compute()
        self._store(path, pixels)
        return pixels

    def _match(self, a: View, b: View) -> Tensor:
        features = [
            self._features.get(
                view.masked_digest, partial(self._matcher.detect, view.image, view.mask)
            )
            for view in (a, b)
        ]
        matches = self._matcher.link(features).to_matches([each.keypoints for each in features])
        pixels = torch.cat([matches.keypoints_i, matches.keypoints_j], dim=-1)
        return pixels[matches.weights > 0].float().cpu()

    def _store(self, path: Path, pixels: Tensor) -> None:
        unfinished = path.with_name(f".{uuid.uuid4().hex}.npz")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(unfinished, format_version=FORMAT_VERSION, pixels=pixels.numpy())
            unfinished.replace(path)
        except OSError as error:
            with suppress(OSError):
                unfinished.unlink()
            warnings.warn(
                f"Matches cannot be kept in {self._folder} ({error.strerror}), so each epoch "
                "computes them again. Set data.cache_dir to a writable folder.",
                SimSyncWarning,
                stacklevel=2,
            )


def _as_matches(edges: Tensor, rows: Tensor) -> Matches:
    """From [E, K, 5]: both keypoints and the weight."""
    return Matches(edges, rows[..., :2], rows[..., 2:4], rows[..., 4])


def _aligned(edges: Tensor, rows: Tensor, views: Sequence[View]) -> Tensor:
    if not (used := rows[..., 4].any(1)).any():
        return rows
    masks = None
    if any(view.mask is not None for view in views):
        everywhere = torch.ones_like(views[0].depth, dtype=torch.bool)
        masks = torch.stack([everywhere if view.mask is None else view.mask for view in views])
    images = torch.stack([view.image for view in views])
    found = align_matches(_as_matches(edges, rows), images, None, masks)
    parts = found.keypoints_i, found.keypoints_j, found.weights[..., None]
    aligned = rows.new_zeros(len(rows), found.weights.shape[1], 5)
    aligned[used] = torch.cat(parts, dim=-1)
    return aligned
