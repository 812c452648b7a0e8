"""A network's error on the held-out frames, and the picture of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from simsync_torch.plots import style
from simsync_training.scores import DELTA
from simsync_training.tune.labels import Frame
from simsync_training.tune.learner import Learner
from simsync_training.tune.objective import aligned_depth
from simsync_training.tune.samples import plain

PICTURED = 4
_PANEL_INCHES, _MARGIN, _HEADING = 3.6, 0.12, 1.45


@dataclass(frozen=True)
class Score:
    """Means over the frames, against their labels; and the maps of those that are pictured."""

    abs_rel: float
    delta1: float
    maps: list[np.ndarray]


def score(learner: Learner, frames: Sequence[Frame], device: torch.device) -> Score:
    """A pixel to which the network gives no depth has an error of 1."""
    errors, maps = [], []
    for frame in frames:
        batch = plain(frame, device)
        depth = aligned_depth(learner.predict(batch), batch, learner.kind)
        ratios = (depth / batch.depth[0])[batch.weights[0] > 0]
        close = torch.maximum(ratios, 1 / ratios) < DELTA
        errors.append([float((ratios - 1).abs().mean()), float(close.float().mean())])
        maps += [depth.cpu().numpy()] * (frame in _pictured(frames))
    abs_rel, delta1 = np.mean(errors, axis=0).tolist()
    return Score(abs_rel, delta1, maps)


def draw(path: Path, title: str, frames: Sequence[Frame], before: Score, after: Score) -> None:
    """A row for each of a few frames: its image, its labels, and the depth before and after."""
    rows = [frame.read() for frame in _pictured(frames)]
    heights = [_PANEL_INCHES * min(1.4, image.shape[0] / image.shape[1]) for image, _ in rows]
    tops = _HEADING + np.cumsum([0, *(height + _MARGIN for height in heights)])
    size = 4 * (_PANEL_INCHES + _MARGIN) + 0.65, float(tops[-1]) + 0.2
    about = "Frames that were not trained on. Red is near; each row has one scale of colours."
    figure = style.new_figure(title, about, size)
    titles = ["Image", "Labels"]
    titles += [f"Before: AbsRel {before.abs_rel:.3f}", f"After: AbsRel {after.abs_rel:.3f}"]
    for row, (image, labels) in enumerate(rows):
        truth = labels[0].numpy()
        for column, shown in enumerate([image, truth, before.maps[row], after.maps[row]]):
            box = 0.39 + column * (_PANEL_INCHES + _MARGIN), tops[row], _PANEL_INCHES, heights[row]
            axes = style.place_panel(figure, box, titles[column] * (row == 0))
            if column:
                style.show_depth(axes, shown, truth)
            else:
                style.show_map(axes, shown)
    style.save(figure, path)


def _pictured(frames: Sequence[Frame]) -> list[Frame]:
    places = np.linspace(0, len(frames) - 1, min(PICTURED, len(frames)))
    return [frames[round(place)] for place in places]
