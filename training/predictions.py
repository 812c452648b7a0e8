"""The results of `predict`, and their files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lifting import has_depth
from simsync_torch.io.formats.report import write_report
from simsync_torch.io.formats.trajectory import write_trajectory
from simsync_torch.model.estimate import Estimate
from simsync_training.clips import Batch, Origin

FORMAT_VERSION = 1
SKIPPED = "skipped.json"


class Prediction(NamedTuple):
    """One clip's result on the CPU, without padding. Its first frame is the world."""

    name: str
    timestamps: list[float]
    poses: Tensor  # [N, 4, 4]
    scales: Tensor  # [N]
    solved: Tensor  # [N]
    certificate: dict[str, float | bool]
    depth: Tensor  # [N, h, w] z in the poses' unit, 0 for holes and unsolved frames
    intrinsics: Tensor  # [N, 3, 3] of the images as they were scaled and cropped
    image_size: tuple[int, int]  # their height and width
    quality: dict[str, Any]
    origin: Origin | None


def split_predictions(batch: Batch, estimate: Estimate) -> list[Prediction]:
    """A batch's estimate, clip by clip."""
    quality, out = estimate.quality.cpu(), estimate.detach().cpu()
    depth = out.depth * (out.scales * out.solved)[..., None, None]
    parts = out.poses, out.scales, out.solved, depth.where(has_depth(depth), 0), out.intrinsics
    size = batch.images.shape[-2], batch.images.shape[-1]
    predictions = []
    for clip, (name, timestamps) in enumerate(zip(batch.names, batch.timestamps, strict=True)):
        poses, scales, solved, maps, cameras = (part[clip, : len(timestamps)] for part in parts)
        proof = {
            key: getattr(out.certificate, key)[clip].item()
            for key in ("cost", "lower_bound", "gap", "certified")
        }
        verdict = {"trusted": bool(quality.trusted[clip]), "reasons": quality.reasons[clip]}
        origin = batch.origins[clip] if batch.origins else None
        found = poses, scales, solved, proof, maps, cameras, size, verdict
        predictions.append(Prediction(name, timestamps, *found, origin))
    return predictions


class TrajectoryWriter(Callback):
    """Writes NAME.txt (TUM format, solved frames), NAME.npy (depth) and NAME.json for each clip."""

    folder: Path

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.folder = Path(trainer.log_dir or trainer.default_root_dir) / "trajectories"
        skipped = getattr(getattr(trainer, "datamodule", None), "skipped", None)
        if skipped and trainer.is_global_zero:
            with self._writing():
                write_report(self.folder.parent / SKIPPED, {"sources": skipped})

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: list[Prediction], *_: Any
    ) -> None:
        with self._writing():
            for prediction in outputs:
                self._write(prediction)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            yield
        except OSError as error:
            raise SimSyncError(
                f"{self.folder} could not be written: {error.strerror}. Set "
                "trainer.default_root_dir to a writable folder with space."
            ) from error

    def _write(self, clip: Prediction) -> None:
        poses, solved = clip.poses.double(), clip.solved
        times = poses.new_tensor(clip.timestamps)[solved].numpy()
        write_trajectory(self.folder / f"{clip.name}.txt", times, poses[solved].numpy())
        np.save(self.folder / f"{clip.name}.npy", clip.depth.float().numpy())
        source, names = clip.origin or Origin("", [""] * len(solved))
        keys = "name", "timestamp", "solved", "scale", "intrinsics"
        frames = zip(names, clip.timestamps, solved, clip.scales, clip.intrinsics, strict=True)
        report = {
            "format_version": FORMAT_VERSION,
            "source": source,
            "image_size": clip.image_size,
            "frames": [dict(zip(keys, frame, strict=True)) for frame in frames],
            "certificate": clip.certificate,
            "quality": clip.quality,
        }
        write_report(self.folder / f"{clip.name}.json", report)  # Last: it marks a whole clip.
