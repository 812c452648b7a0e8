"""The largest inputs that are read. Anything larger is refused before memory is spent on it."""

from pathlib import Path

from simsync_torch.errors import SimSyncError

MAX_PIXELS = 250_000_000  # Phones reach 200 megapixels.
MAX_FRAMES = 100_000
MAX_LISTED_IMAGES = 1_000_000  # In a COLMAP model.
MAX_VIDEO_FRAMES = 5_000_000  # Before thinning: a day at 60 frames a second.
MAX_OBSERVATIONS = 50_000_000  # The largest published BAL problem has 29 million.
MAX_TEXT_BYTES = 256 * 2**20  # A million poses as 4x4 rows.
MAX_CALIBRATION_BYTES = 16 * 2**20
MAX_STREAMED_BYTES = 4 * 2**30  # BAL files once unpacked, and COLMAP's image lists.
MAX_LINE_LENGTH = 16 * 2**20  # COLMAP writes all keypoints of an image on one line.


def check_pixels(path: Path, width: int, height: int) -> None:
    """Refuse an image, a video frame or a depth map of more than `MAX_PIXELS`."""
    if width * height > MAX_PIXELS:
        raise SimSyncError(
            f"{path} has {width}x{height} pixels, above the limit of "
            f"{MAX_PIXELS // 10**6} megapixels. Scale it down."
        )


def check_frames(source: Path, count: int) -> None:
    """Refuse a recording of more than `MAX_FRAMES` frames."""
    if count > MAX_FRAMES:
        raise SimSyncError(
            f"{source} has {count:,} frames, above the limit of {MAX_FRAMES:,}. "
            "Choose fewer with `frames=START:STOP:STEP`."
        )
