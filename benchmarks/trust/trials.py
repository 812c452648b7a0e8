"""One run of a clip, with its verdict and its true error."""

import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks.trust.clips import Clip
from simsync_torch import SimSyncError, metrics, reconstruct

WRONG_SHARE, WRONG_FACTOR = 0.05, 5.0
"""A run is wrong if it is off by this share of the path's radius, and this many times its twin."""


@dataclass(frozen=True)
class Trial:
    """What came of a run.

    Attributes:
        error: the ATE of the solved frames, as a share of their path's radius.
        scores: [N, 2] each pose's errors in position and in rotation, in standard deviations.
    """

    trusted: bool
    reasons: list[str]
    error: float = torch.inf
    scores: Tensor = field(default_factory=lambda: torch.zeros(0, 2))

    def is_wrong(self, twin: "Trial") -> bool:
        return self.error > WRONG_SHARE and self.error > WRONG_FACTOR * twin.error


def run_clip(clip: Clip, calibrated: bool = True, **options: Any) -> Trial:
    """Write the clip to disk, and `reconstruct` it. Input that is refused is not trusted."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            result = reconstruct(clip.write(Path(folder), calibrated), dense="none", **options)
        except SimSyncError as refusal:
            return Trial(False, [str(refusal)])
    solved, quality = result.solved, result.quality
    if solved.sum() < 3:
        return Trial(bool(quality.trusted), quality.reasons)
    poses, truth = result.poses[solved], torch.from_numpy(clip.poses)[solved]
    radius, own_radius = (p[:, :3, 3].var(0, correction=0).sum().sqrt() for p in (truth, poses))
    shifts = metrics.position_errors(poses, truth) / radius
    scores = (
        shifts * own_radius / quality.position_std[solved],
        metrics.rotation_errors_deg(poses, truth) / quality.rotation_std_deg[solved],
    )
    error = shifts.square().mean().sqrt().nan_to_num(torch.inf).item()
    return Trial(bool(quality.trusted), quality.reasons, error, torch.stack(scores, dim=1))
