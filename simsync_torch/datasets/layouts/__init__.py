"""The registry of layouts on disk. Each is one module of this package."""

from pathlib import Path
from typing import Protocol

from simsync_torch.datasets.layouts import folder, tum, video
from simsync_torch.datasets.listing import Listing


class Layout(Protocol):
    def recognises(self, source: Path) -> bool:
        """Whether `source` is laid out in this way, from names alone."""

    def list_frames(self, source: Path, own_depth: bool, inverse: bool) -> Listing:
        """Its frames, cameras and reference; with `own_depth`, its maps, perhaps `inverse`."""


LAYOUTS: tuple[Layout, ...] = (video, tum, folder)
"""The first that recognises a path reads it, so the general ones come last."""
