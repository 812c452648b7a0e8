"""Measuring how well some poses explain the images, however they were found."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_median, segment_size, segment_sum
from simsync_torch.optimise.adjustment import Adjustment
from simsync_torch.optimise.agreement import weakest_cut
from simsync_torch.optimise.camera import ZOOM
from simsync_torch.optimise.covariance import Sensitivity, sensitivity
from simsync_torch.optimise.levenberg_marquardt import Termination
from simsync_torch.optimise.state import Frames, Points
from simsync_torch.optimise.tracks import Tracks
from simsync_torch.scene.observations import Observations
from simsync_torch.scene.scene import Scene

_CELLS = 6  # along each side of the image


@dataclass(frozen=True)
class Evidence:
    """[B] each. Lengths are in typical depths.

    Attributes:
        size: the typical depth, in the poses' unit.
        reprojection_px: the median error of the inliers, once their points are triangulated.
        diagonal: of the images, in pixels.
        explained: the share of the matches between solved frames that the poses explain.
        weakest_cut, weakest_moment: the least such share across any moment, and the frame before.
        explained_area: of the frames' cells that hold matches, the share that hold explained ones.
        coverage: the share of the picture that the inliers lie in, over all frames.
        depth_error: the median relative difference from the given depth, each frame's scale aside.
        depth_relief: the median relative difference of the given depth from its frame's median.
        measured: some depth was given at the inliers.
        radius, width: the path's root mean square distance from its centre, and from its axis.
        advance: the same along the cameras' mean optical axis.
        turn: the same of the orientations, in radians.
        thickness: the points' median distance from their best plane, as a share of their depth.
        zooms: each frame has its own focal length.
        freedoms: how many the camera has taken.
    """

    size: Tensor
    reprojection_px: Tensor
    diagonal: Tensor
    explained: Tensor
    weakest_cut: Tensor
    weakest_moment: Tensor
    explained_area: Tensor
    coverage: Tensor
    depth_error: Tensor
    depth_relief: Tensor
    measured: Tensor
    radius: Tensor
    width: Tensor
    advance: Tensor
    turn: Tensor
    thickness: Tensor
    zooms: Tensor
    freedoms: Tensor
    sensitivity: Sensitivity


def gather_evidence(scene: Scene) -> Evidence | None:
    """The evidence on a solved batch; None if no two solved frames share an inlier."""
    fit, size = Adjustment.start(_in_final_cameras(scene))
    if not fit.links.any():
        return None
    observed, (tracks, points), batch = fit.observed, fit.without_repeats(*fit.tracks()), len(size)
    if not len(points):
        return None
    points = fit.triangulated(tracks, points, Termination(2))
    fit = fit.with_noise(tracks, fit.errors(tracks, points))
    points = fit.triangulated(tracks, points, Termination(2))
    errors = fit.errors(tracks, points).pixels.sqrt()
    errors = segment_median(errors, tracks.item, batch, empty=torch.nan)
    tracks, points = fit.thinned(tracks, points)
    fit = fit.with_noise(tracks, fit.errors(tracks, points))
    points = fit.triangulated(tracks, points, Termination(1))
    explained = replace(fit, inverse_depth=torch.zeros_like(fit.inverse_depth)).explained()
    posed = fit.active[observed.edge_frames].all(-1, keepdim=True) & (observed.weights > 0)

    news = ~fit.repeats[observed.edge_frames[..., 1:]]
    cut, moment = weakest_cut(observed, fit.active, explained)
    explained, posed = explained & news, posed & news
    fit = replace(fit, active=fit.active & ~fit.repeats)

    given, cells = tracks.depth > 0, observed.cells(_CELLS)
    logs, frame = tracks.depth[given].log(), tracks.frame[given]
    relief = (logs - segment_median(logs, frame, len(fit.active))[frame]).abs()
    occupied = segment_size(cells[tracks.keypoint] + _CELLS**2 * tracks.item, batch * _CELLS**2) > 0
    return Evidence(
        size,
        errors,
        fit.diagonal,
        explained.sum((1, 2)) / posed.sum((1, 2)).clamp_min(1),
        cut,
        moment,
        _area(observed, cells, explained) / _area(observed, cells, posed).clamp_min(1),
        occupied.view(batch, -1).double().mean(1),
        fit.noise.depth,
        segment_median(relief, tracks.item[given], batch),
        (segment_size(tracks.item[given], batch) > 0) & (scene.kind is not None),
        *_path_shape(fit),
        _thickness(tracks, fit.frames, points, batch),
        fit.freed[:, ZOOM],
        fit.freed.sum(1),
        sensitivity(fit, tracks, points),
    )


def _in_final_cameras(scene: Scene) -> Scene:
    """With joined keypoints that all count alike, and a lens that may vary about the one found."""
    lifted = scene.keypoints
    given = replace(lifted, depth=scene.observations.depth, weights=(lifted.weights > 0).float())
    groups = (
        lifted.edges.new_full(lifted.shape, -1) if scene.lens_groups is None else scene.lens_groups
    )
    depth = lifted.joined().depth
    return replace(scene, observations=given.joined(), lens=None, lens_groups=groups, depth=depth)


def _area(observed: Observations, cells: Tensor, matches: Tensor) -> Tensor:
    """[B] in how many `cells` [P] of their frames these [B, E, K] matches lie."""
    batch, frames = observed.shape
    used = segment_size(observed.ends[matches].flatten().long(), len(observed.frames))
    cells = cells + _CELLS**2 * observed.frames
    return (segment_sum(used, cells, batch * frames * _CELLS**2).view(batch, -1) > 0).sum(1)


def _path_shape(fit: Adjustment) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    shape, cameras = fit.observed.shape, fit.frames
    shares = fit.active.view(*shape, 1).double()
    shares = shares / shares.sum(1, keepdim=True).clamp_min(1)
    centres, rotations = cameras.centres.view(*shape, 3), cameras.rotations.reshape(*shape, 9)
    axis = torch.nn.functional.normalize(shares.mT @ rotations[..., 2::3], dim=-1)
    centres, rotations = (part - shares.mT @ part for part in (centres, rotations))
    extents = torch.linalg.eigvalsh(((shares * centres).mT @ centres).nan_to_num()).clamp_min(0)
    turn = (shares * rotations.square()).sum((1, 2)) / 2
    advance = (shares * (centres @ axis.mT).square()).sum((1, 2))
    return extents.sum(-1).sqrt(), extents[:, :2].sum(-1).sqrt(), advance.sqrt(), turn.sqrt()


def _thickness(tracks: Tracks, frames: Frames, points: Points, batch: int) -> Tensor:
    """On a plane π, the homogeneous points h = (ρ o + n, ρ) all have π · h = 0."""
    nearness, (origins, directions) = points.inverse_depth[:, None], points.in_world(frames)
    lifted = torch.cat([nearness * origins + directions, nearness], dim=1)
    lifted = torch.nn.functional.normalize(lifted[tracks.point], dim=-1).nan_to_num()
    scatter = segment_sum(lifted[:, :, None] * lifted[:, None], tracks.item, batch)
    plane = torch.linalg.eigh(scatter).eigenvectors[..., 0]
    return 2 * segment_median((lifted * plane[tracks.item]).sum(-1).abs(), tracks.item, batch)
