"""Choosing useful frames from a long video: evenly spread in time, and sharp."""

import numpy as np

from simsync_torch.io.video import Video, VideoReader
from simsync_torch.scene.recording import Frame, FrameError

TARGET_FRAMES = 300  # A video with no more than this is kept whole.
_MAX_INTERVAL = 0.5  # Seconds between frames up to which a moving camera's views still overlap.
_MAX_KEPT = 3000
_SHARPNESS_BUDGET = 5e9  # Pixels decoded in search of sharp frames: 80 s of 1080p at 30 Hz.


def thin(video: Video, frames: list[Frame]) -> tuple[list[Frame], list[str]]:
    """Keep one frame from each of equal spans of time: the sharpest near its middle."""
    times = np.array([frame.timestamp for frame in frames])
    duration = float(times[-1] - times[0])
    count = int(np.clip(duration / _MAX_INTERVAL, TARGET_FRAMES, _MAX_KEPT))
    if len(frames) <= count:
        return frames, []
    position = (times - times[0]) / duration * (count - 1)
    slot = np.rint(position)
    distance = abs(position - slot)
    width, height = video.header.size
    by_sharpness = len(frames) * width * height <= _SHARPNESS_BUDGET
    # Candidates keep away from a span's ends, so that two neighbours are never both chosen.
    candidates = np.flatnonzero((distance <= 1 / 3) & by_sharpness)
    sharpness = np.full(len(frames), -1.0)
    reader = VideoReader(video, ())
    for index in candidates:
        sharpness[index] = _sharpness(reader, frames[index], max(1, max(width, height) // 640))
    order = np.lexsort((distance, -sharpness, slot))
    kept = [frames[i] for i in order[np.unique(slot[order], return_index=True)[1]]]
    choice = "the sharpest" if by_sharpness else "one"
    return kept, [
        f"The video was thinned from {len(frames):,} frames to {len(kept):,}: {choice} about every "
        f"{duration / (count - 1):.2g} s. To choose them yourself, pass `frames=START:STOP:STEP`."
    ]


def _sharpness(reader: VideoReader, frame: Frame, shrink: int) -> float:
    """The variance of the Laplacian, which blur takes away."""
    import cv2

    try:
        grey = reader.pixels(frame, "gray", shrink)
    except FrameError:
        return -2.0
    return float(cv2.Laplacian(grey, cv2.CV_32F).var())
