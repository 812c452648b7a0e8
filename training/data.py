"""The Lightning data module."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from textwrap import shorten
from typing import Literal

from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_info
from torch.utils.data import DataLoader

from simsync_torch.annotations import check_arguments
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.matching.batch_matcher import BatchMatcher
from simsync_torch.matching.choices import build_matcher
from simsync_torch.matching.exact import align_matches
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_training.augmentation import Augmentation
from simsync_training.clips import (
    Batch,
    Clip,
    ClipDataset,
    Window,
    sliding_windows,
    tiling_windows,
)
from simsync_training.dense_labels import give_labels
from simsync_training.footage import Footage, Source, open_footage
from simsync_training.match_cache import MatchCache
from simsync_training.views import Size

LONGER_SIDE = 400
ROOMS = {
    "train": ["room:0", "room:1", "room:2", "room:3"],
    "val": ["room:100"],
    "test": ["room:101"],
    "predict": ["room:101"],
}
SPLITS = {"fit": ["train", "val"], "validate": ["val"], "test": ["test"], "predict": ["predict"]}
LABELLED_SPLITS = "train", "val"


class ClipDataModule(LightningDataModule):
    """Clips from recordings. With no source at all, they come from rendered rooms.

    Args:
        train: the sources to train on: paths, "room:SEED", or a `Source` with options.
        val: those to validate on.
        test: those to test on.
        predict: those whose trajectories and depth `predict` writes. It skips unreadable ones.
        clip_length: the frames of a clip. 1 is enough for the depth loss, and matches nothing.
        frame_steps: training clips take every nth frame, for each n here. Others use the first.
        mirror: also train on every clip's mirror image.
        colour_jitter: the most by which a training clip's log exposure, gamma and saturation vary.
        min_crop: enlarge a random window of a training clip, with at least this share of each side.
        variants: draw colour and crop from only so many choices, of which one changes nothing.
            A frozen encoder's features can then be reused.
        image_size: height and width, to which images are scaled and cropped. By default the shape
            of each split's first source, shrunk to 400 pixels.
        dense_labels: give each source to train or validate on that has no depth maps those of
            `dense_depth`, under our "own" poses or its "reference". They are kept in `cache_dir`.
        max_depth: the cap of the depth errors, in the reference's unit: 80 m is usual on KITTI.
        batch_size: the clips of a step, on each device.
        matcher: sift, kornia-sift, disk-lightglue or xfeat, which run in the loader and are cached;
            or batched, which matches each batch on the trainer's device.
        max_matches: the most matches kept for a pair of frames.
        max_gap: each frame of a clip is matched with this many that follow it.
        cache_dir: where matches are kept. Runs can share it. None keeps none.
        cached_frames: the decoded frames that each worker keeps in memory, at about 1 MB each.
        num_workers: the processes that read and match, for each device.
    """

    def __init__(
        self,
        *,
        train: list[str | Source] | None = None,
        val: list[str | Source] | None = None,
        test: list[str | Source] | None = None,
        predict: list[str | Source] | None = None,
        clip_length: int = 5,
        frame_steps: Sequence[int] = (1,),
        mirror: bool = False,
        colour_jitter: float = 0.0,
        min_crop: float = 1.0,
        variants: int | None = None,
        image_size: tuple[int, int] | None = None,
        dense_labels: Literal["own", "reference"] | None = None,
        max_depth: float | None = None,
        batch_size: int = 2,
        matcher: str = "sift",
        max_matches: int = 400,
        max_gap: int = 4,
        cache_dir: str | None = "runs/matches",
        cached_frames: int = 400,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        given = {"train": train, "val": val, "test": test, "predict": predict}
        check_arguments(ClipDataModule.__init__, locals(), "data.")
        for name, values, least in [
            ("clip_length", [clip_length], 1),
            ("frame_steps", frame_steps, 1),
            ("variants", [1 if variants is None else variants], 1),
            ("image_size", image_size or [LONGER_SIDE], 32),
            ("batch_size", [batch_size], 1),
            ("max_gap", [max_gap], 1),
            ("cached_frames", [cached_frames], 0),
            ("num_workers", [num_workers], 0),
        ]:
            if not values or any(not isinstance(n, int) or n < least for n in values):
                raise SimSyncError(
                    f"data.{name} holds {list(values)}. Give whole numbers of at least {least}."
                )
        if max_depth is not None and not 0 < max_depth < math.inf:
            raise SimSyncError(f"data.max_depth is {max_depth}. Give a depth above 0, or none.")
        if dense_labels and cache_dir is None:
            raise SimSyncError("data.dense_labels are kept in data.cache_dir. Name a folder.")
        self._dense_labels, self._cache_dir = dense_labels, Path(cache_dir or "").expanduser()
        self._sources = {
            split: _as_sources(entries or [])
            for split, entries in (given if any(given.values()) else ROOMS).items()
        }
        self.clip_length, self.max_depth = clip_length, max_depth
        self.augmentation = Augmentation(colour_jitter, min_crop, variants)
        self._frame_steps, self._mirror, self._image_size = frame_steps, mirror, image_size
        self._batch_size, self._num_workers = batch_size, num_workers
        self._max_gap, self._cached_frames = max_gap, cached_frames
        self._batch_matcher = None
        if matcher == "batched":  # The loader then matches no pair.
            self._batch_matcher = BatchMatcher(max_gap=max_gap, max_matches=max_matches)
            matcher, self._max_gap = "sift", 0
        self._matches = MatchCache(
            # On the CPU, since a loader's workers cannot share the trainer's GPU.
            FrameMatcher(
                build_matcher(matcher, "cpu"), graph="exhaustive", max_matches=max_matches
            ),
            None if cache_dir is None else Path(cache_dir).expanduser(),
        )
        self.datasets: dict[str, ClipDataset] = {}
        self.skipped: list[dict[str, str]] = []  # what `predict` could not open, and why

    def prepare_data(self) -> None:
        """One process makes the labels, which all then find."""
        if self._dense_labels:
            for split in LABELLED_SPLITS:
                self._open(split)

    def setup(self, stage: str) -> None:
        needed = SPLITS[stage][0]
        if not self._sources[needed]:
            raise SimSyncError(f"data.{needed} names no source. Give --data.{needed} '[PATH]'.")
        for split in SPLITS[stage]:
            if self._sources[split] and split not in self.datasets:
                self.datasets[split] = self._dataset(split)

    def align_keypoints(self, wanted: bool) -> None:
        """Whether keypoints are aligned on the images. The module asks for it if it adjusts."""
        self._matches.aligns = wanted

    def train_dataloader(self) -> DataLoader[Clip]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Clip] | list[DataLoader[Clip]]:
        return self._loader("val") if "val" in self.datasets else []

    def test_dataloader(self) -> DataLoader[Clip]:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader[Clip]:
        return self._loader("predict")

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if self._batch_matcher is None or self.clip_length == 1:
            return batch
        frames = batch.images, batch.num_frames, batch.masks
        matches = self._batch_matcher(*frames)
        aligns = self._matches.aligns
        return replace(batch, matches=align_matches(matches, *frames) if aligns else matches)

    def _dataset(self, split: str) -> ClipDataset:
        opened = self._open(split)
        footage = list(opened.values())
        windows = []
        for number, each in enumerate(footage):
            if split == "train":
                runs = sliding_windows(len(each.poses), self.clip_length, self._frame_steps)
            else:
                runs = tiling_windows(len(each.poses), self.clip_length, self._frame_steps[0])
            windows += [Window(number, run) for run in runs]
        if split == "train" and self._mirror:
            windows += [window._replace(mirrored=True) for window in windows]
        height, width = self._image_size or _shrunk(footage[0].size)
        names = shorten(", ".join(each.name for each in footage), 60)
        rank_zero_info(f"{split}: {len(windows)} clips of {width}×{height} pixels from {names}")
        return ClipDataset(
            footage,
            windows,
            size=(height, width),
            matches=self._matches,
            max_gap=self._max_gap,
            cached_frames=self._cached_frames,
            augment=self.augmentation if split == "train" else None,
            places=list(opened),
        )

    def _open(self, split: str) -> dict[int, Footage]:
        """The footage of a split, by its source's place in the list."""
        opened = {}
        for place, source in enumerate(self._sources[split]):
            try:
                opened[place] = footage = open_footage(source)
                if self._dense_labels and split in LABELLED_SPLITS:
                    give_labels(footage, source, self._dense_labels == "reference", self._cache_dir)
            except SimSyncError as error:
                if split != "predict" or (not opened and place == len(self._sources[split]) - 1):
                    raise
                self.skipped.append({"source": source.path, "message": str(error)})
                warnings.warn(f"{error} {source.path} is left out.", SimSyncWarning, stacklevel=2)
        return opened

    def _loader(self, split: str) -> DataLoader[Clip]:
        return DataLoader(
            self.datasets[split],
            batch_size=self._batch_size,
            shuffle=split == "train",
            collate_fn=Batch.collate,
            num_workers=self._num_workers,
            persistent_workers=self._num_workers > 0,
        )


def _as_sources(entries: Sequence[str | Source]) -> list[Source]:
    return [entry if isinstance(entry, Source) else Source(str(entry)) for entry in entries]


def _shrunk(size: Size) -> Size:
    factor = min(1, LONGER_SIDE / max(size))
    return max(1, round(size[0] * factor)), max(1, round(size[1] * factor))
