"""Signs that depth maps are not what they were said to be."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_INVERSE_NAME = re.compile(
    r"(?<![a-z])(disp|disparity|disparities|inv|inverse|midas|dpt_\w+)(?![a-z])"
)
_PLAUSIBLE_METRES = (0.02, 300.0)  # Of a map's median: from an endoscope to a drone.
_MIN_VOTES = 200
# Shares of the vote on planes. A sensor's depth gives about 0.1, and a network's inverse depth,
# whose shift bends its planes, about 0.7.
_SURELY_DEPTH, _LIKELY_INVERSE = 0.35, 0.55


def plausibility_warning(
    path: Path, maps: Sequence[NDArray[Any]], *, inverse: bool, scale: float
) -> str | None:
    """A warning about stored maps [h, w], of which `path` is the first, or None."""
    thinned = [_thin(raw) for raw in maps]
    share = _share_flat_as_inverse(thinned)
    if inverse:
        if share < _SURELY_DEPTH:
            return (
                f"{path} looks like depth, not inverse depth: its planes are flat when it is read "
                "as depth. If so, pass `depth_kind='metric'` or `depth_kind='relative'`."
            )
        return None
    values = np.concatenate([values.ravel() for values in thinned])
    values = values[np.isfinite(values)]
    if not (values > 0).any():
        return f"{path} and the other depth maps looked at hold no positive depth. Check them."
    median_metres = float(np.median(values[values > 0])) / scale
    plausible = _PLAUSIBLE_METRES[0] <= median_metres <= _PLAUSIBLE_METRES[1]
    named = _INVERSE_NAME.search(f"{path.parent.name}/{path.stem}".lower())
    signs = {
        "its planes are flatter when it is read as such": share > _LIKELY_INVERSE,
        # One negative value, such as -1, is a mark for holes.
        "it has negative values": len(np.unique(values[values < 0])) > 1,
        "its name suggests it": named is not None and share > _SURELY_DEPTH,
    }
    if reasons := [reason for reason, seen in signs.items() if seen]:
        return (
            f"{path} looks like inverse depth (disparity): {', and '.join(reasons)}. "
            "If so, pass `depth_kind='inverse'`."
        )
    if not plausible:
        return (
            f"{path} has a median depth of {median_metres:.3g} m at {scale:g} per metre. If that "
            "is wrong, give the units as `depth_scale`, or `depth_kind='inverse'` for disparity."
        )
    return None


def _thin(raw: NDArray[Any]) -> NDArray[np.float64]:
    """At most about 160 samples a side, with NaN for holes."""
    step = max(1, max(raw.shape) // 160)
    values = raw[::step, ::step].astype(np.float64)
    return np.where(np.isfinite(values) & (values != 0) & (values != 65535), values, np.nan)


def _share_flat_as_inverse(maps: Sequence[NDArray[np.float64]]) -> float:
    """The share of slanted planar stretches that speak for inverse depth; ½ if there are few.

    On a plane, inverse depth is linear in the pixel and depth is not. So along a line across one,
    the values themselves are linear if they are inverse depth, and their reciprocals if they are
    depth. This holds in any unit.
    """
    as_inverse = as_depth = 0
    for values in (*maps, *(values.T for values in maps)):
        for spacing in {max(1, len(values) // parts) for parts in (8, 16, 32)}:
            length = len(values) - 4 * spacing
            if length <= 0:
                continue
            line = np.stack([values[k * spacing :][:length] for k in range(5)]).reshape(5, -1)
            line = line[:, (line > 0).all(axis=0)]
            line = line[:, abs(np.log(line[0] / line[4])) > 0.15]
            bend, reciprocal_bend = _bend(line), _bend(1 / line)
            as_inverse += int((3 * bend < reciprocal_bend).sum())
            as_depth += int((3 * reciprocal_bend < bend).sum())
    votes = as_inverse + as_depth
    return as_inverse / votes if votes >= _MIN_VOTES else 0.5


def _bend(line: NDArray[np.float64]) -> NDArray[np.float64]:
    """How far samples [5, M] lie from the chord between their ends, relative to their size."""
    chord = np.linspace(line[0], line[-1], len(line))
    return np.asarray(abs(chord / line - 1).max(axis=0))
