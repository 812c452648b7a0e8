"""What the model returns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.keypoints import remove_lens
from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.matching.matches import Matches
from simsync_torch.model.outcome import Outcome
from simsync_torch.record import Record
from simsync_torch.scene.quality import Quality, assess
from simsync_torch.sync.solution import Solution


@dataclass(frozen=True)
class Circumstances(Record):
    """What judging an estimate needs to know of its call."""

    usable: Tensor  # [..., E, K] the matches that are neither padding nor masked
    image_size: Tensor  # [..., N, 2]
    num_frames: Tensor  # [...]
    metric: bool
    lens_is_known: bool


@dataclass(frozen=True)
class Estimate(Solution):
    """A `Solution`, with what it was computed from.

    Attributes:
        depth: [..., N, h, w] z-depth as it was lifted, refinement and adjustment included. Times
            `scales`, it is in the unit of `poses`. Without any depth it is one pixel of 0.
        matches: all matches, before outliers were rejected. They can be passed in again.
        inliers: [..., E, K], true for the matches that the poses rest on.
        points_i, points_j: [..., E, K, 3] the matches, lifted in their own cameras. Always finite.
        intrinsics: [..., N, 3, 3].
        confidence: [..., N, h, w] as the network or the caller gave it, or None.
        given_depth_i, given_depth_j: [..., E, K] z at the matches before any correction, outliers
            included; 0 for padding, holes and masks. Differentiable.
        distortion: [..., N] the radial distortion k1, if the intrinsics were estimated.
        adjusted: [...] with `adjust`: false for a clip where it failed, and the poses are the
            layer's from the given depth.
    """

    depth: Tensor
    matches: Matches
    inliers: Tensor
    points_i: Tensor
    points_j: Tensor
    intrinsics: Tensor
    confidence: Tensor | None = None
    given_depth_i: Tensor | None = None
    given_depth_j: Tensor | None = None
    distortion: Tensor | None = None
    adjusted: Tensor | None = None
    _circumstances: Circumstances | None = None

    @cached_property
    def quality(self) -> Quality:
        """The verdict on each clip. It is worked out when it is first read."""
        if self.poses.ndim == 3:
            return Estimate.stack([self]).quality[0]
        at, shape = self._circumstances or self._guess_circumstances(), self.solved.shape
        matches, like, full = self.matches, self.points_i, (*at.usable.shape, 2)
        edges = matches.edges.to(like.device, torch.long).expand(*at.usable.shape[:2], 2)
        lifted = Correspondences.from_pairs(
            (matches.keypoints_i.to(like).expand(full), matches.keypoints_j.to(like).expand(full)),
            (self.points_i[..., 2] * self.inliers, self.points_j[..., 2] * self.inliers),
            edges.clamp(0, shape[1] - 1),
            at.usable.to(self.points_i),
            self.intrinsics,
            at.image_size,
            at.num_frames,
        )
        if self.distortion is not None:
            lifted = remove_lens(lifted, pad(self.distortion.view(-1, 1), (1, 0)))
        given = lifted.depth
        if self.given_depth_i is not None and self.given_depth_j is not None:
            given = torch.stack([self.given_depth_i, self.given_depth_j], dim=-1).flatten()
        # Stacked clips have these as lists.
        metric, known = bool(np.all(at.metric)), np.all(at.lens_is_known)
        groups = edges.new_full(shape, -1 if known else 0)
        return assess(lifted, given if given.any() else None, self, self.inliers, groups, metric)

    def _guess_circumstances(self) -> Circumstances:
        """For an estimate that was stored without them."""
        usable = self.matches.weights.to(self.solved.device) > 0
        size = 2 * self.intrinsics[..., :2, 2] + 1
        return Circumstances(usable, size, torch.ones_like(self.solved).sum(-1), False, True)


def assemble(
    outcome: Outcome,
    matched: Correspondences,
    depth: Tensor,
    confidence: Tensor | None,
    matches: Matches,
    metric: bool,
    lens_is_known: bool,
) -> Estimate:
    """A batched estimate. Frames that are padding in every clip are added, unsolved."""
    solution, lifted = outcome.solution, outcome.lifted
    batch, missing = len(depth), depth.shape[1] - solution.solved.shape[1]
    identities = torch.eye(4, dtype=solution.poses.dtype, device=depth.device)
    usable, lengths = matched.weights > 0, matched.num_frames
    assert lengths is not None
    given = matched.depth.view(matched.ends.shape) * usable[..., None]
    return Estimate(
        poses=torch.cat([solution.poses, identities.expand(batch, missing, 4, 4)], dim=1),
        scales=pad(solution.scales, (0, missing), value=1.0),
        solved=pad(solution.solved, (0, missing)),
        certificate=solution.certificate,
        depth=depth if outcome.correction is None else outcome.correction.maps(depth),
        matches=matches,
        inliers=outcome.selection.inliers,
        points_i=lifted.points_i,
        points_j=lifted.points_j,
        intrinsics=lifted.intrinsics,
        confidence=confidence,
        given_depth_i=given[..., 0],
        given_depth_j=given[..., 1],
        distortion=None if lens_is_known else outcome.distortion,
        adjusted=outcome.adjusted,
        _circumstances=Circumstances(usable, lifted.image_size, lengths, metric, lens_is_known),
    )


def unbatch(estimate: Estimate) -> Estimate:
    """The only item of a batch. The matches stay as the caller gave them."""
    return replace(replace(estimate, matches=None)[0], matches=estimate.matches)  # type: ignore[arg-type]
