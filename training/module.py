"""The Lightning module."""

import copy
import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from simsync_torch import losses
from simsync_torch.depth.checkpoint import KEY, pack
from simsync_torch.depth.kinds import to_depth
from simsync_torch.depth.load import load_depth
from simsync_torch.errors import SimSyncError
from simsync_torch.model.estimate import Estimate
from simsync_torch.model.simsync import SimSync
from simsync_torch.robust.filter import Method
from simsync_torch.sync.layer import ScaleMode, Solver, SyncLayer
from simsync_training.clips import Batch
from simsync_training.data import ClipDataModule
from simsync_training.feature_cache import FeatureCache
from simsync_training.predictions import Prediction, split_predictions
from simsync_training.scores import depth_picture, score

WARM_UP_SHARE = 0.05


class SimSyncModule(LightningModule):
    """Trains a depth network through the layer, under a weighted sum of `simsync_torch.losses`.

    Its checkpoints work as `--depth` and in `load_depth`.

    Args:
        depth: the network to start from: timm:NAME, hf:ID_OR_FOLDER or a checkpoint.
        pretrained: for timm only. If false, the encoder starts random and nothing is downloaded.
        resolution: for timm only, the length to which the images' shorter side is resized.
        freeze_encoder: train only the head.
        pose_weight: of the loss against reference poses.
        reprojection_weight: of the loss that needs no labels.
        depth_weight: of the scale-invariant loss against reference depth.
        anchor_weight: of the pull towards the network that training started from.
        learning_rate: AdamW's, at the peak of a short warm-up and a cosine decay.
        encoder_learning_rate: the same for the encoder. A tenth of learning_rate by default.
        weight_decay: AdamW's.
        solver: the layer's: lowrank or cvxpylayers.
        scale: the layer's: staged, free or fixed.
        scale_weight: the layer's regulariser of free scales.
        robust: teaser, gnc, gnc-global or none. By default, that of `SimSync`.
        refine: steps of refinement before each solve.
        feature_cache_mb: memory for a frozen timm encoder's features, which are then reused.
    """

    def __init__(
        self,
        depth: str = "timm:resnet18.a1_in1k",
        *,
        pretrained: bool = True,
        resolution: int | None = None,
        freeze_encoder: bool = True,
        pose_weight: float = 1.0,
        reprojection_weight: float = 0.0,
        depth_weight: float = 0.0,
        anchor_weight: float = 0.0,
        learning_rate: float = 1e-3,
        encoder_learning_rate: float | None = None,
        weight_decay: float = 0.01,
        solver: Solver = "lowrank",
        scale: ScaleMode = "staged",
        scale_weight: float = 0.0,
        robust: Method | None = None,
        refine: int = 0,
        feature_cache_mb: float = 1500.0,
    ) -> None:
        super().__init__()
        depth = str(depth)  # A Path among the hyperparameters would not load with weights_only.
        self.save_hyperparameters()
        for name, value in self.hparams.items():
            if isinstance(value, int | float) and not 0 <= value < math.inf:
                raise SimSyncError(f"model.{name} is {value}. Give a finite number of 0 or more.")
        weights = {
            "pose": pose_weight,
            "reprojection": reprojection_weight,
            "depth": depth_weight,
            "anchor": anchor_weight,
        }
        self._weights = {name: weight for name, weight in weights.items() if weight > 0}
        self._trains_through_layer = pose_weight > 0 or reprojection_weight > 0

        network: Any = load_depth(depth, pretrained=pretrained, resolution=resolution)
        self._kind = network.depth_kind
        if freeze_encoder:
            network.encoder.requires_grad_(False)
        self.anchor: Any = None
        if anchor_weight > 0:
            shared = {id(network.encoder): network.encoder} if freeze_encoder else {}
            self.anchor = copy.deepcopy(network, shared).requires_grad_(False)
        layer = SyncLayer(scale=scale, scale_weight=scale_weight, solver=solver)
        self.model = SimSync(network, layer, depth_kind=self._kind, robust=robust, refine=refine)
        reusable = freeze_encoder and hasattr(network, "encode")
        self._features = FeatureCache(feature_cache_mb) if reusable else None
        self._totals: dict[str, Tensor] = {}

    @property
    def network(self) -> Any:
        """The depth network that is being trained."""
        return self.model.network

    def forward(self, batch: Batch, maps: Tensor | None = None) -> Estimate:
        """Solve a batch, on the network's depth maps unless they are given."""
        return self.model(batch.images, batch.intrinsics, batch.matches, maps, batch.num_frames)

    def setup(self, stage: str) -> None:
        precision = str(self.trainer.precision)
        if precision != "32-true" and not precision.endswith("mixed"):
            raise SimSyncError(
                f"trainer.precision is {precision}, which would also cast keypoints and poses. "
                "Use 32-true, bf16-mixed or 16-mixed."
            )
        data = getattr(self.trainer, "datamodule", None)
        if stage == "fit" and isinstance(data, ClipDataModule):
            self._check_supervision(data)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        terms, _, scores = self._step(batch, solve=self._trains_through_layer)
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
        checkpoint[KEY] = pack(self.network)  # It shares the state dict's storage: no larger file.

    def configure_optimizers(self) -> OptimizerLRScheduler:
        rate, encoder_rate = self.hparams["learning_rate"], self.hparams["encoder_learning_rate"]
        in_encoder = set(self.network.encoder.parameters())
        trained = [weight for weight in self.network.parameters() if weight.requires_grad]
        groups: list[dict[str, Any]] = [
            {"params": [weight for weight in trained if weight not in in_encoder], "lr": rate},
            {
                "params": [weight for weight in trained if weight in in_encoder],
                "lr": rate / 10 if encoder_rate is None else encoder_rate,
            },
        ]
        optimiser = torch.optim.AdamW(groups, weight_decay=self.hparams["weight_decay"])
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < steps < math.inf:
                return 1.0
            warm = min(1.0, (step + 1) / (WARM_UP_SHARE * steps))
            return warm * (1 + math.cos(math.pi * min(1.0, step / steps))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _step(
        self, batch: Batch, solve: bool
    ) -> tuple[dict[str, Tensor], Tensor, dict[str, Tensor]]:
        """The losses, the z-depth [B, N, h, w] and the scores of a batch."""
        maps, start_maps = self._predict_maps(batch)
        depth = to_depth(maps, self._kind).where(batch.present[..., None, None], 0)
        estimate = self(batch, maps) if solve else None
        terms = {}
        if estimate is not None and "pose" in self._weights:
            terms["pose"] = losses.pose_loss(estimate, batch.true_poses)
        if estimate is not None and "reprojection" in self._weights:
            terms["reprojection"] = losses.reprojection_loss(estimate)
        if "depth" in self._weights:
            terms["depth"] = losses.depth_loss(depth, batch.true_depth)
        if start_maps is not None:
            terms["anchor"] = losses.anchor_loss(depth, to_depth(start_maps, self._kind))
        # Starting from the maps gives every weight a gradient, if only zero, whatever was solved.
        total = maps.flatten()[:0].sum() + sum(self._weights[name] * terms[name] for name in terms)
        named = {"loss": total} | {f"{name}_loss": term for name, term in terms.items()}
        return named, depth, score(batch, depth, estimate)

    def _predict_maps(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        """The maps [B, N, h, w] of the network, and of the anchor if there is one."""
        images = batch.images.flatten(0, 1)
        features = None
        if self._features is not None and self.trainer.state.fn == "fit":
            features = self._features(self.network.encode, images, batch.digests)

        def run(network: Any) -> Tensor:
            if features is None:
                maps = network(images / 255)
            else:
                maps = network.decode(features, images.shape[-2:])
            return maps.reshape(*batch.images.shape[:2], *maps.shape[-2:])

        return run(self.network), None if self.anchor is None else run(self.anchor.eval())

    def _evaluate(self, split: str, batch: Batch, index: int) -> None:
        # Every rank must log the same names, so this cannot depend on the batch at hand.
        data = getattr(self.trainer, "datamodule", None)
        terms, depth, scores = self._step(batch, solve=getattr(data, "clip_length", 2) > 1)
        per_clip = {name: term.expand(len(batch.names)) for name, term in terms.items()}
        for name, values in (per_clip | scores).items():
            total = torch.stack([values.float().nansum(), (~values.isnan()).sum()])
            self._totals[f"{split}/{name}"] = self._totals.get(f"{split}/{name}", 0) + total
        if index == 0 and not self.trainer.sanity_checking:
            for logger in self.loggers:
                if isinstance(logger, TensorBoardLogger):
                    picture = depth_picture(batch, depth)
                    logger.experiment.add_image(f"{split}/depth", picture, self.global_step)

    def _log_totals(self) -> None:
        """Log the means over all ranks, of the measures that any clip had a reference for."""
        totals, self._totals = self._totals, {}
        for name, total in totals.items():
            value, count = self.trainer.strategy.reduce(total.clone(), reduce_op="sum")
            if count > 0:
                self.log(name, value / count, sync_dist=True)

    def _check_supervision(self, data: ClipDataModule) -> None:
        """Refuse a run in which a loss would be zero throughout."""
        footage = data.datasets["train"].footage
        if not self._weights.keys() - {"anchor"}:
            raise SimSyncError(
                "There is nothing to learn from. Set model.pose_weight, model.reprojection_weight "
                "or model.depth_weight above 0."
            )
        if self._trains_through_layer and data.clip_length < 2:
            raise SimSyncError(
                "data.clip_length is 1, and the pose and reprojection losses compare frames. "
                "Give 2 or more, or set their weights to 0."
            )
        if "pose" in self._weights and all(each.poses.isnan().all() for each in footage):
            raise SimSyncError(
                "model.pose_weight is above 0, but no source in data.train has reference poses. "
                "Put a groundtruth.txt or poses.txt beside the images, or train without labels: "
                "--model.pose_weight 0 --model.reprojection_weight 1."
            )
        if "depth" in self._weights and not any(each.has_depth for each in footage):
            raise SimSyncError(
                "model.depth_weight is above 0, but no source in data.train has depth maps. "
                "Give a source its `depth` folder, or set the weight to 0."
            )
