"""Which freedom of the camera the images ask for: Rao's score test, from one step with each."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_rank, segment_size, segment_sum
from simsync_torch.optimise.adjustment import Adjustment
from simsync_torch.optimise.camera import ASPECT, FREEDOMS, LENS, PARAMETERS, ZOOM
from simsync_torch.optimise.gauge import path_radius, without_similarity
from simsync_torch.optimise.levenberg_marquardt import Damping
from simsync_torch.optimise.state import Points
from simsync_torch.optimise.tiles import Tiles, Use
from simsync_torch.optimise.tracks import Tracks

OBSERVATIONS_PER_FRAME, LEAST_OBSERVATIONS = 80, 8000
"""The other freedoms than the lens are tested on about so many of a clip's."""

PENALTY = 8
"""A freedom must gain this many times what chance would give it, since errors are correlated."""

ANY_MISFIT = 0.06
"""The share that a freedom may gain from a slight misfit of another kind. A lens is always off a
little, so only the others must gain this too, and again for each taken that varies by frame."""

LEAST_SHIFT = 0.004
"""Of the path's radius. A slight gain that moves the cameras less is not worth its time."""


ZOOM_SHIFT = 0.04
"""Of the same radius. A zoom that might move the cameras this far is worth a try."""


@dataclass(frozen=True)
class Scores:
    """[B, len(FREEDOMS)] each, and 0 for what is free already.

    Attributes:
        gain: the share of the cost that a freedom would remove, less what it must.
        shift: how far it would move the cameras, as a share of their path's radius.
    """

    gain: Tensor
    shift: Tensor

    def candidates(self) -> Tensor:
        """[B, len(FREEDOMS)] marks those that gain at least half as much as a clip's best.

        One step sees little of a focal length that is far off, since the poses have absorbed it.
        So the lens need only gain, and a zoom is tried whenever the camera seems to vary.
        """
        gain = self.gain * ((self.shift > LEAST_SHIFT) | (self.gain > ANY_MISFIT))
        likely = (gain > 0) & (2 * gain >= gain.amax(1, keepdim=True))
        likely[:, LENS] = gain[:, LENS] > 0
        likely[:, ZOOM] |= likely[:, :LENS].any(1) & (self.shift[:, ZOOM] > ZOOM_SHIFT)
        return likely


@torch.no_grad()
def score_freedoms(fit: Adjustment) -> Scores:
    """A lens that is slightly off shows in little but the drift, so it is tested on more tracks."""
    tracks, points = fit.without_repeats(*fit.search_tracks())
    fit = replace(fit, active=fit.active & ~fit.repeats)
    points, (some, kept) = fit.triangulated(tracks, points), _sample(fit, tracks, len(points))
    is_lens = torch.arange(len(FREEDOMS), device=kept.device) == LENS
    lens = _scores(fit, tracks, points, ~fit.freed & is_lens, "one solve")
    others = _scores(fit, some, points.take(kept), ~fit.freed & ~is_lens, "rough solve")
    others.gain[:, ASPECT] -= lens.gain[:, LENS].relu()  # It frees the lens too.
    return Scores(lens.gain + others.gain, lens.shift + others.shift)


def _scores(fit: Adjustment, tracks: Tracks, points: Points, tested: Tensor, use: Use) -> Scores:
    (batch, count), gains = fit.observed.shape, torch.zeros_like(tested, dtype=torch.float64)
    if not tested.any():
        return Scores(gains, gains)
    tiles = Tiles(tracks, batch * count, use)
    damping = torch.full_like(fit.unit, Damping.least)

    def step(model: Adjustment) -> tuple[Tensor, Tensor, Tensor]:
        """[B] the cost and its predicted decrease, and [F, 7] the step in poses and scales."""
        bundle = model.bundle(tracks, points)
        system, at = bundle.system(tiles, model.lens_groups), bundle.costs(model.frames, points)[1]
        equations = bundle.equations(at, damping, 1.0, tiles, system)
        gradient = equations.reduce(equations.gradient)[0]
        found = -equations.invert(system, 1e-3).solve(gradient[..., None])[..., 0]
        cost = segment_sum(equations.linear.residuals.square().sum(0), tracks.item, batch)
        return cost, -(gradient * found).view(batch, -1).sum(1), found[:, :7]

    cost, unconverged, own = step(fit)
    frames = fit.active.view(batch, count).sum(1)
    unknowns = 3 * segment_size(tracks.point_items(len(points)), batch) + 6 * frames
    redundancy = (2 * segment_size(tracks.item, batch) - unknowns).clamp_min(1)
    steps = own.new_zeros(*own.shape, len(FREEDOMS))
    for index in tested.any(0).nonzero()[:, 0].tolist():
        chosen = torch.arange(len(FREEDOMS), device=cost.device) == index
        added = [each for each in PARAMETERS.values() if each.freedom == FREEDOMS[index]]
        chance = sum(each.size * (1 if each.shared else frames) for each in added) / redundancy
        needed = PENALTY * chance + ANY_MISFIT * (index != LENS) * (1 + fit.freed[:, :LENS].sum(1))
        _, decrease, moved = step(fit.freeing(chosen))
        gains[:, index] = (decrease - unconverged) / cost.clamp_min(1e-30) - needed
        steps[..., index] = moved - own
    scaled = segment_size(tracks.frame[tracks.depth > 0], batch * count) > 0
    squares = without_similarity(fit, steps, scaled)[0].square().sum(2)
    shift = (squares.sum(1) / frames.clamp_min(1)[:, None]).sqrt() / path_radius(fit)[:, None]
    return Scores(gains * tested, shift * tested)


def _sample(fit: Adjustment, tracks: Tracks, count: int) -> tuple[Tracks, Tensor]:
    """Some of the `count` tracks, evenly chosen, and their numbers."""
    wanted = (OBSERVATIONS_PER_FRAME * fit.observed.lengths).clamp_min(LEAST_OBSERVATIONS)
    items, have = tracks.point_items(count), segment_size(tracks.item, len(wanted)).maximum(wanted)
    rank = segment_rank(torch.arange(count, device=items.device), items)
    return tracks.select((rank * wanted[items] % have[items] < wanted[items])[tracks.point])
