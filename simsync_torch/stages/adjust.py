"""Bundle adjustment from the layer's poses. It gives the depth, lens and weights of the last solve.

Its result is a minimum, so its derivative comes from the implicit function theorem. What is chosen
on the way there, such as the start, the inliers and the noise, is constant for small changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_median, segment_size, segment_sum
from simsync_torch.optimise.adjustment import Adjustment
from simsync_torch.optimise.agreement import weakest_cut
from simsync_torch.optimise.camera import FREEDOMS, UNKNOWNS_PER_FRAME
from simsync_torch.optimise.levenberg_marquardt import Termination
from simsync_torch.optimise.noise import CAUCHY_WIDTH
from simsync_torch.optimise.score_test import score_freedoms
from simsync_torch.progress import Progress, silent
from simsync_torch.robust.filter import Selection
from simsync_torch.robust.weighting import depth_weights
from simsync_torch.scene.plausibility import FAR_OFF, off_centre
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.stage import Stage, solve

ROUNDS = (Termination(12, 1e-2), 6.0, True), (Termination(12, 3e-3), 2.0, False)
"""For each start: when a round stops, within how many tolerances it then admits matches, and if
it starts from afar. At first a loop is far off, and the noise is the start's error."""

FREED_ROUND = Termination(24, 1e-2), 3.0, True

UNKNOWN_PRICE = 0.01
"""The share of the matches that a freedom must fit beyond a simpler one, for each unknown that it
adds to a frame. Under a steady motion, a rolling shutter fits as well as the right focal length."""

RELINK, LAST_ROUND = (Termination(1), 1.0), Termination(20, 3e-4)
"""The best start alone is linked within one tolerance, and then minimised to the end."""

GOOD_SHARE, GOOD_CUT, STRANDED_MATCHES = 0.85, 0.7, 30
"""A result is poor if it explains a smaller share of all matches or of those across a cut, or if
this many lead to frames that it could not solve."""

FAILURE_SHARE = 0.95
"""Adjustment has failed if it explains less than this share of what the first solve does."""


@dataclass(frozen=True)
class Adjust:
    """Takes a solved scene with joined keypoints.

    Attributes:
        starts: other ways to solve it. Each clip keeps whatever explains most matches.
        one_scale: the last solve will hold all scales at 1.
        frees_camera: the camera may differ from the stated one, where the images ask for that.
    """

    starts: Sequence[Sequence[Stage]] = ()
    one_scale: bool = False
    frees_camera: bool = True
    progress: Progress = silent

    def __call__(self, scene: Scene) -> Scene:
        with torch.no_grad():
            for _ in self.progress([0], "Adjusting", 1):
                first = Adjustment.start(scene)[0]
                needed = FAILURE_SHARE * first.explained().sum((1, 2))
                best = self._best(first := _converged(first))
                best = (_simplest_camera(best, first) if self.frees_camera else best).round(*RELINK)
            score = best.explained().sum((1, 2))
        succeeded = (score > 0) & (score >= needed)
        # A new one, since `best` has kept observations without their gradients.
        return self._result(
            scene, replace(best, links=best.links & succeeded[:, None, None]), succeeded
        )

    def _best(self, best: Adjustment) -> Adjustment:
        scene = best.scene
        unsolved = Scene(scene.observations, scene.kind, scene.lens_groups, scene.lens)
        for stages in self.starts:
            explained = best.explained()
            if not (poor := _is_poor(best, explained)).any():
                break
            other = _converged(Adjustment.start(solve(unsolved, stages))[0])
            better = other.explained().sum((1, 2)) > explained.sum((1, 2))
            best = other.where(poor & better, best)
        return best

    def _result(self, scene: Scene, found: Adjustment, succeeded: Tensor) -> Scene:
        """The scene with what was found, in the clips where that `succeeded`."""
        observed, first, like = found.observed, scene.selection, scene.observations
        assert first is not None

        def returned(values: Tensor, like: Tensor) -> Tensor:
            return (values.to(like.dtype) if values.is_floating_point() else values).to(like.device)

        if not found.links.any():
            return replace(scene, adjusted=succeeded.to(like.edges.device), unadjusted=scene)
        found, squares = found.polished(LAST_ROUND)
        weights, placed = _weights(found, squares), found.inverse_depth > 0
        depth = self._units(found)[observed.frames] / found.inverse_depth.where(placed, 1) * placed
        # Other parts of the graph stay as they were, which tells why their frames are not solved.
        changed = found.active & succeeded.repeat_interleave(observed.shape[1])
        changed, device = changed.to(like.edges.device), like.edges.device
        edges, weights = changed[like.edge_frames].any(-1), returned(weights, like.weights)
        weights = weights.where(edges[..., None], first.weights)
        if (lens := found.frames.lens) is not None:
            kept = succeeded.to(device).repeat_interleave(observed.shape[1])[:, None]
            lens = returned(lens, like.intrinsics).where(
                kept, 0 if scene.lens is None else scene.lens
            )
        return replace(
            scene,
            lens=lens,
            freed=(found.freed & succeeded[:, None]).to(device),
            depth=returned(depth, like.depth).where(changed[like.frames], scene.keypoints.depth),
            selection=Selection(weights > 0, weights, first.false_edges & ~weights.any(-1)),
            adjusted=succeeded.to(device),
            unadjusted=scene,
        )

    def _units(self, found: Adjustment) -> Tensor:
        """[B·N] from adjusted depth to the given depth's unit, or to a mean nearness of 1."""
        (batch, count), item = found.observed.shape, found.observed.items
        clip = torch.arange(batch, device=item.device).repeat_interleave(count)
        if found.scene.kind is None:
            nearness = found.inverse_depth.relu()
            total, placed = (segment_sum(x, item, batch) for x in (nearness, (nearness > 0).long()))
            return (total / placed.clamp_min(1))[clip]
        scales, active = found.frames.parameters["scale"][:, 0], found.active
        rows = active.view(batch, count).byte().argmax(1, keepdim=True)
        world = first = scales.view(batch, count).gather(1, rows)[:, 0]
        if found.scene.kind == "metric":
            world = segment_median(scales[active], clip[active], batch)
        # The layer finds each frame's scale again, and gives the first one a scale of 1.
        own = 0 if self.one_scale else scales - first[clip]
        return (-world[clip] - own).exp() / found.unit[clip]


