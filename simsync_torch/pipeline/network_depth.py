"""A depth network in a run: loaded when it is needed, and run once on each frame."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice

import numpy as np
import torch
from torch import Tensor, nn

from simsync_torch.dense.spill import Spill
from simsync_torch.depth import hub
from simsync_torch.depth.load import load_depth
from simsync_torch.errors import SimSyncError
from simsync_torch.model.network import network_faults, predict_maps
from simsync_torch.model.simsync import SimSync
from simsync_torch.pipeline.observe import read_frame, usable_depth, view_of
from simsync_torch.scene.reconstruction import View
from simsync_torch.scene.recording import Recording
from simsync_torch.workers import map_in_threads

DEFAULT_NETWORK = f"hf:{hub.DEFAULT_MODEL}"
NETWORK_PIXELS = 1 << 22
"""The network sees as many frames at once as hold this many pixels."""

Frame = tuple[int, Tensor, Tensor | None]  # its number, its image [3, H, W] and its mask


@dataclass
class Networks:
    """Loads each network once, however many runs share it, and asks the hub only once."""

    _loaded: dict[str, nn.Module] = field(default_factory=dict)
    _has_default: bool | None = None

    def load(self, name: str) -> nn.Module:
        if name not in self._loaded:
            self._loaded[name] = load_depth(name)
        return self._loaded[name]

    def has_default(self) -> bool:
        """Whether the default network is on disk, after a download if need be."""
        if self._has_default is None:
            try:
                self._has_default = bool(hub.model_folder(hub.DEFAULT_MODEL))
            except SimSyncError:
                self._has_default = False
        return self._has_default


class PredictedDepth:
    """The maps of a model's network. On a CPU, where each takes seconds, they are kept on disk."""

    def __init__(self, recording: Recording, model: SimSync, device: torch.device) -> None:
        self._recording, self._model, self._device = recording, model, device
        self._spoilt: set[int] = set()
        self._kept = Spill() if device.type == "cpu" else None

    def views(self, views: dict[int, View]) -> Iterator[tuple[int, View]]:
        """These frames' views, with the network's depth and confidence."""
        frames = map_in_threads(self._read, views, torch.get_num_threads())
        for chunk in _chunks(frames, self._model.chunk_size):
            for (index, image, _), (depth, trust) in zip(chunk, self._predict(chunk), strict=True):
                self._keep(index, depth)
                keypoints = views[index].keypoints
                yield index, view_of(image, keypoints, depth, trust, len(self._recording.frames))

    def __call__(self, index: int) -> Tensor:
        """A frame's z [h, w]."""
        if self._kept is not None and index in self._kept:
            return torch.from_numpy(self._kept[index])
        return self._predict([self._read(index)])[0][0]

    @property
    def notices(self) -> list[str]:
        """What the maps so far have shown of a network that has diverged."""
        notice = (
            f"For {len(self._spoilt)} frame(s) the depth network returned NaN, infinity or absurd "
            "depth, and those pixels have none. Check that it has not diverged."
        )
        return [notice] * bool(self._spoilt)

    def _read(self, index: int) -> Frame:
        return index, *read_frame(self._recording, index, self._model.adjust)

    @torch.no_grad()
    def _predict(self, frames: list[Frame]) -> list[tuple[Tensor, Tensor | None]]:
        assert self._model.network is not None
        images = torch.stack([image for _, image, _ in frames]).to(self._device)
        maps, confidence = predict_maps(self._model.network, images, len(images))
        as_clips = maps[:, None], None if confidence is None else confidence[:, None]
        faults = torch.stack([*network_faults(*as_clips, self._model.depth_kind).values()]).any(0)
        self._spoilt |= {
            frame[0] for frame, bad in zip(frames, faults.tolist(), strict=True) if bad
        }
        return [
            (
                usable_depth(self._model, maps[n], mask),
                None if confidence is None else confidence[n],
            )
            for n, (_, _, mask) in enumerate(frames)
        ]

    def _keep(self, index: int, depth: Tensor) -> None:
        if self._kept is not None:
            try:
                self._kept[index] = depth.numpy()
            except OSError:  # The disk is full: give its room back, and predict again if asked.
                self._kept.close()
                self._kept = None


def _chunks(frames: Iterable[Frame], most: int) -> Iterator[list[Frame]]:
    """Runs of frames of one size."""
    for size, run in groupby(frames, lambda frame: frame[1].shape[1:]):
        count = int(np.clip(NETWORK_PIXELS // size.numel(), 1, most))
        while chunk := list(islice(run, count)):
            yield chunk
