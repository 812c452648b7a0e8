"""The objective, on a graph in which every active frame is joined to frame 0."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.rotations import trace
from simsync_torch.linalg.factor import Factorisation, Factoriser, is_sparse
from simsync_torch.linalg.graph import Graph, Mask
from simsync_torch.sync.moments import own_blocks

ROUND_OFF = 32 * torch.finfo(torch.float64).eps
"""A cost is uncertain by at most this share of the terms that cancel in it."""


@dataclass(frozen=True)
class PerItem:
    """A record of tensors whose first dimension is the batch."""

    def where(self, condition: Tensor, other: Self) -> Self:
        """This record for the items [B] that meet the condition, the other for the rest."""
        pairs = zip(self._parts(), other._parts(), strict=True)
        return type(self)(
            *(torch.where(condition.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs)
        )

    def select(self, items: Tensor) -> Self:
        return type(self)(*(part[items] for part in self._parts()))

    def clone(self) -> Self:
        return type(self)(*(part.clone() for part in self._parts()))

    def updated(self, items: Tensor, values: Self) -> Self:
        """A copy in which `values` stand at the indices `items`."""
        pairs = zip(self._parts(), values._parts(), strict=True)
        return type(self)(*(whole.index_copy(0, items, part) for whole, part in pairs))

    def _parts(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]


@dataclass(frozen=True)
class Point(PerItem):
    """Every frame's T = [B | t], where B is s times the first three columns of a rotation.

    At rank r = 3 these are poses. At a higher rank they are a factor of the relaxation's X = BᵀB.
    """

    rotations: Tensor  # [B, N, r, r]
    scales: Tensor  # [B, N]
    translations: Tensor  # [B, N, r]

    @property
    def rank(self) -> int:
        return self.rotations.shape[-1]

    @property
    def blocks(self) -> Tensor:
        """B: [B, N, r, 3]."""
        return self.scales.view(*self.scales.shape, 1, 1) * self.rotations[..., :3]

    @property
    def transposed(self) -> Tensor:
        """Tᵀ: [B, N, 4, r]."""
        return torch.cat([self.blocks.mT, self.translations.unsqueeze(2)], dim=2)

    def embedded(self, rank: int) -> "Point":
        """The same X, with rows of zeros added to its factor."""
        more = rank - self.rank
        rotations = pad(self.rotations, (0, more, 0, more))
        rotations.diagonal(dim1=2, dim2=3)[..., self.rank :] = 1
        return Point(rotations, self.scales, pad(self.translations, (0, more)))


@dataclass(frozen=True)
class Evaluation(Point):
    """A point with its cost."""

    cost: Tensor  # [B], regulariser included
    forces: Tensor  # [B, N, 4, r] F = M Tᵀ, half the gradient of the matches' cost in T


@dataclass(frozen=True)
class Problem:
    """Minimise Σ tr([Tᵢ Tⱼ] Mᵢⱼ [Tᵢ Tⱼ]ᵀ) + λ Σ (sᵢ² − 1)², with T₀ = [I | 0].

    The paper eliminates the translations, which leaves a dense matrix. Here they stay, so that
    every matrix has the graph's own pattern.
    """

    graph: Graph
    moments: Tensor  # [E, 8, 8]
    free_scales: bool  # if not, a point's scales never move
    scale_weight: float  # λ

    @cached_property
    def factorise(self) -> Factoriser:
        return Factoriser(self.graph)

    @cached_property
    def own(self) -> Tensor:
        """[B, N, 4, 4]: the diagonal blocks of M, each frame's Σ w [p; 1][p; 1]ᵀ."""
        return self.graph.sum_ends(own_blocks(self.moments))

    @cached_property
    def matrix(self) -> Tensor:
        """[B·N + E, 4, 4]: M, with cost = tr(T M Tᵀ), as blocks."""
        return torch.cat([self.own.flatten(0, 1), self.moments[:, :4, 4:]])

    @cached_property
    def sizes(self) -> Tensor:
        """[B, N]: each frame's Σ w ‖p‖². Every tolerance is relative to this."""
        return trace(self.own[..., :3, :3])

    @cached_property
    def laplacian(self) -> Factorisation:
        """The factor of the translations' part of M."""
        return self.factorise.damped(self.matrix[:, 3:, 3:], lambda: self.own[..., 3, 3:])

    @cached_property
    def eliminated(self) -> tuple[Tensor, Tensor, Tensor]:
        """The paper's dense Q [B, 3N, 3N], which is NaN where the translations are not determined.

        With it come L [B, N, N] and W [B, N, 3N], which give the best translations as −L⁻ᵀ W Bᵀ.
        """
        batch, frames = self.graph.shape
        size, (places, fixed) = 4 * frames, self.graph.plan(_dense_places)
        whole = self.moments.new_zeros(batch, size + 1, size + 1)
        whole.view(-1).index_add_(0, places, self.moments.flatten())
        turns, shifts = slice(3 * frames), slice(3 * frames, size)
        laplacian = whole[:, shifts, shifts]
        laplacian.diagonal(0, 1, 2).masked_fill_(fixed, 1)
        lower, failures = torch.linalg.cholesky_ex(laplacian)
        coupling = torch.linalg.solve_triangular(lower, whole[:, shifts, turns], upper=False)
        quadratic = torch.baddbmm(whole[:, turns, turns], coupling.mT, coupling, alpha=-1)
        return quadratic.masked_fill_(failures.bool().view(-1, 1, 1), torch.nan), lower, coupling

    @property
    def is_small(self) -> bool:
        """Whether dense matrices serve it better than sparse ones."""
        return not is_sparse(7 * self.graph.shape[1], self.graph.device)

    def round_off(self, scales: Tensor) -> Tensor:
        """[B]: the uncertainty of a cost at these [B, N] scales."""
        return ROUND_OFF * (scales.square() * self.sizes).sum(1)

    def penalty(self, scales: Tensor) -> Tensor:
        """[B]: the regulariser."""
        return self.scale_weight * (scales.square() - 1).square().sum(1)

    def evaluate(self, point: Point) -> Evaluation:
        """The cost and forces, differentiable in the point and the moments."""
        pairs = self.pairs(point.transposed)
        forces = self.moments.bmm(pairs)
        cost = self.graph.sum_edges((forces * pairs).sum((1, 2)))
        if self.scale_weight:
            cost = cost + self.penalty(point.scales)
        forces = self.graph.sum_ends(forces.view(-1, 2, 4, point.rank))
        return Evaluation(point.rotations, point.scales, point.translations, cost, forces)

    def solve_translations(self, point: Point) -> Evaluation:
        """Evaluate with the best translations for the point's rotations and scales."""
        by_edge = self.moments[:, 3::4].bmm(self.pairs(point.transposed))
        correction = self.laplacian.solve(self.graph.sum_ends(by_edge[:, :, None])).squeeze(2)
        return self.evaluate(Point(point.rotations, point.scales, point.translations - correction))

    def forces(self, transposed: Tensor) -> Tensor:
        """M Tᵀ, for any Tᵀ [B, N, 4, r]."""
        by_edge = self.moments.bmm(self.pairs(transposed))
        return self.graph.sum_ends(by_edge.view(-1, 2, *transposed.shape[2:]))

    def pairs(self, transposed: Tensor) -> Tensor:
        """[E, 8, r]: every edge's [Tᵢ Tⱼ]ᵀ, from Tᵀ [B, N, 4, r]."""
        pairs = self.graph.at_ends(transposed).flatten(1, 2)
        # Only tᵢ − tⱼ matters. Subtracting tⱼ first keeps frames far from the origin accurate.
        return torch.addcmul(pairs, self.graph.plan(_translation_rows), pairs[:, 7:], value=-1)

    def among(self, frames: Mask) -> "Problem":
        """The problem of the [B, N] `frames` alone."""
        graph, edges = self.graph.among(frames)
        return replace(self, graph=graph, moments=self.moments[edges])

    def of_items(self, items: Mask) -> "Problem":
        """The problem of the [B] `items` alone."""
        graph, edges = self.graph.of_items(items)
        return replace(self, graph=graph, moments=self.moments[edges])

    def detach(self) -> "Problem":
        return replace(self, moments=self.moments.detach())


