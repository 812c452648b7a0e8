"""Tone mapping from the PQ and HLG curves of ITU-R BT.2100 to an ordinary 8-bit image."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

PQ, HLG = 16, 18  # Transfer characteristics, as ITU-T H.273 numbers them.
CURVES = {PQ: "PQ", HLG: "HLG"}

_WHITE_NITS = 203.0  # Diffuse white in HDR, by ITU-R BT.2408.
_HLG_PEAK_NITS, _HLG_GAMMA = 1000.0, 1.2
_KNEE = 0.8  # Light up to this share of white is kept; all above it shares the rest.
_BRIGHTEST = 16.0  # In whites. Anything brighter gives the same byte.
_LEVELS = 2**16
_LUMINANCE = np.array([0.2627, 0.6780, 0.0593], np.float32)
_TO_709 = {  # By H.273's number for the primaries: BT.2020 and Display P3.
    9: [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]],
    12: [[1.2249, -0.2249, 0.0], [-0.0421, 1.0421, 0.0], [-0.0196, -0.0786, 1.0983]],
    1: [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
}


def tone_map(signal: NDArray[np.uint16], curve: int, primaries: int) -> NDArray[np.uint8]:
    """RGB [H, W, 3] of full 16-bit range as BT.709 with a gamma of 2.2.

    The mapping is the same for every frame, so that a surface keeps its colour.
    """
    import cv2

    light = _light_table(curve)[signal]
    if curve == HLG:  # Which holds the scene's light, and leaves the contrast to the display.
        gain = cv2.transform(light, _LUMINANCE[None]) ** (_HLG_GAMMA - 1)
        light *= gain[..., None] * (_HLG_PEAK_NITS / _WHITE_NITS)
    light = cv2.transform(light, np.array(_TO_709.get(primaries, _TO_709[9])) / _BRIGHTEST)
    levels = np.sqrt(light.clip(0, 1, out=light), out=light) * (_LEVELS - 1)
    return _display_table()[levels.astype(np.uint16)]


@cache
def _display_table() -> NDArray[np.uint8]:
    """The byte for each level of the light's square root, which has fine steps in the dark."""
    light = _BRIGHTEST * np.linspace(0, 1, _LEVELS) ** 2
    excess = (light - _KNEE).clip(min=0)
    light += excess / (1 + excess / (1 - _KNEE)) - excess
    return np.asarray(np.rint(255 * light ** (1 / 2.2)), np.uint8)


@cache
def _light_table(curve: int) -> NDArray[np.float32]:
    """PQ's light as a share of white, or HLG's from 0 to 1, for each level of the signal."""
    signal = np.linspace(0, 1, _LEVELS)
    if curve == HLG:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        return np.where(signal <= 0.5, signal**2 / 3, bright).astype(np.float32)
    root = signal ** (32 / 2523)
    ratio = (root - 107 / 128).clip(min=0) / (2413 / 128 - 2392 / 128 * root)
    return np.asarray(10_000 / _WHITE_NITS * ratio ** (8192 / 1305), np.float32)
