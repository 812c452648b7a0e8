"""What goes wrong with real recordings. Each fault takes a clip, and draws its size at random."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.trust.clips import Clip

Fault = Callable[[Clip, Generator], Clip]
Field = NDArray[np.float64]


def caption(clip: Clip, rng: Generator) -> Clip:
    (width, height), images = clip.size, [image.copy() for image in clip.images]
    size = rng.uniform(1, 1.5) * width / 800
    for index, image in enumerate(images):
        for row, line in enumerate(
            (f"GATE 7 09:41:{index:02} LIVE 1080P", "WX 17C 62% NE 4KT #B3")
        ):
            corner = 8, round(height - (12 + 34 * row) * size)
            for grey, thickness in ((0, 4), (255, 1)):
                cv2.putText(image, line, corner, 0, size, (grey,) * 3, thickness, cv2.LINE_AA)
    return replace(clip, images=images)


def bonnet(clip: Clip, rng: Generator) -> Clip:
    width, height = clip.size
    top = round(height * rng.uniform(0.6, 0.8))
    return with_panel(clip, [0] * len(clip.images), top, (width, height - top), rng)


def passer_by(clip: Clip, rng: Generator) -> Clip:
    width, height = clip.size
    size = round(width * rng.uniform(0.15, 0.3)), round(height * 0.7)
    lefts = np.linspace(0, 0.9 * (width - size[0]), len(clip.images)).astype(int).tolist()
    return with_panel(clip, lefts[:: rng.choice([-1, 1])], height - size[1], size, rng)


def zoom(clip: Clip, rng: Generator) -> Clip:
    (x, y), factors = _rays(clip), np.geomspace(1, rng.uniform(1.2, 1.8), len(clip.images))
    return _resampled(clip, [(x / factor, y / factor) for factor in factors])


def fisheye(clip: Clip, rng: Generator) -> Clip:
    (x, y), strength = _rays(clip), rng.uniform(1, 1.5)
    angle = (strength * np.hypot(x, y)).clip(1e-9, 1.4)
    return _resampled(
        clip, [(x * np.tan(angle) / angle, y * np.tan(angle) / angle)] * len(clip.images)
    )


def rolling_shutter(clip: Clip, rng: Generator) -> Clip:
    """A shaking camera, whose rows are read one after another."""
    (x, y), shears = _rays(clip), rng.normal(0, rng.uniform(0.02, 0.08), (len(clip.images), 2))
    return _resampled(clip, [(x + across * y, y + down * y) for across, down in shears])


def wrong_focal_length(clip: Clip, rng: Generator) -> Clip:
    factor = rng.uniform(1.3, 2) ** rng.choice([-1, 1])
    return replace(clip, intrinsics=clip.intrinsics @ np.diag([factor, factor, 1]))


def resized_images(clip: Clip, rng: Generator) -> Clip:
    """The intrinsics are those of larger images."""
    factor = rng.uniform(1.2, 1.6)
    return replace(clip, intrinsics=np.diag([factor, factor, 1]) @ clip.intrinsics)


def blur(clip: Clip, rng: Generator) -> Clip:
    lengths = rng.integers(1, clip.size[0] // 20, len(clip.images)).tolist()
    pairs = zip(clip.images, lengths, strict=True)
    return replace(clip, images=[np.asarray(cv2.blur(i, (n, 1)), np.uint8) for i, n in pairs])


def ray_length(clip: Clip, rng: Generator) -> Clip:
    return _times(clip, [np.hypot(1, np.hypot(*_rays(clip)))] * len(clip.depths))


def unregistered_depth(clip: Clip, rng: Generator) -> Clip:
    (x, y), factor, shift = _rays(clip), rng.uniform(1.2, 1.6), rng.uniform(-0.1, 0.1)
    moved = _resampled(clip, [(factor * x + shift, factor * y)] * len(clip.images))
    return replace(clip, depths=moved.depths)


def late_depth(clip: Clip, rng: Generator) -> Clip:
    """Each map belongs to another frame."""
    lag = rng.integers(1, 4)
    return replace(clip, depths=clip.depths[lag:] + clip.depths[-1:] * lag)


def inverse_depth(clip: Clip, rng: Generator) -> Clip:
    return _times(clip, [1 / np.maximum(depth, 0.01).astype(float) ** 2 for depth in clip.depths])


def warped_depth(clip: Clip, rng: Generator) -> Clip:
    """The smooth errors of a poor network."""
    knots = rng.normal(0, rng.uniform(0.1, 0.3), (len(clip.depths), 3, 4))
    return _times(clip, [np.exp(cv2.resize(each, clip.size), dtype=float) for each in knots])


OF_IMAGES: tuple[Fault, ...] = caption, bonnet, passer_by, zoom, fisheye, rolling_shutter, blur
OF_INTRINSICS: tuple[Fault, ...] = wrong_focal_length, resized_images
OF_DEPTH: tuple[Fault, ...] = (
    ray_length,
    unregistered_depth,
    late_depth,
    inverse_depth,
    warped_depth,
)


def _rays(clip: Clip) -> tuple[Field, Field]:
    """[H, W] each pixel's x / z and y / z."""
    (fx, _, cx), (_, fy, cy), _ = clip.intrinsics
    rows, columns = np.indices(clip.size[::-1])
    return (columns - cx) / fx, (rows - cy) / fy


def _resampled(clip: Clip, rays: list[tuple[Field, Field]]) -> Clip:
    """Each pixel shows what lay along these rays."""
    (fx, _, cx), (_, fy, cy), _ = clip.intrinsics
    maps = [((fx * x + cx).astype(np.float32), (fy * y + cy).astype(np.float32)) for x, y in rays]

    def remap(arrays: list[Any], interpolation: int) -> list[Any]:
        return [cv2.remap(a, *at, interpolation) for a, at in zip(arrays, maps, strict=True)]

    images, depths = remap(clip.images, cv2.INTER_LINEAR), remap(clip.depths, cv2.INTER_NEAREST)
    return replace(clip, images=images, depths=depths)


def _times(clip: Clip, factors: list[Field]) -> Clip:
    pairs = zip(clip.depths, factors, strict=True)
    return replace(clip, depths=[(depth * factor).astype(np.float32) for depth, factor in pairs])


def with_panel(
    clip: Clip, lefts: list[int], top: int, size: tuple[int, int], rng: Generator
) -> Clip:
    """A flat, mottled thing near the camera."""
    grain = max(clip.size) // 60
    mottles = rng.integers(0, 256, (size[1] // grain, size[0] // grain, 3), np.uint8)
    panel = cv2.resize(mottles, size, interpolation=cv2.INTER_CUBIC)
    images, depths = [i.copy() for i in clip.images], [d.copy() for d in clip.depths]
    distance = 0.5 * np.median(depths[0])
    for image, depth, left in zip(images, depths, lefts, strict=True):
        box = np.s_[top : top + size[1], left : left + size[0]]
        image[box], depth[box] = panel, distance
    return replace(clip, images=images, depths=depths)
