"""Ranking matches by a pretrained encoder's features, as the paper does by CAPS descriptors."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from simsync_torch.errors import SimSyncError
from simsync_torch.matching.descriptors import Indices, as_floats, unit_rows
from simsync_torch.matching.frozen import download
from simsync_torch.matching.resizing import fit_within, resize_image

_MAX_SIZE = 512


class Embedder:
    """Samples an early and a middle feature map of a timm encoder at keypoints.

    CAPS joins a fine and a coarse map in the same way: one places a point, one recognises it.
    """

    def __init__(self, spec: str) -> None:
        if not isinstance(spec, str) or not spec.startswith("timm:"):
            raise SimSyncError(
                f'rank_by is {spec!r}. Name a timm encoder, such as "timm:resnet18.a1_in1k".'
            )
        self._encoder = download(
            lambda: _Encoder(spec.removeprefix("timm:")),
            f"rank_by={spec!r}",
            "Check the name with timm.list_pretrained(), and connect to the internet once.",
        )

    def __call__(self, image: Tensor, keypoints: Tensor) -> Tensor:
        """Return [K, C] int8 for an RGB image [3, H, W] and its keypoints [K, 2]."""
        size = (image.shape[1], image.shape[2])
        with self._encoder.on(image.device) as encoder:
            extent = torch.tensor(size[::-1], device=image.device)
            grid = (2 * keypoints.to(image.device) + 1) / extent - 1
            parts = [
                F.grid_sample(maps, grid[None, None], padding_mode="border", align_corners=False)
                for maps in encoder(resize_image(image, fit_within(size, _MAX_SIZE)))
            ]
            joined = torch.cat([F.normalize(part[0, :, 0].T, dim=1) for part in parts], dim=1)
            return (127 * F.normalize(joined, p=torch.inf, dim=1)).round().to(torch.int8)


def rank_matches(matches: Indices, embeddings_a: Tensor, embeddings_b: Tensor) -> Indices:
    """Sort [M, 2] matches by the cosine of their embeddings, the most similar first."""
    a = unit_rows(as_floats(embeddings_a)[matches[:, 0]])
    b = unit_rows(as_floats(embeddings_b)[matches[:, 1]])
    return matches[np.argsort(-(a * b).sum(axis=1), kind="stable")]


class _Encoder(nn.Module):
    def __init__(self, name: str) -> None:
        import timm

        super().__init__()
        self.backbone = timm.create_model(name, pretrained=True, features_only=True)
        config = self.backbone.pretrained_cfg
        self.mean, self.std = config["mean"], config["std"]
        # Transformers take only the size that they were trained at.
        self.size = config["input_size"][1:] if config.get("fixed_input_size") else None
        self.channels = self.backbone.feature_info.channels()

    def forward(self, images: Tensor) -> list[Tensor]:
        height, width = (max(32, 32 * round(side / 32)) for side in images.shape[-2:])
        images = F.interpolate(images, self.size or (height, width), mode="bilinear")
        mean, std = (images.new_tensor(values)[:, None, None] for values in (self.mean, self.std))
        maps = self.backbone((images - mean) / std)
        maps = [
            level if level.shape[1] == channels else level.movedim(-1, 1)
            for level, channels in zip(maps, self.channels, strict=True)
        ]
        return maps[-4::2] if len(maps) >= 4 else maps[:2]
