"""The stage that corrects depth and lens by bundle adjustment, between two solves of the layer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.bundle.adjust import Bundle, adjust
from simsync_torch.bundle.centre import recentre
from simsync_torch.bundle.start import start_bundle
from simsync_torch.geometry.keypoints import edge_frames, merge_keypoints, remove_lens
from simsync_torch.geometry.lifting import Correspondences, has_depth, lift
from simsync_torch.geometry.segments import segment_median, segment_size
from simsync_torch.geometry.two_view.focal import scan_focal_lengths
from simsync_torch.geometry.two_view.transfer import transfer_depth
from simsync_torch.model.outcome import Outcome
from simsync_torch.robust.weighting import depth_weights

GOOD_SHARE, GOOD_CUT, STRANDED_MATCHES = 0.85, 0.7, 30
"""A result gets rivals if it explains a smaller share of all matches or of those across a cut, or
if this many lead to frames that it could not solve."""
RIVAL_MARGIN, FAILURE_MARGIN = 1.03, 0.95
"""To replace a result, a rival must explain this many times its matches, and an adjustment that."""
UNUSUAL_FOCAL_FACTOR = 1.4
"""A scanned focal length this far from the stated one gets that as a rival."""
_CENTRE_STEPS = 3

Start = Callable[[Correspondences], Outcome]


@dataclass(frozen=True)
class Adjustment:
    """What to solve with in the end. Nothing here has a gradient.

    Attributes:
        depth: [P] of the keypoints, 0 for none.
        lens: [B, N, 2] as for `remove_lens`.
        centres: [B, N, 2] what to add to the principal points first.
        weights: [B, E, K] a factor for each match, 0 for outliers.
        false_edges: [B, E].
        posed: [B, N] the frames that were solved.
        score: [B] how many matches the poses explain.
        weakest_cut: [B] as `Bundle.weakest_cut` gives it.
        succeeded: [B] false where these are still the start's values.
    """

    depth: Tensor
    lens: Tensor
    centres: Tensor
    weights: Tensor
    false_edges: Tensor
    posed: Tensor
    score: Tensor
    weakest_cut: Tensor
    succeeded: Tensor

    def where(self, keep: Tensor, other: "Adjustment", item: Tensor) -> "Adjustment":
        """This for the clips marked in `keep` [B], and `other` for the rest; `item` is [P]."""
        (mine, theirs), *rest = zip(vars(self).values(), vars(other).values(), strict=True)
        chosen = (a.where(keep.view(-1, *[1] * (a.ndim - 1)), b) for a, b in rest)
        return Adjustment(mine.where(keep[item], theirs), *chosen)

    def apply(self, matched: Correspondences) -> Correspondences:
        """The keypoints with this depth and lens. The given depth keeps its gradient."""
        given = matched.depth.where(has_depth(matched.depth), 1)
        depth = self.depth.to(given) * (given / given.detach())
        intrinsics = matched.intrinsics + pad(self.centres[..., None], (2, 0, 0, 1))
        moved = replace(matched, depth=depth, intrinsics=intrinsics.to(matched.intrinsics))
        return remove_lens(moved, self.lens.flatten(0, 1))


@torch.no_grad()
def find_adjustment(
    given: Correspondences,
    from_depth: Sequence[Start],
    from_views: Start,
    lens_groups: Tensor,
    metric: bool,
    one_scale: bool,
) -> Adjustment:
    """Adjust from the layer's poses, and keep for each clip whatever explains most matches.

    Args:
        from_depth: ways to solve with the given depth, the strictest first; none if there is none.
        from_views: solves without it.
        lens_groups: [B, N] frames of one group share an unknown lens; −1 marks a known one.
        one_scale: the layer will hold all scales at 1.
    """
    matched, rows = merge_keypoints(given)
    groups, item = lens_groups.to(rows.device), matched.frames // lens_groups.shape[1]
    search = partial(_best_start, matched, from_depth, from_views, groups, metric, one_scale)
    stated = matched.intrinsics.new_zeros(groups.numel())
    scanned = scan_focal_lengths(matched, groups) if (groups >= 0).any() else stated
    best, change = search(scanned), scanned.abs().view_as(groups).amax(1)
    # A scene that is nearly a plane can mislead the scan.
    doubtful = (change > math.log(UNUSUAL_FOCAL_FACTOR)) | ((change > 0) & _is_poor(matched, best))
    if doubtful.any():
        best = _better(best, search(stated), doubtful, item)
    best, device = replace(best, depth=best.depth[rows]), given.depth.device
    parts = (p.to(given.depth.dtype) if p.is_floating_point() else p for p in vars(best).values())
    return Adjustment(*(part.to(device) for part in parts))


def _best_start(
    matched: Correspondences,
    from_depth: Sequence[Start],
    from_views: Start,
    groups: Tensor,
    metric: bool,
    one_scale: bool,
    log_zoom: Tensor,
) -> Adjustment:
    """The best adjustment that starts with the focal lengths times exp of [B·N] `log_zoom`."""
    guess, item = pad(log_zoom[:, None], (0, 1)), matched.frames // groups.shape[1]
    if (groups >= 0).any():
        matched = remove_lens(matched, guess)

    def attempt(start: Outcome, prior: Tensor | None) -> Adjustment:
        inliers, lifted = start.selection.inliers, replace(matched, depth=start.depth)
        bundle, _, unit = start_bundle(lifted, prior, start.solution, inliers, groups, metric)
        score, cut = _scores(bundle)
        selection = start.selection.weights, start.selection.false_edges
        lens = guess.view(*groups.shape, 2), guess.new_zeros(*groups.shape, 2)
        unadjusted = Adjustment(
            start.depth, *lens, *selection, bundle.active.view_as(groups), score, cut, score < 0
        )
        bundle, trust = adjust(bundle)
        for _ in range(_CENTRE_STEPS):
            moved, shift = recentre(bundle)
            if not shift.any():
                break
            bundle, trust = adjust(moved)
        centres = (bundle.matched.intrinsics - matched.intrinsics)[..., :2, 2]
        adjusted = replace(_result(bundle, trust, unit, unadjusted, one_scale), centres=centres)
        finite = adjusted.lens.isfinite().all((1, 2)) & adjusted.weights.isfinite().all((1, 2))
        better = finite & (adjusted.score > 0) & (adjusted.score >= FAILURE_MARGIN * score)
        return adjusted.where(better, unadjusted, item)

    if not from_depth:
        return attempt(from_views(matched), None)
    start = from_depth[0](matched)
    best = attempt(start, start.depth)
    for solve in from_depth if metric else from_depth[1:]:
        if (stranded := _strands_frames(matched, best)).any():
            filled = replace(matched, depth=transfer_depth(matched)) if metric else matched
            best = _better(best, attempt(solve(filled), start.depth), stranded, item)
    if (poor := _is_poor(matched, best)).any():
        best = _better(best, attempt(from_views(matched), start.depth), poor, item)
    return best


def _is_poor(matched: Correspondences, found: Adjustment) -> Tensor:
    few = found.score < GOOD_SHARE * (matched.weights > 0).sum((1, 2))
    return few | (found.weakest_cut < GOOD_CUT) | _strands_frames(matched, found)


def _strands_frames(matched: Correspondences, found: Adjustment) -> Tensor:
    """[B] many matches lead from the solved frames to others."""
    posed, usable = found.posed.flatten()[edge_frames(matched)], (matched.weights > 0).sum(-1)
    return (usable * (posed[..., 0] != posed[..., 1])).sum(1) >= STRANDED_MATCHES


def _better(best: Adjustment, rival: Adjustment, wanted: Tensor, item: Tensor) -> Adjustment:
    mends = (best.weakest_cut < GOOD_CUT) & (rival.weakest_cut >= GOOD_CUT)
    margin = torch.where(mends | (rival.posed.sum(1) > best.posed.sum(1)), 1, RIVAL_MARGIN)
    return rival.where(wanted & rival.succeeded & (rival.score > margin * best.score), best, item)


def _scores(bundle: Bundle) -> tuple[Tensor, Tensor]:
    explained = bundle.explained()
    return explained.sum((1, 2)), bundle.weakest_cut(explained)


def _result(
    bundle: Bundle, trust: Tensor, unit: Tensor, start: Adjustment, one_scale: bool
) -> Adjustment:
    """Put the adjusted depth in the given depth's unit, and weigh the matches as adjustment did."""
    matched, (batch, frames) = bundle.pinhole, bundle.lens_groups.shape
    log_scales, active = bundle.cameras.log_scales, bundle.active
    clip = torch.arange(batch, device=active.device).repeat_interleave(frames)
    first_active = active.view(batch, frames).byte().argmax(1, keepdim=True)
    first = log_scales.view(batch, frames).gather(1, first_active)[:, 0]
    world = segment_median(log_scales[active], clip[active], batch) if bundle.metric else first
    # The layer finds each frame's scale again, and gives the first one a scale of 1.
    own = 0 if one_scale or not bundle.measured else log_scales - first[clip]
    factors = (unit.log()[clip] - world[clip] - own).exp()
    placed = bundle.inverse_depth > 0
    depth = (factors[matched.frames] / bundle.inverse_depth).where(placed, 0)

    in_world = bundle.inverse_depth.reciprocal().where(placed, 0)
    lifted = lift(replace(matched, depth=in_world, confidence=None))
    # A keypoint is one measurement, however many matches it is in.
    degree = segment_size(matched.ends[bundle.links].flatten().long(), len(depth)).clamp_min(1)
    shares = (trust / degree.sqrt()).to(lifted.weights)[matched.ends].prod(-1)
    weights = depth_weights(lifted, bundle.links, metric=True) * shares
    score, cut = _scores(bundle)
    return Adjustment(
        depth=depth.where(active[matched.frames], start.depth),
        lens=start.lens + bundle.cameras.lens.view_as(start.lens),
        centres=start.centres,
        weights=weights.where(active[edge_frames(matched)].any(-1, keepdim=True), start.weights),
        false_edges=start.false_edges & ~bundle.links.any(-1),
        posed=start.posed,
        score=score,
        weakest_cut=cut,
        succeeded=torch.ones_like(start.succeeded),
    )
