"""The masks of a run, as trainers read them: one for every image, black where it is not used."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from simsync_torch.export import folder
from simsync_torch.export.images import Placed
from simsync_torch.progress import Progress
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.recording import Recording


def mask_folder(recording: Recording, out: Path) -> str:
    """masks/, unless that is the user's, or lies where a later run would take it for theirs."""
    taken = os.path.lexists(out / folder.MASKS) and not folder.holds_output(out, folder.MASKS)
    beside_input = recording.source and recording.source.resolve().is_relative_to(out.resolve())
    return folder.MASKS_ASIDE if taken or beside_input else folder.MASKS


def save_masks(
    reconstruction: Reconstruction, placed: Placed, stage: Path, out: Path, progress: Progress
) -> list[str]:
    """Save them pixel for pixel with the model's images, under the names that COLMAP expects.

    Returns:
        The files relative to `stage`; none if no solved frame has a mask.
    """
    recording, solved = reconstruction.recording, np.flatnonzero(reconstruction.solved).tolist()
    if recording is None or not recording.has_masks:
        return []
    home = mask_folder(recording, out)
    files, bare = [f"{home}/{name}.png" for name in placed.model.names], []
    for position, index in enumerate(progress(solved, "Saving masks", len(solved))):
        camera = reconstruction.frames[index].camera
        assert camera is not None
        if (mask := recording.mask(index)) is None:
            bare.append(position)
        else:
            _save(
                stage / files[position], placed.like_image(position, camera, mask * np.uint8(255))
            )
    if len(bare) == len(solved):
        return []
    for position in bare:  # Nerfstudio takes masks for all frames or for none.
        camera = placed.model.cameras[position]
        _save(stage / files[position], np.full((camera.height, camera.width), 255, np.uint8))
    return files


def _save(path: Path, mask: NDArray[np.uint8]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(mask).save(path, compress_level=1)
