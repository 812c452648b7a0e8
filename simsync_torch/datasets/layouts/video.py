"""A video file."""

from pathlib import Path

from simsync_torch.datasets.listing import Listing


def recognises(source: Path) -> bool:
    return source.is_file() and source.suffix.lower() != ".json"


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    from simsync_torch.io.video import index_video  # PyAV is slow to import.

    video = index_video(source)
    return Listing(video.frames(), None, [source.parent], notices=video.notices(), video=video)
