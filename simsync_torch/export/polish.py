"""Bundle adjustment from the certified solution. It is local, so its result has no certificate."""

from dataclasses import replace
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.graphs import component_roots
from simsync_torch.scene.sparse import SparseModel
from simsync_torch.scene.tracks import drop_outliers, triangulate

# The virtual baseline over the median depth. At a focal length of 500 pixels, one pixel then costs
# as much as 0.7% of a sensor's depth, or 7% of a network's, which does little but hold the scale.
_SENSOR_BASELINE = 0.3
_NETWORK_BASELINE = 0.03
_LOSS_SCALE_IN_MEDIANS = 2.0
_MIN_LOSS_SCALE_PX = 0.5
_MIN_OBSERVATIONS = 6  # With fewer, a camera's six unknowns would follow the noise.


class PolishError(SimSyncError):
    """Bundle adjustment gave nothing usable."""


def check_available() -> None:
    """Load pycolmap, or say how to get it."""
    # Its Linux wheel exports a zlib of its own. If it is the first to load the system's, the two
    # get mixed, and saving a PNG corrupts the heap.
    import_module("zlib")
    try:
        import_module("pycolmap")
    except (ImportError, RuntimeError) as error:  # pycolmap raises the latter for a broken build.
        raise SimSyncError(
            f"`polish` needs pycolmap ({error}). Install it in your clone of simsync-torch: "
            'pip install ".[colmap]"'
        ) from error


def bundle_adjust(
    model: SparseModel, poses: NDArray[np.float64] | None = None, *, sensor_depth: bool = False
) -> SparseModel:
    """Minimise a robust reprojection error over the model's poses and points.

    The first frame stays where it is, and the depths keep the unit. Observations that are still
    far off afterwards are dropped.

    Args:
        poses: [N, 4, 4] to start from instead of the model's own, in the model's unit.
        sensor_depth: the depths were measured, not predicted, and deserve more weight.
    """
    check_available()
    from simsync_torch.export.ceres import adjust

    model = model if poses is None else triangulate(replace(model, poses=poses))
    core = _well_observed(model)
    errors = core.reprojection_errors()
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        raise PolishError("the frames share too few points")
    loss_scale = max(_LOSS_SCALE_IN_MEDIANS * float(np.median(errors)), _MIN_LOSS_SCALE_PX)
    share = _SENSOR_BASELINE if sensor_depth else _NETWORK_BASELINE
    adjusted = adjust(core, _anchors(core), share * float(np.median(core.depth)), loss_scale)
    if adjusted is None:
        raise PolishError("Ceres found no usable solution")

    # A frame that took no part moves with the nearest one that did.
    took_part, frames = np.unique(core.frame), np.arange(len(model.poses))
    nearest = took_part[np.searchsorted((took_part[1:] + took_part[:-1]) / 2, frames)]
    moves = adjusted.poses[nearest] @ np.linalg.inv(model.poses[nearest])
    return drop_outliers(replace(adjusted, poses=moves @ model.poses))


def _well_observed(model: SparseModel) -> SparseModel:
    while (weak := np.bincount(model.frame)[model.frame] < _MIN_OBSERVATIONS).any():
        model = model.select(~weak)
    return model


def _anchors(model: SparseModel) -> list[int]:
    """The first frame of each part that the tracks hold together."""
    count = len(model.poses)
    roots = component_roots(np.c_[model.frame, count + model.point], count + len(model.points))
    return np.intersect1d(roots, model.frame).tolist()