def _dense_places(graph: Graph) -> tuple[Tensor, Tensor]:
    """Where each entry of the moments goes in a flat [B, 4N + 1, 4N + 1]; and the fixed frames."""
    frames, nodes = graph.shape[1], graph.pairs[..., None]
    size, (item, frame) = 4 * frames + 1, np.divmod(nodes, frames)
    # The rotations' rows come first. The translations that stay 0 share the last, which is unused.
    last = np.where(graph.unknown.ravel()[nodes], 3 * frames + frame, size - 1)
    rows = np.concatenate([3 * frame + np.arange(3), last], axis=2).reshape(-1, 8)
    places = ((item[:, 0] * size + rows) * size)[:, :, None] + rows[:, None]
    return graph.tensor(places.ravel()), graph.tensor(~graph.unknown)


def _translation_rows(graph: Graph) -> Tensor:
    return graph.tensor(np.array([0.0, 0, 0, 1, 0, 0, 0, 1])[:, None])


def multipliers(at: Evaluation) -> Tensor:
    """[B, N, 3, 3]: the Lagrange multipliers Λ = sym(F B) / s² of the constraints BᵀB = s² I."""
    product = (at.forces @ at.rotations)[..., :3, :3]
    return (product + product.mT) / (2 * at.scales[..., None, None])
