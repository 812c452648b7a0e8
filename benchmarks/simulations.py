"""The paper's simulations: cameras on a circle, a grid or a line round a Gaussian cloud."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.transforms import invert, rigid

Path = Literal["circle", "grid", "line"]
HALF_FIELD_OF_VIEW = np.radians(30)
FEWEST_MATCHES = 10


@dataclass(frozen=True)
class Simulation:
    """A problem for the layer, with its answer. Frame 0 is the world, with scale 1."""

    points_i: Tensor  # [E, K, 3]
    points_j: Tensor  # [E, K, 3]
    edges: Tensor  # [E, 2]
    weights: Tensor  # [E, K], 0 for padding
    inliers: Tensor  # [E, K]
    poses: Tensor  # [N, 4, 4]
    scales: Tensor  # [N]

    @property
    def inputs(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of `SyncLayer`."""
        return self.points_i, self.points_j, self.edges, self.weights


def simulate(
    path: Path = "circle",
    num_frames: int = 50,
    *,
    noise: float = 0.01,
    num_points: int = 1000,
    matches: int | None = None,
    scale_range: tuple[float, float] = (1.0, 1.0),
    outlier_rate: float = 0.0,
    reach: int = 2,
    loops: int = 0,
    laps: int = 1,
    seed: int = 0,
) -> Simulation:
    """Observe a cloud drawn from N(0, I), each frame with its own noise and depth scale.

    Args:
        noise: σ of each coordinate, in the world's unit.
        matches: the matches an edge, where both cameras see that many points. By default it is
            the paper's: a random number from 10 to all that both see.
        scale_range: scales are uniform between these.
        outlier_rate: the share of each edge's matches that is replaced by draws from N(0, I).
        reach: each frame is paired with this many successors, and a circle is closed. The paper
            does not say which pairs it uses.
        loops: the number of further pairs, drawn at random.
        laps: how often a circle is run. Every tenth frame is paired with the one a lap before.
    """
    rng = np.random.default_rng(seed)
    centres = _centres(path, num_frames, laps, rng)
    rotations = _facing_origin(centres)
    scales = np.r_[1.0, rng.uniform(*scale_range, num_frames - 1)]
    exact = (rng.normal(size=(num_points, 3)) - centres[:, None]) @ rotations
    visible = exact[..., 2] > np.cos(HALF_FIELD_OF_VIEW) * np.linalg.norm(exact, axis=-1)
    observed = (exact + noise * rng.normal(size=exact.shape)) / scales[:, None, None]

    edges = _pairs(num_frames, reach, loops, path == "circle", rng)
    revisits = np.arange(num_frames // laps, num_frames, 10)[:, None] - [num_frames // laps, 0]
    edges = np.concatenate([edges, revisits])
    shared = visible[edges[:, 0]] & visible[edges[:, 1]]
    # Cameras inside the cloud may share almost nothing. Such a pair gets a few points regardless.
    available = np.maximum(shared.sum(1), min(FEWEST_MATCHES, num_points))
    if matches is None:
        counts = rng.integers(np.minimum(FEWEST_MATCHES, available), available + 1)
    else:
        counts = np.minimum(matches, available)
    chosen = np.argsort(rng.random(shared.shape) - shared, axis=1)[:, : counts.max(initial=0)]
    used = np.arange(chosen.shape[1]) < counts[:, None]
    ranks = np.argsort(np.argsort(rng.random(used.shape) - used, axis=1), axis=1)
    wrong = ranks < np.round(outlier_rate * counts)[:, None]
    points_i, points_j = (
        np.where(
            wrong[..., None], rng.normal(size=(*used.shape, 3)), observed[end[:, None], chosen]
        )
        for end in edges.T
    )

    poses = rigid(torch.from_numpy(rotations), torch.from_numpy(centres))
    return Simulation(
        points_i=torch.from_numpy(points_i),
        points_j=torch.from_numpy(points_j),
        edges=torch.from_numpy(edges),
        weights=torch.from_numpy(used).double(),
        inliers=torch.from_numpy(used & ~wrong),
        poses=invert(poses[0]) @ poses,
        scales=torch.from_numpy(scales),
    )


def _centres(path: Path, count: int, laps: int, rng: np.random.Generator) -> NDArray[np.float64]:
    if path == "circle":
        angles = np.linspace(0, 2 * np.pi * laps, count, endpoint=False)
        return 10 * np.stack([np.sin(angles), np.zeros(count), -np.cos(angles)], axis=1)
    if path == "line":
        return np.linspace([-1.5, 0, -10], [1.5, 0, -10], count)
    # A random walk, a metre a step, over the 26 nodes on the surface of a 2 m cube.
    nodes = np.array([node for node in np.ndindex(3, 3, 3) if node != (1, 1, 1)]) - 1.0
    adjacent = np.abs(nodes[:, None] - nodes).sum(-1) == 1
    walk = [rng.integers(len(nodes))]
    while len(walk) < count:
        walk.append(rng.choice(np.flatnonzero(adjacent[walk[-1]])))
    return nodes[walk]


def _facing_origin(centres: NDArray[np.float64]) -> NDArray[np.float64]:
    forward = -centres / np.linalg.norm(centres, axis=1, keepdims=True)
    right = np.cross([0.01, 1, 0.02], forward)  # "Down" is tilted off every line of sight.
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    return np.stack([right, np.cross(forward, right), forward], axis=-1)


def _pairs(
    count: int, reach: int, loops: int, closed: bool, rng: np.random.Generator
) -> NDArray[np.int64]:
    first = np.repeat(np.arange(count), reach)
    pairs = np.stack([first, first + np.tile(np.arange(1, reach + 1), count)], axis=1)
    pairs = pairs % count if closed else pairs[pairs[:, 1] < count]
    pairs = np.sort(np.concatenate([pairs, rng.integers(count, size=(loops, 2))]), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
