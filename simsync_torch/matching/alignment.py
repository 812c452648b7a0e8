"""Making matches exact: each keypoint moves to where it shows what its track's first one does.

A detector places a blob anew in each image, and differently as the view changes. Aligning the
patches cuts the reprojection error to a third. The method is Lucas and Kanade's, in Baker and
Matthews' inverse compositional form, with an affine warp and patches of unit contrast.
"""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from simsync_torch.geometry.graphs import component_labels
from simsync_torch.matching.descriptors import Floats, Indices
from simsync_torch.matching.resizing import fit_within

Prepared = tuple[Floats, Floats]

RADIUS = 6  # of a patch, in pixels of the image that `prepare` returns
MAX_SIZE, BLUR = 1600, 0.8
MAX_STEPS, CONVERGED = 8, 0.04  # pixels
MAX_SHIFT = 2.5  # pixels
MAX_MISFIT = 0.2  # 2 − 2 × the correlation of the patches
ENOUGH_MATCHES = 30  # of an edge
_DAMPING = np.diag(np.array([0.02, 0.02, 1e-4] * 2, np.float32))  # on each row of the warp
_CHUNK = 1024  # patches at once, which stay in the cache


def _grid(radius: int) -> Floats:
    """[3, n] the rows x, y and 1 of a patch's pixels."""
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    return np.array([x, y, np.ones_like(x)], np.float32)


_GRID, _RIMMED = _grid(RADIUS), _grid(RADIUS + 1)
_WINDOW = np.exp(-1.25 * np.square(_GRID[:2] / RADIUS).sum(0))
_WINDOW /= _WINDOW.sum()


def prepare(image: NDArray[np.uint8], mask: NDArray[np.bool_] | None) -> Prepared:
    """A smooth grey image, NaN where it is masked; and its [2] scale along x and y."""
    size = image.shape[0], image.shape[1]
    small = fit_within(size, MAX_SIZE)
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(np.float32)
    if mask is not None:
        grey[~mask] = np.nan
    shrunk = cv2.resize(grey, small[::-1], interpolation=cv2.INTER_AREA)
    smooth = np.asarray(cv2.GaussianBlur(shrunk, (5, 5), BLUR), np.float32)
    return smooth, np.divide(small, size, dtype=np.float32)[::-1]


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
        self._templates = np.zeros((len(labels), _RIMMED.shape[1]), np.float16)
        self._begun = np.zeros(len(labels), bool)

    def extend(self, rows: Indices, image: Floats, scale: Floats) -> None:
        """Align these keypoints of one frame, or begin their tracks with them."""
        track = self._track[rows]
        old = self._begun[track]
        self.warps[rows[~old]] = np.eye(2)
        start = np.dstack([self.warps[rows], (self.pixels[rows] + 0.5) * scale - 0.5])

        found, fits = _align(image, start[old], self._templates[track[old]].astype(np.float32))
        moved = rows[old][fits]
        self.warps[moved], self.aligned[moved] = found[fits, :, :2], True
        self.pixels[moved] = (found[fits, :, 2] + 0.5) / scale - 0.5

        patches = _sample(image, start[~old], _RIMMED)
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


def _align(image: Floats, start: Floats, rimmed: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """The [M, 2, 3] warps under which the image shows the templates, and [M] where they do."""
    template, solver = _linearise(rimmed)
    warps, misfit = start.copy(), np.zeros(len(start), np.float32)
    moving = np.arange(len(start))
    for _ in range(MAX_STEPS):
        errors = _standardise(_sample(image, warps[moving], _GRID))[0] - template[moving]
        misfit[moving] = np.square(errors) @ _WINDOW
        step = np.nan_to_num(solver[moving] @ errors[..., None]).reshape(-1, 2, 3)
        step[..., :2] = step[..., :2].clip(-0.2, 0.2)
        warps[moving] -= warps[moving, :, :2] @ step  # The step's inverse, to first order.
        moving = moving[np.abs(step[..., 2]).max(1) > CONVERGED]
    misfit[moving] = np.inf
    shifts = np.linalg.norm((warps - start)[..., 2], axis=1)
    return warps, (misfit < MAX_MISFIT) & (shifts < MAX_SHIFT)


def _linearise(rimmed: Floats) -> tuple[Floats, Floats]:
    """The [M, n] templates, and the [M, 6, n] maps from an error to a Gauss-Newton step."""
    side, size = 2 * RADIUS + 3, len(_WINDOW)
    square = rimmed.reshape(-1, side, side)
    template, contrast = _standardise(square[:, 1:-1, 1:-1].reshape(-1, size))
    across = square[:, 1:-1, 2:] - square[:, 1:-1, :-2]
    down = square[:, 2:, 1:-1] - square[:, :-2, 1:-1]
    slopes = np.stack([across, down], axis=1) / (2 * contrast[..., None, None])
    jacobian = (slopes.reshape(-1, 2, 1, size) * _GRID).reshape(-1, 6, size)
    # What only changes a patch's brightness or contrast does not change it once standardised.
    jacobian -= (jacobian @ _WINDOW)[..., None]
    jacobian -= (jacobian @ (template * _WINDOW)[..., None]) * template[:, None]
    weighted = jacobian * _WINDOW
    return template, np.linalg.inv(weighted @ jacobian.mT + _DAMPING) @ weighted


def _standardise(patches: Floats) -> tuple[Floats, Floats]:
    centred = patches - (patches @ _WINDOW)[:, None]
    contrast = np.sqrt(np.square(centred) @ _WINDOW)[:, None] + np.float32(1e-3)
    return centred / contrast, contrast


def _sample(image: Floats, warps: Floats, grid: Floats) -> Floats:
    """[M, n] the image under [M, 2, 3] warps of a grid; NaN outside it."""
    if not len(warps):
        return np.empty((0, grid.shape[1]), np.float32)
    x, y = warps[:, 0] @ grid, warps[:, 1] @ grid
    return np.asarray(cv2.remap(image, x, y, cv2.INTER_LINEAR, borderValue=[np.nan]), np.float32)
