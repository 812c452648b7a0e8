"""From matches to tracks, and to the first guess of their points."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from simsync_torch.bundle.problem import Cameras, Observations, Points
from simsync_torch.geometry.graphs import component_labels
from simsync_torch.geometry.keypoints import edge_frames, focal_lengths, normalised
from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.geometry.segments import segment_median, segment_rank, segment_size, segment_sum

_CELLS = 8  # along each side of the image, over which the tracks that are kept are spread
_LEAST_PER_FRAME, _LEAST_PER_EDGE = 60, 12  # tracks, however short
_EDGES_PER_CHUNK = 2048


def build_tracks(matched: Correspondences, links: Tensor) -> Observations:
    """Chain the [B, E, K] `links` into tracks, each with its best-linked keypoint in a frame."""
    pairs, total = matched.ends[links].long(), len(matched.pixels)
    labels = torch.from_numpy(component_labels(pairs.cpu().numpy(), total)).to(pairs)
    degree = segment_size(pairs.flatten(), total)
    keypoint = degree.nonzero()[:, 0]
    frames = matched.intrinsics.shape[:2].numel()
    place = labels[keypoint] * frames + matched.frames[keypoint]
    keypoint = keypoint[segment_rank(-degree[keypoint], place) == 0]
    frame = matched.frames[keypoint]
    seen = Observations(
        keypoint,
        frame // matched.intrinsics.shape[1],
        frame,
        labels[keypoint],
        normalised(matched)[keypoint],
        focal_lengths(matched)[frame],
        matched.depth[keypoint],
    )
    return select(seen, torch.ones_like(frame, dtype=torch.bool))[0]


def select(seen: Observations, kept: Tensor) -> tuple[Observations, Tensor]:
    """The `kept` observations of the points that then have two; and those points' old numbers."""
    seen = seen.take(kept)
    old, point, lengths = seen.point.unique(return_inverse=True, return_counts=True)
    alive = lengths > 1
    return replace(seen, point=(alive.cumsum(0) - 1)[point]).take(alive[point]), old[alive]


def longest_tracks(
    matched: Correspondences, links: Tensor, seen: Observations, per_frame: int
) -> Tensor:
    """[O] the observations of each frame's longest tracks, spread over it, and of each edge's."""
    count = len(seen.point)
    cells = image_cells(matched, _CELLS)[seen.keypoint] + _CELLS**2 * seen.frame
    length = segment_size(seen.point, count)[seen.point]
    merit = length * count + seen.point * 7919 % count  # Ties fall alike in every frame.
    # Repeated structure makes wrong matches along the epipolar line. Only a third view shows them.
    rank = segment_rank(segment_rank(-merit, cells) + count * (length == 2), seen.frame)
    chosen = torch.zeros_like(matched.depth, dtype=torch.bool)
    chosen[seen.keypoint] = rank < torch.where(length > 2, per_frame, _LEAST_PER_FRAME)

    merits = torch.zeros_like(matched.frames).scatter_(0, seen.keypoint, merit)
    ends = matched.ends[..., 0]
    merits, columns = (merits[ends] * links).topk(min(_LEAST_PER_EDGE, links.shape[-1]))
    chosen[ends.gather(-1, columns)[merits > 0]] = True
    return segment_sum(chosen[seen.keypoint].long(), seen.point, count)[seen.point] > 0


def image_cells(matched: Correspondences, side: int) -> Tensor:
    """[P] the cell of a `side` × `side` grid in which each keypoint lies."""
    shares = matched.pixels / matched.image_size.flatten(0, 1)[matched.frames]
    column, row = (shares * side).long().clamp(0, side - 1).unbind(-1)
    return row * side + column


def first_points(
    pinhole: Correspondences, seen: Observations, cameras: Cameras, inverse_depth: Tensor
) -> Points:
    """Put each point on the ray of a keypoint in the middle of its track.

    Args:
        inverse_depth: [P] what is known of the keypoints so far, 0 for nothing. A track of which
            nothing is known gets the median of the ranges at which its rays pass that one.
    """
    count, known = int(seen.point.max()) + 1, inverse_depth[seen.keypoint]
    rays = pad(normalised(pinhole)[seen.keypoint], (0, 1), value=1.0)
    rays = (cameras.rotations[seen.frame] @ rays[..., None])[..., 0]
    lengths, centres = rays.norm(dim=-1), cameras.centres[seen.frame]
    rays, rows = rays / lengths[:, None], torch.arange(len(rays), device=rays.device)
    anchor = segment_median(rows, seen.point, count)
    anchor_known = segment_median(rows[known > 0], seen.point[known > 0], count, empty=-1)
    anchor = anchor_known.where(anchor_known >= 0, anchor)
    origins, directions = centres[anchor], rays[anchor]

    turn = torch.linalg.cross(rays, directions[seen.point])
    lever = torch.linalg.cross(rays, origins[seen.point] - centres)
    passing = -(turn * lever).sum(-1) / (lever.square().sum(-1) + 1e-8)
    others = rows != anchor[seen.point]
    passing = segment_median(passing[others], seen.point[others], count).clamp_min(0)
    inverse_ranges = (known / lengths)[anchor].where(anchor_known >= 0, passing)

    sideways = cameras.rotations[seen.frame[anchor], :, 0]
    down = normalize(torch.linalg.cross(directions, sideways), dim=-1)
    tangents = torch.stack([torch.linalg.cross(down, directions), down], dim=1)
    return Points(origins, directions, tangents, inverse_ranges)


def match_errors(pinhole: Correspondences, cameras: Cameras, inverse_depth: Tensor) -> Tensor:
    """[B, E, K] how far each match is from agreeing with the cameras, in pixels.

    It is Sampson's distance from the epipolar constraint or, if that is larger, half the distance
    at which an end of known [P] `inverse_depth` lands from its partner.
    """
    table = torch.cat([normalised(pinhole), inverse_depth[:, None]], dim=1).float()
    frames, focal = edge_frames(pinhole).flatten(0, 1), focal_lengths(pinhole).mean(-1).float()

    def errors(ends: Tensor, frames: Tensor) -> Tensor:
        rotations, centres = cameras.rotations[frames], cameras.centres[frames]
        turns = (rotations.mT @ rotations.flip(1)).float()  # [E, 2, 3, 3] into each end's camera
        shifts = (rotations.mT @ (centres.flip(1) - centres)[..., None]).float()
        x, y, nearness = table[ends.mT].unbind(-1)  # [E, 2, K] each
        here = torch.stack([x, y, torch.ones_like(x)], dim=2)
        there, nearness = turns @ here.flip(1), nearness.flip(1)
        lines = torch.linalg.cross(shifts, there, dim=2)
        slope = lines[:, :, :2].square().sum((1, 2)).clamp_min(1e-30)
        sampson = (lines * here)[:, 0].sum(1).square() / slope
        moved = there + nearness[:, :, None] * shifts
        landing = (moved[:, :, :2] / moved[:, :, 2:].clamp_min(1e-6) - here[:, :, :2]).square()
        transfer = (landing.sum(2) * (nearness != 0)).amax(1) / 4
        return sampson.maximum(transfer).sqrt() * focal[frames].mean(1, keepdim=True)

    chunks = (part.split(_EDGES_PER_CHUNK) for part in (pinhole.ends.flatten(0, 1), frames))
    return torch.cat(list(map(errors, *chunks))).view_as(pinhole.weights)
