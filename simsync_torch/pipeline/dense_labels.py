"""Labels for training a depth network: a recording's dense depth, under any poses."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.dense.frames import Resolution
from simsync_torch.dense.maps import Plan, dense_maps
from simsync_torch.dense.probe import find_seeds
from simsync_torch.dense.spill import SpilledMaps
from simsync_torch.pipeline.posed_frames import PosedFrames
from simsync_torch.progress import Progress, silent
from simsync_torch.scene.recording import Recording
from simsync_torch.workers import keep_heap_warm

LEAST_AGREEMENT = 0.35  # A pose that is 0.3° off its neighbours' has less.


@torch.no_grad()
def dense_labels(
    recording: Recording,
    poses: NDArray[np.float64],
    device: torch.device | str = "cpu",
    progress: Progress = silent,
    *,
    quick: bool = False,
    every: int = 1,
) -> Iterator[tuple[int, NDArray[np.float32], NDArray[np.float32]]]:
    """Each frame's index, z [h, w] in the poses' unit and confidence [h, w], in no set order.

    They cover the frame's own pixels, distorted as they are, and are 0 where there is no label.
    A frame is left out if its neighbours contradict it, which puts its pose in doubt, or if the
    camera does not move.

    Args:
        poses: [N, 4, 4] camera to world, NaN where there is none.
        quick: smaller maps, in a third of the time.
        every: label only every so many frames. The others still serve as sources.
    """
    keep_heap_warm()
    device, poses = torch.device(device), np.array(poses, np.float64)
    cameras = [None if frame.problem else frame.camera for frame in recording.frames]
    usable = np.isfinite(poses).all((1, 2)) & np.array([c is not None for c in cameras])
    resolution = Resolution.quick if quick else Resolution.full
    frames = PosedFrames(recording, cameras, poses, resolution, device)
    posed = np.flatnonzero(usable).tolist()
    frames.read(posed, progress)
    layout = find_seeds(frames, poses, np.where(usable, 0, -1), frames.fields(), progress)
    for maps in dense_maps(frames, Plan.of(layout, posed[::every]), SpilledMaps(device), progress):
        depth, confidence = maps.depth.cpu().numpy(), maps.confidence.cpu().numpy()
        for place, agreement in enumerate(maps.agreement.tolist()):
            if agreement >= LEAST_AGREEMENT:
                yield maps.frames[place], depth[place], confidence[place]
