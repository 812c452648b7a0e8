"""A recording's frames for dense depth: read once, made small, and kept on disk."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.dense.frames import Resolution
from simsync_torch.dense.lens import Lens, Size
from simsync_torch.dense.spill import Spill, SpilledMaps
from simsync_torch.dense.views import Cameras, Views
from simsync_torch.geometry.camera import Camera
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.pipeline.observe import read_frame
from simsync_torch.progress import Progress
from simsync_torch.scene.recording import FrameError, Recording
from simsync_torch.workers import map_in_threads


class PosedFrames:
    """The `Frames` of a recording, of which only those that were `read` may be asked for."""

    def __init__(
        self,
        recording: Recording,
        cameras: Sequence[Camera | None],
        poses: NDArray[np.float64],
        resolution: Callable[[Size], Resolution],
        device: torch.device,
        shutters: NDArray[np.float64] | None = None,
    ) -> None:
        self._recording, self._poses, self._device = recording, poses, device
        self._cameras = {i: camera for i, camera in enumerate(cameras) if camera}
        self._resolution, self.on_cpu = resolution, device.type == "cpu"
        self._shutters = None if shutters is None else torch.from_numpy(shutters).float().to(device)
        self._images, self._priors = Spill(), SpilledMaps(device)
        self._prior_sizes: dict[int, tuple[int, ...]] = {}

    def read(self, indices: Iterable[int], progress: Progress) -> None:
        chosen = sorted(indices)
        images = map_in_threads(self._grey, chosen, torch.get_num_threads())
        for i, grey in zip(chosen, progress(images, "Reading frames", len(chosen)), strict=True):
            self._images[i] = grey

    def give(self, i: int, depth: NDArray[np.float32]) -> None:
        """Let z [h, w], with 0 for holes, be frame i's prior."""
        self._priors[i], self._prior_sizes[i] = 1 / torch.from_numpy(depth)[None], depth.shape

    def fields(self) -> NDArray[np.float64]:
        """As in a `Layout`."""
        fields = np.ones((len(self._poses), 2))
        for i, camera in self._cameras.items():
            fields[i] = camera.width / (2 * camera.fx), camera.height / (2 * camera.fy)
            if camera.fisheye:  # Those were angles.
                fields[i] = np.tan(fields[i].clip(max=1.4))
        return fields

    def resolution(self, i: int) -> Resolution:
        return self._resolution((self._cameras[i].height, self._cameras[i].width))

    def kind(self, i: int) -> Hashable:
        camera = self._cameras[i]
        return self.resolution(i), camera.distortion and camera, self._prior_sizes.get(i)

    def cameras(self, indices: Sequence[int]) -> Cameras:
        lens = Lens.of([self._cameras[i] for i in indices], self._device)
        if self._shutters is not None:
            lens = replace(lens, shutter=self._shutters[list(indices)])
        return Cameras(lens, torch.from_numpy(self._poses[list(indices)]))

    def views(self, indices: Sequence[int]) -> Views:
        grey = torch.from_numpy(np.stack([self._images[i] for i in indices])).to(self._device)
        cameras, grey = self.cameras(indices), (grey / 255).masked_fill_(grey == 0, torch.nan)
        return Views(cameras.lens, cameras.poses, grey[:, None])

    def prior(self, indices: Sequence[int]) -> Tensor | None:
        if indices[0] not in self._prior_sizes:
            return None
        return torch.stack([self._priors[i] for i in indices])

    def _grey(self, i: int) -> NDArray[np.uint8]:
        """0 where the frame is masked or cannot be read, and at least 1 elsewhere."""
        size = self.resolution(i).image_size
        try:
            image, mask = read_frame(self._recording, i, crop=True)
        except FrameError:
            return np.zeros(size, np.uint8)
        grey = cv2.cvtColor(image.permute(1, 2, 0).numpy(), cv2.COLOR_RGB2GRAY)
        if mask is not None:
            mask = resize_masks(mask, grey.shape)
            grey *= mask.numpy()
        grey = cv2.resize(grey, size[::-1], interpolation=cv2.INTER_AREA).clip(1)
        return grey if mask is None else grey * resize_masks(mask, size).numpy()
