"""An input's images and labels, made once and kept on disk.

A folder is named by a hash of the input's files and of how they are read, so none can be stale.
It appears whole, by a rename.
"""

import hashlib
import os
import shutil
import tempfile
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.io.formats.report import read_report, write_report
from simsync_torch.progress import Progress
from simsync_torch.scene.recording import FrameError, Recording
from simsync_training.tune.sources import Map, Reading, label

INDEX = "labels.json"
IMAGE_SIDE = 518  # the shorter one: what Depth Anything takes, and more than the others do
LABEL_SIDE = 256
LEAST_COVER = 0.02  # Fewer pixels than this share are more often chance than a surface.


@dataclass(frozen=True)
class Frame:
    """A labelled frame on disk. Frames of one `shape` can be stacked."""

    file: Path
    shape: tuple[int, ...]
    metric: bool

    def read(self) -> tuple[NDArray[np.uint8], Tensor]:
        """The image [H, W, 3], and [2, h, w] z and its weight, both 0 where there is no label."""
        try:
            with np.load(self.file) as stored:
                image = cv2.imdecode(stored["image"], cv2.IMREAD_COLOR)[..., ::-1].copy()
                maps = np.stack([stored["depth"], stored["weight"] / np.float32(255)])
        except Exception as error:  # A zip archive has checksums, and fails in many ways.
            raise SimSyncError(
                f"{self.file} is damaged. Delete {self.file.parent}, and it is made again."
            ) from error
        return image, torch.from_numpy(maps)


@dataclass(frozen=True)
class Labelled:
    """An input's labelled frames, in order.

    Attributes:
        total: how many frames it has, labelled or not.
        cover: the share of the labelled frames' pixels that have a label.
    """

    folder: Path
    frames: list[Frame]
    total: int
    cover: float
    origin: str

    @property
    def summary(self) -> str:
        return (
            f"labels for {len(self.frames)} of {self.total} frames, on {self.cover:.0%} of their "
            f"pixels, from {self.origin}."
        )

    @property
    def notice(self) -> str | None:
        doubt = "their poses are in doubt, or no other frame confirms their depth"
        missing = self.total - len(self.frames)
        return f"{missing} frame(s) give none: {doubt}." if missing else None


def labels_of(
    path: Path, reading: Reading, cache: Path, device: torch.device, progress: Progress
) -> Labelled:
    """From the cache, into which they are first put if they are not there."""
    folder = cache / f"{path.resolve().stem[:40]}-{fingerprint(path, reading, cache.parent)}"
    with suppress(SimSyncError, LookupError, TypeError):
        return read_labels(folder)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache, prefix=".") as staging:
        (made := Path(staging, "labels")).mkdir()
        _make(made, path, reading, device, progress)
        shutil.rmtree(folder, ignore_errors=True)
        made.rename(folder)
    return read_labels(folder)


def fingerprint(path: Path, reading: Reading, out: Path) -> str:
    """Changes with the size or time of any file that may be read, other than those in `out`."""
    named = (Path(name) for name in (reading.intrinsics, reading.masks) if name)
    beside = [] if path.is_dir() else list(path.resolve().parent.glob("*.txt"))
    facts: list[object] = [version("simsync-torch"), asdict(reading)]
    for root in (each.resolve() for each in (path, *named, *sorted(beside))):
        inside = (Path(home, name) for home, _, names in os.walk(root) for name in names)
        for file in sorted(inside) or [root]:
            if file == root or not file.is_relative_to(out.resolve()):
                with suppress(OSError):
                    facts.append((str(file), file.stat().st_size, file.stat().st_mtime_ns))
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def read_labels(folder: Path) -> Labelled:
    index = read_report(folder / INDEX)
    frames = [Frame(folder / name, tuple(shape), index["metric"]) for name, shape in index["files"]]
    if not all(frame.file.is_file() for frame in frames):
        raise LookupError
    return Labelled(folder, frames, index["frames"], index["cover"], index["origin"])


def _make(
    folder: Path, path: Path, reading: Reading, device: torch.device, progress: Progress
) -> None:
    found, files, covers = label(path, reading, device, progress), [], []
    for index, depth, weight in found.labels:
        with suppress(FrameError):
            image, depth, levels = _shrunk(found.recording, index, depth, weight)
            if (cover := float((levels > 0).mean())) < LEAST_COVER:
                continue
            picture = cv2.imencode(".jpg", image[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 97])[1]
            np.savez(folder / f"{index:06d}.npz", image=picture, depth=depth, weight=levels)
            files.append((f"{index:06d}.npz", (*image.shape[:2], *depth.shape)))
            covers.append(cover)
    facts = {"input": path, "origin": found.origin, "metric": found.metric}
    facts |= {"frames": len(found.recording.frames), "cover": float(np.mean(covers or 0))}
    write_report(folder / INDEX, facts | {"files": sorted(files)})


def _shrunk(
    recording: Recording, index: int, depth: Map, weight: Map
) -> tuple[NDArray[np.uint8], Map, NDArray[np.uint8]]:
    def fitted(shape: tuple[int, ...], side: int) -> list[int]:
        return [round(length * min(1, side / min(shape[:2]))) for length in shape[1::-1]]

    image, size = recording.image(index), fitted(depth.shape, LABEL_SIDE)
    image = cv2.resize(image, fitted(image.shape, IMAGE_SIDE), interpolation=cv2.INTER_AREA)
    mask = recording.mask(index)
    depth, weight, usable = (
        cv2.resize(np.float32(maps), size, interpolation=cv2.INTER_NEAREST_EXACT)
        for maps in (depth, weight, np.ones((1, 1)) if mask is None else mask)
    )
    known = np.isfinite(depth) & (depth > 0) & (usable > 0)
    levels = np.rint(255 * np.where(known, weight, 0).clip(0, 1)).astype(np.uint8)
    return image, np.where(levels > 0, depth, np.float32(0)), levels
