"""Edges as independent registration problems, packed for speed, and their closed-form fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Lifted
from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.robust.portable import horn_rotation, masked_median

CHUNK_MATCHES = 1 << 17
"""Matches worked on at once: large enough to hide Python, small enough to stay in cache."""


@dataclass(frozen=True)
class Pairs:
    """The matches of E edges. Real matches come first in each row, and padding is zero.

    Coordinates are the middle axis, so that every operation runs along contiguous matches.

    Attributes:
        p, q: [E, 3, K] matched points in the edge's first and second camera.
        valid: [E, K] False for padding.
        bound: [E, K] the largest residual of a true match, in the units of `p`.
        weights: [E, K] up to 1, how much each match counts. By default all count alike.
        closed_form: fit rotations without the SVD, for which the host would wait.
    """

    p: Tensor
    q: Tensor
    valid: Tensor
    bound: Tensor
    weights: Tensor | None = None
    closed_form: bool = False

    def __getitem__(self, edges: Tensor) -> Pairs:
        weights = None if self.weights is None else self.weights[edges]
        parts = (part[edges] for part in (self.p, self.q, self.valid, self.bound))
        p, q, valid, bound = parts
        return replace(self, p=p, q=q, valid=valid, bound=bound, weights=weights)

    def take(self, matches: Tensor, valid: Tensor) -> Pairs:
        """Keep the [E, M] `matches` of each edge, of which those marked `valid` count."""
        index = matches[:, None].expand(-1, 3, -1)
        padding = ~valid[:, None]
        p, q = (x.gather(2, index).masked_fill_(padding, 0) for x in (self.p, self.q))
        weights = None if self.weights is None else self.weights.gather(1, matches)
        return Pairs(p, q, valid, self.bound.gather(1, matches), weights, self.closed_form)

    def only(self, matches: Tensor) -> Pairs:
        """Keep the matches marked in [E, K], and move them to the front."""
        order = front_first(matches)
        return self.take(order, matches.gather(1, order))

    def even_sample(self, size: int) -> Pairs:
        """At most `size` matches of each edge, evenly spaced."""
        if self.valid.shape[1] <= size:
            return self
        counts = self.valid.sum(-1, keepdim=True)
        slots = torch.arange(size, device=counts.device)
        return self.take(slots * counts.clamp_min(size) // size, slots < counts)

    def mirrored(self) -> Pairs:
        """The same matches with the second cloud's handedness changed."""
        return replace(self, q=-self.q)

    def weigh(self, values: Tensor) -> Tensor:
        """[E, K] values times the matches' weights."""
        return values if self.weights is None else values * self.weights

    def is_majority(self, matches: Tensor) -> Tensor:
        """[E] whether the matches marked in [E, K] outweigh the others."""
        return 2 * self.weigh(matches).sum(-1) > self.weigh(self.valid).sum(-1)

    def radii(self) -> Tensor:
        """[E, K] the distances of the points `p` from their median."""
        return squared_norm(self.p - masked_median(self.p, self.valid[:, None])).sqrt_()

    def residuals(self, fit: Fit) -> Tensor:
        """[E, K] squared residuals in units of the bound: at most 1 for inliers, inf in padding."""
        squares = squared_norm(fit(self.q).sub_(self.p)).div_(self.bound.square())
        return torch.where(self.valid, squares, torch.inf)

    def support(self, fit: Fit) -> Tensor:
        """[E] Σ w max(1 - r², 0), which is largest where the truncated cost is least."""
        return self.weigh((1 - self.residuals(fit)).clamp_min_(0)).sum(-1)


@dataclass(frozen=True)
class Fit:
    """One similarity p ≈ s R q + t for each edge, as the [E, 3, 4] `matrix` [sR | t]."""

    matrix: Tensor

    def __call__(self, q: Tensor) -> Tensor:
        return torch.baddbmm(self.matrix[..., 3:], self.matrix[..., :3], q)

    def where(self, keep: Tensor, other: Fit) -> Fit:
        """This fit for the edges marked in `keep`, and `other` for the rest."""
        return Fit(torch.where(keep[:, None, None], self.matrix, other.matrix))


def squared_norm(vectors: Tensor) -> Tensor:
    """[E, 3, ...] to [E, ...]."""
    x, y, z = vectors.unbind(1)
    return (x * x).addcmul_(y, y).addcmul_(z, z)


