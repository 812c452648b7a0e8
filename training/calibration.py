"""Cameras for a recording that comes without them.

A training clip is too short to determine a focal length, so a longer stretch is adjusted once.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from lightning.pytorch.utilities import rank_zero_info

from simsync_torch.errors import SimSyncWarning
from simsync_torch.model.simsync import NO_DEPTH
from simsync_torch.pipeline.back_end import solve_matched
from simsync_torch.pipeline.cameras import UNDETERMINED_FOCAL
from simsync_torch.pipeline.front_end import match_input
from simsync_torch.pipeline.settings import Settings
from simsync_torch.progress import silent
from simsync_torch.scene.recording import Recording

MOST_FRAMES = 120


def calibrated(recording: Recording, masks: Path | None) -> Recording:
    """The recording, with each guessed camera replaced by what its middle frames determine."""
    guessed = {f.index: f.camera for f in recording.frames if f.camera_origin == "guess"}
    start = max(0, len(guessed) - MOST_FRAMES) // 2
    if len(indices := list(guessed)[start : start + MOST_FRAMES]) < 2:
        return recording
    frames = f"{indices[0]}:{indices[-1] + 1}:{int(np.median(np.diff(indices)))}"
    assert recording.source is not None
    settings = Settings(
        recording.source, frames=frames, depth=NO_DEPTH, masks=None if masks is None else str(masks)
    )
    scene = solve_matched(match_input(settings, None, silent))
    spreads = scene.quality.focal_std.tolist()
    found = {
        guessed[frame.index]: frame.camera
        for frame, solved, spread in zip(scene.frames, scene.solved, spreads, strict=True)
        if solved and spread <= UNDETERMINED_FOCAL and frame.index in guessed
    }
    for camera in filter(None, found.values()):
        rank_zero_info(f"{recording.source}: estimated a focal length of {camera.fx:.1f} pixels.")
    if set(guessed.values()) - found.keys() - {None}:
        warnings.warn(
            f"{recording.source} has no intrinsics, and its motion does not determine them. Depth "
            "that is learnt with a guessed camera may be stretched. Give the source `intrinsics`.",
            SimSyncWarning,
            stacklevel=2,
        )
    return replace(
        recording,
        frames=[replace(f, camera=found.get(f.camera, f.camera)) for f in recording.frames],
    )
