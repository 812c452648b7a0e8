"""Signs that a batch's cameras or depth are not what they should be."""

import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_sum
from simsync_torch.scene.scene import Scene

LEAST_FOCAL_LENGTH = 0.1  # of the longer side: a field of view of 157°
MOST_UNIT_RATIO = 10.0  # From frame to frame, a metric network may err severalfold, but no more.
FAR_OFF = 0.2  # of `off_centre`. Only a crop has more.


def short_focal_length(intrinsics: Tensor, image_size: Tensor) -> Tensor:
    """[B] from [B, N, 3, 3] and [B, N, 2]: some focal length is too short to be in pixels."""
    focal = intrinsics.diagonal(dim1=-2, dim2=-1)[..., :2].amin(-1)
    return (focal < LEAST_FOCAL_LENGTH * image_size.amax(-1)).any(1)


def off_centre(intrinsics: Tensor, image_size: Tensor) -> Tensor:
    """[B] the principal point's mean distance from the centre, as a share of the side.

    It is that along the axis where it is less: resizing moves it along both.
    """
    return ((intrinsics[..., :2, 2] + 0.5) / image_size - 0.5).abs().amin(-1).mean(1)


def is_flat(maps: Tensor) -> Tensor:
    """[...] for [..., h, w] depth: the map is constant, or all holes."""
    maps = maps.detach().nan_to_num(0, 0, 0).flatten(-2)
    nearest = maps.where(maps > 0, torch.inf).amin(-1)
    return maps.amax(-1) <= nearest * (1 + 1e-5)


def mixed_units(scene: Scene) -> list[str | None]:
    """For each clip, why its metric depth is not in one unit, or None."""
    assert scene.solution is not None, "The scene is not solved."
    given, solution = scene.observations, scene.solution
    if scene.kind != "metric":
        return [None] * given.shape[0]
    # The correction of a frame's depth may have taken what its scale did not.
    ratios = (scene.keypoints.depth / given.depth).log()
    known = ratios.isfinite()
    sums = torch.stack([ratios.where(known, 0), known.to(ratios)], 1)
    total, count = segment_sum(sums, given.frames, solution.scales.numel()).unbind(1)
    units = solution.scales * (total / count).exp().view(given.shape).to(solution.scales)
    return [_mixed(clip) for clip in units.where(solution.solved, torch.nan).cpu()]


def _mixed(units: Tensor) -> str | None:
    least, most = units.nan_to_num(torch.inf).min(0), units.nan_to_num(0).max(0)
    if not (ratio := float(most.values / least.values)) > MOST_UNIT_RATIO:
        return None
    return (
        f"The depth is said to be metric, but the map of frame {int(least.indices)} has values "
        f"{ratio:,.0f} times too large for that of frame {int(most.indices)}, so the unit of the "
        "poses is unknown. Give all maps in one unit, or set `depth_kind` to relative."
    )
