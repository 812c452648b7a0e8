"""Rounds of adjustment: choose the matches that agree, chain them, measure the noise, minimise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.bundle.noise import Noise
from simsync_torch.bundle.problem import Cameras, Fit, Observations, Points, Problem
from simsync_torch.bundle.solve import Termination, minimise, triangulate
from simsync_torch.bundle.tracks import (
    build_tracks,
    first_points,
    longest_tracks,
    match_errors,
    select,
)
from simsync_torch.geometry.keypoints import edge_frames, remove_lens
from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.geometry.segments import segment_median

ROUNDS = (Termination(12, 1e-2), 6.0), (Termination(12, 3e-3), 2.0), (Termination(20, 3e-4), 1.0)
"""When each round stops, and within how many tolerances it then admits matches. A loop that the
start left open is far off at first."""
TRACKS_PER_CLIP, LEAST_TRACKS_PER_FRAME = 36_000, 64
"""The cameras are moved by each frame's longest tracks. All tracks get their depth afterwards."""
TOLERANCE_IN_MEDIANS, LEAST_TOLERANCE = 5.0, 0.001
"""An inlier's largest error, and its floor as a share of the image's diagonal."""
JUDGING_TOLERANCE = 0.002
"""Of the diagonal: a match counts as explained within this, however noisy the others are."""
LEAST_EDGE_SHARE, LEAST_EDGE_MATCHES = 0.25, 4
"""An edge of which fewer matches agree is false, and these agree by chance."""
CUT_SPAN, CUT_MATCHES = 3, 50
"""The most frames that an edge across a cut may span, and the fewest matches that judge one."""


