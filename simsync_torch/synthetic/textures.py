"""Procedural surfaces for the rendered room: random at every scale, so that nothing repeats."""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.typing import NDArray

TEXELS_PER_METRE = 128

Texture = NDArray[np.uint8]
"""[h, w, 3] RGB. On an upright face, row 0 is the top."""

Material = Callable[[np.random.Generator, int, int], Texture]
"""Paints a texture of the given height and width, in texels."""

_Colour = tuple[int, int, int]

_CREAM = (244, 236, 220)
_INK = (38, 48, 66)
_ACCENTS = np.array(
    [
        (204, 98, 66),
        (232, 176, 76),
        (44, 112, 122),
        (122, 156, 126),
        (226, 160, 140),
        (128, 62, 58),
        (84, 120, 164),
        _INK,
    ]
)


def terrazzo(rng: np.random.Generator, height: int, width: int) -> Texture:
    """Chips of coloured stone in pale plaster."""
    texture = _filled(height, width, _CREAM)
    for per_square_metre, radius in ((3, 0.13), (13, 0.065), (45, 0.025)):
        _scatter_chips(texture, rng, per_square_metre, radius, fade=0.55)
    return texture


def plaster(rng: np.random.Generator, height: int, width: int) -> Texture:
    """Off-white, faintly clouded."""
    return _mottled(_filled(height, width, _CREAM), rng, (24, 24), 0.015)


def wood(rng: np.random.Generator, height: int, width: int) -> Texture:
    """Oak boards of random length and tone, with grain and knots."""
    texture = _filled(height, width, (112, 78, 50))
    board = round(0.14 * TEXELS_PER_METRE)
    for top in range(0, height, board):
        left = -int(rng.integers(board * 3))
        while left < width:
            right = left + int(rng.integers(board * 2, board * 7))
            tone = np.array((204, 160, 112)) * rng.uniform(0.68, 1.12)
            texture[top : top + board - 1, max(left, 0) : max(right - 1, 0)] = tone
            left = right
    for x, y in _positions(rng, texture, per_square_metre=5):
        axes = int(rng.integers(3, 8)), int(rng.integers(2, 4))
        cv2.ellipse(texture, (x, y), axes, 0, 0, 360, (118, 80, 50), -1, cv2.LINE_AA)
    return _mottled(texture, rng, (2, 28), 0.05)


def fabric(rng: np.random.Generator, height: int, width: int) -> Texture:
    """A deep colour with a scattered print."""
    texture = _filled(height, width, _accent(rng))
    _scatter_chips(texture, rng, 30, 0.035, fade=0.9)
    return _mottled(texture, rng, (3, 3), 0.03)


def rug(rng: np.random.Generator, height: int, width: int) -> Texture:
    """Bright shapes on a dark ground, with a border."""
    texture = _filled(height, width, (40, 72, 92))
    _scatter_chips(texture, rng, 9, 0.11, fade=0.3)
    _scatter_chips(texture, rng, 40, 0.04, fade=0.9)
    return _mottled(_framed(texture, [(14, _CREAM), (8, (204, 98, 66))]), rng, (2, 2), 0.03)


def painting(rng: np.random.Generator, height: int, width: int) -> Texture:
    """Overlapping discs and sectors, mounted and framed."""
    texture = _filled(height, width, _accent(rng, fade=0.6))
    for per_square_metre, radius in ((12, 0.24), (22, 0.11), (25, 0.04)):
        for centre in _positions(rng, texture, per_square_metre):
            size = round(radius * TEXELS_PER_METRE * rng.uniform(0.6, 1.2))
            start, sweep = 90 * int(rng.integers(4)), int(rng.choice([90, 180, 360]))
            colour = _accent(rng, fade=0.3) if rng.random() < 0.8 else _CREAM
            cv2.ellipse(texture, centre, (size, size), start, 0, sweep, colour, -1, cv2.LINE_AA)
    return _framed(texture, [(9, (252, 250, 244)), (3, _INK)])


def books(rng: np.random.Generator, height: int, width: int) -> Texture:
    """Shelves of spines."""
    texture = _filled(height, width, (52, 38, 30))
    shelf, oak = round(0.36 * TEXELS_PER_METRE), (190, 146, 100)
    for bottom in range(height - 4, shelf // 2, -shelf):
        texture[bottom : bottom + 4] = oak
        left = 4
        while left < width:
            right = left + int(rng.integers(4, 11))
            top = max(bottom - int(shelf * rng.uniform(0.5, 0.88)), 0)
            if rng.random() < 0.88:
                texture[top:bottom, left : right - 1] = _accent(rng, fade=0.7)
                label = top + int(rng.integers(2, 14))
                texture[label : label + int(rng.integers(2, 7)), left + 1 : right - 2] = _CREAM
            left = right
    return _framed(texture, [(4, oak)])


def _filled(height: int, width: int, colour: _Colour) -> Texture:
    return np.tile(np.array(colour, dtype=np.uint8), (height, width, 1))


def _accent(rng: np.random.Generator, fade: float = 0.0) -> _Colour:
    """One of the palette's colours, mixed with a random share of cream up to `fade`."""
    colour = _ACCENTS[rng.integers(len(_ACCENTS))]
    red, green, blue = colour + rng.uniform(0, fade) * (_CREAM - colour)
    return int(red), int(green), int(blue)


def _positions(
    rng: np.random.Generator, texture: Texture, per_square_metre: float
) -> list[tuple[int, int]]:
    height, width = texture.shape[:2]
    count = round(per_square_metre * height * width / TEXELS_PER_METRE**2)
    return [(x, y) for x, y in rng.integers((width, height), size=(count, 2)).tolist()]


def _scatter_chips(
    texture: Texture, rng: np.random.Generator, per_square_metre: float, radius: float, fade: float
) -> None:
    """Draw irregular pentagons of about `radius` metres, in place."""
    centres = np.array(_positions(rng, texture, per_square_metre)).reshape(-1, 1, 2)
    count = len(centres)
    turns = rng.random((count, 1)) + (np.arange(5) + rng.uniform(-0.4, 0.4, (count, 5))) / 5
    lengths = radius * TEXELS_PER_METRE * rng.uniform(0.55, 1.25, (count, 5, 1))
    directions = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=-1)
    fraction_bits = 4
    for corners in ((centres + lengths * directions) * 2**fraction_bits).astype(np.int32):
        cv2.fillConvexPoly(texture, corners, _accent(rng, fade), cv2.LINE_AA, fraction_bits)


def _mottled(
    texture: Texture, rng: np.random.Generator, cell: tuple[int, int], strength: float
) -> Texture:
    """Vary the brightness by smooth noise whose cells are (height, width) texels."""
    height, width = texture.shape[:2]
    noise = rng.standard_normal((height // cell[0] + 2, width // cell[1] + 2), dtype=np.float32)
    return shaded(texture, 1 + strength * noise)


def shaded(texture: Texture, brightness: NDArray[np.float32]) -> Texture:
    """Multiply a texture by a coarse map of brightness, stretched to cover it."""
    brightness = np.asarray(cv2.resize(brightness, texture.shape[1::-1]))
    return np.asarray(cv2.multiply(texture, cv2.merge([brightness] * 3), dtype=cv2.CV_8U))


def _framed(texture: Texture, borders: list[tuple[int, _Colour]]) -> Texture:
    for width, colour in borders:
        texture[:width] = texture[-width:] = texture[:, :width] = texture[:, -width:] = colour
    return texture
