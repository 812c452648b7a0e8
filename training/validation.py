"""Validating the weights that a run ends with."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer


class ValidateLastStep(Callback):
    """Lightning validates at intervals, and so may miss the last step, or all of a short run."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        out_of_steps = 0 <= trainer.max_steps <= trainer.global_step
        if out_of_steps or (last_epoch and trainer.is_last_batch):
            # It does validate a run that is asked to stop, in an epoch that is due for it.
            trainer.should_stop = True
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
        if trainer.should_stop and trainer.check_val_every_n_epoch is not None:
            trainer.check_val_every_n_epoch = 1
