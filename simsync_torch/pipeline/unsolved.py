"""Why each unsolved frame has no pose."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from simsync_torch.geometry.graphs import component_labels
from simsync_torch.scene.reconstruction import View
from simsync_torch.scene.recording import Frame

FEW_FEATURES = 20
LEAST_PART, MOST_PARTS = 3, 6  # the frames of a part that is worth naming, and the parts named
Mask = NDArray[np.bool_]


def explain(
    solved: Mask, views: Sequence[View], edges: NDArray[np.int64], with_depth: Mask, kept: Mask
) -> dict[int, str]:
    """The first stage at which each unsolved frame was lost.

    Args:
        edges: [E, 2] the pairs that matched.
        with_depth, kept: [E] those that have matches with depth, and with inliers.
    """
    matched, lifted, linked = (
        np.isin(np.arange(len(solved)), pairs) for pairs in (edges, edges[with_depth], edges[kept])
    )
    labels = component_labels(edges[kept], len(solved))
    sizes, main = np.bincount(labels), labels[solved.argmax()] if solved.any() else None

    def reason(frame: int) -> str:
        view = views[frame]
        if not matched[frame] and len(view.keypoints) < FEW_FEATURES:
            return "It has too few features: it may be blank, dark or blurred."
        if not matched[frame]:
            return "It matches no other frame."
        if not lifted[frame]:
            return "None of its matches has depth in both frames."
        if not linked[frame]:
            return "Its matches were too few, or were rejected as outliers."
        if main is not None and labels[frame] != main:
            size = sizes[labels[frame]]
            return f"It is in a group of {size} frames that no matches link to the solved ones."
        return "Its matches are too few or too nearly collinear to fix its pose."

    return {frame: reason(frame) for frame in np.flatnonzero(~solved).tolist()}


def name_cuts(frames: Sequence[Frame], edges: NDArray[np.int64]) -> str | None:
    """Say so if the `edges` that matched fall into stretches of time that none joins."""
    first, last = np.sort(edges, axis=1).T
    count = len(frames)
    crossing = np.cumsum(np.bincount(first, minlength=count) - np.bincount(last, minlength=count))
    bounds = pairwise([0, *np.flatnonzero(crossing == 0) + 1])
    parts = [(frames[a].index, frames[b - 1].index + 1) for a, b in bounds if b - a >= LEAST_PART]
    if len(parts) < 2:
        return None
    moments = ", ".join(str(start) for start, _ in parts[1:MOST_PARTS])
    choices = ", ".join(f"`frames={a}:{b}`" for a, b in parts[:MOST_PARTS])
    return (
        f"Nothing from frame {moments} on matches what came before, as after a cut. Solve each "
        f"part by itself: {choices}{', and so on' * (len(parts) > MOST_PARTS)}."
    )
