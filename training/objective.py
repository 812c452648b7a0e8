"""The weighted losses of a run, and whether its data can feed them."""

from dataclasses import dataclass

from torch import Tensor

from simsync_torch import losses
from simsync_torch.errors import SimSyncError
from simsync_torch.model.estimate import Estimate
from simsync_training.clips import Batch
from simsync_training.data import ClipDataModule


@dataclass(frozen=True)
class Objective:
    """The losses whose weight is above 0. The other settings are those of `SimSyncModule`."""

    weights: dict[str, float]
    rotation_weight: float
    metric: bool
    adjust: bool

    @property
    def compares_frames(self) -> bool:
        return bool(self.weights.keys() & {"pose", "triangulation", "reprojection", "photometric"})

    @property
    def needs_reference(self) -> list[str]:
        """The losses that read reference poses."""
        wanted = ["pose"] if self.adjust else ["pose", "triangulation"]
        return [name for name in wanted if name in self.weights]

    def terms(
        self, batch: Batch, depth: Tensor, start_depth: Tensor | None, estimate: Estimate | None
    ) -> dict[str, Tensor]:
        """Each loss before weighting, for z-depth [B, N, h, w] of the network and its anchor.

        Adjusted poses hardly depend on the depth, so they serve only as a reference.
        """
        terms = {}
        if estimate is not None and "pose" in self.weights:
            terms["pose"] = losses.pose_loss(
                estimate.unadjusted,
                batch.true_poses,
                rotation_weight=self.rotation_weight,
                metric=self.metric,
            )
        if estimate is not None and "triangulation" in self.weights:
            poses = None if self.adjust else batch.true_poses
            terms["triangulation"] = losses.triangulation_loss(estimate, poses, metric=self.metric)
        if estimate is not None and "reprojection" in self.weights:
            terms["reprojection"] = losses.reprojection_loss(estimate.unadjusted)
        if estimate is not None and "photometric" in self.weights:
            terms["photometric"] = losses.photometric_loss(estimate, batch.images)
        if "depth" in self.weights:
            terms["depth"] = losses.depth_loss(depth, batch.true_depth, weights=batch.depth_weights)
        if start_depth is not None:
            terms["anchor"] = losses.anchor_loss(depth, start_depth)
        return terms

    def check(self, data: ClipDataModule) -> None:
        """Refuse a run in which a loss would be zero throughout."""
        footage = data.datasets["train"].footage
        if not self.weights.keys() - {"anchor"}:
            raise SimSyncError(
                "There is nothing to learn from. Set model.triangulation_weight, "
                "model.pose_weight, model.reprojection_weight, model.photometric_weight or "
                "model.depth_weight above 0."
            )
        if self.compares_frames and data.clip_length < 2:
            raise SimSyncError(
                "data.clip_length is 1, and the pose, triangulation, reprojection and photometric "
                "losses compare frames. Give 2 or more, or set their weights to 0."
            )
        if self.needs_reference and all(each.poses.isnan().all() for each in footage):
            raise SimSyncError(
                f"model.{self.needs_reference[0]}_weight is above 0, but no source in data.train "
                "has reference poses. Put a groundtruth.txt or poses.txt beside the images, or "
                "train without labels, as configs/video.yaml does: model.pose_weight 0, "
                "model.triangulation_weight 1 and model.adjust true."
            )
        if "depth" in self.weights and not any(each.has_depth for each in footage):
            raise SimSyncError(
                "model.depth_weight is above 0, but no source in data.train has depth maps. "
                "Give a source its `depth` folder, set data.dense_labels to own, or set the weight "
                "to 0."
            )
