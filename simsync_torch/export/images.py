"""The image files that a model refers to.

Other programs read no video and no HEIC, and as a rule pass over an EXIF orientation. Such frames
are saved upright; all others are used where they lie.
"""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from simsync_torch.export import folder, views
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.images import HEIF_SUFFIXES, read_alpha, read_header
from simsync_torch.io.orientation import Orientation
from simsync_torch.progress import Progress
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.recording import Frame, Recording
from simsync_torch.scene.sparse import SparseModel

_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp"}


@dataclass(frozen=True)
class Placed:
    """A model that fits its image files.

    Attributes:
        folder: the folder that its names are relative to, as seen from the output folder.
        pinholes, turns: what each solved frame underwent on its way to its file, if anything.
    """

    model: SparseModel
    folder: Path | None
    pinholes: Sequence[Camera] = ()
    turns: Sequence[Orientation] = ()

    def like_image(self, position: int, camera: Camera, values: NDArray[Any]) -> NDArray[Any]:
        """A map of the upright view of `camera`, laid over the model's image at this position."""
        import cv2

        size = camera.width, camera.height
        values = cv2.resize(values, size, interpolation=cv2.INTER_NEAREST_EXACT)
        if self.pinholes:
            return camera.undistort_map(values, True, self.pinholes[position])
        return self.turns[position].turn_array(values) if self.turns else values


def needs_export(recording: Recording | None, out: Path) -> bool:
    """Whether images must be saved. Photos in `out`'s own image folder stay, if they can."""
    if recording is None:
        return False
    decoded = [frame for frame in recording.frames if _is_decoded(frame)]
    root = recording.image_root
    if root is not None and root.resolve() == (out / folder.IMAGES).resolve():
        return any(_is_heif(f) or _turn_back(f).quarter_turns is None for f in decoded)
    return bool(decoded)


def place_images(
    reconstruction: Reconstruction,
    model: SparseModel,
    stage: Path,
    out: Path,
    undistort: bool,
    progress: Progress,
) -> Placed:
    """Save the images in `stage` if that is needed, and make the model fit the files."""
    recording = reconstruction.recording
    if recording is None:
        return Placed(model, None)
    solved = np.flatnonzero(reconstruction.solved).tolist()
    frames = [reconstruction.frames[i] for i in solved]
    if undistort or needs_export(recording, out):
        fitted = views.undistorted(model) if undistort else model
        names = _file_names(frames, flat=undistort)
        work = zip(solved, names, model.cameras, fitted.cameras, strict=True)
        for index, name, camera, wanted in progress(work, "Saving images", len(names)):
            _save(recording, index, stage / folder.IMAGES / name, camera, wanted)
        pinholes = fitted.cameras if list(fitted.cameras) != list(model.cameras) else ()
        return Placed(replace(fitted, names=names), Path(folder.IMAGES), pinholes)
    root = recording.image_root and seen_from(out, recording.image_root)
    if not any(frame.rotated for frame in frames):
        return Placed(model, root)
    turns = [_turn_back(frame) for frame in frames]
    return Placed(views.turned(model, turns), root, turns=turns)


def _save(recording: Recording, index: int, path: Path, camera: Camera, wanted: Camera) -> None:
    frame = recording.frames[index]
    path.parent.mkdir(parents=True, exist_ok=True)
    if frame.path and frame.path.suffix == path.suffix and not frame.rotated and camera == wanted:
        shutil.copyfile(frame.path, path)  # A model has one folder for all images.
        return
    image = recording.image(index)
    if (
        frame.path
        and path.suffix.lower() == ".png"
        and (kept := read_alpha(frame.path)) is not None
    ):
        image = np.dstack([image, kept * np.uint8(255)])
    if camera != wanted:
        image = camera.undistort_map(image, False, wanted)
    Image.fromarray(image).save(path, quality=95)


def _is_heif(frame: Frame) -> bool:
    return frame.path is not None and frame.path.suffix.lower() in HEIF_SUFFIXES


def _is_decoded(frame: Frame) -> bool:
    return frame.camera is not None and (frame.path is None or frame.rotated or _is_heif(frame))


def _turn_back(frame: Frame) -> Orientation:
    if frame.path is None or not frame.rotated:
        return Orientation()
    return read_header(frame.path).orientation.inverse()


def seen_from(out: Path, root: Path) -> Path:
    try:
        return Path(os.path.relpath(root.resolve(), out.resolve()))
    except ValueError:  # No relative path leads to another Windows drive.
        return root.resolve()


def _file_names(frames: Sequence[Frame], flat: bool) -> list[str]:
    """The frames' own names, or numbers if those would collide or lead out of the folder.

    They are `flat` for the original Gaussian splatting code, which drops a name's folder.
    """
    names = [PurePath(frame.name.replace("/", "_") if flat else frame.name) for frame in frames]
    names = [n if n.suffix.lower() in _SUFFIXES else n.with_suffix(".jpg") for n in names]
    collide = len({str(name).casefold() for name in names}) < len(names)
    if collide or any(name.anchor or ".." in name.parts for name in names):
        return [f"{i:06d}{name.suffix}" for i, name in enumerate(names)]
    return [name.as_posix() for name in names]
