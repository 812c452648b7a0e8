"""The Lightning module."""

import copy
import math
import warnings
from typing import Any, Literal, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn.functional import dropout

from simsync_torch.annotations import check_arguments
from simsync_torch.depth.checkpoint import KEY, check_checkpoint, read_plain, unpack
from simsync_torch.depth.encoder_network import DecoderName, EncoderDepth
from simsync_torch.depth.kinds import to_depth
from simsync_torch.depth.lora import add_lora
from simsync_torch.depth.program import Program
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.model.estimate import Estimate
from simsync_torch.model.network import (
    NOT_FINITE,
    Outputs,
    as_clips,
    declared_kind,
    read_output,
    real_frames,
    shield_weights,
)
from simsync_torch.model.simsync import SimSync
from simsync_torch.robust.filter import Method
from simsync_torch.sync.layer import ScaleMode, Solver, SyncLayer
from simsync_training.clips import Batch
from simsync_training.data import ClipDataModule
from simsync_training.feature_cache import FeatureCache
from simsync_training.networks import AS_STORED, NetworkStore, build_network, has_trained_encoder
from simsync_training.objective import Objective
from simsync_training.optimiser import adamw, encoder_of
from simsync_training.predictions import Prediction, split_predictions
from simsync_training.references import check_references, typical_depth
from simsync_training.scores import depth_errors, depth_picture, score


