"""What is logged of a batch: errors against the references, and pictures of depth."""

import math

import matplotlib
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch import metrics
from simsync_torch.geometry.lifting import has_depth
from simsync_torch.robust.portable import masked_median
from simsync_torch.sync.solution import Solution
from simsync_training.clips import Batch

PICTURED_CLIPS = 4
DELTA = 1.25  # δₙ is the share of pixels within this ratio to the nth power, by convention.


@torch.no_grad()
def score(batch: Batch, depth: Tensor, solution: Solution | None) -> dict[str, Tensor]:
    """Each measure for every frame or clip of the batch, NaN where it cannot be taken."""
    scores = {"abs_rel": depth.new_full(depth.shape[:2], torch.nan)}
    if batch.true_depth.any():
        scores["abs_rel"] = metrics.abs_rel(depth, batch.true_depth).where(batch.present, torch.nan)
    if solution is None:
        return scores
    trajectories = solution.poses, batch.true_poses, solution.solved
    compared = (solution.solved & batch.true_poses.isfinite().flatten(-2).all(-1)).sum(-1)
    return scores | {
        # A similarity maps any two positions onto any other two, so ATE needs three.
        "ate": metrics.ate(*trajectories).where(compared > 2, torch.nan),
        "rpe_deg": metrics.rpe(*trajectories)[1].where(compared > 1, torch.nan),
        "solved": solution.solved.float().where(batch.present, torch.nan),
        "certified": solution.certificate.certified.float(),
    }


@torch.no_grad()
def depth_errors(batch: Batch, depth: Tensor, cap: float | None) -> dict[str, Tensor]:
    """Eigen et al.'s seven measures [B, N], under each map's median scale and "_unscaled".

    Pixels whose reference lies beyond `cap` are left out, and the depth is clipped to it.
    """
    truth = batch.true_depth.float()
    maps = interpolate(depth.float(), truth.shape[-2:], mode="nearest-exact").flatten(2)
    truth, cap = truth.flatten(2), cap or torch.inf
    valid = has_depth(maps) & has_depth(truth) & (truth <= cap) & batch.present[..., None]
    scale = masked_median(truth, valid) / masked_median(maps, valid)
    errors = {}
    for suffix, found in (("", scale * maps), ("_unscaled", maps)):
        found = found.clamp(max=cap)
        offset, log_ratio = found - truth, (found / truth).log()
        by_pixel = {
            "abs_rel": offset.abs() / truth,
            "sq_rel": offset.square() / truth,
            "rmse": offset.square(),
            "rmse_log": log_ratio.square(),
            **{f"delta{n}": log_ratio.abs() < n * math.log(DELTA) for n in (1, 2, 3)},
        }
        for name, values in by_pixel.items():
            mean = values.float().where(valid, torch.nan).nanmean(-1)
            errors[name + suffix] = mean.sqrt() if name.startswith("rmse") else mean
    return errors


@torch.no_grad()
def depth_picture(batch: Batch, depth: Tensor, confidence: Tensor | None) -> Tensor:
    """[3, H, W] uint8: a row for each clip, with its first image and that image's maps.

    Those are the depth, the reference if there is any, and the confidence if there is one. Depth
    runs from a quarter of its median (bright) to four times it (dark), and confidence from a
    sixteenth (dark) to sixteen times it (bright). Holes are black.
    """
    images = batch.images[:PICTURED_CLIPS, 0].cpu()
    panels = [(depth, "plasma_r", 2)]
    panels += [(batch.true_depth, "plasma_r", 2)] if batch.true_depth.any() else []
    panels += [] if confidence is None else [(confidence, "viridis", 4)]
    columns = [images]
    for maps, palette, reach in panels:
        maps = interpolate(maps[:PICTURED_CLIPS, :1].float().cpu(), images.shape[-2:])[:, 0]
        maps = maps.where(has_depth(maps), torch.nan)
        octaves = (maps / torch.stack([each.nanmedian() for each in maps])[:, None, None]).log2()
        colours = matplotlib.colormaps[palette]((0.5 + octaves / (2 * reach)).numpy(), bytes=True)
        columns.append(torch.from_numpy(colours[..., :3]).permute(0, 3, 1, 2))
    return torch.cat(list(torch.cat(columns, dim=-1)), dim=-2)
