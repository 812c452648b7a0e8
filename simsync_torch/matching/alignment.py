"""Making matches exact: each keypoint moves to where it shows what its track's first one does.

A detector places a blob anew in each image, and differently as the view changes. Aligning the
patches cuts the reprojection error to a third.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from simsync_torch.geometry.graphs import component_labels
from simsync_torch.matching.descriptors import Floats, Indices
from simsync_torch.matching.patches import RADIUS, Prepared, align, cut_out, linearise

ENOUGH_MATCHES = 30  # of an edge
_CHUNK = 1024  # patches at once, which stay in the cache


def align_tracks(
    keypoints: Sequence[Floats],
    edges: Indices,
    matches: NDArray[np.int32],
    images: Iterable[Prepared | None],
) -> tuple[list[Floats], NDArray[np.int32]]:
    """The frames' keypoints after alignment, and the matches that are left.

    A keypoint whose patch does not fit stays where it is. Its matches go, if their edge has enough.

    Args:
        keypoints: [K, 2] for each frame.
        edges, matches: [E, 2] frames i < j, and [E, M, 2] rows of their keypoints, −1 for padding.
        images: from `prepare`, one frame at a time; None for one that cannot be read.
    """
    starts = np.cumsum([0, *map(len, keypoints)])
    pixels, present = np.concatenate(keypoints).astype(np.float32), matches[..., 0] >= 0
    alias = _first_at_each_place(pixels, np.repeat(np.arange(len(keypoints)), np.diff(starts)))
    links, edge = alias[(matches + starts[edges][:, None])[present]], np.nonzero(present)[0]
    linked = np.flatnonzero(np.bincount(links.ravel()))
    tracks = _Tracks(pixels, links, linked)

    # A keypoint's warp starts from that of its latest earlier partner, through their edge's map.
    maps, last_link = _edge_maps(pixels[links], edge, len(edges)), np.full(len(pixels), -1)
    order = np.argsort(links[:, 0], kind="stable")
    last_link[links[order, 1]] = order
    by_frame = np.split(linked, linked.searchsorted(starts[1:-1]))
    for rows, prepared in zip(by_frame, images, strict=True):
        led = rows[last_link[rows] >= 0]
        tracks.warps[led] = maps[edge[last_link[led]]] @ tracks.warps[links[last_link[led], 0]]
        if prepared is not None:
            for part in np.array_split(rows, len(rows) // _CHUNK + 1):
                tracks.extend(part, *prepared)

    exact = np.zeros_like(present)
    exact[present] = tracks.aligned[links].all(1)
    kept = np.where(exact.sum(1, keepdims=True) >= ENOUGH_MATCHES, exact, present)
    return np.split(tracks.pixels[alias], starts[1:-1]), _packed(matches, kept)


class _Tracks:
    """Every keypoint's place and warp, and the template of each track that has begun."""

    def __init__(self, pixels: Floats, links: Indices, linked: Indices) -> None:
        self.pixels, self.aligned = pixels.copy(), np.zeros(len(pixels), bool)
        self.warps = np.tile(np.eye(2, dtype=np.float32), (len(pixels), 1, 1))
        self._track = component_labels(links, len(pixels))
        labels, self._track[linked] = np.unique(self._track[linked], return_inverse=True)
        self._templates = np.zeros((len(labels), (2 * RADIUS + 3) ** 2), np.float16)
        self._begun = np.zeros(len(labels), bool)

    def extend(self, rows: Indices, image: Floats, scale: Floats) -> None:
        """Align these keypoints of one frame, or begin their tracks with them."""
        track = self._track[rows]
        old = self._begun[track]
        self.warps[rows[~old]] = np.eye(2)
        start = np.dstack([self.warps[rows], (self.pixels[rows] + 0.5) * scale - 0.5])

        templates = linearise(self._templates[track[old]].astype(np.float32))
        found, fits = align(image, start[old], *templates)
        moved = rows[old][fits]
        self.warps[moved], self.aligned[moved] = found[fits, :, :2], True
        self.pixels[moved] = (found[fits, :, 2] + 0.5) / scale - 0.5

        patches = cut_out(image, start[~old])
        self._templates[track[~old]] = patches - patches.mean(1, keepdims=True)
        self._begun[track[~old]] = self.aligned[rows[~old]] = np.isfinite(patches).all(1)


def _first_at_each_place(pixels: Floats, frames: Indices) -> Indices:
    """[P] the first keypoint of its frame at each one's place. SIFT gives one for each angle."""
    places = np.unique(pixels.view(np.int64)[:, 0], return_inverse=True)[1]
    keys = places + len(places) * frames
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    return first[same]


def _packed(matches: NDArray[np.int32], kept: NDArray[np.bool_]) -> NDArray[np.int32]:
    order = np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(1).max(initial=1), None]
    return np.take_along_axis(np.where(kept[..., None], matches, -1), order, axis=1)


def _edge_maps(ends: Floats, edge: Indices, count: int) -> Floats:
    """[E, 2, 2] the turn and zoom that best fit each edge's share of [M, 2, 2] matches."""

    def total(values: NDArray[np.complex64]) -> NDArray[np.complex128]:
        return np.bincount(edge, values.real, count) + 1j * np.bincount(edge, values.imag, count)

    sizes = np.bincount(edge, minlength=count).clip(1)
    a, b = (z - (total(z) / sizes)[edge] for z in ends.view(np.complex64)[..., 0].T)
    factor = (total(b * a.conj()) + 1) / (total(a * a.conj()) + 1)
    entries = factor.real, -factor.imag, factor.imag, factor.real
    return np.stack(entries, axis=1, dtype=np.float32).reshape(-1, 2, 2)
