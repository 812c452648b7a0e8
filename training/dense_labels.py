"""Dense labels for the footage of `simsync-train fit`: those of `tune`, in its kind of cache."""

from pathlib import Path

import torch
from lightning.pytorch.utilities import rank_zero_info

from simsync_torch.cli.terminal import progress_bars
from simsync_torch.errors import SimSyncError
from simsync_training.footage import Footage, RecordedFootage, Source
from simsync_training.tune.labels import labels_of
from simsync_training.tune.sources import Reading


def give_labels(footage: Footage, source: Source, reference_poses: bool, cache: Path) -> None:
    """To a recording without depth maps. They are made on the CPU, unless `cache` has them."""
    if footage.has_depth or not isinstance(footage, RecordedFootage):
        return
    reading = Reading(
        source.frames,
        source.intrinsics,
        source.masks and str(Path(source.masks).expanduser()),
        own_depth=False,
        reference_poses=reference_poses,
        truth_convention=source.truth_convention,
    )
    path, folder = Path(source.path).expanduser(), cache / "labels"
    try:
        with progress_bars() as progress:
            labelled = labels_of(path, reading, folder, torch.device("cpu"), progress)
    except OSError as error:
        raise SimSyncError(
            f"Labels could not be written to {folder}: {error.strerror}. Give data.cache_dir a "
            "writable folder with space."
        ) from error
    for line in filter(None, (labelled.summary, labelled.notice)):
        rank_zero_info(f"{source.path}: {line}")
    footage.adopt(labelled)