def front_first(matches: Tensor) -> Tensor:
    """The order [E, K] that brings the marked matches to the front, and otherwise keeps theirs."""
    return matches.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)


def fit_similarity(pairs: Pairs, weights: Tensor, *, with_scale: bool = True) -> Fit:
    """Weighted Umeyama, with the scale taken as the ratio of the two clouds' spreads.

    The least-squares scale is that ratio times the clouds' correlation, so wrong matches drag it
    towards zero, where every point lands on the centroid and the residuals tell nothing apart.

    Args:
        weights: [E, K], 0 in padding. An edge without weight gets a finite, meaningless fit.
        with_scale: if false, s = 1.
    """
    tiny = torch.finfo(weights.dtype).tiny
    share = (weights / weights.sum(-1, keepdim=True).clamp_min(tiny))[:, None]
    both = torch.cat([pairs.p, pairs.q], dim=1)
    centroids = (both * share).sum(-1, keepdim=True)
    both = both.sub_(centroids)
    covariance = (both * share).bmm(both.mT)
    spreads = covariance.diagonal(dim1=1, dim2=2).unflatten(1, (2, 3)).sum(-1, keepdim=True).sqrt_()
    spread_p, spread_q = spreads[:, :1], spreads[:, 1:]
    if pairs.closed_form:
        linear = horn_rotation((covariance[:, :3, 3:] / (spread_p * spread_q)).nan_to_num_(0, 0, 0))
    else:
        linear = nearest_rotation(covariance[:, :3, 3:].nan_to_num())
    if with_scale:
        linear = (spread_p / spread_q).masked_fill_((spreads == 0).any(1, keepdim=True), 1) * linear
    return Fit(torch.cat([linear, centroids[:, :3] - linear.bmm(centroids[:, 3:])], dim=-1))


def edge_groups(lifted: Lifted, matches: Tensor) -> Iterator[tuple[slice, Pairs]]:
    """The [B, E, K] `matches` as runs of the B·E edges, for which the host never waits.

    Each match stands where it stood: padding is not last.
    """
    dtype = torch.promote_types(torch.result_type(lifted.points_i, lifted.points_j), torch.float32)
    p, q, valid = (part.flatten(0, 1) for part in (lifted.points_i, lifted.points_j, matches))
    step = max(CHUNK_MATCHES // max(valid.shape[1], 1), 1)
    for rows in (slice(n, n + step) for n in range(0, len(valid) * bool(valid.numel()), step)):
        both = torch.cat([p[rows].mT, q[rows].mT], dim=1).to(dtype).contiguous()
        ends = both.masked_fill_(~valid[rows, None], 0).chunk(2, dim=1)
        yield rows, Pairs(ends[0], ends[1], valid[rows], torch.ones_like(both[:, 0]), None, True)


def chunks(
    points_i: Tensor, points_j: Tensor, valid: Tensor, bound: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor, Pairs]]:
    """Pack edges with similar numbers of matches together, so that little work goes to padding.

    Args:
        points_i, points_j: [E, K, 3].
        valid, bound: [E, K]. The bound is 1 by default.

    Yields:
        `rows` [e, 1] and `columns` [e, k], which index the inputs, and the pairs found there.
        Edges with fewer than the three matches that fix a similarity are left out.
    """
    dtype = torch.promote_types(torch.result_type(points_i, points_j), torch.float32)
    counts, order = valid.sum(-1).sort(descending=True, stable=True)
    widths = [count for count in counts.tolist() if count >= 3]
    start = 0
    while start < len(widths):
        width = widths[start]
        stop = min(start + max(CHUNK_MATCHES // width, 1), len(widths))
        rows = order[start:stop, None]
        columns = front_first(valid[rows[:, 0]])[:, :width]
        real = valid[rows, columns]
        p, q = (
            torch.where(real[..., None], points[rows, columns].to(dtype), 0).mT.contiguous()
            for points in (points_i, points_j)
        )
        bounds = torch.ones_like(p[:, 0])
        if bound is not None:
            bounds = torch.where(real, bound[rows, columns].to(dtype), bounds)
        yield rows, columns, Pairs(p, q, real, bounds)
        start = stop
