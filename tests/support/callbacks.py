"""Lightning callbacks that tests of simsync-train name on its command line."""

from pathlib import Path

import torch
from lightning.pytorch import Callback


class Stopped(Exception):
    """Stands for a run that is killed."""


class StopAt(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise Stopped


class RankRecorder(Callback):
    """Saves each rank's losses, and its weights at the end."""

    def __init__(self):
        self.losses = []

    def on_train_batch_end(self, trainer, module, outputs, *_):
        self.losses.append(outputs["loss"].item())

    def on_train_end(self, trainer, module):
        record = {"losses": self.losses, "weights": module.network.state_dict()}
        torch.save(record, Path(trainer.default_root_dir) / f"rank{trainer.global_rank}.pt")
