"""The table of keypoints behind a batch of matches: one row for each, and its lens."""

from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Correspondences, has_depth

_STEPS_PER_PIXEL = 16  # Keypoints of a frame that round to the same sixteenth of a pixel are one.
_NEWTON_STEPS = 8


def merge_keypoints(matched: Correspondences) -> tuple[Correspondences, Tensor]:
    """Make one keypoint of those at the same place, so that matches chain into tracks.

    Returns:
        A detached copy in float64, on the CPU if the device has none, with padding edges in range;
        and [P] the row that each keypoint went to.
    """
    device = torch.device("cpu") if matched.pixels.device.type == "mps" else matched.pixels.device
    parts = {k: v.detach().to(device) for k, v in vars(matched).items() if isinstance(v, Tensor)}
    given = replace(matched, **parts)
    pixels = given.pixels.double().nan_to_num(0, 0, 0)
    column, row = ((pixels * _STEPS_PER_PIXEL).round().long() % 2**20).unbind(-1)
    keys, rows = ((given.frames << 40) + (row << 20) + column).unique(return_inverse=True)
    first = torch.arange(len(rows), device=device)
    first = torch.empty_like(keys).scatter_reduce_(0, rows, first, "amin", include_self=False)
    depth = given.depth[first].double()
    merged = replace(
        given,
        pixels=pixels[first],
        depth=depth.where(has_depth(depth), 0),
        frames=given.frames[first],
        ends=rows.int()[given.ends],
        intrinsics=given.intrinsics.double(),
        image_size=given.image_size.double(),
        confidence=None if given.confidence is None else given.confidence[first],
    )
    return merged, rows


def focal_lengths(matched: Correspondences) -> Tensor:
    """[B·N, 2] fx and fy of every frame."""
    return matched.intrinsics.flatten(0, 1).diagonal(dim1=1, dim2=2)[:, :2]


def edge_frames(matched: Correspondences) -> Tensor:
    """[B, E, 2] the ends of each edge, counted through the batch as `frames` are."""
    batch, frames = matched.intrinsics.shape[:2]
    return matched.edges + frames * torch.arange(batch, device=matched.edges.device)[:, None, None]


def normalised(matched: Correspondences) -> Tensor:
    """[P, 2] each keypoint as (x / z, y / z)."""
    centres = matched.intrinsics.flatten(0, 1)[:, :2, 2]
    return (matched.pixels - centres[matched.frames]) / focal_lengths(matched)[matched.frames]


def undistorted_share(bend: Tensor) -> Tensor:
    """Solve s (1 + k1 r² s²) = 1 for the share s of an observed radius r, given k1 r²."""
    bend = bend.clamp_min(-0.14)  # Beyond −4/27 the lens folds back, and there is no root.
    share = torch.ones_like(bend)
    for _ in range(_NEWTON_STEPS):
        share = share - (share + bend * share**3 - 1) / (1 + 3 * bend * share**2)
    return share


def remove_lens(matched: Correspondences, lens: Tensor) -> Correspondences:
    """The same keypoints in pinhole cameras, if the cameras were really these.

    Args:
        lens: [B·N, 2] the logarithm of a factor on the focal length, and the radial distortion k1.
    """
    zoom, k1 = lens[:, 0].exp().to(matched.intrinsics), lens[:, 1].to(matched.pixels)
    factors = torch.ones_like(matched.intrinsics).flatten(0, 1)
    factors[:, 0, 0], factors[:, 1, 1] = zoom, zoom
    matched = replace(matched, intrinsics=matched.intrinsics * factors.view_as(matched.intrinsics))
    share = undistorted_share(k1[matched.frames] * normalised(matched).detach().square().sum(-1))
    offsets = matched.pixels - matched.intrinsics.flatten(0, 1)[matched.frames, :2, 2]
    return replace(matched, pixels=matched.pixels + (share[:, None] - 1) * offsets)
