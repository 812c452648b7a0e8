"""A round of adjustment: chain the matches that agree, measure the noise, minimise, judge anew."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from simsync_torch.geometry.deviation import WIDTH, by_name
from simsync_torch.geometry.lifting import has_depth
from simsync_torch.geometry.segments import segment_median, segment_size, segment_sum
from simsync_torch.optimise.agreement import agreeing
from simsync_torch.optimise.bundle import Bundle, triangulate
from simsync_torch.optimise.camera import ALWAYS_ESTIMATED, ASPECT, FREEDOMS, LENS, PARAMETERS, ZOOM
from simsync_torch.optimise.factors import DepthPrior, Projection, Reprojection
from simsync_torch.optimise.implicit import differentiable_minimum
from simsync_torch.optimise.levenberg_marquardt import Termination, minimise
from simsync_torch.optimise.noise import Noise, rounded
from simsync_torch.optimise.state import Frames, Points
from simsync_torch.optimise.tracks import Tracks, build_tracks, first_points, longest_tracks
from simsync_torch.optimise.weights import steady_zoom, weigh
from simsync_torch.scene.observations import Observations
from simsync_torch.scene.scene import Scene

TRACKS_PER_CLIP, LEAST_TRACKS_PER_FRAME = 36_000, 64
"""The cameras are moved by each frame's longest tracks. All tracks get their depth afterwards."""

SEARCH_TRACKS_PER_CLIP = 12_000
"""Enough to find the inliers and the camera's freedoms, though not the last digits."""

TOLERANCE_IN_MEDIANS, LEAST_TOLERANCE = 5.0, 0.001
"""An inlier's largest error, and its floor as a share of the image's diagonal."""

JUDGING_TOLERANCE = 0.002
"""Of the diagonal: a match counts as explained within this, however noisy the others are."""

REPEAT_WEIGHT = 0.01
"""The frames of a pause follow the points, and hardly move them."""

TRIANGULATION = Termination(2)
_FIRST_PIXEL_NOISE, _FIRST_DEPTH_NOISE = 0.003, 0.2  # the former of the image's diagonal


@dataclass(frozen=True)
class Errors:
    """[O] each: how the observations agree with some frames and points."""

    pixels: Tensor  # the squared reprojection error; infinite behind the camera
    depth: Tensor  # the relative error of the given depth; NaN if there is none
    inverse_depth: Tensor  # of the point


