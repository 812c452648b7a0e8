"""A frozen encoder's features on disk, so that no later step and no later run repeats them."""

import hashlib
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from simsync_torch.depth.checkpoint import read_plain, write_whole
from simsync_torch.depth.encoder_network import EncoderDepth
from simsync_torch.errors import SimSyncError

MOST_BYTES = 5e9


class FeatureFiles:
    """Stands in for a network's `encode`. Files are named by the encoder and the image's pixels.

    They hold half precision, to which fresh features are rounded too, so that a run does not
    depend on what it found. Nothing is added once the folder or the disk is full.
    """

    def __init__(self, network: EncoderDepth, folder: Path) -> None:
        self._network, self._folder = network, folder
        settings = network.resolution, network.decoder, network.grey
        self._encoder = hashlib.sha256(repr(settings).encode())
        for weights in network.encoder.state_dict().values():
            self._encoder.update(weights.cpu().float().contiguous().numpy())
        self._free_bytes = MOST_BYTES - sum(file.stat().st_size for file in folder.glob("*.pt"))

    @torch.no_grad()
    def __call__(self, images: Tensor) -> list[Tensor]:
        """The levels [M, C, h, w] of images [M, 3, H, W]."""
        each = [self._levels(image) for image in images]
        return [torch.stack(level).to(images.device).float() for level in zip(*each, strict=True)]

    def _levels(self, image: Tensor) -> list[Tensor]:
        digest = self._encoder.copy()
        digest.update(repr(image.shape).encode() + image.cpu().numpy().tobytes())
        file = self._folder / f"{digest.hexdigest()[:24]}.pt"
        with suppress(SimSyncError):
            return list(read_plain(file))
        most = torch.finfo(torch.half).max
        found = (level[0].clamp(-most, most) for level in self._network.encode(image[None]))
        levels = [level.half().contiguous().cpu() for level in found]
        self._free_bytes -= sum(level.nbytes for level in levels)
        if self._free_bytes >= 0:
            try:
                write_whole(levels, file)
            except SimSyncError:
                self._free_bytes = 0
        return levels
