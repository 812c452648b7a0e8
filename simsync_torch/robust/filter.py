"""The stage between lifting and solving: which matches and edges to use, and how much."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Literal, get_args

import torch
from torch import Tensor

from simsync_torch.annotations import check_argument
from simsync_torch.eager import eager
from simsync_torch.errors import SimSyncError, check_choice, check_count
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.linalg.precision import full_precision
from simsync_torch.robust.edge_check import false_edges
from simsync_torch.robust.gnc_global import gnc_global
from simsync_torch.robust.inliers import PAIRWISE
from simsync_torch.robust.noise import automatic_inliers
from simsync_torch.robust.pairs import chunks, edge_groups
from simsync_torch.robust.quick import quick_inliers
from simsync_torch.robust.significance import trusted_inliers
from simsync_torch.robust.weighting import depth_weights, soften
from simsync_torch.sync.layer import SyncLayer

Method = Literal["teaser", "gnc", "gnc-global", "none"]
METHODS: tuple[Method, ...] = get_args(Method)


@dataclass(frozen=True)
class Selection:
    """What an `OutlierFilter` makes of a batch of lifted matches.

    Attributes:
        inliers: [B, E, K] the matches to solve with.
        weights: [B, E, K] a factor for each match: 0 for outliers, and for inliers the inverse of
            the noise expected at their depth, with a mean of 1 in each item.
        false_edges: [B, E] edges that agree with themselves but not with the rest of the graph.
            They have no inliers.
    """

    inliers: Tensor
    weights: Tensor
    false_edges: Tensor


@dataclass(frozen=True)
class OutlierFilter:
    """Reject wrong matches and false edges, and weigh the rest by their depth noise.

    Args:
        method: "teaser" and "gnc" register each edge on its own. "gnc-global" wraps GNC round the
            solve of the whole graph. "none" keeps every match and edge, and only weighs them.
        noise_bound: the largest distance between the two points of a true match, in the unit of
            the depth. By default each edge gets bounds of its own, which have no unit.
        min_inliers: an edge with fewer inliers is dropped.
        check_edges: drop the edges that the rest of the graph contradicts.
    """

    method: Method = "teaser"
    _: KW_ONLY
    noise_bound: float | None = None
    min_inliers: int = 8
    check_edges: bool = True

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_argument("check_edges", self.check_edges, bool)
        bound = self.noise_bound
        if bound is not None and not (isinstance(bound, Real) and 0 < bound < math.inf):
            raise SimSyncError(
                f"noise_bound is {bound!r}. Pass a positive number in the unit of the depth, or "
                "None for an automatic bound."
            )
        check_count("min_inliers", self.min_inliers, 3)  # Three matches fix a similarity.

    @eager
    @torch.no_grad()
    def __call__(self, lifted: Lifted, layer: SyncLayer, metric: bool = False) -> Selection:
        """Judge every match. The graph may have any number of components.

        Args:
            layer: what "gnc-global" solves with.
            metric: all frames' depth is in one unit. If not, each has a scale of its own.
        """
        inliers = lifted.weights > 0
        false = inliers.new_zeros(inliers.shape[:2])
        with full_precision(inliers.device):
            rejects = self.method != "none" and inliers.shape[1] > 0 and inliers.shape[2] > 0
            if rejects:
                inliers = self._find_inliers(lifted, layer)
                inliers &= inliers.sum(-1, keepdim=True) >= self.min_inliers
                if self.check_edges:
                    false = false_edges(lifted, inliers)
                    inliers &= ~false[..., None]
            weights = depth_weights(lifted, inliers, metric)
            if rejects:
                weights = soften(lifted, weights, metric)
        return Selection(inliers, weights, false)

    def _find_inliers(self, lifted: Lifted, layer: SyncLayer) -> Tensor:
        """[B, E, K]. A quick pass settles all edges but those with few inliers."""
        valid = lifted.weights > 0
        if self.method == "gnc-global":
            bound = self._register_edges(lifted, valid)[1]
            return gnc_global(lifted, layer, bound) if valid.any() else valid
        if self.noise_bound is not None or valid.shape[2] < 3:
            return self._register_edges(lifted, valid)[0]
        found = (quick_inliers(pairs, self.min_inliers) for _, pairs in edge_groups(lifted, valid))
        inliers, unsettled = map(torch.cat, zip(*found, strict=True))
        inliers, unsettled = inliers.view_as(valid), unsettled.view(*valid.shape[:2], 1)
        if unsettled.any():
            inliers = self._register_edges(lifted, valid & unsettled)[0].where(unsettled, inliers)
        return inliers

    def _register_edges(self, lifted: Lifted, matches: Tensor) -> tuple[Tensor, Tensor]:
        """The inliers among the [B, E, K] matches, and the bounds on their residuals."""
        p, q, valid = (x.flatten(0, 1) for x in (lifted.points_i, lifted.points_j, matches))
        register = PAIRWISE.get(self.method, PAIRWISE["teaser"])
        inliers = torch.zeros_like(valid)
        bound = torch.full_like(
            valid, self.noise_bound or 1, dtype=torch.promote_types(p.dtype, torch.float32)
        )
        for rows, columns, pairs in chunks(p, q, valid, bound):
            if self.noise_bound is None:
                inliers[rows, columns], bound[rows, columns] = automatic_inliers(pairs, register)
            elif self.method in PAIRWISE:
                inliers[rows, columns] = trusted_inliers(pairs, register(pairs))
        return inliers.view_as(lifted.weights), bound.view_as(lifted.weights)
