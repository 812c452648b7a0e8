"""A video file."""

from pathlib import Path

from simsync_torch.datasets.listing import Listing


def recognises(source: Path) -> bool:
    return source.is_file()


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    from simsync_torch.io.video import index_video  # PyAV is slow to import.

    video = index_video(source)
    notices = [f"{source} is truncated: {video.missing} frames are missing."] * bool(video.missing)
    return Listing(video.frames(), None, [source.parent], notices=notices, video=video)
