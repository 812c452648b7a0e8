"""Where an input's labels come from: its own depth maps, or stereo under its poses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from simsync_torch.datasets.opening import open_recording, parse_frames
from simsync_torch.datasets.reference import ReferenceFile
from simsync_torch.errors import SimSyncError
from simsync_torch.export import folder
from simsync_torch.geometry.conventions import Convention
from simsync_torch.io.formats.report import INVENTORY, read_report
from simsync_torch.io.names import exists
from simsync_torch.model.simsync import NO_DEPTH
from simsync_torch.pipeline.batch.ledger import is_batch, read_batch
from simsync_torch.pipeline.dense_labels import dense_labels
from simsync_torch.pipeline.reconstruct import reconstruct
from simsync_torch.progress import Progress
from simsync_torch.scene.recording import FrameError, Recording

Map = NDArray[np.float32]
_BASELINE_FRAMES = 4  # Over single steps, a reference's jitter would count as travel.
_UNIT_FRAMES = 10  # Our unit may drift, but hardly within so many frames.


@dataclass(frozen=True)
class Reading:
    """How every input is read. Each is the flag of that name."""

    frames: str | None = None
    intrinsics: str | None = None
    masks: str | None = None
    own_depth: bool = True
    metric: bool = False
    reference_poses: bool = False
    truth_convention: str | None = None


@dataclass(frozen=True)
class Labelling:
    """An input's frames, and the labels of some: each an index, z with 0 for none, and a weight."""

    recording: Recording
    labels: Iterator[tuple[int, Map, Map]]
    metric: bool
    origin: str


def expand(inputs: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The inputs, with each batch's results in its place; and notices."""
    found, notices = [], []
    for path in inputs:
        if not exists(path):
            raise SimSyncError(f"{path} does not exist. Check the path.")
        folders, skipped = read_batch(path) if is_batch(path) else ([path], [])
        found += folders
        if skipped:
            notices.append(
                f"{len(skipped)} input(s) of {path} gave no poses and are left out, such as "
                f"{skipped[0]}."
            )
    return list({path.resolve(): path for path in found}.values()), notices


def label(path: Path, reading: Reading, device: torch.device, progress: Progress) -> Labelling:
    """Open an output folder or a recording. The latter is reconstructed if it has no depth."""
    if (path / INVENTORY).is_file():
        recording, poses, metric = _read_result(path, reading)
        if reading.metric and not metric:
            raise SimSyncError(
                f"`metric` needs reference poses, and the result in {path} has no unit. Give the "
                "recording that it was made from."
            )
        labels = dense_labels(recording, poses, device, progress)
        return Labelling(recording, labels, metric, "stereo under its poses")

    options = {name: getattr(reading, name) for name in ("frames", "intrinsics", "masks")}
    if path.is_dir() and reading.own_depth:
        recording = open_recording(path, **options, guess_intrinsics=True)
        if recording.has_depth:
            return Labelling(recording, _own_maps(recording, progress), True, "its depth maps")
    convention = Convention.parse(reading.truth_convention)
    if reading.reference_poses:
        recording = open_recording(path, **options, own_depth=False)
        if (reference := _reference(recording, convention)) is None:
            raise SimSyncError(
                f"{path} has no reference poses to make labels under. Put a poses.txt or "
                "groundtruth.txt beside its images, or use our own poses."
            )
        labels = dense_labels(recording, reference, device, progress)
        return Labelling(recording, labels, reading.metric, "stereo under its reference poses")
    options |= {"depth": NO_DEPTH, "dense": "none", "device": device}
    found = reconstruct(path, **options, progress=progress)._scene
    if found.recording is None or not found.solved.any():
        raise SimSyncError(f"No frame of {path} could be solved. `simsync run` reports why.")
    recording = replace(found.recording, frames=found.frames)
    poses = np.where(found.solved[:, None, None], found.poses, np.nan)
    labels = dense_labels(recording, poses, device, progress)
    if reading.metric:
        units = metres_per_unit(poses, _reference(recording, convention), path)
        labels = ((i, depth * np.float32(units[i]), weight) for i, depth, weight in labels)
    return Labelling(recording, labels, reading.metric, "stereo under our poses")


def metres_per_unit(
    poses: NDArray[np.float64], reference: NDArray[np.float64] | None, path: Path
) -> NDArray[np.float64]:
    """[N] how much farther the reference travels near each frame than we do.

    Only the unit is taken from it: few references are precise enough for stereo.
    """
    gap = max(1, min(_BASELINE_FRAMES, len(poses) // 2))
    both = np.stack([poses, poses * np.nan if reference is None else reference])[..., :3, 3]
    travel = np.linalg.norm(both[:, gap:] - both[:, :-gap], axis=-1)
    travel = np.where(np.isfinite(travel).all(0), travel, 0)
    if not travel.any(1).all():
        raise SimSyncError(
            f"`metric` takes the unit from reference poses, and {path} has none that move. Put a "
            "poses.txt or groundtruth.txt in metres beside its images, or leave `metric` out."
        )
    travel = np.pad(travel, [(0, 0), (gap // 2, gap - gap // 2)])
    # A little of the whole path's ratio decides where the camera stands still.
    nearby = gaussian_filter1d(travel, _UNIT_FRAMES) + 0.01 * travel.mean(1, keepdims=True)
    return nearby[1] / nearby[0]


def _reference(recording: Recording, convention: Convention) -> NDArray[np.float64] | None:
    if (stored := recording.reference_poses()) is None:
        return None
    poses = convention.convert(torch.from_numpy(stored)).numpy()
    return np.where(np.isfinite(stored), poses, np.nan)


def _read_result(path: Path, reading: Reading) -> tuple[Recording, NDArray[np.float64], bool]:
    """The solved frames of an output folder, their poses, and whether those are in metres."""
    report, transforms = read_report(path / folder.REPORT), path / folder.TRANSFORMS
    if not transforms.is_file():
        raise SimSyncError(f"The result in {path} has no poses. Its report.json says why.")
    recording = open_recording(transforms, masks=reading.masks, own_depth=False)
    chosen = recording.frames[parse_frames(reading.frames or ":")]
    poses = ReferenceFile(transforms, recording.total_frames)(chosen)
    metric = report.get("settings", {}).get("depth_kind") == "metric"
    return replace(recording, frames=chosen), poses, metric


def _own_maps(recording: Recording, progress: Progress) -> Iterator[tuple[int, Map, Map]]:
    for index in progress(range(count := len(recording.frames)), "Reading depth", count):
        try:
            depth = recording.depth(index)
        except FrameError:
            continue
        yield index, depth, np.ones_like(depth)
