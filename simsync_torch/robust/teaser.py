"""Registration after TEASER (Yang, Shi and Carlone, 2020): scale, a consistent set, a robust fit.

A similarity multiplies every distance by its scale, whatever its rotation and translation. So two
true matches a and b give the scale as |p_a - p_b| / |q_a - q_b|, and the true matches are a clique
in the graph that joins the matches whose distances agree with that scale.

TEASER takes one vote over all K² ratios. At 95% outliers only one ratio in 400 is true, and the
peak drowns. Here a ratio is instead proposed by one pair of matches, and a third match votes for
it only if its distances to both agree. That is far more selective, and a proposal costs O(K).
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.robust.gnc import anneal
from simsync_torch.robust.pairs import Fit, Pairs, fit_similarity, squared_norm

MAX_PROPOSALS = 4096
"""Enough to meet a pair of true matches several times over at 95% outliers."""

MAX_VOTERS = 1024
"""Larger edges are searched on an even sample of their matches; the final fit uses them all."""

MAX_CLIQUE = 24
"""The search stops at a clique of this size, which fixes the similarity many times over."""

BLOCK = 1 << 17
"""Distances held at once."""


def teaser(pairs: Pairs, max_proposals: int = MAX_PROPOSALS) -> Fit:
    """Find each edge's similarity with the largest consensus, with bounded effort.

    Distances cannot tell a cloud from its mirror image, so a mirrored set that is larger than the
    true one wins every vote. An edge with such a set is searched again without it.
    """
    sample = pairs.even_sample(MAX_VOTERS)
    best, mirror = _search(sample, max_proposals)
    rest = sample.valid & (sample.mirrored().residuals(mirror.fit) > 1)
    could_win = sample.weigh(rest).sum(-1) > best.support.clamp_min(3)
    again = ((mirror.support > best.support) & could_win).nonzero()[:, 0]
    if len(again):
        other, _ = _search(sample[again].only(rest[again]), max_proposals)
        best.offer(again, other.fit, sample[again].support(other.fit))
    return anneal(pairs, best.fit, torch.full_like(best.support[:, None], 0.25), growth=math.e)


@dataclass(frozen=True)
class _Best:
    """Each edge's best fit so far, with its [E] support."""

    fit: Fit
    support: Tensor

    def offer(self, edges: Tensor, fit: Fit, support: Tensor) -> None:
        better = support > self.support[edges]
        self.fit.matrix[edges] = fit.where(better, Fit(self.fit.matrix[edges])).matrix
        self.support[edges] = torch.maximum(support, self.support[edges])


