"""A furnished room as lit, textured rectangles. Metres; y points down and the floor is y = 0."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from simsync_torch.synthetic import textures
from simsync_torch.synthetic.raster import Mesh, pack_mesh
from simsync_torch.synthetic.textures import TEXELS_PER_METRE, Material

_Array = NDArray[np.float64]

_WIDTH, _HEIGHT, _LENGTH = 5.6, 2.7, 5.0
_LAMP = np.array([0.4, -2.3, -0.3])
_LIGHT_SAMPLES_PER_METRE = 12


@dataclass(frozen=True)
class _Box:
    centre: _Array
    half_size: _Array
    rotation: _Array
    material: Material
    front: Material | None = None
    """The material of the face at -z, where it differs."""


@lru_cache(maxsize=4)
def furnished_room(seed: int) -> Mesh:
    """Lay out, paint and light the room that `seed` stands for."""
    rng = np.random.default_rng(seed)
    shell = _box((0, 0, 0), (_WIDTH, _HEIGHT, _LENGTH), textures.terrazzo)
    furniture = [*_centrepiece(rng), *_along_the_walls(rng)]

    faces = []
    for box in [shell, *furniture]:
        for axis, side, corner, across, down in _faces(box):
            normal = side * box.rotation[:, axis] * (-1 if box is shell else 1)
            material = box.front if box.front and (axis, side) == (2, -1) else box.material
            if box is shell and axis == 1:
                material = textures.wood if side > 0 else textures.plaster
            size = np.linalg.norm([down, across], axis=1)
            texture = material(rng, *np.ceil(size * TEXELS_PER_METRE).astype(int))
            rows, columns = (np.ceil(size * _LIGHT_SAMPLES_PER_METRE)).astype(int)
            v, u = np.mgrid[:rows, :columns][..., None] + 0.5
            points = corner + u / columns * across + v / rows * down
            light = _light(points, normal, shell, furniture)
            faces.append(
                (np.stack([across, down, corner]), normal, textures.shaded(texture, light))
            )
    frames, normals, painted = zip(*faces, strict=True)
    return pack_mesh(np.stack(frames), np.stack(normals), painted, TEXELS_PER_METRE)


def _box(
    base: tuple[float, float, float],
    size: tuple[float, float, float],
    material: Material,
    yaw: float = 0.0,
    front: Material | None = None,
) -> _Box:
    """A box whose underside is centred on (x, height, z), all turned about the room's axis."""
    cos, sin = np.cos(yaw), np.sin(yaw)
    rotation = np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
    centre = rotation @ (base[0], -base[1] - size[1] / 2, base[2])
    return _Box(centre, np.array(size) / 2, rotation, material, front)


def _centrepiece(rng: np.random.Generator) -> Iterator[_Box]:
    """A rug, and a table with a few things on it."""
    yaw = rng.uniform(0, np.pi)
    yield _box((0, 0, 0), (2.9, 0.015, 2.3), textures.rug)
    yield _box((0, 0.5, 0), (1.15, 0.05, 0.7), textures.wood, yaw)
    for x in (-0.5, 0.5):
        for z in (-0.28, 0.28):
            yield _box((x, 0, z), (0.05, 0.5, 0.05), textures.wood, yaw)
    for x, height in ((-0.3, rng.uniform(0.2, 0.36)), (0.28, 0.06)):
        base = x, 0.55, rng.uniform(-0.1, 0.1)
        size = (0.24, height, 0.24) if x < 0 else (0.4, height, 0.3)
        material = textures.fabric if x < 0 else textures.painting
        yield _box(base, size, material, yaw + rng.uniform(-0.3, 0.3))


def _along_the_walls(rng: np.random.Generator) -> Iterator[_Box]:
    """A sofa, bookcases and a sideboard, dealt out to the four walls, and pictures."""
    for quarter, piece in enumerate(rng.permutation(["sofa", "books", "sideboard", "books"])):
        yaw, wall = quarter * np.pi / 2, (_WIDTH if quarter % 2 else _LENGTH) / 2
        x = rng.uniform(-0.5, 0.5)
        if piece == "books":
            size = rng.uniform(1.0, 1.5), rng.choice([1.48, 1.84]), 0.38
            yield _box((x - 0.6, 0, wall - 0.19), size, textures.wood, yaw, textures.books)
            yield _box((x + 0.8, 0, wall - 0.45), (0.5, 0.42, 0.5), textures.fabric, yaw)
            x += 0.9
        elif piece == "sofa":
            cloth = _same_colour(textures.fabric, rng)
            yield _box((x, 0, wall - 0.5), (1.7, 0.42, 0.6), cloth, yaw)
            yield _box((x, 0, wall - 0.1), (1.7, 0.85, 0.2), cloth, yaw)
            for side in (-1, 1):
                yield _box((x + side * 0.95, 0, wall - 0.4), (0.2, 0.6, 0.8), cloth, yaw)
                cushion = x + side * 0.55, 0.42, wall - 0.27
                yield _box(cushion, (0.4, 0.36, 0.14), textures.fabric, yaw)
        else:
            yield _box((x, 0, wall - 0.23), (1.8, 0.76, 0.46), textures.wood, yaw, textures.books)
            yield _box((x - 0.6, 0.76, wall - 0.25), (0.22, 0.3, 0.22), textures.fabric, yaw)
        size = rng.uniform(0.8, 1.3), rng.uniform(0.7, 0.9), 0.04
        yield _box((x, 1.1, wall - 0.02), size, textures.wood, yaw, textures.painting)


def _same_colour(material: Material, rng: np.random.Generator) -> Material:
    """A material that makes the same first choice, its ground colour, on every face."""
    seed = rng.integers(2**32)
    return lambda _, height, width: material(np.random.default_rng(seed), height, width)


def _faces(box: _Box) -> Iterator[tuple[int, int, _Array, _Array, _Array]]:
    """Each face's axis and side, its first corner, and the two edges that leave that corner."""
    half_edges = (box.rotation * box.half_size).T
    for axis, (across, down) in enumerate([(2, 1), (0, 2), (0, 1)]):
        for side in (-1, 1):
            corner = box.centre + side * half_edges[axis] - half_edges[across] - half_edges[down]
            yield axis, side, corner, 2 * half_edges[across], 2 * half_edges[down]


def _light(
    points: _Array, normal: _Array, shell: _Box, furniture: list[_Box]
) -> NDArray[np.float32]:
    """Brightness at `points` [h, w, 3]: one lamp, dimmed where other surfaces crowd in."""
    to_lamp = _LAMP - points
    facing = (to_lamp @ normal / np.linalg.norm(to_lamp, axis=-1)).clip(0)
    reach = np.array([0.1, 0.35])
    probes = (points[..., None, :] + reach[:, None] * normal).reshape(-1, 3)
    clearance = np.minimum(-_distances(probes, [shell])[0], _distances(probes, furniture).min(0))
    openness = (clearance.reshape(*facing.shape, -1) / reach).clip(0, 1).mean(-1)
    return np.asarray((0.76 + 0.3 * facing) * (0.55 + 0.45 * openness), dtype=np.float32)


def _distances(points: _Array, boxes: list[_Box]) -> _Array:
    """[boxes, P] signed distances, in the maximum norm, from each box to `points` [P, 3]."""
    centres = np.stack([box.centre for box in boxes])[..., None]
    half_sizes = np.stack([box.half_size for box in boxes])[..., None]
    box_from_room = np.stack([box.rotation.T for box in boxes])
    return np.asarray((np.abs(box_from_room @ (points.T - centres)) - half_sizes).max(1))
