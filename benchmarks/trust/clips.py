"""Short clips with reference poses, held in memory so that they can be spoilt."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from benchmarks.recordings import Run
from simsync_torch.datasets.opening import open_recording
from simsync_torch.datasets.reference import read_reference
from simsync_torch.io.formats.trajectory import associate
from simsync_torch.synthetic.room import render_room

Image = NDArray[np.uint8]
Depth = NDArray[np.float32]


@dataclass(frozen=True)
class Clip:
    images: list[Image]  # [H, W, 3] RGB
    depths: list[Depth]  # [H, W] z, 0 for none
    intrinsics: NDArray[np.float64]  # [3, 3]
    poses: NDArray[np.float64]  # [N, 4, 4] camera to world

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.images[0].shape[1], self.images[0].shape[0]

    def write(self, folder: Path, calibrated: bool = True) -> Path:
        """As `simsync run` reads it, without the poses."""
        (folder / "images").mkdir(parents=True)
        (folder / "depth").mkdir()
        for index, (image, depth) in enumerate(zip(self.images, self.depths, strict=True)):
            cv2.imwrite(str(folder / "images" / f"{index:03}.jpg"), image[..., ::-1])
            np.save(folder / "depth" / f"{index:03}.npy", depth.astype(np.float32))
        if calibrated:
            np.savetxt(folder / "K.txt", self.intrinsics)
        return folder


def rendered_clip(seed: int, frames: int = 10, step: float = 0.15) -> Clip:
    """A walk through a room, with a camera's noise in the images and a sensor's in the depth."""
    room, rng = render_room(frames, seed=seed, step=step), np.random.default_rng(seed)
    images = room.images.permute(0, 2, 3, 1).numpy()
    images = (images + rng.normal(0, 2, images.shape)).clip(0, 255).astype(np.uint8)
    depths = (room.depth.numpy() * rng.normal(1, 0.005, room.depth.shape)).astype(np.float32)
    camera, poses = room.intrinsics.double().numpy(), room.poses.double().numpy()
    return Clip(list(images), list(depths), camera, poses)


def real_clip(run: Run, data: Path, frames: slice) -> Clip:
    """Some frames of a recording. Where it has no depth, the maps are empty."""
    options = run.options(data) if run.depth != "none" else {"own_depth": False}
    recording = open_recording(data / run.recording, **options)
    chosen = np.arange(len(recording.frames))[frames]
    reference = read_reference(run.truth(data), [frame.name for frame in recording.frames])
    rows = chosen
    if reference.timestamps is not None:
        times = np.array([recording.frames[index].timestamp for index in chosen])
        timed, rows = associate(times, reference.timestamps, 0.02)
        chosen = chosen[timed]
    camera = recording.frames[0].camera
    assert camera is not None

    def depth(index: int) -> Depth:
        maps = recording.depth(index) if recording.has_depth else np.zeros((1, 1), np.float32)
        size = camera.width, camera.height
        whole = cv2.resize(np.nan_to_num(maps), size, interpolation=cv2.INTER_NEAREST_EXACT)
        return np.asarray(whole, np.float32)

    images = [np.array(recording.image(index)) for index in chosen]
    return Clip(images, list(map(depth, chosen)), camera.matrix, reference.poses[rows])
