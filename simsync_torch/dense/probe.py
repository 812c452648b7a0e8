"""Seeds for frames that come with poses and no tracks: a wide sweep on tiny images."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d, interpolate, pad

from simsync_torch.dense.filters import blur
from simsync_torch.dense.frames import Frames, batches
from simsync_torch.dense.photo import PhotoCost
from simsync_torch.dense.plan import SEEDS, Array, Indices, Layout
from simsync_torch.dense.semiglobal import best_label
from simsync_torch.dense.stereo import SWEEP_PRICES, smooth_costs
from simsync_torch.dense.views import Views
from simsync_torch.progress import Progress, silent

PIXELS = 3000
PLANES = 48
PARTNERS_DEG = 2.0, 2.0, 6.0, 6.0
SCOUTS, SCOUTS_DEG = 6, (0.7, 2.0, 6.0, 18.0)
TYPICAL_STEP = 0.04  # of the depth, from a frame to the nearest other
LEAST_DISTINCTNESS = 0.2
_LEAST_SEEDS = 4  # Fewer may be chance.
_GRID = round(SEEDS**0.5)


def find_seeds(
    frames: Frames, poses: Array, clips: Indices, fields: Array, progress: Progress = silent
) -> Layout:
    """The layout of these cameras. The unit of the poses may be any.

    A few frames of each clip scout three decades of depth. Then every frame searches round what
    they found.
    """
    layout = Layout(poses, clips, fields, np.zeros((len(poses), SEEDS, 3)))
    members = [np.flatnonzero(clips == clip) for clip in np.unique(clips[clips >= 0])]
    depth, scouts = np.zeros(len(poses)), []
    for own in members:
        depth[own] = _usual_step(poses[own, :3, 3]) / TYPICAL_STEP
        scouts += np.unique(own[np.linspace(0, len(own) - 1, SCOUTS).astype(int)]).tolist()
    found = _probe(frames, layout, scouts, depth, 30, SCOUTS_DEG)[..., 2]
    for own in members:
        if (seen := found[own][found[own] > 0]).size:
            depth[own] = np.median(seen)
    posed = np.flatnonzero(clips >= 0).tolist()
    return replace(layout, seeds=_probe(frames, layout, posed, depth, 8, PARTNERS_DEG, progress))


def _usual_step(centres: Array) -> float:
    """The mean distance to the nearest camera that stands elsewhere, from a sample; else 0."""
    distances = np.linalg.norm(centres[:: len(centres) // 64 + 1, None] - centres, axis=-1)
    nearest = np.where(distances > 1e-3 * distances.max(), distances, np.inf).min(1)
    return float(np.nan_to_num(nearest, posinf=0).mean())


def _probe(
    frames: Frames,
    layout: Layout,
    indices: Sequence[int],
    depth: Array,
    span: float,
    angles_deg: Sequence[float],
    progress: Progress = silent,
) -> Array:
    """[N, P, 3] seeds for those frames, from depths within a factor `span` of their `depth` [N]."""
    across = np.linspace(-0.8, 0.8, _GRID)
    grid = np.stack(np.meshgrid(across, across), -1).reshape(-1, 2) * layout.fields[:, None]
    wall = np.concatenate([grid, np.ones_like(grid[..., :1])], -1) * depth[:, None, None]
    guess, posed = replace(layout, seeds=wall), np.flatnonzero(layout.clips >= 0)
    partners = {i: others for i in indices if (others := guess.partners(i, posed, angles_deg))}
    done, found = [], []
    work = list(batches(frames, partners, shrink=8))
    for batch, slots in progress(work, "Finding the scene", len(work)):
        views, *sources = (_tiny(frames.views(slot)) for slot in (batch, *slots))
        planes = np.geomspace(1 / span, span, PLANES) / depth[batch, None]
        planes[:, 0] = 0
        found.append(_best_points(views, sources, torch.from_numpy(planes).to(views.grey)))
        done += batch
    seeds = np.zeros_like(wall)
    if done:
        seeds[done] = torch.cat(found).cpu().numpy()
    # A few false matches close to the lens would spread the planes of the sweep too thinly.
    z = np.sort(seeds[..., 2], axis=1)
    near = z[np.arange(len(z)), -1 - ((z > 0).sum(1) * 0.85).astype(int)]
    enough = z[:, -_LEAST_SEEDS] > 0
    return seeds * ((seeds[..., 2] > near[:, None] / 2) & enough[:, None])[..., None]


def _tiny(views: Views) -> Views:
    scale = min(1, (PIXELS / views.grey[0].numel()) ** 0.5)
    size = [max(12, round(length * scale)) for length in views.size]
    return replace(views, grey=interpolate(views.grey, size, mode="area"))


def _best_points(views: Views, sources: Sequence[Views], planes: Tensor) -> Tensor:
    """[B, P, 3] the clearest match in each cell of a grid, among inverse depths [B, K]; or 0."""
    costs = blur(PhotoCost(views, sources)(planes[..., None, None]), 1)
    best = best_label(smooth_costs(costs, views.grey, *SWEEP_PRICES))
    # What matches as well at infinity has no depth to find.
    rival = torch.minimum(costs.mean(1, keepdim=True), costs[:, :1])
    # At the border, a depth wins just by bringing its window into view.
    clarity = pad((rival - costs.gather(1, best))[..., 4:-4, 4:-4], (4, 4, 4, 4))
    score, place = adaptive_max_pool2d(clarity, _GRID, return_indices=True)
    points = views.lens.rays(views.size).flatten(2) / planes.gather(1, best.flatten(1))[:, None]
    points = points.gather(2, place.flatten(2).expand(-1, 3, -1)).nan_to_num(0, 0, 0)
    return (points * (score.flatten(2) > LEAST_DISTINCTNESS)).mT