@dataclass(frozen=True)
class Bundle:
    """A batch's keypoints, with what is known of them and of the cameras.

    Attributes:
        matched: in the stated cameras. Its depth is the prior; times a frame's scale it is about 1.
        active: [B·N] the frames that have a pose.
        lens_groups: [B, N], −1 where the lens is known.
        metric: the prior has one unit in all frames.
        measured: the prior is a measurement, and not a guess that came from these same matches.
        inverse_depth: [P] of the keypoints that agree with a point, and 0 for the others.
        links: [B, E, K] the matches to chain into tracks.
        noise: as last measured.
    """

    matched: Correspondences
    active: Tensor
    lens_groups: Tensor
    metric: bool
    measured: bool
    cameras: Cameras
    inverse_depth: Tensor
    links: Tensor
    noise: Noise

    @property
    def pinhole(self) -> Correspondences:
        return remove_lens(self.matched, self.cameras.lens)

    @property
    def diagonal(self) -> Tensor:
        """[B] of the images, in pixels."""
        return self.matched.image_size.norm(dim=-1).amax(1)

    @property
    def tolerance(self) -> Tensor:
        """[B] the largest error of an inlier, in pixels."""
        return (TOLERANCE_IN_MEDIANS * self.noise.pixels).maximum(LEAST_TOLERANCE * self.diagonal)

    def agreeing(self, tolerance: Tensor) -> Tensor:
        """[B, E, K] the matches between active frames that lie within [B] pixels of agreeing."""
        errors = match_errors(self.pinhole, self.cameras, self.inverse_depth)
        usable = self.matched.weights > 0
        posed = self.active[edge_frames(self.matched)].all(-1, keepdim=True)
        agree = usable & posed & (errors <= tolerance[:, None, None])
        needed = (LEAST_EDGE_SHARE * usable.sum(-1, keepdim=True)).clamp_min(LEAST_EDGE_MATCHES)
        return agree & (agree.sum(-1, keepdim=True) >= needed)

    def explained(self) -> Tensor:
        """[B, E, K] the matches that the cameras explain, by a standard that all results share."""
        return self.agreeing(JUDGING_TOLERANCE * self.diagonal)

    def weakest_cut(self, explained: Tensor) -> Tensor:
        """[B] the least share that is `explained` of the matches across any moment of a clip.

        A trajectory that is right on both sides of a kink explains most matches, but not those.
        Edges between distant frames do not count, since repeated structure makes false ones.
        """
        matched, frames = self.matched, self.lens_groups.shape[1]
        first, last = matched.edges.sort(-1).values.clamp(0, frames - 1).unbind(-1)
        near = self.active[edge_frames(matched)].all(-1) & (last - first <= CUT_SPAN)

        def across(matches: Tensor) -> Tensor:
            counts = matches.sum(-1) * near
            steps = counts.new_zeros(len(counts), frames).scatter_add_(1, first, counts)
            return steps.scatter_add_(1, last, -counts).cumsum(1)

        total = across(matched.weights > 0)
        return (across(explained) / total).where(total >= CUT_MATCHES, 1).amin(1)

    def problem(self, seen: Observations) -> Problem:
        noise = self.noise
        if not self.measured:
            noise = replace(noise, depth=torch.ones_like(noise.depth))
        loss = noise.loss(seen, self.cameras, self.lens_groups, self.metric)
        return Problem(seen, loss, self.lens_groups)

    def tracks(self, steps: int = 3) -> tuple[Observations, Points]:
        """All tracks of the links, and their points after so many steps towards the cameras."""
        seen = build_tracks(self.matched, self.links)
        points = first_points(self.pinhole, seen, self.cameras, self.inverse_depth)
        return seen, triangulate(self.problem(seen), self.cameras, points, steps)

    def thinned(self, seen: Observations, points: Points) -> tuple[Observations, Points]:
        per_frame = max(TRACKS_PER_CLIP // self.lens_groups.shape[1], LEAST_TRACKS_PER_FRAME)
        seen, kept = select(seen, longest_tracks(self.matched, self.links, seen, per_frame))
        return seen, points.take(kept)

    def measuring(self, seen: Observations, points: Points) -> tuple["Bundle", Fit]:
        """With the noise of these observations."""
        fit = self.problem(seen).fit(self.cameras, points)
        return replace(self, noise=Noise.measure(seen, fit, len(self.lens_groups))), fit

    def placing(self, seen: Observations, fit: Fit) -> "Bundle":
        """With the inverse depth of the observations that fit, where two of a track do."""
        fits = fit.errors_px <= self.tolerance[seen.item]
        inverse_depth = torch.zeros_like(self.inverse_depth)
        inverse_depth[seen.keypoint] = fit.inverse_depth
        placed = torch.zeros_like(inverse_depth, dtype=torch.bool)
        placed[select(seen, fits)[0].keypoint] = True
        return replace(self, inverse_depth=inverse_depth * placed)


def adjust(bundle: Bundle) -> tuple[Bundle, Tensor]:
    """The bundle at its local optimum, and [P] each keypoint's robust weight there."""
    for index, (termination, slack) in enumerate(ROUNDS):
        if not bundle.links.any():
            return bundle, torch.zeros_like(bundle.inverse_depth)
        seen, points = bundle.thinned(*bundle.tracks(steps=0))
        points = triangulate(bundle.problem(seen), bundle.cameras, points)
        for _ in range(1 if index else 2):  # The start's noise is mostly its own error.
            bundle = _rescaled(bundle, seen, points).measuring(seen, points)[0]
            cameras, points = minimise(bundle.problem(seen), bundle.cameras, points, termination)
            bundle = replace(bundle, cameras=cameras)
        bundle, fit = bundle.measuring(seen, points)
        bundle = bundle.placing(seen, fit)
        bundle = replace(bundle, links=bundle.agreeing(slack * bundle.tolerance))
    if not bundle.links.any():
        return bundle, torch.zeros_like(bundle.inverse_depth)
    return _place_all(bundle)


def _rescaled(bundle: Bundle, seen: Observations, points: Points) -> Bundle:
    """Fit each frame's depth scale by a median."""
    cameras, fit = bundle.cameras, bundle.problem(seen).fit(bundle.cameras, points)
    given = (seen.depth > 0) & fit.visible & (fit.inverse_depth > 0)
    errors = fit.residuals[given, 2].log1p()
    log_scales = cameras.log_scales - segment_median(errors, seen.frame[given], len(bundle.active))
    return replace(bundle, cameras=replace(cameras, log_scales=log_scales))


def _place_all(bundle: Bundle) -> tuple[Bundle, Tensor]:
    """Give every track its point. The links that remain join keypoints that agree on one."""
    seen, points = bundle.tracks()
    problem = bundle.problem(seen)
    fit = problem.fit(bundle.cameras, points)
    bundle = bundle.placing(seen, fit)
    weights = torch.zeros_like(bundle.inverse_depth)
    weights[seen.keypoint] = 1 / (1 + (fit.errors_px / problem.loss.pixel_width[seen.item]) ** 2)
    links = bundle.links & (bundle.inverse_depth > 0)[bundle.matched.ends].all(-1)
    return replace(bundle, links=links), weights
