"""Frames of the test drives beside a network's depth and confidence."""

from collections.abc import Mapping
from pathlib import Path

from torch import Tensor

from benchmarks.drive.confidence import confidence_maps
from benchmarks.drive.footage import Drive
from simsync_torch.depth.encoder_network import EncoderDepth
from simsync_torch.plots import style
from simsync_training.tune.features import FeatureFiles

FRAMES = 5, 25, 45
_WIDTH, _HEIGHT, _MARGIN, _HEADING = 5.0, 1.52, 0.1, 1.45  # inches


def draw(
    path: Path,
    network: EncoderDepth,
    features: FeatureFiles,
    drives: Mapping[str, Drive],
    depth: Mapping[str, Tensor],
) -> None:
    rows = [(drives[name].images[i], depth[name][i]) for name in drives for i in FRAMES]
    size = 3 * (_WIDTH + _MARGIN) + 0.7, _HEADING + len(rows) * (_HEIGHT + _MARGIN) + 0.2
    about = "Drives that the network never saw. Red is near, and bright is trusted."
    figure = style.new_figure(", ".join(drives), about, size)
    for row, (image, z) in enumerate(rows):
        confidence = confidence_maps(network, features, image[None], z.shape)
        assert confidence is not None
        top = _HEADING + row * (_HEIGHT + _MARGIN)
        first, second, third = (
            style.place_panel(
                figure, (0.39 + n * (_WIDTH + _MARGIN), top, _WIDTH, _HEIGHT), title * (row == 0)
            )
            for n, title in enumerate(["Image", "Depth", "Confidence, learned through the layer"])
        )
        style.show_map(first, image.permute(1, 2, 0).numpy())
        style.show_depth(second, z.numpy())
        style.show_map(third, confidence[0].log().numpy(), cmap="magma")
    style.save(figure, path)
