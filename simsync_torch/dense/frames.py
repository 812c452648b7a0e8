"""What dense depth needs of a recording or of a tensor, and the order in which it asks."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from simsync_torch.dense.lens import Size
from simsync_torch.dense.views import Cameras, Views

QUICK_PIXELS, FULL_PIXELS = 40_000, 82_000  # of a map; the latter is half of 640×480 each way
CPU_PIXELS, GPU_PIXELS = 1 << 17, 1 << 21  # of the maps in a batch: what a cache or 2 GB holds


@dataclass(frozen=True)
class Resolution:
    """The size of a frame's map, and how many times larger the images are that it is matched on."""

    size: Size
    stride: int

    @staticmethod
    def full(image: Size, pixels: int = FULL_PIXELS) -> "Resolution":
        """Maps of up to about that many pixels, refined on images of twice the size if any."""
        scale = (pixels / (image[0] * image[1])) ** 0.5
        if scale > 0.8:
            return Resolution(_scaled(image, 1), 1)
        return Resolution(_scaled(image, min(scale, 0.5)), 2)

    @staticmethod
    def quick(image: Size) -> "Resolution":
        return Resolution(_scaled(image, min(1, (QUICK_PIXELS / (image[0] * image[1])) ** 0.5)), 1)

    @property
    def image_size(self) -> Size:
        return self.size[0] * self.stride, self.size[1] * self.stride


def _scaled(image: Size, scale: float) -> Size:
    """A size that can be halved twice."""
    height, width = (4 * max(3, round(length * scale / 4)) for length in image)
    return height, width


class Frames(Protocol):
    """Posed images by number. Frames that are asked for together are of one `kind`."""

    @property
    def on_cpu(self) -> bool: ...

    def resolution(self, i: int) -> Resolution: ...

    def kind(self, i: int) -> Hashable:
        """What must be equal for frames to be stacked."""

    def cameras(self, indices: Sequence[int]) -> Cameras: ...

    def views(self, indices: Sequence[int]) -> Views:
        """At their resolution's `image_size`."""

    def prior(self, indices: Sequence[int]) -> Tensor | None:
        """[B, 1, h, w] given inverse depth, NaN for holes."""


class Store(Protocol):
    """Where maps wait between two passes: a dict will do."""

    def __getitem__(self, key: int, /) -> Tensor: ...

    def __setitem__(self, key: int, value: Tensor, /) -> None: ...


def batches(
    frames: Frames, partners: Mapping[int, Sequence[int]], shrink: int = 1
) -> Iterator[tuple[list[int], list[list[int]]]]:
    """Frames that can be worked on at once, and their first partners, their second, and so on.

    Args:
        shrink: the work is on this many times fewer pixels than the maps have.
    """
    groups = defaultdict(list)
    for i, others in partners.items():
        groups[tuple(map(frames.kind, (i, *others)))].append(i)
    for group in groups.values():
        height, width = frames.resolution(group[0]).size
        count = max(1, shrink * (CPU_PIXELS if frames.on_cpu else GPU_PIXELS) // (height * width))
        for start in range(0, len(group), count):
            batch = group[start : start + count]
            yield batch, [list(slot) for slot in zip(*(partners[i] for i in batch), strict=True)]
