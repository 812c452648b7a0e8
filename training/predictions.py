"""The results of `predict`, and their files."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.io.formats.trajectory import write_trajectory
from simsync_torch.sync.solution import Solution
from simsync_training.clips import Batch

FORMAT_VERSION = 1


class Prediction(NamedTuple):
    """One clip's result on the CPU, without padding. Its first frame is the world."""

    name: str
    timestamps: list[float]
    poses: Tensor  # [N, 4, 4]
    scales: Tensor  # [N]
    solved: Tensor  # [N]
    certificate: dict[str, float | bool]


def split_predictions(batch: Batch, solution: Solution) -> list[Prediction]:
    """A batch's solution, clip by clip."""
    parts = [part.detach().cpu() for part in (solution.poses, solution.scales, solution.solved)]
    certificate = {
        key: getattr(solution.certificate, key).tolist()
        for key in ("cost", "lower_bound", "gap", "certified")
    }
    predictions = []
    for clip, (name, timestamps) in enumerate(zip(batch.names, batch.timestamps, strict=True)):
        poses, scales, solved = (part[clip, : len(timestamps)] for part in parts)
        proof = {key: values[clip] for key, values in certificate.items()}
        predictions.append(Prediction(name, timestamps, poses, scales, solved, proof))
    return predictions


class TrajectoryWriter(Callback):
    """Writes NAME.txt (TUM format, solved frames) and NAME.json for each predicted clip."""

    folder: Path

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.folder = Path(trainer.log_dir or trainer.default_root_dir) / "trajectories"

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: list[Prediction], *_: Any
    ) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            for prediction in outputs:
                self._write(prediction)
        except OSError as error:
            raise SimSyncError(
                f"{self.folder} could not be written: {error.strerror}. Set "
                "trainer.default_root_dir to a writable folder with space."
            ) from error

    def _write(self, prediction: Prediction) -> None:
        name, timestamps, poses, scales, solved, certificate = prediction
        times = poses.double().new_tensor(timestamps)[solved].numpy()
        write_trajectory(self.folder / f"{name}.txt", times, poses[solved].double().numpy())
        frames = [
            {"timestamp": timestamp, "solved": is_solved, "scale": scale}
            for timestamp, is_solved, scale in zip(
                timestamps, solved.tolist(), scales.tolist(), strict=True
            )
        ]
        report = {"format_version": FORMAT_VERSION, "frames": frames, "certificate": certificate}
        (self.folder / f"{name}.json").write_text(json.dumps(report, indent=2) + "\n")
