"""What `reconstruct` returns."""

import copy
import copyreg
import os
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError
from simsync_torch.export.outputs import check_destination, write_outputs
from simsync_torch.matching.matches import Matches
from simsync_torch.pipeline.depth_maps import DepthMaps
from simsync_torch.progress import Progress, silent
from simsync_torch.record import Device, Move, Record, Target
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.surface.cloud import scene_cloud
from simsync_torch.unpickling import Sealed

_WORKED_OUT = "timestamps", "distortion", "fisheye", "points", "colours", "matches", "inliers"


class Result:
    """What `reconstruct` found for N frames. The world is the first solved one.

    Attributes:
        poses, scales, solved, certificate: as in a `Solution`, in float64 on the CPU. The
            certificate is for the solved frames.
        quality: the verdict, which the certificate is not.
        intrinsics: [N, 3, 3] as given or estimated, NaN for a frame that could not be read.
        names: the frames' names.
        notices: what was assumed or left out, as sentences.
    """

    _outputs: dict[str, bool]
    _moves: tuple[Move, ...] = ()
    _packed_depth: list[tuple[int, Tensor]] | None = None
    _progress: Progress = staticmethod(silent)

    def __init__(self, scene: Reconstruction, outputs: dict[str, bool], progress: Progress) -> None:
        vars(self).update(_scene=scene, _outputs=outputs, _progress=progress)
        arrays = scene.poses, scene.scales, scene.solved
        self.poses, self.scales, self.solved = (torch.from_numpy(a.copy()) for a in arrays)
        cameras = [f.camera.matrix if f.camera else np.full((3, 3), np.nan) for f in scene.frames]
        self.intrinsics = torch.from_numpy(np.array(cameras))
        self.certificate, self.quality = scene.certificate, scene.quality
        self.names, self.notices = [frame.name for frame in scene.frames], list(scene.notices)

    @cached_property
    def timestamps(self) -> Tensor:
        """[N] in seconds, or counting the frames. Always float64, which a clock's time needs."""
        times = torch.from_numpy(np.array([f.timestamp for f in self._scene.frames], np.float64))
        return reduce(_moved_times, self._moves, times)

    @cached_property
    def distortion(self) -> Tensor:
        """[N, 8] OpenCV's k1, k2, p1, p2, k3, k4, k5, k6; for a `fisheye`, its k1 to k4."""
        lenses = [f.camera.distortion if f.camera else [np.nan] * 8 for f in self._scene.frames]
        return self._tensor(np.array([[*lens, *[0.0] * (8 - len(lens))] for lens in lenses]))

    @cached_property
    def fisheye(self) -> Tensor:
        """[N] whether a frame's `distortion` is of OpenCV's fisheye model."""
        return self._tensor([bool(f.camera and f.camera.fisheye) for f in self._scene.frames])

    @cached_property
    def points(self) -> Tensor:
        """[P, 3] the cloud of points.ply, in the world of the poses."""
        return self._tensor(self._cloud[0])

    @cached_property
    def colours(self) -> Tensor:
        """[P, 3] the points' RGB in [0, 1]."""
        return self._tensor(self._cloud[1] / np.float32(255))

    @cached_property
    def matches(self) -> Matches:
        """All matches, outliers included, in the images' own pixels: distortion is not removed."""
        scene = self._scene
        keypoints = np.concatenate([*(view.keypoints for view in scene.views), [[0, 0]]])
        starts = np.cumsum([0, *(len(view.keypoints) for view in scene.views)])
        real = scene.matches[..., :1] >= 0
        ends = keypoints[np.where(real, starts[scene.edges][:, None] + scene.matches, -1)]
        parts = (part.astype(np.float32) for part in (ends[:, :, 0], ends[:, :, 1], real[..., 0]))
        return Matches(self._tensor(scene.edges), *map(self._tensor, parts))

    @cached_property
    def inliers(self) -> Tensor:
        """[E, K] those of `matches` that the poses rest on."""
        return self._tensor(self._scene.inliers)

    @property
    def depth(self) -> Sequence[Tensor]:
        """Each frame's z [h, w] in the poses' unit, 0 where unknown. They are kept on disk."""
        if self._packed_depth is not None:
            return _Mapped(self._packed_depth, lambda packed: self._tensor(_unpacked(*packed)))
        maps = DepthMaps(self._scene)
        return _Mapped(maps, self._moved) if self._moves else maps

    def to(
        self,
        *targets: Target,
        device: Device | None = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> Self:
        """Move and cast as `nn.Module.to` does. `save` still writes what was found, unrounded."""
        move, moved = Move.of(targets, device, dtype, non_blocking), copy.copy(self)
        for name, value in vars(self).items():
            if name == "timestamps":
                vars(moved)[name] = _moved_times(value, move)
            elif isinstance(value, Tensor | Record):
                vars(moved)[name] = value._map(move) if isinstance(value, Record) else move(value)
        moved._moves = (*self._moves, move)
        return moved

    def cpu(self) -> Self:
        """The same values on the CPU."""
        return self.to("cpu")

    def save(self, out: str | os.PathLike[str]) -> list[str]:
        """Write the folder that `simsync run` writes, whole or not at all. Returns its notices."""
        check_argument("out", out, str | os.PathLike)
        check_destination(self._scene.recording, Path(out))
        return write_outputs(self._scene, Path(out), **self._outputs, progress=self._progress)

    def __repr__(self) -> str:
        return f"<Result of {len(self.names)} frames>"

    def __reduce_ex__(self, protocol: Any) -> Any:
        """For `torch.save`, whose protocol is 2, all attributes as tensors and plain values."""
        if protocol > 2:
            return super().__reduce_ex__(protocol)
        state = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        state |= {name: getattr(self, name) for name in _WORKED_OUT}
        state["_packed_depth"] = self._packed_depth or list(map(_packed, DepthMaps(self._scene)))
        state |= {"_outputs": self._outputs, "_scene": Sealed(vars(self)["_scene"])}
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def _repr_png_(self) -> bytes | None:
        """What a notebook shows: the overview."""
        from simsync_torch.plots.overview import overview_png

        return vars(self)["_scene"] and overview_png(self._scene)

    @property
    def _scene(self) -> Reconstruction:
        if (scene := vars(self)["_scene"]) is None:
            raise SimSyncError(
                "This Result came from torch.load, which reads its tensors but not its recording. "
                "Call `save` on the one that `reconstruct` returned, or, if you trust the file, "
                "load it with weights_only=False."
            )
        return scene

    @cached_property
    def _cloud(self) -> tuple[Any, Any]:
        cloud = scene_cloud(self._scene)
        return cloud.points, cloud.colours

    def _tensor(self, values: Any) -> Tensor:
        return self._moved(torch.from_numpy(np.array(values)))

    def _moved(self, tensor: Tensor) -> Tensor:
        return reduce(lambda each, move: move(each), self._moves, tensor)


@dataclass(frozen=True, repr=False)
class _Mapped(Sequence[Tensor]):
    """A function of each item, worked out when it is asked for."""

    items: Sequence[Any]
    function: Callable[[Any], Tensor]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        found = self.items[index]
        return replace(self, items=found) if isinstance(index, slice) else self.function(found)

    def __repr__(self) -> str:
        return f"<{len(self)} depth maps>"


def _moved_times(times: Tensor, move: Move) -> Tensor:
    has_float64 = move.device is None or torch.device(move.device).type != "mps"
    return replace(move, dtype=None)(times) if has_float64 else times


def _packed(depth: Tensor) -> tuple[int, Tensor]:
    """A map's width and its bytes, compressed: most maps of a long recording are mostly 0."""
    data = zlib.compress(depth.numpy().astype("<f4").tobytes(), 1)
    return depth.shape[1], torch.from_numpy(np.frombuffer(data, np.uint8).copy())


def _unpacked(width: int, data: Tensor) -> Any:
    return np.frombuffer(zlib.decompress(data.cpu().numpy().tobytes()), "<f4").reshape(-1, width)
