"""From matches to tracks, and to the first guess of their points."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.graphs import component_labels
from simsync_torch.geometry.segments import segment_median, segment_rank, segment_size, segment_sum
from simsync_torch.optimise.state import Frames, Points
from simsync_torch.scene.observations import Observations

_CELLS = 8  # along each side of the image, over which the tracks that are kept are spread
_LEAST_PER_FRAME, _LEAST_PER_EDGE = 60, 12  # tracks, however short
_SHUFFLE = 7919, 104_729, 1_000_003  # primes


@dataclass(frozen=True)
class Tracks:
    """O keypoints that see T points. No point is seen twice in one frame."""

    keypoint: Tensor  # [O] its row among all keypoints
    item: Tensor  # [O] its clip
    frame: Tensor  # [O]
    point: Tensor  # [O]
    rays: Tensor  # [2, O] x̂, normalised by the stated intrinsics
    focal: Tensor  # [2, O] f
    depth: Tensor  # [O] z, 0 for none
    weight: Tensor  # [O], about 1

    def take(self, rows: Tensor | slice) -> "Tracks":
        return Tracks(*(part[..., rows] for part in vars(self).values()))

    def select(self, kept: Tensor) -> tuple["Tracks", Tensor]:
        """The `kept` observations of the points that then have two; and those points' numbers."""
        alive = segment_sum(kept.long(), self.point, len(self.point)) > 1
        some = self.take((kept & alive[self.point]).nonzero()[:, 0])
        return replace(some, point=(alive.cumsum(0) - 1)[some.point]), alive.nonzero()[:, 0]

    def point_items(self, count: int) -> Tensor:
        """[T] each point's clip."""
        return self.item.new_zeros(count).scatter_(0, self.point, self.item)


def build_tracks(observed: Observations, links: Tensor) -> Tracks:
    """Chain the [B, E, K] `links` into tracks, each with its best-linked keypoint in a frame.

    A keypoint's weight is the mean of its links', over the mean of all in its clip.
    """
    pairs, total, frames = observed.ends[links].long(), len(observed.pixels), observed.frames
    labels = torch.from_numpy(component_labels(pairs.cpu().numpy(), total)).to(pairs)
    degree = segment_size(pairs.flatten(), total)
    keypoint = degree.nonzero()[:, 0]
    place = labels[keypoint] * observed.intrinsics.shape[:2].numel() + frames[keypoint]
    keypoint = keypoint[segment_rank(-degree[keypoint], place) == 0]

    weights = observed.weights.to(observed.pixels).where(links, 0)
    mean = weights.sum((1, 2)) / links.sum((1, 2)).clamp_min(1)
    sums = segment_sum(weights[links][:, None].expand(-1, 2).flatten(), pairs.flatten(), total)
    frame, item = frames[keypoint], frames[keypoint] // observed.shape[1]
    geometry = (x.T.contiguous() for x in (observed.rays[keypoint], observed.focal_lengths[frame]))
    rays, focal = geometry
    weight = sums[keypoint] / (degree[keypoint] * mean[item])
    point = labels[keypoint].unique(return_inverse=True)[1]
    tracks = Tracks(keypoint, item, frame, point, rays, focal, observed.depth[keypoint], weight)
    return tracks.select(torch.ones_like(frame, dtype=torch.bool))[0]


def longest_tracks(
    observed: Observations, links: Tensor, tracks: Tracks, per_frame: Tensor, repeats: Tensor
) -> Tensor:
    """[O] the observations of each frame's longest tracks, spread over it, and of each edge's.

    Args:
        per_frame: [B] how many a frame keeps.
        repeats: [B·N] the frames that add nothing to a track's length.
    """
    count, point = len(tracks.point), tracks.point
    cells = observed.cells(_CELLS)[tracks.keypoint] + _CELLS**2 * tracks.frame
    length = segment_sum((~repeats[tracks.frame]).long(), point, count)[point]
    # Ties fall alike in every frame, and by nothing that the rest of the batch could change.
    pixel = observed.pixels[tracks.keypoint].detach().long() // 16
    lots = (
        pixel[:, 0] * _SHUFFLE[0] + (pixel[:, 1] + tracks.frame % observed.shape[1]) * _SHUFFLE[1]
    )
    merit = length * _SHUFFLE[2] + (segment_sum(lots, point, count) % _SHUFFLE[2])[point]
    # Repeated structure makes wrong matches along the epipolar line. Only a third view shows them.
    rank = segment_rank(segment_rank(-merit, cells) + count * (length <= 2), tracks.frame)
    chosen = torch.zeros_like(observed.frames, dtype=torch.bool)
    chosen[tracks.keypoint] = rank < per_frame[tracks.item].where(length > 2, _LEAST_PER_FRAME)

    merits = torch.zeros_like(observed.frames).scatter_(0, tracks.keypoint, merit)
    ends = observed.ends[..., 0]
    merits, columns = (merits[ends] * links).topk(min(_LEAST_PER_EDGE, links.shape[-1]))
    chosen[ends.gather(-1, columns)[merits > 0]] = True
    return segment_sum(chosen[tracks.keypoint].long(), point, count)[point] > 0


@torch.no_grad()
def first_points(
    pinhole: Observations, tracks: Tracks, frames: Frames, inverse_depth: Tensor
) -> Points:
    """Put each point on the ray of a keypoint in the middle of its track.

    Args:
        inverse_depth: [P] what is known of the keypoints so far, 0 for nothing. A track of which
            nothing is known gets the median of the ranges at which its rays pass that one.
    """
    point, known = tracks.point, inverse_depth[tracks.keypoint]
    count = int(point.max()) + 1 if len(point) else 0
    seen = pinhole.rays[tracks.keypoint]
    rays = (frames.rotations[tracks.frame] @ pad(seen, (0, 1), value=1.0)[..., None])[..., 0]
    lengths, centres = rays.norm(dim=-1), frames.centres[tracks.frame]
    rays, rows = rays / lengths[:, None], torch.arange(len(rays), device=rays.device)
    anchor = segment_median(rows, point, count)
    anchor_known = segment_median(rows[known > 0], point[known > 0], count, empty=-1)
    anchor = anchor_known.where(anchor_known >= 0, anchor)
    origins, directions = centres[anchor], rays[anchor]

    turn = torch.linalg.cross(rays, directions[point])
    lever = torch.linalg.cross(rays, origins[point] - centres)
    passing = -(turn * lever).sum(-1) / (lever.square().sum(-1) + 1e-8)
    others = rows != anchor[point]
    passing = segment_median(passing[others], point[others], count).clamp_min(0)
    inverse_depth = known[anchor].where(anchor_known >= 0, passing * lengths[anchor])
    return Points(tracks.frame[anchor], seen[anchor], inverse_depth)
