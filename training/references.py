"""Holding the reference poses against the images, before anything is learnt from them.

An untrained network's poses are too poor for that, so pairs of frames are solved without depth.
"""

import warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.conventions import OURS, better_conventions, reference_doubts
from simsync_torch.geometry.lifting import unproject
from simsync_torch.geometry.rays import meet
from simsync_torch.geometry.transforms import invert, rigid
from simsync_torch.geometry.two_view import ransac
from simsync_training.clips import Clip, ClipDataset

PAIRS = 400
"""Of all sources together, within the range below for each."""
PAIRS_PER_SOURCE = 6, 24
_LEAST_MATCHES = 20
_RANSAC_PIXELS = 1.0
_LEAST_PARALLAX = 0.01  # radians


def check_references(dataset: ClipDataset, split: str) -> None:
    """Refuse to train on a reference that fits another convention, and warn of lesser doubts.

    A convention that the source states, and a split that is only scored, get a warning.
    """
    for number, footage in enumerate(dataset.footage):
        if not (pairs := _sample_pairs(dataset, number)):
            continue
        stated = footage.convention or OURS
        poses = torch.stack([_two_view_poses(clip) for _, clip in pairs])
        stored = stated.store(torch.stack([footage.poses[frames] for frames, _ in pairs]))
        if not (doubts := reference_doubts(poses, stored, stated=stated)):
            continue
        message = f"{footage.name}, in data.{split}: {' '.join(doubts)}"
        if split == "train" and footage.convention is None and better_conventions(poses, stored):
            raise SimSyncError(
                f"{message} A source takes it as {{path: PATH, truth_convention: NAME}}, and "
                f"{OURS} keeps the reference as it is."
            )
        warnings.warn(message, SimSyncWarning, stacklevel=2)


def typical_depth(dataset: ClipDataset) -> float | None:
    """The median depth at which matches meet under the reference poses, if any do."""
    depths = [torch.zeros(0, device="cpu")]
    for number in range(len(dataset.footage)):
        for _, clip in _sample_pairs(dataset, number):
            rotations, centres = clip.true_poses[:, :3, :3], clip.true_poses[:, :3, 3]
            first, second = _rays(clip) @ rotations.mT
            found = meet(first, second, centres[1] - centres[0])
            depths.append(found.depth_i[(found.parallax > _LEAST_PARALLAX) & (found.depth_i > 0)])
    return float(every.median()) if len(every := torch.cat(depths)) else None


def _sample_pairs(dataset: ClipDataset, number: int) -> list[tuple[list[int], Clip]]:
    """Pairs of frames with a reference, from all along a source, and as far apart as they match."""
    known = dataset.footage[number].poses.isfinite().flatten(1).all(1).tolist()
    runs = (window.frames for window in dataset.windows if window.footage == number)
    usable = [run for run in dict.fromkeys(runs) if sum(known[frame] for frame in run) > 1]
    count = min(len(usable), int(np.clip(PAIRS // len(dataset.footage), *PAIRS_PER_SOURCE)))
    pairs = []
    for place in np.linspace(0, len(usable) - 1, count).round().astype(int):
        first, *later = (frame for frame in usable[place] if known[frame])
        for second in reversed(later[:4]):
            clip = dataset.clip(number, [first, second])
            if (clip.matches.weights > 0).sum() >= _LEAST_MATCHES:
                pairs.append(([first, second], clip))
                break
    return pairs


def _rays(clip: Clip) -> Tensor:
    """[2, M, 3] the matches of a pair of frames, at depth 1 in their cameras."""
    pixels = torch.cat([clip.matches.keypoints_i, clip.matches.keypoints_j])
    intrinsics = torch.stack([view.intrinsics for view in clip.views])
    return unproject(pixels, torch.ones_like(pixels[..., 0]), intrinsics)


def _two_view_poses(clip: Clip) -> Tensor:
    """[2, 4, 4] from the refined essential matrix, a unit apart; NaN if there is none."""
    focal = float(clip.views[0].intrinsics[0, 0])
    first, second = np.ascontiguousarray(_rays(clip)[..., :2].double().numpy())
    fit = ransac.relative_pose(first, second, _RANSAC_PIXELS / focal, (200, 1000))
    poses = torch.eye(4, dtype=torch.float64, device="cpu").repeat(2, 1, 1)
    if not fit.support:
        return poses * torch.nan
    motion = torch.from_numpy(fit.matrix)
    poses[1] = invert(rigid(motion[:, :3], normalize(motion[:, 3], dim=0)))
    return poses
