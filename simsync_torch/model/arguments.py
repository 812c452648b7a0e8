"""Checking the model's arguments and giving them a batch dimension."""

import warnings

import numpy as np
import torch
from torch import Tensor

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.calibration.fit import USUAL_FOCAL_LENGTH
from simsync_torch.matching.matches import Matches
from simsync_torch.sync.inputs import check_graph, check_tensor, to_host


def usual_intrinsics(width: int, height: int) -> Tensor:
    """[3, 3] the camera that adjustment starts from when it is told of none."""
    focal = USUAL_FOCAL_LENGTH * max(width, height)
    return torch.from_numpy(
        Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2).matrix
    )


def batch_intrinsics(
    intrinsics: Tensor | None, images: Tensor, dtype: torch.dtype, lengths: list[int] | None = None
) -> Tensor:
    """[B, N, 3, 3] camera matrices for [..., N, 3, H, W] images. Padding gets its clip's first."""
    if intrinsics is None:
        raise SimSyncError(
            "intrinsics is missing. Give the camera matrix [[fx, 0, cx], [0, fy, cy], [0, 0, 1]] "
            "in the images' pixels, or let SimSync(adjust=True) estimate it."
        )
    check_tensor("intrinsics", intrinsics)
    wanted = (*images.shape[:-3], 3, 3)
    sizes = zip(intrinsics.shape[::-1], wanted[::-1], strict=False)
    fits = intrinsics.ndim <= len(wanted) and all(size in (1, want) for size, want in sizes)
    if not fits or intrinsics.shape[-2:] != (3, 3):
        raise SimSyncError(
            f"intrinsics has shape {list(intrinsics.shape)}, which does not broadcast against "
            f"{list(wanted)}. Give [3, 3] for one camera, or [B, 1, 3, 3] for one in each clip."
        )
    _warn_if_ambiguous(intrinsics, wanted)
    intrinsics = intrinsics.to(images.device, dtype).expand(wanted).reshape(-1, *wanted[-3:])
    if lengths is not None and min(lengths) < wanted[-3]:
        real = present(lengths, wanted[-3]).to(images.device)
        intrinsics = intrinsics.where(real[..., None, None], intrinsics[:, :1])
    fx, skew, cx, zero, fy, cy, *last_row = intrinsics.detach().flatten(-2).unbind(-1)
    # The slack lets finite differences and optimisers step on entries that are never read.
    fixed = torch.stack([skew / fx, zero / fy, last_row[0], last_row[1], last_row[2] - 1])
    valid = (fx > 0) & (fy > 0) & (fx + fy + cx + cy).isfinite() & (fixed.abs() < 1e-3).all(0)
    if not valid.all():
        raise SimSyncError(
            "intrinsics is not of the form [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], finite and with "
            "positive fx and fy. If cx and cy are in the last row, transpose it."
        )
    return intrinsics


def present(lengths: list[int], longest: int) -> Tensor:
    """[B, N] on the CPU, false for padding."""
    return torch.arange(longest, device="cpu") < torch.tensor(lengths, device="cpu")[:, None]


def _warn_if_ambiguous(intrinsics: Tensor, wanted: tuple[int, ...]) -> None:
    """The default collate stacks the clips' cameras to [B, 3, 3], which fits if B equals N."""
    count = len(intrinsics)
    could_be_either = intrinsics.ndim == 3 and wanted[:-2] == (count, count)
    if could_be_either and (intrinsics != intrinsics[0]).any():
        warnings.warn(
            f"intrinsics has shape [{count}, 3, 3] for {count} clips of {count} frames, and is "
            "read as one camera for each frame. For one in each clip give [B, 1, 3, 3], as "
            "intrinsics[:, None]; for one in each frame give [1, N, 3, 3], as intrinsics[None].",
            SimSyncWarning,
            stacklevel=2,
        )


def batch_maps(name: str, maps: Tensor, frames: tuple[int, ...]) -> Tensor:
    """[*frames, h, w] from [*frames, h, w] or [*frames, 1, h, w]."""
    check_tensor(name, maps)
    if maps.ndim == len(frames) + 3 and maps.shape[-3] == 1:
        maps = maps.squeeze(-3)
    if maps.shape[:-2] != frames or maps.numel() == 0:
        leading = ", ".join(map(str, frames))
        raise SimSyncError(
            f"{name} has shape {list(maps.shape)}, but must be [{leading}, h, w] or "
            f"[{leading}, 1, h, w]: one map for each image."
        )
    return maps if maps.is_floating_point() else maps.float()


def batch_matches(matches: Matches, images: Tensor, lengths: list[int]) -> Matches:
    """Matches with the batch dimension of [..., N, 3, H, W] images, on their device."""
    if not isinstance(matches, Matches):
        raise SimSyncError(
            f"matches is a {type(matches).__name__}. Pass the result of model.match(images), "
            "or build a simsync_torch.Matches."
        )
    for name, part in vars(matches).items():
        check_tensor(f"matches.{name}", part)
    matches = matches.to(images.device)
    keypoints, weights = (matches.keypoints_i, matches.keypoints_j), matches.weights
    if weights.shape[:-2] != images.shape[:-4] or weights.ndim < 2:
        raise SimSyncError(
            f"matches.weights has shape {list(weights.shape)} and images {list(images.shape)}, so "
            "their batches differ. Batch the matches of single clips with Matches.stack."
        )
    if any(ends.shape != (*weights.shape, 2) for ends in keypoints):
        raise SimSyncError(
            f"matches.keypoints_i and keypoints_j must have shape {[*weights.shape, 2]}, to fit "
            f"matches.weights, and have {[list(ends.shape) for ends in keypoints]}."
        )
    finite = keypoints[0].isfinite().all(-1) & keypoints[1].isfinite().all(-1)
    sound = ((weights == 0) | (weights > 0) & weights.isfinite() & finite).all()
    sound, used, edges = to_host(sound, (weights > 0).any(-1), matches.edges)
    if not sound:
        raise SimSyncError(
            "matches holds a weight that is negative or not finite, or a keypoint that is not "
            "finite but has weight. Give such matches weight 0."
        )
    if images.ndim == 4:
        keypoints, weights = (keypoints[0][None], keypoints[1][None]), weights[None]
        used = used[None]
    edges, _ = check_graph(edges, used, np.array(lengths))
    in_range = torch.from_numpy(edges.clip(0, images.shape[-4] - 1))
    return Matches(in_range.to(images.device), *keypoints, weights)