def _converged(adjustment: Adjustment) -> Adjustment:
    for each in ROUNDS:
        adjustment = adjustment.round(*each)
    return adjustment


def _simplest_camera(best: Adjustment, first: Adjustment) -> Adjustment:
    """A wrong camera makes a right start look poor. But it then needs fewer freedoms."""
    replaced, best = best is not first, _with_freer_camera(best)
    if not (replaced and best.freed.any()):
        return best
    other = _with_freer_camera(first)
    simpler = other.freed.sum(1) < best.freed.sum(1)
    return other.where(simpler & ~_is_poor(other, other.explained()), best)


def _with_freer_camera(found: Adjustment) -> Adjustment:
    """Add one freedom at a time. They pass for each other, so all likely ones are tried."""
    # Intrinsics for another image size are a mistake to report, and no camera to fit.
    sound = off_centre(found.observed.intrinsics, found.observed.image_size)[:, None] <= FAR_OFF
    while found.links.any() and (candidates := score_freedoms(found).candidates() & sound).any():
        start, most = found, torch.full_like(found.unit, -1)
        each = candidates * torch.eye(len(FREEDOMS)).to(candidates)[:, None]
        for chosen, unknowns in zip(each, UNKNOWNS_PER_FRAME, strict=True):
            if chosen.any():
                other = start.freeing(chosen).round(*FREED_ROUND)
                close = other.agreeing(start.noise.pixels).sum((1, 2)).to(most)
                close = (close * (1 - UNKNOWN_PRICE * unknowns)).where(chosen.any(1), -1)
                found, most = other.where(close > most, found), most.maximum(close)
    return found


def _is_poor(found: Adjustment, explained: Tensor) -> Tensor:
    observed = found.observed
    posed, usable = found.active[observed.edge_frames], (observed.weights > 0).sum(-1)
    stranded = (usable * (posed[..., 0] != posed[..., 1])).sum(1) >= STRANDED_MATCHES
    few = explained.sum((1, 2)) < GOOD_SHARE * usable.sum(1)
    return few | stranded | (weakest_cut(observed, found.active, explained)[0] < GOOD_CUT)


def _weights(found: Adjustment, squares: Tensor) -> Tensor:
    """[B, E, K] the layer's weights, from the keypoints' [P] squared errors."""
    observed, placed = found.observed, found.inverse_depth > 0
    trust = 1 / (1 + squares / (CAUCHY_WIDTH * found.noise.pixels[observed.items]).square())
    # A keypoint is one measurement, however many matches it is in.
    degree = segment_size(observed.ends[found.links].flatten().long(), len(trust)).clamp_min(1)
    i, j = (trust / degree.sqrt()).to(observed.weights)[observed.ends].unbind(-1)
    lifted = replace(found.pinhole, depth=placed / found.inverse_depth.where(placed, 1)).lift()
    return depth_weights(lifted, found.links, metric=True) * i * j
