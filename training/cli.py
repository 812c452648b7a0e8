"""The command `simsync-train`."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from rich.console import Console

from simsync_torch.cli.pipes import ignoring_closed_pipes
from simsync_torch.cli.terminal import say, warnings_as_notices
from simsync_torch.depth.checkpoint import KEY, check_checkpoint, read_plain
from simsync_torch.depth.factory import working_folder_importable
from simsync_torch.errors import SimSyncError
from simsync_training.data import ClipDataModule
from simsync_training.export import export
from simsync_training.module import SimSyncModule
from simsync_training.networks import AS_STORED, is_of_own_code, is_own_code, stored_settings
from simsync_training.predictions import SKIPPED, TrajectoryWriter
from simsync_training.tune.command import tune
from simsync_training.validation import ValidateLastStep

PLAIN_COMMANDS = {"tune": tune, "export": export}
DEFAULT_STEPS = 200
TRAINER_DEFAULTS = {
    "default_root_dir": "runs",
    "devices": 1,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
}
CHECKPOINT_DEFAULTS = {
    "checkpoint.every_n_train_steps": 100,
    "checkpoint.save_last": True,
    "checkpoint.save_top_k": 0,
    "best.monitor": "val/loss",
    "best.filename": "best",
    "best.save_on_train_epoch_end": False,
}
EXPECTED_WARNINGS = (
    r".*does not have many workers",  # Frames and matches are cached.
    r".*module\(s\) in eval mode",  # The encoder is meant to be.
    r".*treespec, LeafSpec",  # Between Lightning and PyTorch.
    r"Total length of `list` across ranks is zero",  # Validation is optional.
    r"The dirpath has changed",  # A resumed run gets a folder of its own.
    r"LightningCLI's args parameter",
    r"Experiment logs directory .* exists and is not empty",  # Both loggers share it.
)


class TrainingCLI(LightningCLI):
    """Lightning's command line, with the logs, checkpoints and results of a run in one folder."""

    def __init__(self, args: Sequence[str] | None = None) -> None:
        self.writer = TrajectoryWriter()
        with warnings.catch_warnings():
            # Lightning's use of jsonargparse is nothing that a user could put right.
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
            for message in EXPECTED_WARNINGS:
                warnings.filterwarnings("ignore", message)
            super().__init__(
                SimSyncModule,
                ClipDataModule,
                trainer_defaults=TRAINER_DEFAULTS
                | {"callbacks": [self.writer, ValidateLastStep()]},
                seed_everything_default=0,
                parser_kwargs={
                    "prog": "simsync-train",
                    "description": (SimSyncModule.__doc__ or "").split("\n")[0],
                    "epilog": "With no config: `simsync-train tune` learns depth from videos, and "
                    "`simsync-train export` writes ONNX. Each has its own --help.",
                },
                save_config_kwargs={"overwrite": True},
                args=None if args is None else list(args),
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")
        parser.add_lightning_class_args(ModelCheckpoint, "best")
        parser.set_defaults(CHECKPOINT_DEFAULTS)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        with working_folder_importable():
            super().parse_arguments(parser, args)

    def _parse_ckpt_path(self) -> None:
        """Take the model's settings from --ckpt_path, and its network unless code is named."""
        command = self.config["subcommand"]
        if (path := self.config[command].get("ckpt_path")) is None:
            return
        content = read_plain(path)
        if not isinstance(content, dict) or "optimizer_states" not in content:
            check_checkpoint(content, path)
            raise SimSyncError(
                f"--ckpt_path {path} holds a network but no run. Give it as --model.depth."
            )
        settings, own = stored_settings(content), is_of_own_code(content)
        if not (own and is_own_code(self.config[command]["model"]["depth"])):
            if KEY not in content or (own and command == "fit"):  # A graph has no training mode.
                raise SimSyncError(
                    f"--ckpt_path {path} is of a module of your own, whose code it does not hold. "
                    "Also give that run's config.yaml as --config."
                )
            settings |= AS_STORED | {"depth": str(path)} | ({"lora_rank": None} if own else {})
        self.config = self.parser.parse_object({command: {"model": settings}}, self.config)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init[self.subcommand]["trainer"]
        root = settings["default_root_dir"] or "."
        try:
            Path(root).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SimSyncError(
                f"trainer.default_root_dir {root} cannot be made: {error.strerror}. Name a "
                "writable folder."
            ) from error
        if settings["logger"] in (None, True):
            board = TensorBoardLogger(root, name="", default_hp_metric=False)
            kwargs["logger"] = [board, CSVLogger(root, name="", version=board.version)]
        if settings["max_steps"] == -1 and settings["max_epochs"] is settings["max_time"] is None:
            kwargs["max_steps"] = DEFAULT_STEPS
        return super().instantiate_trainer(**kwargs)

    def after_fit(self) -> None:
        """Save the last step, which the checkpoints at intervals may have missed."""
        last, best = (self.config_init["fit"][name] for name in ("checkpoint", "best"))
        if self.config["fit.trainer.fast_dev_run"]:
            return
        path = last.last_model_path or f"{last.dirpath}/last.ckpt"
        self.trainer.save_checkpoint(path, weights_only=False)
        use = " Give it to `simsync run` as --depth." if self.model._store.is_whole else ""
        self.trainer.print(f"Wrote {path}.{use}")
        if best.best_model_path:
            score = f"{best.monitor} of {best.best_model_score:.4g}"
            self.trainer.print(f"{best.best_model_path} is the best, with a {score}.")

    @property
    def best_checkpoint(self) -> Path | None:
        """After `fit`, the checkpoint with the best validation score, if any was taken."""
        path = self.config_init["fit"]["best"].best_model_path
        return Path(path) if path else None

    def after_predict(self) -> None:
        if self.trainer.is_global_zero:
            print(f"Wrote the trajectories and depth maps to {self.writer.folder}.")
            if skipped := len(self.datamodule.skipped):
                print(f"Left out {skipped} source(s): see {self.writer.folder.parent / SKIPPED}.")


@ignoring_closed_pipes()
def main(args: Sequence[str] | None = None) -> int:
    """Run a subcommand. The exit status is 0, 2 for bad input, or 130 after Ctrl-C."""
    errors, words = Console(stderr=True), list(sys.argv[1:] if args is None else args)
    try:
        with warnings_as_notices(errors):
            if words and words[0] in PLAIN_COMMANDS:
                PLAIN_COMMANDS[words[0]](words[1:])
            else:
                TrainingCLI(args)
    except (SimSyncError, MisconfigurationException) as error:
        # A loader's worker sends its error on with its traceback in front.
        say(errors, f"Error: {str(error).rpartition('SimSyncError: ')[2].strip()}", "red")
        return 2
    except KeyboardInterrupt:
        say(errors, "Interrupted." + " Repeat the command to go on." * (words[:1] == ["tune"]))
        return 130
    return 0
