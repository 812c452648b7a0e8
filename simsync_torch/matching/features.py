"""What a matcher finds in one image, and the interface that every matcher has."""

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

from torch import Tensor

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError


@dataclass(frozen=True, eq=False)
class Features:
    """The local features of one image. K may be 0.

    Attributes:
        keypoints: [K, 2] float32 (x, y) in the original image, pixel centres at integers.
        descriptors: [K, D], of any real dtype. Image retrieval compares their directions.
        image_size: (height, width) of the original image.
        embeddings: [K, C] an encoder's features at the keypoints, where matches are ranked by one.
    """

    keypoints: Tensor
    descriptors: Tensor
    image_size: tuple[int, int] | None = None
    embeddings: Tensor | None = None

    def __post_init__(self) -> None:
        keypoints, descriptors = self.keypoints, self.descriptors
        if not (isinstance(keypoints, Tensor) and isinstance(descriptors, Tensor)):
            raise SimSyncError(
                f"keypoints and descriptors must be tensors, not {type(keypoints).__name__} and "
                f"{type(descriptors).__name__}. Convert arrays with torch.from_numpy."
            )
        check_argument("image_size", self.image_size, tuple[int, int] | None)
        check_argument("embeddings", self.embeddings, Tensor | None)
        if descriptors.ndim != 2 or keypoints.shape != (len(descriptors), 2):
            raise SimSyncError(
                f"keypoints has shape {list(keypoints.shape)} and descriptors "
                f"{list(descriptors.shape)}. Pass [K, 2] and [K, D], one row for each feature."
            )

    def __len__(self) -> int:
        return len(self.keypoints)

    def select(self, kept: Tensor) -> "Features":
        """The features that a bool [K] marks."""
        rows = {
            name: part[kept.to(part.device)]
            for name, part in vars(self).items()
            if isinstance(part, Tensor) and part.shape[:1] == kept.shape
        }
        return replace(self, **rows)  # type: ignore[arg-type]


def check_pair(a: Features, b: Features) -> None:
    """Refuse anything but what `detect` returns."""
    check_argument("a", a, Features)
    check_argument("b", b, Features)


@runtime_checkable
class Matcher(Protocol):
    """Finds features and pairs them. `FrameMatcher` does the rest.

    A matcher that works on one core and releases the GIL may set the attribute
    `parallel = True`, and is then called from one thread for each core.
    """

    def detect(self, image: Tensor) -> Features:
        """Find the features of an RGB image [3, H, W], uint8 or float in [0, 1]."""
        ...

    def match(self, a: Features, b: Features) -> Tensor:
        """Return [M, 2] indices into the keypoints of `a` and of `b`, the best match first."""
        ...