@dataclass(frozen=True)
class Adjustment:
    """A scene while it is adjusted: in float64, and in a unit in which its typical depth is 1.

    Attributes:
        scene: gives the observations, the kind of their depth, and the groups of lenses.
        prior: [P] the given depth times `unit`. Without any, it is the start's guess.
        unit: [B].
        focal: [B·N, 1] where the focal lengths started.
        active: [B·N] the frames that have a pose.
        inverse_depth: [P] of the keypoints that agree with a point, and 0 for the others.
        links: [B, E, K] the matches to chain into tracks.
        noise: as last measured.
        repeats: [B·N] the frames of pauses. They fit perfectly, and say nothing.
        freed: [B, len(FREEDOMS)] how the camera may differ from the stated one.
    """

    scene: Scene
    prior: Tensor
    unit: Tensor
    focal: Tensor
    active: Tensor
    frames: Frames
    inverse_depth: Tensor
    links: Tensor
    noise: Noise
    repeats: Tensor
    freed: Tensor

    @classmethod
    @torch.no_grad()
    def start(cls, scene: Scene) -> tuple["Adjustment", Tensor]:
        """From a solved scene with joined keypoints; and [B] the new unit in that of its poses."""
        observed, solution = scene.observations.in_float64(), scene.solution
        assert solution is not None and scene.selection is not None, "The scene is not solved."
        (batch, count), item, device = observed.shape, observed.items, observed.pixels.device
        depth = observed.depth if scene.depth is None else scene.depth.to(device).double()
        poses, scales = (
            x.to(device).double().flatten(0, 1) for x in (solution.poses, solution.scales)
        )
        active = solution.solved.to(device).flatten()
        links = scene.selection.inliers.to(device) & active[observed.edge_frames].all(
            -1, keepdim=True
        )
        linked = (segment_size(observed.ends[links].flatten().long(), len(depth)) > 0) & has_depth(
            depth
        )
        depth = (depth * scales[observed.frames]).where(linked, 0)

        given = rounded(depth) if scene.kind is None else observed.depth
        both = linked & (given > 0)
        ratios = (depth[both] / given[both]).log()
        common = segment_median(ratios, item[both], batch)
        log_scales = segment_median(ratios - common[item[both]], observed.frames[both], len(active))
        unit = rounded(common.exp() / segment_median(depth[linked], item[linked], batch, empty=1.0))
        size = common.exp() / unit

        parameters = {"scale": log_scales[:, None]}
        if scene.kind == "inverse":
            parameters["shift"] = torch.zeros_like(log_scales[:, None])
        lens = by_name(
            poses.new_zeros(len(poses), WIDTH)
            if scene.lens is None
            else scene.lens.to(device).double()
        )
        if scene.lens_groups is not None:
            parameters |= {name: lens[name] for name in ALWAYS_ESTIMATED}
        centres = poses[:, :3, 3] / size.repeat_interleave(count)[:, None]
        diagonal = observed.image_size.norm(dim=-1).amax(1)
        noise = Noise(_FIRST_PIXEL_NOISE * diagonal, torch.full_like(diagonal, _FIRST_DEPTH_NOISE))
        frames = Frames(poses[:, :3, :3], centres, parameters)
        inverse_depth = (size[item] / depth).where(linked, 0)
        known = given * unit[item], unit, lens["focal"], active
        freed = active.new_zeros(batch, len(FREEDOMS))
        start = cls(scene, *known, frames, inverse_depth, links, noise, observed.repeats(), freed)
        return start if scene.freed is None else start.freeing(scene.freed.to(device)), size

    @cached_property
    def observed(self) -> Observations:
        """In the stated cameras, with the prior as their depth. It has the inputs' gradients."""
        observed = self.scene.observations.in_float64()
        given = (
            self.prior if self.scene.kind is None else observed.depth * self.unit[observed.items]
        )
        return replace(observed, depth=given)

    @cached_property
    def pinhole(self) -> Observations:
        return self.observed.through(self.frames.lens)

    @property
    def lens_groups(self) -> Tensor:
        """[B, N]. Stated cameras whose lens is freed share one correction."""
        groups = self.links.new_full(self.observed.shape, -1, dtype=torch.long)
        if self.scene.lens_groups is not None:
            groups = self.scene.lens_groups.to(groups)
        freed = (groups < 0) & self.freed[:, LENS, None]
        return groups.where(~freed, groups.amax(1, keepdim=True) + 1)

    def freeing(self, chosen: Tensor) -> "Adjustment":
        """With these [B, len(FREEDOMS)] too. What one clip frees, the others hold at 0."""
        freed, frames = self.freed | chosen, self.frames
        freed[:, LENS] |= freed[:, ASPECT]  # A squeeze changes the focal length.
        wanted = {name for name, some in zip(FREEDOMS, freed.any(0).tolist(), strict=True) if some}
        added = {
            name: frames.centres.new_zeros(len(self.active), each.size)
            for name, each in PARAMETERS.items()
            if each.freedom in wanted and name not in frames.parameters
        }
        return replace(self, frames=frames.with_parameters(**added), freed=freed)

    @property
    def diagonal(self) -> Tensor:
        """[B] of the images, in pixels."""
        return self.observed.image_size.norm(dim=-1).amax(1)

    @property
    def tolerance(self) -> Tensor:
        """[B] the largest error of an inlier, in pixels."""
        return (TOLERANCE_IN_MEDIANS * self.noise.pixels).maximum(LEAST_TOLERANCE * self.diagonal)

    def explained(self) -> Tensor:
        """[B, E, K] the matches that the cameras explain, by a standard that all results share."""
        return self.agreeing(JUDGING_TOLERANCE * self.diagonal)

    def tracks(self) -> tuple[Tracks, Points]:
        """All tracks of the links, and a first guess of their points."""
        return self._with_points(build_tracks(self.observed, self.links))

    def search_tracks(self) -> tuple[Tracks, Points]:
        """The same for the few tracks that a round uses."""
        tracks = build_tracks(self.observed, self.links)
        return self._with_points(self._longest(tracks, SEARCH_TRACKS_PER_CLIP)[0])

    def without_repeats(self, tracks: Tracks, points: Points) -> tuple[Tracks, Points]:
        tracks, kept = tracks.select(~self.repeats[tracks.frame])
        return tracks, points.take(kept)

    def thinned(self, tracks: Tracks, points: Points) -> tuple[Tracks, Points]:
        tracks, kept = self._longest(tracks, TRACKS_PER_CLIP)
        return tracks, points.take(kept)

    def bundle(self, tracks: Tracks, points: Points) -> Bundle:
        noise, kind, groups = self.noise, self.scene.kind, self.lens_groups
        if kind is None:  # The guess came from these same matches, so it may only settle the unit.
            noise = replace(noise, depth=torch.ones_like(noise.depth))
        with torch.no_grad():
            terms = weigh(
                noise, tracks, self.frames, groups, self.freed, kind == "metric", self.focal
            )
        return Bundle(tracks, *terms, groups, (self.frames, points))

    def triangulated(
        self, tracks: Tracks, points: Points, until: Termination = TRIANGULATION
    ) -> Points:
        return triangulate(self.bundle(tracks, points), self.frames, points, until)

    def errors(self, tracks: Tracks, points: Points) -> Errors:
        table = tracks.depth.new_zeros(3, len(tracks.point))
        for part, some, rows in self.bundle(tracks, points).parts(points):
            at = Projection(part.tracks, self.frames, some)
            pixels = Reprojection.residuals(at).square().sum(0).where(at.visible, torch.inf)
            depth = DepthPrior.residuals(at)[0].where(
                at.visible & (part.tracks.depth > 0), torch.nan
            )
            table[:, rows] = torch.stack([pixels, depth, at.inverse_depth])
        return Errors(*table)

    def with_noise(self, tracks: Tracks, errors: Errors) -> "Adjustment":
        new = ~self.repeats[tracks.frame]
        new &= (segment_sum(new.long(), tracks.point, len(new)) > 1)[tracks.point]
        pixels = errors.pixels.sqrt().where(new, torch.nan)
        noise = Noise.measure(pixels, errors.depth, tracks.item, len(self.unit))
        return replace(self, noise=noise)

    def fitting(self, tracks: Tracks, errors: Errors) -> Tensor:
        """[O] the observations within the tolerance, where two of a track are."""
        fits = errors.pixels <= self.tolerance[tracks.item].square()
        return fits & (segment_sum(fits.long(), tracks.point, len(fits)) > 1)[tracks.point]

    def with_depth(self, tracks: Tracks, inverse_depth: Tensor) -> "Adjustment":
        """With this [O] inverse depth for the tracks' keypoints, and none for the others."""
        found = torch.zeros_like(self.prior).index_put((tracks.keypoint,), inverse_depth)
        return replace(self, inverse_depth=found)

    @torch.no_grad()
    def round(
        self, termination: Termination, slack: float, from_afar: bool = False
    ) -> "Adjustment":
        """Adjust under Cauchy's loss, and link the matches within `slack` tolerances.

        Args:
            from_afar: descend under a convex loss first. Cauchy's lets go of what a long step
                leaves far off, and so tears a loop at its weakest links.
        """
        if not self.links.any():
            return self
        tracks, points = self.search_tracks()
        now, points = self, self.triangulated(tracks, points)
        for convex in [True] * from_afar + [False]:
            now = now._rescaled(tracks, points)
            now = now.with_noise(tracks, now.errors(tracks, points))
            bundle = now.bundle(tracks, points)
            frames, points = minimise(
                bundle.convex() if convex else bundle, bundle.start, termination
            )
            now = replace(now, frames=frames)
        errors = now.errors(tracks, points)
        now = now.with_noise(tracks, errors)
        now = now.with_depth(tracks, errors.inverse_depth * now.fitting(tracks, errors))
        return replace(now, links=now.agreeing(slack * now.tolerance))

    def polished(self, termination: Termination) -> tuple["Adjustment", Tensor]:
        """The minimum on the inliers, with its derivative, and every track's depth.

        Returns:
            It, and [P] the keypoints' squared errors there.
        """
        exact, (tracks, points) = self.scene.observations.exact, self.tracks()
        with torch.no_grad():
            points = self.triangulated(tracks, points)
            fits = self.fitting(tracks, self.errors(tracks, points))
        tracks, kept = tracks.select(fits)
        some, start = self.thinned(tracks, points := points.take(kept))
        bundle = self.bundle(some, start)
        if "zoom" in self.frames.parameters:
            moving = (self.active & ~self.repeats).view(self.observed.shape)
            zooming = moving & self.freed[:, ZOOM, None]
            bundle = replace(bundle, smoothness=steady_zoom(self.noise, zooming, self.lens_groups))
        now = replace(
            self, frames=differentiable_minimum(bundle, bundle.start, termination, exact)[0]
        )
        # Between two rays that miss each other, Cauchy's loss has no one best place for a point.
        points = triangulate(
            self.bundle(tracks, points).convex(), now.frames, points, TRIANGULATION, exact
        )
        errors = now.errors(tracks, points)
        ahead = errors.pixels.isfinite() & (errors.inverse_depth > 0)
        now = now.with_depth(tracks, errors.inverse_depth * ahead)
        squares = torch.zeros_like(self.prior).index_put(
            (tracks.keypoint,), errors.pixels.where(ahead, 0)
        )
        placed = (now.inverse_depth > 0)[self.observed.ends].all(-1)
        return replace(now, links=self.links & placed), squares

    def where(self, keep: Tensor, other: "Adjustment") -> "Adjustment":
        """This in the clips marked in `keep` [B], and `other` in the rest."""
        if keep.all() or not keep.any():
            return self if keep.all() else other
        widened = self.freeing(other.freed).frames
        keypoints, frames = (
            keep[self.observed.items],
            keep.repeat_interleave(self.observed.shape[1]),
        )
        return Adjustment(
            self.scene,
            self.prior.where(keypoints, other.prior),
            self.unit.where(keep, other.unit),
            self.focal.where(frames[:, None], other.focal),
            self.active.where(frames, other.active),
            widened.where(keep, other.frames),
            self.inverse_depth.where(keypoints, other.inverse_depth),
            self.links.where(keep[:, None, None], other.links),
            self.noise.where(keep, other.noise),
            self.repeats,
            self.freed.where(keep[:, None], other.freed),
        )

    def agreeing(self, tolerance: Tensor) -> Tensor:
        """[B, E, K] the matches within [B] pixels."""
        return agreeing(self.pinhole, self.frames, self.active, self.inverse_depth, tolerance)

    def _longest(self, tracks: Tracks, per_clip: int) -> tuple[Tracks, Tensor]:
        per_frame = (per_clip // self.observed.lengths).clamp_min(LEAST_TRACKS_PER_FRAME)
        return tracks.select(
            longest_tracks(self.observed, self.links, tracks, per_frame, self.repeats)
        )

    def _with_points(self, tracks: Tracks) -> tuple[Tracks, Points]:
        weight = (REPEAT_WEIGHT * tracks.weight).where(self.repeats[tracks.frame], tracks.weight)
        tracks = replace(tracks, weight=weight)
        return tracks, first_points(self.pinhole, tracks, self.frames, self.inverse_depth)

    def _rescaled(self, tracks: Tracks, points: Points) -> "Adjustment":
        """Fit each frame's depth scale by a median."""
        errors = self.errors(tracks, points)
        given = (errors.depth > -1) & (errors.inverse_depth > 0)
        excess = segment_median(errors.depth[given].log1p(), tracks.frame[given], len(self.active))
        scale = self.frames.parameters["scale"] - excess[:, None]
        return replace(self, frames=self.frames.with_parameters(scale=scale))
