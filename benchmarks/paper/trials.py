"""Collecting Monte Carlo trials on the three paths, and showing them as a table and a figure."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import simulations
from benchmarks.tables import Table
from simsync_torch.geometry.rotations import rotation_angle

PATHS: tuple[simulations.Path, ...] = "circle", "grid", "line"
ROTATION, TRANSLATION = "rotation error (°)", "translation error"


def pose_errors(poses: Tensor, truth: Tensor) -> dict[str, float]:
    """Means over the frames. As in the paper, frame 0 is the only alignment."""
    angles = rotation_angle(truth[:, :3, :3].mT @ poses[:, :3, :3]).rad2deg()
    distances = (poses - truth)[:, :3, 3].norm(dim=1)
    return {ROTATION: angles.mean().item(), TRANSLATION: distances.mean().item()}


class Trials:
    """Figures by path, setting and method. Each is shown as its mean over the runs."""

    def __init__(self, title: str, setting: str, *figures: str) -> None:
        self.title, self.setting, self.figures = title, setting, figures
        self._runs: dict[tuple[str, float, str], list[list[float]]] = defaultdict(list)

    def add(self, path: str, setting: float, method: str, figures: dict[str, float]) -> None:
        self._runs[path, setting, method].append([figures.get(f, np.nan) for f in self.figures])

    def table(self) -> Table:
        table = Table(self.title, "path", self.setting, "method", *self.figures)
        for (path, setting, method), runs in self._runs.items():
            means = np.mean(runs, axis=0).tolist()
            table.add(path, setting, method, *("" if np.isnan(m) else m for m in means))
        return table

    def draw(self, file: Path, x_scale: str, y_scales: dict[str, str]) -> None:
        """A column for each path, and a row for each figure in `y_scales`."""
        figure = Figure(figsize=(11, 2.6 * len(y_scales) + 0.6), layout="constrained")
        grid = figure.subplots(len(y_scales), len(PATHS), sharex=True, sharey="row", squeeze=False)
        methods = list(dict.fromkeys(method for _, _, method in self._runs))
        for row, (name, y_scale) in zip(grid, y_scales.items(), strict=True):
            for axes, path in zip(row, PATHS, strict=True):
                for marker, method in zip("osx^v+", methods, strict=False):
                    points = [
                        (setting, np.mean(runs, axis=0)[self.figures.index(name)])
                        for (where, setting, which), runs in self._runs.items()
                        if (where, which) == (path, method)
                    ]
                    axes.plot(*np.transpose(points), marker=marker, mfc="none", lw=1, label=method)
                axes.set(xscale=x_scale, yscale=y_scale)
                axes.grid(alpha=0.3)
            row[0].set_ylabel(name)
        for top, bottom, path in zip(grid[0], grid[-1], PATHS, strict=True):
            top.set_title(path)
            bottom.set_xlabel(self.setting)
        handles = grid[0, 0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=len(methods), frameon=False)
        figure.suptitle(self.title)
        figure.savefig(file, dpi=110)
