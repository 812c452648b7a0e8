"""Compare a result's saved depth maps with reference maps."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.datasets.depth_folder import list_depth
from simsync_torch.errors import SimSyncError
from simsync_torch.export import folder
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.depth.maps import DepthMaps, read_map
from simsync_torch.io.depth.saved import SavedDepth, read_saved_depth
from simsync_torch.io.formats.report import read_report
from simsync_torch.io.images import read_header
from simsync_torch.io.orientation import Orientation
from simsync_torch.pipeline.depth_errors import DepthErrors, DepthScores, depth_ratio
from simsync_torch.plots.evaluation import DepthComparison, DepthExample
from simsync_torch.scene.recording import Frame

Map = NDArray[np.float32]

_WRONG_UNIT = 2.0  # No depth is off by this factor in the median once its path has been aligned.


@dataclass(frozen=True)
class DepthEvaluation:
    scores: DepthScores
    comparison: DepthComparison
    doubts: list[str]


@dataclass(frozen=True)
class _Pair:
    """A frame's files. An unsolved frame has no map of ours."""

    frame: Frame
    truth: Path
    ours: Path | None
    image: Path | None


def evaluate_depth(
    result: Path, truth: Path, scale: float, depth_scale: float | None = None
) -> DepthEvaluation:
    """Score the maps in `result`, times `scale`, against those in the folder `truth`."""
    if depth_scale is not None and not 0 < depth_scale < math.inf:
        raise SimSyncError(
            f"`depth_scale={depth_scale}` is not a positive number. Give the reference's units "
            "per metre: 1000 for millimetres."
        )
    if not 0 < scale < math.inf:
        raise SimSyncError(
            "The camera or its reference stands still, so no scale aligns them and the depth "
            "cannot be scored. Leave `truth_depth` out."
        )
    saved = _saved_depth(result)
    pairs, reader = _pair_files(result, truth, depth_scale)

    def read(pair: _Pair) -> tuple[Map, Map]:
        if pair.ours is None:
            return np.zeros((1, 1), np.float32), read_map(pair.truth)
        turn = Orientation()
        if saved.pixels == "stored" and pair.image is not None:
            turn = read_header(pair.image).orientation
        ours = turn.turn_array(read_map(pair.ours)) * np.float32(scale / saved.units_per_metre)
        camera = Camera(ours.shape[1], ours.shape[0], 1, 1, 0, 0)  # Only its size is used.
        theirs = replace(reader, paths={0: pair.truth}, orientations={0: turn})
        return ours, theirs(replace(pair.frame, index=0, camera=camera))

    total, each = DepthErrors(), []
    for pair in pairs:
        errors = DepthErrors()
        errors.add(*read(pair))
        total.merge(errors)
        each.append(errors.scores())
    if math.isnan((scores := total.scores()).cover):
        raise SimSyncError(f"The maps in {truth} hold no depth. Check `truth_depth`.")

    examples = []
    for label, place in _telling_frames(each).items():
        ours, theirs = read(pairs[place])
        title = f"{label}: {pairs[place].frame.name}"
        examples.append(DepthExample(title, ours, theirs, depth_ratio(ours, theirs)))
    curves = np.array([(one.abs_rel, one.median_rel, one.cover) for one in each]).T
    indices = np.array([pair.frame.index for pair in pairs])
    comparison = DepthComparison(vars(scores), indices, curves[0], curves[1], curves[2], examples)
    return DepthEvaluation(scores, comparison, _unit_doubts(examples, truth))


def _saved_depth(result: Path) -> SavedDepth:
    saved = read_saved_depth(result / folder.DEPTH)
    if saved is None:
        raise SimSyncError(
            f"{result} holds no depth maps to score. Repeat `simsync run` with `save_depth`."
        )
    if saved.pixels == "undistorted":
        raise SimSyncError(
            f"The depth maps in {result} are undistorted, so they do not lie over the reference's. "
            "Repeat `simsync run` without `undistort`."
        )
    return saved


def _pair_files(
    result: Path, truth: Path, depth_scale: float | None
) -> tuple[list[_Pair], DepthMaps]:
    """The run's frames that have a reference, paired as `depth` pairs them, and its reader."""
    report = read_report(result / folder.REPORT)
    try:
        entries = json.loads((result / folder.TRANSFORMS).read_bytes())["frames"]
        solved = [frame["index"] for frame in report["frames"] if frame["solved"]]
        files = {
            index: (result / entry["depth_file_path"], result / entry["file_path"])
            for index, entry in zip(solved, entries, strict=True)
        }
        frames = [
            Frame(each["name"], each["timestamp"], path=Path(each["name"]), index=each["index"])
            for each in report["frames"]
        ]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise SimSyncError(
            f"{result / folder.TRANSFORMS} does not name the depth maps of the frames in "
            f"{folder.REPORT}. Repeat `simsync run` with `save_depth`."
        ) from error
    if not truth.is_dir():
        raise SimSyncError(f"`truth_depth={truth}` is not a folder. Give a folder of depth maps.")
    if Path(frames[0].name).suffix:
        listing = list_depth(truth, frames)
        paths = listing.paths
    else:  # A video, whose maps are paired by their place among all its frames.
        whole = [Frame(f"frame_{i:06d}", i, index=i) for i in range(report["input_frames"])]
        listing = list_depth(truth, whole)
        paths = [listing.paths[frame.index] for frame in frames]
    pairs = [
        _Pair(frame, path, *files.get(frame.index, (None, None)))
        for frame, path in zip(frames, paths, strict=True)
        if path is not None
    ]
    units = depth_scale or listing.units_per_metre, depth_scale or listing.float_units_per_metre
    return pairs, DepthMaps({}, {}, False, *units)


def _telling_frames(scores: Sequence[DepthScores]) -> dict[str, int]:
    """The places of the frames with the middle and the largest AbsRel."""
    errors = np.array([each.abs_rel for each in scores])
    order = np.argsort(errors)[: np.isfinite(errors).sum()].tolist()
    if len(order) < 2:
        return dict(zip(["The only frame"], order, strict=False))
    return {"The median frame": order[(len(order) - 1) // 2], "The worst frame": order[-1]}


def _unit_doubts(examples: Sequence[DepthExample], truth: Path) -> list[str]:
    ratio = float(np.nanmedian(examples[0].ratio)) if examples else 1.0
    if 1 / _WRONG_UNIT < ratio < _WRONG_UNIT:
        return []
    return [
        f"The depth is {ratio:.3g} times that in {truth}, although the paths are aligned. If "
        "those maps are not in the reference poses' unit, give `depth_scale`."
    ]