class SimSyncModule(LightningModule):
    """Trains a depth network through the layer, under a weighted sum of `simsync_torch.losses`.

    Its checkpoints work as `--depth` and in `load_depth`.

    Args:
        depth: the network to start from: timm:NAME, hf:ID_OR_FOLDER, a checkpoint, a .pt2 file,
            package.module:factory, or any module that `SimSync` takes.
        pretrained: for timm only. If false, the encoder starts random and nothing is downloaded.
        resolution: for a new head, the length to which the images' shorter side is resized.
        position: tell a new head where each pixel is. It helps a mounted camera.
        confidence: give the network a head for it, which the losses through the layer train.
        decoder: which new head: small, or full with skips down to the image.
        freeze_encoder: leave the weights of the network's `encoder` as they are, if it is known to
            be trained. With "always", also a random one, or that of a module of your own.
        lora_rank: train adapters of this rank on the encoder's linear layers, in place of them.
        metric: learn depth in the unit of the reference poses. If false, each map has its own.
        adjust: adjust each clip, and triangulate from those poses in place of a reference.
        triangulation_weight: of the loss against the depth at which the matches' rays meet.
        pose_weight: of the loss against reference poses.
        rotation_weight: of rotations within that loss.
        reprojection_weight: of the loss that needs no labels.
        photometric_weight: of the loss between warped images, under the estimate's own poses.
        depth_weight: of the scale-invariant loss against reference depth or dense labels.
        anchor_weight: of the pull towards the network that training started from.
        learning_rate: AdamW's, at the peak of a short warm-up and a cosine decay.
        encoder_learning_rate: the same for the encoder. By default a tenth of learning_rate,
            if the encoder is known to be trained.
        weight_decay: AdamW's.
        feature_dropout: the share of an encoder's channels that each step hides from the head.
        solver: the layer's: lowrank or cvxpylayers.
        scale: the layer's: staged, free or fixed.
        scale_weight: the layer's regulariser of free scales.
        robust: teaser, gnc, gnc-global or none. By default, that of `SimSync`.
        refine: steps of refinement before each solve.
        feature_cache_mb: memory for a frozen encoder's features, which are then reused.
    """

    def __init__(
        self,
        depth: str | nn.Module = "timm:resnet18.a1_in1k",
        *,
        pretrained: bool = True,
        resolution: int | None = None,
        position: bool = False,
        confidence: bool = False,
        decoder: DecoderName | None = None,
        freeze_encoder: bool | Literal["always"] = True,
        lora_rank: int | None = None,
        metric: bool = False,
        adjust: bool = False,
        triangulation_weight: float = 0.0,
        pose_weight: float = 1.0,
        rotation_weight: float = 10.0,
        reprojection_weight: float = 0.0,
        photometric_weight: float = 0.0,
        depth_weight: float = 0.0,
        anchor_weight: float = 0.0,
        learning_rate: float = 1e-3,
        encoder_learning_rate: float | None = None,
        weight_decay: float = 0.01,
        feature_dropout: float = 0.0,
        solver: Solver = "lowrank",
        scale: ScaleMode = "staged",
        scale_weight: float = 0.0,
        robust: Method | None = None,
        refine: int = 0,
        feature_cache_mb: float = 1500.0,
    ) -> None:
        super().__init__()
        check_arguments(SimSyncModule.__init__, locals(), "model.")
        # A module or a Path among the hyperparameters would not load with weights_only.
        depth = depth if isinstance(depth, nn.Module) else str(depth)
        self.save_hyperparameters(ignore=["depth"] if isinstance(depth, nn.Module) else [])
        for name, value in self.hparams.items():
            if isinstance(value, int | float) and not 0 <= value < math.inf:
                raise SimSyncError(f"model.{name} is {value}. Give a finite number of 0 or more.")
        weights = {
            "triangulation": triangulation_weight,
            "pose": pose_weight,
            "reprojection": reprojection_weight,
            "photometric": photometric_weight,
            "depth": depth_weight,
            "anchor": anchor_weight,
        }
        weights = {name: weight for name, weight in weights.items() if weight > 0}
        self._objective = Objective(weights, rotation_weight, metric, adjust)

        network = build_network(depth, pretrained, resolution, position, confidence, decoder)
        encoder, trained = encoder_of(network), has_trained_encoder(network)
        freeze_encoder = freeze_encoder == "always" or bool(freeze_encoder and trained)
        self.hparams["freeze_encoder"] = freeze_encoder  # As decided, for a run that resumes.
        if encoder_learning_rate is None:
            self.hparams["encoder_learning_rate"] = learning_rate / (10 if trained else 1)
        if freeze_encoder:
            encoder.requires_grad_(False)
        frozen = freeze_encoder and lora_rank is None
        self.anchor: Any = None
        if anchor_weight > 0:
            shared = {id(encoder): encoder} if frozen else {}
            self.anchor = copy.deepcopy(network, shared).requires_grad_(False)
        if lora_rank is not None:
            add_lora(network, lora_rank)
        self._in_stages = isinstance(network, EncoderDepth)
        if feature_dropout >= 1 or (feature_dropout and not self._in_stages):
            raise SimSyncError(
                f"model.feature_dropout is {feature_dropout}. Give a share below 1 for a head "
                "on an encoder, and 0 for any other."
            )
        if metric and self._in_stages and self._objective.needs_reference:
            network.depth_kind = "metric"

        layer = SyncLayer(scale=scale, scale_weight=scale_weight, solver=solver)
        kind = declared_kind(network) or "relative"
        self.model = SimSync(
            network, layer, depth_kind=kind, robust=robust, refine=refine, adjust=adjust
        )
        if metric and kind == "inverse":
            raise SimSyncError(
                "model.metric is true, but the network gives inverse depth, which has no unit. Set "
                "it to false and model.scale to staged, or start from a metric network."
            )
        self._features = FeatureCache(feature_cache_mb) if frozen and self._in_stages else None
        self._totals: dict[str, Tensor] = {}
        self._store = NetworkStore()

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Lightning's, with the network taken from the checkpoint: nothing is fetched or imported.

        A module of your own comes back as its graph. Pass one as `depth` to fill it instead.
        """
        if "depth" not in kwargs:
            content = check_checkpoint(read_plain(checkpoint_path), checkpoint_path)
            kwargs["depth"] = network = unpack(content[KEY], checkpoint_path)
            kwargs |= {"lora_rank": None} if isinstance(network, Program) else {}
        if isinstance(kwargs["depth"], nn.Module):
            kwargs = AS_STORED | kwargs
        kwargs = {"weights_only": True, "_instantiator": None} | kwargs
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    @property
    def network(self) -> Any:
        """The depth network that is being trained."""
        return self.model.network

    def forward(
        self, batch: Batch, maps: Tensor | None = None, confidence: Tensor | None = None
    ) -> Estimate:
        """Solve a batch, on the network's maps unless they are given."""
        inputs = batch.images, batch.intrinsics, batch.matches, maps, batch.num_frames
        return self.model(*inputs, masks=batch.masks, confidence=confidence)

    def setup(self, stage: str) -> None:
        precision = str(self.trainer.precision)
        if precision != "32-true" and not precision.endswith("mixed"):
            raise SimSyncError(
                f"trainer.precision is {precision}, which would also cast keypoints and poses. "
                "Use 32-true, bf16-mixed or 16-mixed."
            )
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, ClipDataModule):
            if stage == "fit":
                self._prepare_fit(data)
            data.align_keypoints(self.model.adjust)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        terms, scores, *_ = self._step(batch, solve=self._objective.compares_frames)
        for name, values in (terms | scores).items():
            if (mean := values.detach().nanmean()).isfinite():
                self.log(
                    f"train/{name}", mean, prog_bar=name == "loss", batch_size=len(batch.names)
                )
        return terms["loss"]

    def validation_step(self, batch: Batch, index: int) -> None:
        self._evaluate("val", batch, index)

    def test_step(self, batch: Batch, index: int) -> None:
        self._evaluate("test", batch, index)

    def predict_step(self, batch: Batch, index: int) -> list[Prediction]:
        return split_predictions(batch, self(batch))

    def on_validation_epoch_end(self) -> None:
        self._log_totals()

    def on_test_epoch_end(self) -> None:
        self._log_totals()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= self._store.entries(self.network)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["state_dict"]
        for prefix, network in (("model.network.", self.network), ("anchor.", self.anchor)):
            if hasattr(network, "from_published"):  # transformers may have renamed the weights.
                names = [name for name in state if name.startswith(prefix)]
                weights = {name.removeprefix(prefix): state.pop(name) for name in names}
                state |= {prefix + k: w for k, w in network.from_published(weights).items()}

    def configure_optimizers(self) -> OptimizerLRScheduler:
        names = "learning_rate", "encoder_learning_rate", "weight_decay"
        rate, encoder_rate, decay = (self.hparams[name] for name in names)
        return adamw(
            self.network, rate, encoder_rate, decay, self.trainer.estimated_stepping_batches
        )

    def _prepare_fit(self, data: ClipDataModule) -> None:
        self._objective.check(data)
        if not data.augmentation.repeats:
            self._features = None
        if not self._objective.needs_reference:
            return
        for split in sorted(data.datasets.keys() & {"train", "val"}):
            check_references(data.datasets[split], split)
        # A head that must first climb from 1 m to the scene's depth generalises worse.
        if self._objective.metric and self._in_stages and self.network.head.is_untrained():
            self.network.unit = typical_depth(data.datasets["train"]) or self.network.unit

    def _step(
        self, batch: Batch, solve: bool
    ) -> tuple[dict[str, Tensor], dict[str, Tensor], Tensor, Tensor | None]:
        """The losses and the scores of a batch, and its z-depth and confidence [B, N, h, w]."""
        outputs, start_maps = self._predict(batch)
        maps, confidence = outputs["depth"], outputs.get("confidence")
        self._check_finite(batch, maps, confidence)
        depth = self._usable_depth(batch, maps)
        start_depth = None if start_maps is None else self._usable_depth(batch, start_maps)
        estimate = self(batch, maps, confidence) if solve else None
        terms = self._objective.terms(batch, depth, start_depth, estimate)
        # This gives every weight a gradient, if only zero, whatever was solved.
        total = torch.cat([x.flatten()[:0] for x in (maps, confidence) if x is not None]).sum()
        total = total + sum(self._objective.weights[name] * terms[name] for name in terms)
        named = {"loss": total} | {f"{name}_loss": term for name, term in terms.items()}
        return named, score(batch, depth, estimate), depth, confidence

    def _usable_depth(self, batch: Batch, maps: Tensor) -> Tensor:
        """z, and 0 in padding and under the masks."""
        usable = batch.present[..., None, None]
        if batch.masks is not None:
            usable = usable & resize_masks(batch.masks, maps.shape[-2:])
        return to_depth(maps.where(usable, torch.nan), self.model.depth_kind).where(usable, 0)

    def _predict(self, batch: Batch) -> tuple[Outputs, Tensor | None]:
        """The network's outputs [B, N, ...], and the anchor's maps."""
        lengths = [len(timestamps) for timestamps in batch.timestamps]
        images, features = real_frames(batch.images, lengths), None
        self._store.image_size = size = images.shape[-2], images.shape[-1]
        if self._features is not None and self.trainer.state.fn == "fit":
            digests = [d for clip, n in zip(batch.digests, lengths, strict=True) for d in clip[:n]]
            features = self._features(self.network.encode, images, digests)

        def run(network: Any, hidden: float = 0.0) -> Outputs:
            if features is None and not hidden:
                output = network(images / 255)
            else:
                levels = features or network.encode(images)
                if hidden:  # The same channels in every frame, so that the frames still agree.
                    first = network.decoder == "full"  # That one is the image.
                    levels = levels[:first] + [
                        f * dropout(torch.ones_like(f[0, :, :1, :1]), hidden)
                        for f in levels[first:]
                    ]
                output = network.decode(levels, size)
            return as_clips(read_output(output, len(images)), lengths, batch.images.shape[1])

        start_maps = None if self.anchor is None else run(self.anchor.eval())["depth"]
        return run(self.network, self.hparams["feature_dropout"] * self.training), start_maps

    def _check_finite(self, batch: Batch, maps: Tensor, confidence: Tensor | None) -> None:
        """A diverged network has nothing left to compare, and so would have the best loss."""
        finite = [part.isfinite() for part in (maps, confidence) if part is not None]
        if torch.stack([part.all() for part in finite]).all():
            return
        if not all((part.flatten(2).any(2) & batch.present).any() for part in finite):
            raise SimSyncError(
                f"The depth network returned only NaN or infinity for {', '.join(batch.names)}: it "
                "has diverged. Start again from an earlier checkpoint, with a lower "
                "model.learning_rate."
            )
        warnings.warn(NOT_FINITE, SimSyncWarning, stacklevel=2)
        shield_weights(self.network, maps)

    def _evaluate(self, split: str, batch: Batch, index: int) -> None:
        # Every rank must log the same names, so this cannot depend on the batch at hand.
        data = getattr(self.trainer, "datamodule", None)
        solve = getattr(data, "clip_length", 2) > 1
        terms, scores, depth, confidence = self._step(batch, solve)
        scores |= depth_errors(batch, depth, getattr(data, "max_depth", None))
        per_clip = {name: term.expand(len(batch.names)) for name, term in terms.items()}
        for name, values in (per_clip | scores).items():
            total = torch.stack([values.float().nansum(), (~values.isnan()).sum()])
            self._totals[f"{split}/{name}"] = self._totals.get(f"{split}/{name}", 0) + total
        if index == 0 and not self.trainer.sanity_checking:
            for logger in self.loggers:
                if isinstance(logger, TensorBoardLogger):
                    picture = depth_picture(batch, depth, confidence)
                    logger.experiment.add_image(f"{split}/depth", picture, self.global_step)

    def _log_totals(self) -> None:
        """Log the means over all ranks, of the measures that any clip had a reference for."""
        totals, self._totals = self._totals, {}
        for name, total in totals.items():
            value, count = self.trainer.strategy.reduce(total.clone(), reduce_op="sum")
            if count > 0:
                self.log(name, value / count, sync_dist=True)
