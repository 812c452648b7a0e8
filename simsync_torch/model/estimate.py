"""What the model returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.deviation import WIDTH, by_name
from simsync_torch.matching.matches import Matches
from simsync_torch.record import Record
from simsync_torch.robust.filter import Selection
from simsync_torch.scene.observations import Observations
from simsync_torch.scene.quality import Quality
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.assess import Assess
from simsync_torch.sync.solution import Solution
from simsync_torch.unpickling import allow


@dataclass(frozen=True)
class Inputs(Record):
    """What judging an estimate needs to know of its call."""

    usable: Tensor  # [..., E, K] the matches that are neither padding nor masked
    image_size: Tensor  # [..., N, 2]
    num_frames: Tensor  # [...]
    metric: bool
    lens_is_known: bool


Circumstances = Inputs  # as stored files name it
allow(f"{__name__}.Circumstances")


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
        distortion: [..., N] the radial distortion k1, if the intrinsics were estimated or
            corrected.
        adjusted: [...] with `adjust`: false for a clip where it failed, and the poses are the
            layer's from the given depth.
        extras: the network's further outputs by name, each [..., N, ...] and 0 for padding.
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
    extras: dict[str, Any] = field(default_factory=dict)
    _inputs: Inputs | None = None
    _lens: Tensor | None = None  # [..., N, WIDTH] and
    _freed: Tensor | None = None  # [..., len(FREEDOMS)], as in `Scene`
    _unadjusted: "Estimate | None" = None

    @property
    def unadjusted(self) -> "Estimate":
        """The first solve, on the depth as it was given. Without `adjust`, this estimate itself.

        Adjustment hardly depends on the depth, so losses that teach depth take this one.
        """
        return self if self._unadjusted is None else replace(self._unadjusted, **self._shared)

    @cached_property
    def quality(self) -> Quality:
        """The verdict on each clip. It is worked out when it is first read."""
        if self.poses.ndim == 3:
            return Estimate.stack([self]).quality[0]
        quality = Assess()(self._scene()).quality
        assert quality is not None
        return quality

    @property
    def _shared(self) -> dict[str, Any]:
        """What both solves have in common is kept once."""
        names = "matches", "confidence", "given_depth_i", "given_depth_j", "extras", "_inputs"
        return {name: getattr(self, name) for name in names}

    def _scene(self) -> Scene:
        at, shape = self._inputs or self._guess_inputs(), self.solved.shape
        matches, like, full = self.matches, self.points_i, (*at.usable.shape, 2)
        edges = matches.edges.to(like.device, torch.long).expand(*at.usable.shape[:2], 2)
        lifted = given = self.points_i[..., 2] * self.inliers, self.points_j[..., 2] * self.inliers
        if self.given_depth_i is not None and self.given_depth_j is not None:
            given = self.given_depth_i, self.given_depth_j
        observed = Observations.from_pairs(
            (matches.keypoints_i.to(like).expand(full), matches.keypoints_j.to(like).expand(full)),
            given,
            edges.clamp(0, shape[1] - 1),
            at.usable.to(like),
            self.intrinsics,
            at.image_size,
            at.num_frames,
        )
        # Stacked clips have these as lists.
        metric, known = np.all(at.metric), np.all(at.lens_is_known)
        return Scene(
            observed,
            kind=("metric" if metric else "relative") if observed.depth.any() else None,
            lens_groups=None if known else edges.new_zeros(shape),
            lens=self._rest_of_lens(),
            freed=self._freed,
            depth=torch.stack(lifted, dim=-1).flatten(),
            selection=Selection(self.inliers, self.inliers.to(like), ~at.usable.any(-1)),
            solution=self,
        )

    def _rest_of_lens(self) -> Tensor | None:
        """[B·N, WIDTH] what `intrinsics` does not hold."""
        if self.distortion is None:
            return None
        table = self.scales.new_zeros(self.scales.numel(), WIDTH)
        parts = by_name(table)
        parts["k1"].copy_(self.distortion.detach().reshape(-1, 1))
        if self._lens is not None:
            for name in "k2", "shutter":
                parts[name].copy_(by_name(self._lens.detach().flatten(0, -2))[name])
        return table

    def _guess_inputs(self) -> Inputs:
        """For an estimate that was stored without them."""
        usable = self.matches.weights.to(self.solved.device) > 0
        size = 2 * self.intrinsics[..., :2, 2] + 1
        return Inputs(usable, size, torch.ones_like(self.solved).sum(-1), False, True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"_inputs" if k == "_circumstances" else k: value for k, value in state.items()}
        super().__setstate__(renamed)


def assemble(scene: Scene, depth: Tensor, confidence: Tensor | None, matches: Matches) -> Estimate:
    """A batched estimate, from a solved scene and the [B, N, h, w] maps that it was read from."""

    def solve_of(scene: Scene) -> Estimate:
        solution, lifted, selection = scene.solution, scene.lifted, scene.selection
        assert solution is not None and lifted is not None and selection is not None
        return Estimate(
            **vars(solution),
            depth=depth if scene.correction is None else scene.correction.maps(depth),
            matches=None,  # type: ignore[arg-type]
            inliers=selection.inliers,
            points_i=lifted.points_i,
            points_j=lifted.points_j,
            intrinsics=lifted.intrinsics,
            distortion=None if scene.lens is None else scene.lens[:, 1].view_as(solution.scales),
            adjusted=scene.adjusted,
            _lens=None if scene.lens is None else scene.lens.unflatten(0, solution.scales.shape),
            _freed=scene.freed,
        )

    observed, known = scene.observations, scene.lens_groups is None
    usable = observed.weights > 0
    given = observed.depth[observed.ends] * usable[..., None]
    return replace(
        solve_of(scene),
        matches=matches,
        confidence=confidence,
        given_depth_i=given[..., 0],
        given_depth_j=given[..., 1],
        _inputs=Inputs(
            usable, observed.image_size, observed.lengths, scene.kind == "metric", known
        ),
        _unadjusted=None if scene.unadjusted is None else solve_of(scene.unadjusted),
    )


def unbatch(estimate: Estimate) -> Estimate:
    """The only item of a batch. The matches stay as the caller gave them."""
    return replace(replace(estimate, matches=None)[0], matches=estimate.matches)  # type: ignore[arg-type]
