"""What the model returns."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.matching.matches import Matches
from simsync_torch.model.chain import Outcome
from simsync_torch.sync.solution import Certificate, Solution


@dataclass(frozen=True)
class Estimate(Solution):
    """A `Solution`, with what it was computed from.

    Attributes:
        depth: [..., N, h, w] z-depth as it was lifted, refinement included. Times `scales`, it is
            in the unit of `poses`.
        matches: all matches, before outliers were rejected. They can be passed in again.
        inliers: [..., E, K], true for the matches that the poses rest on.
        points_i, points_j: [..., E, K, 3] the matches, lifted in their own cameras. Always finite.
        intrinsics: [..., N, 3, 3].
        confidence: [..., N, h, w] as the network or the caller gave it, or None.
        given_depth_i, given_depth_j: [..., E, K] z at the matches before any correction, outliers
            included; 0 for padding, holes and masks. Differentiable.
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


def assemble(
    outcome: Outcome,
    matched: Correspondences,
    depth: Tensor,
    confidence: Tensor | None,
    matches: Matches,
) -> Estimate:
    """A batched estimate. Frames that are padding in every clip are added, unsolved."""
    solution, lifted = outcome.solution, outcome.lifted
    batch, missing = len(depth), depth.shape[1] - solution.solved.shape[1]
    identities = torch.eye(4, dtype=solution.poses.dtype, device=depth.device)
    given = matched.depth.view(matched.ends.shape) * (matched.weights > 0)[..., None]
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
    )


def unbatch(estimate: Estimate) -> Estimate:
    """The only item of a batch. The matches stay as the caller gave them."""
    certificate = Certificate(*(part[0] for part in vars(estimate.certificate).values()))
    first = {name: part[0] for name, part in vars(estimate).items() if isinstance(part, Tensor)}
    return replace(estimate, certificate=certificate, **first)  # type: ignore[arg-type]
