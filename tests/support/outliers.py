"""Graphs of matched points with a known answer, for the tests of outlier rejection."""

import torch

from simsync_torch.geometry.lifting import Lifted
from simsync_torch.geometry.transforms import Similarity
from support.rotations import exp_rotation


def as_lifted(points_i, points_j, edges, weights=None):
    """One graph as a batch of one."""
    frames = int(edges.max()) + 1
    weights = torch.ones_like(points_i[..., 0]) if weights is None else weights
    intrinsics = torch.eye(3).expand(1, frames, 3, 3)
    size = torch.tensor([640, 480]).expand(1, frames, 2)
    return Lifted(points_i[None], points_j[None], edges[None], weights[None], intrinsics, size)


def band(frames, reach):
    """Every frame with its next `reach` frames."""
    steps = [torch.arange(frames - step) for step in range(1, reach + 1)]
    return torch.cat([torch.stack([i, i + step], 1) for step, i in enumerate(steps, 1)])


def corridor(frames, laps=1, step=0.1):
    """Cameras that walk round a ring and look outwards, so that each sees only its own stretch."""
    angles = 2 * torch.pi * laps * torch.arange(frames, dtype=torch.float64) / frames
    rotations = exp_rotation(angles[:, None] * torch.tensor([0.0, 1, 0], dtype=torch.float64))
    radius = step * frames / laps / (2 * torch.pi)
    return Similarity(torch.ones_like(angles), rotations, radius * rotations[..., 2])


def observe(cameras, edges, *, matches=30, noise=0.005, seen_from=None, seed=0):
    """A fresh cloud in front of each edge's first camera, as both of its cameras see it.

    The second camera is the one in `seen_from`, if given: that makes the edge a false one.
    """
    generator = torch.Generator().manual_seed(seed)
    shape = len(edges), matches, 3
    p = torch.rand(shape, generator=generator, dtype=torch.float64) * 2 - 1
    p[..., 2] += 3
    parts = cameras.scale, cameras.rotation, cameras.translation
    second = edges[:, 1] if seen_from is None else seen_from
    i, j = (Similarity(*(part[ends] for part in parts)) for ends in (edges[:, 0], second))
    jitter = noise * torch.randn((2, *shape), generator=generator, dtype=torch.float64)
    return p + jitter[0], j.inverse()(i(p)) + jitter[1]
