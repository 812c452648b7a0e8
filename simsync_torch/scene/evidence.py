"""Measuring how well some poses explain the images, however they were found."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.bundle.adjust import Bundle
from simsync_torch.bundle.problem import Observations, Points
from simsync_torch.bundle.sensitivity import Sensitivity, sensitivity
from simsync_torch.bundle.solve import triangulate
from simsync_torch.bundle.start import start_bundle
from simsync_torch.bundle.tracks import image_cells
from simsync_torch.geometry.keypoints import edge_frames, merge_keypoints
from simsync_torch.geometry.lifting import Correspondences, has_depth
from simsync_torch.geometry.segments import segment_median, segment_size, segment_sum
from simsync_torch.sync.solution import Solution

_CELLS = 6  # along each side of the image


@dataclass(frozen=True)
class Evidence:
    """[B] each. Lengths are in typical depths.

    Attributes:
        size: the typical depth, in the poses' unit.
        reprojection_px: the median error of the inliers, once their points are triangulated.
        diagonal: of the images, in pixels.
        explained: the share of the matches between solved frames that the poses explain.
        weakest_cut: the least such share across any moment of the clip.
        explained_area: of the frames' cells that hold matches, the share that hold explained ones.
        coverage: the share of the picture that the inliers lie in, over all frames.
        depth_error: the median relative difference from the given depth, each frame's scale aside.
        depth_relief: the median relative difference of the given depth from its frame's median.
        measured: some depth was given at the inliers.
        radius, width: the path's root mean square distance from its centre, and from its axis.
        turn: the same of the orientations, in radians.
        thickness: the points' median distance from their best plane, as a share of their depth.
    """

    size: Tensor
    reprojection_px: Tensor
    diagonal: Tensor
    explained: Tensor
    weakest_cut: Tensor
    explained_area: Tensor
    coverage: Tensor
    depth_error: Tensor
    depth_relief: Tensor
    measured: Tensor
    radius: Tensor
    width: Tensor
    turn: Tensor
    thickness: Tensor
    sensitivity: Sensitivity


def gather_evidence(
    lifted: Correspondences,
    given_depth: Tensor | None,
    solution: Solution,
    inliers: Tensor,
    lens_groups: Tensor,
    metric: bool,
) -> Evidence | None:
    """The evidence on a batch; None if no two solved frames share an inlier.

    Args:
        lifted: the keypoints in their final cameras, with the depth that was lifted.
        given_depth: [P] their depth before any correction.
    """
    matched, rows = merge_keypoints(lifted)
    groups, prior, batch = lens_groups.to(rows.device), None, len(lens_groups)

    def merged(depth: Tensor) -> Tensor:
        depth = depth.detach().to(rows.device).double()
        depth = depth.where(has_depth(depth), 0)
        return torch.zeros_like(matched.depth).scatter_reduce_(0, rows, depth, "amax")

    matched = replace(matched, depth=merged(lifted.depth))
    if given_depth is not None:
        prior = merged(given_depth)
    bundle, size, _ = start_bundle(matched, prior, solution, inliers, groups, metric)
    if not bundle.links.any():
        return None
    seen, points = bundle.tracks(steps=2)
    bundle = bundle.measuring(seen, points)[0]
    points = triangulate(bundle.problem(seen), bundle.cameras, points, steps=2)
    errors = bundle.problem(seen).fit(bundle.cameras, points).errors_px
    errors = segment_median(errors, seen.item, batch, empty=torch.nan)
    seen, points = bundle.thinned(seen, points)
    bundle = bundle.measuring(seen, points)[0]
    points = triangulate(bundle.problem(seen), bundle.cameras, points, steps=1)
    explained = replace(bundle, inverse_depth=torch.zeros_like(bundle.inverse_depth)).explained()
    posed = bundle.active[edge_frames(matched)].all(-1, keepdim=True) & (matched.weights > 0)

    given, frames = seen.depth > 0, groups.numel()
    logs, frame = seen.depth[given].log(), seen.frame[given]
    relief = (logs - segment_median(logs, frame, frames)[frame]).abs()
    cells = image_cells(matched, _CELLS)
    occupied = segment_size(cells[seen.keypoint] + _CELLS**2 * seen.item, batch * _CELLS**2) > 0
    return Evidence(
        size,
        errors,
        bundle.diagonal,
        explained.sum((1, 2)) / posed.sum((1, 2)).clamp_min(1),
        bundle.weakest_cut(explained),
        _area(matched, cells, explained) / _area(matched, cells, posed).clamp_min(1),
        occupied.view(batch, -1).double().mean(1),
        bundle.noise.depth,
        segment_median(relief, seen.item[given], batch),
        (segment_size(seen.item[given], batch) > 0) & bundle.measured,
        *_path_shape(bundle),
        _thickness(seen, points, batch),
        sensitivity(bundle, seen, points),
    )


def _area(matched: Correspondences, cells: Tensor, matches: Tensor) -> Tensor:
    """[B] in how many `cells` [P] of their frames these [B, E, K] matches lie."""
    batch, frames = matched.intrinsics.shape[:2]
    used = segment_size(matched.ends[matches].flatten().long(), len(matched.frames))
    cells = cells + _CELLS**2 * matched.frames
    return (segment_sum(used, cells, batch * frames * _CELLS**2).view(batch, -1) > 0).sum(1)


def _path_shape(bundle: Bundle) -> tuple[Tensor, Tensor, Tensor]:
    shape, cameras = bundle.lens_groups.shape, bundle.cameras
    shares = bundle.active.view(*shape, 1).double()
    shares = shares / shares.sum(1, keepdim=True).clamp_min(1)
    centres, rotations = cameras.centres.view(*shape, 3), cameras.rotations.reshape(*shape, 9)
    centres, rotations = (part - shares.mT @ part for part in (centres, rotations))
    extents = torch.linalg.eigvalsh(((shares * centres).mT @ centres).nan_to_num()).clamp_min(0)
    turn = (shares * rotations.square()).sum((1, 2)) / 2
    return extents.sum(-1).sqrt(), extents[:, :2].sum(-1).sqrt(), turn.sqrt()


def _thickness(seen: Observations, points: Points, batch: int) -> Tensor:
    """On a plane π, the homogeneous points h = (ρ o + n, ρ) all have π · h = 0."""
    nearness = points.inverse_ranges[:, None]
    lifted = torch.cat([nearness * points.origins + points.directions, nearness], dim=1)
    lifted = torch.nn.functional.normalize(lifted[seen.point], dim=-1).nan_to_num()
    scatter = segment_sum(lifted[:, :, None] * lifted[:, None], seen.item, batch)
    plane = torch.linalg.eigh(scatter).eigenvectors[..., 0]
    return 2 * segment_median((lifted * plane[seen.item]).sum(-1).abs(), seen.item, batch)