def _search(pairs: Pairs, max_proposals: int) -> tuple[_Best, _Best]:
    """The best fit of the matches, and the best that was met on the way of their mirror image.

    Proposals come in rounds of growing size. An edge leaves the search once a consensus larger
    than its best would have been found by now, so clean edges cost one small round.
    """
    counts = pairs.valid.sum(-1)
    fit = fit_similarity(pairs, pairs.weigh(pairs.valid) / pairs.bound.square())
    best = _Best(fit, pairs.support(fit))
    mirror = _Best(Fit(fit.matrix.clone()), torch.zeros_like(best.support))
    searching = torch.arange(len(counts), device=counts.device)
    start, stop = 0, 16
    while len(searching) and start < max_proposals:
        size = max(BLOCK // ((stop - start) * pairs.valid.shape[1]), 1)
        proposals = [_best_proposals(pairs[edges], start, stop) for edges in searching.split(size)]
        each, cliques = _cliques(pairs[searching], torch.cat(proposals))
        best.offer(searching, *_best_fit(each, cliques, len(searching)))
        mirror.offer(searching, *_best_fit(each.mirrored(), cliques.mirrored(), len(searching)))
        # A proposal is true with probability (support / count)²; expect 8 of them before stopping.
        expected = stop * (best.support / counts).square()
        searching = ((expected < 8) & (stop < counts**2)).nonzero()[:, 0]
        start, stop = stop, min(4 * stop, stop + 768, max_proposals)
    return best, mirror


def _best_proposals(pairs: Pairs, start: int, stop: int) -> Tensor:
    """Put proposals `start` to `stop` to the vote, and return the winners as [E, M, 2] matches."""
    # The R2 sequence covers all pairs of matches evenly, and needs no random state.
    serial = torch.arange(start + 1, stop + 1, device=pairs.p.device)[:, None]
    fractions = serial * serial.new_tensor([3242174889, 2447445414]) % (1 << 32)
    ends = fractions * pairs.valid.sum(-1)[:, None, None] >> 32
    _, misfit, leverage = _ballot(pairs, ends)
    votes = (1 - misfit).clamp_min_(0)
    votes = (votes if pairs.weights is None else votes * pairs.weights[:, None]).sum(-1) * leverage
    winners = votes.topk(2 if stop <= 64 else 8).indices
    return ends.gather(1, winners[..., None].expand(-1, -1, 2))


def _ballot(pairs: Pairs, ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Compare every match with the scale proposed by each of the [E, S, 2] pairs `ends`.

    Returns:
        scale: [E, S] the proposed ratio of distances.
        misfit: [E, S, K] the larger squared error of a match's distances to the two ends, in
            units of the bound; a match votes for the proposal if this is below 1.
        leverage: [E, S] from 0 to 1. Ends that nearly coincide test one distance instead of two,
            so that they gather votes by chance, and their ratio is mostly noise.
    """
    a, b = ends.unbind(-1)
    p_a, q_a = _distances(pairs.p, a), _distances(pairs.q, a)
    p_b, q_b = _distances(pairs.p, b), _distances(pairs.q, b)
    length_p, length_q = p_a.gather(2, b[..., None]), q_a.gather(2, b[..., None])
    scale = torch.where(length_q > 0, length_p / length_q, 0)
    errors = torch.maximum(
        p_a.addcmul_(scale, q_a, value=-1).abs_(), p_b.addcmul_(scale, q_b, value=-1).abs_()
    )
    bound_ends = torch.maximum(pairs.bound.gather(1, a), pairs.bound.gather(1, b))[..., None]
    # Padding gets a bound of NaN, which turns into an infinite misfit.
    bound = torch.where(pairs.valid, pairs.bound, torch.nan)[:, None]
    misfit = errors.div_(torch.maximum(bound, bound_ends)).square_().nan_to_num_(torch.inf)
    leverage = (scale > 0) * length_p / (length_p + 4 * bound_ends)
    return scale[..., 0], misfit, leverage[..., 0]


def _distances(points: Tensor, origins: Tensor) -> Tensor:
    """[E, S, K] distances from the [E, S] matches `origins` to all of the [E, 3, K] points."""
    centres = points.gather(2, origins[:, None].expand(-1, 3, -1))
    return squared_norm(points[:, :, None] - centres[..., None]).sqrt_()


def _cliques(pairs: Pairs, ends: Tensor) -> tuple[Pairs, Pairs]:
    """For each of the [E, M, 2] proposals, as E·M edges: all matches, and a clique of voters."""
    edges = torch.arange(len(ends), device=ends.device)
    each = pairs[edges.repeat_interleave(ends.shape[1])]
    scale, misfit, _ = _ballot(each, ends.reshape(-1, 1, 2))
    misfit, closest = misfit[:, 0].topk(min(MAX_CLIQUE, misfit.shape[-1]), largest=False)
    voters = each.take(closest, misfit < 1)
    return each, replace(voters, valid=_peel(voters, scale))


def _best_fit(each: Pairs, cliques: Pairs, num_edges: int) -> tuple[Fit, Tensor]:
    """Fit every clique, and return each edge's best fit with its support."""
    fits = fit_similarity(cliques, cliques.weigh(cliques.valid) / cliques.bound.square())
    support, best = each.support(fits).view(num_edges, -1).max(-1)
    edges = torch.arange(num_edges, device=best.device)
    return Fit(fits.matrix.view(num_edges, -1, 3, 4)[edges, best]), support


def _peel(pairs: Pairs, scale: Tensor) -> Tensor:
    """Remove the match with the most conflicts until none is left, and return the [E, K] clique.

    Two true matches satisfy | |p_a - p_b| - s |q_a - q_b| | ≤ β_a + β_b.
    """
    p, q = (squared_norm(x[..., None] - x[:, :, None]).sqrt_() for x in (pairs.p, pairs.q))
    conflict = (p - scale[..., None] * q).abs_() > pairs.bound[..., None] + pairs.bound[:, None]
    members = pairs.valid.clone()
    conflict = (conflict & members[:, None] & members[..., None]).to(p.dtype)
    degree = conflict.sum(-1)
    edges = torch.arange(len(members), device=members.device)
    for _ in range(members.shape[1] - 1):
        most, worst = (degree * members).max(-1)
        if not most.any():
            break
        members[edges, worst] &= most == 0
        degree -= conflict[edges, worst] * (most > 0)[:, None]
    return members
