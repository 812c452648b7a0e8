"""The image files that a model refers to.

Other programs read neither a video nor, as a rule, an EXIF orientation. Such frames are saved
upright; all others are used where they lie.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path, PurePath

from PIL import Image

from simsync_torch.progress import Progress
from simsync_torch.scene.recording import Frame, Recording

_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp"}


def needs_export(recording: Recording | None) -> bool:
    return recording is not None and any(map(_is_decoded, recording.frames))


def export_images(
    recording: Recording, indices: Sequence[int], folder: Path, progress: Progress
) -> list[str]:
    """Save the frames at `indices` in `folder`, and return their names there."""
    frames = [recording.frames[i] for i in indices]
    names = _file_names(frames)
    work = zip(indices, frames, names, strict=True)
    for index, frame, name in progress(work, "Saving images", len(names)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if frame.path is None or frame.rotated:
            Image.fromarray(recording.image(index)).save(folder / name, quality=95)
        else:
            shutil.copyfile(frame.path, folder / name)  # A model has one folder for all images.
    return names


def _is_decoded(frame: Frame) -> bool:
    return frame.camera is not None and (frame.path is None or frame.rotated)


def _file_names(frames: Sequence[Frame]) -> list[str]:
    """The frames' own names, or numbers if those would collide or lead out of the folder."""
    names = [
        PurePath(f.name if PurePath(f.name).suffix.lower() in _SUFFIXES else f"{f.name}.jpg")
        for f in frames
    ]
    collide = len({str(name).casefold() for name in names}) < len(names)
    if collide or any(name.anchor or ".." in name.parts for name in names):
        return [f"{i:06d}{name.suffix}" for i, name in enumerate(names)]
    return [name.as_posix() for name in names]
