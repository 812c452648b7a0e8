"""Blue sky that has been given depth.

Between leaves and beside poles it takes their depth in every frame, so no check across frames finds
it. Its colour does.
"""

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

# Of 255, by which green lies above red. A white wall in the shade is blue too, but with less green,
# and a grey sky cannot be told from a wall at all.
_LEAST_GREEN = 22
_RIM = np.ones((11, 11), np.uint8)  # Within it, darker blue is sky that is mixed with twigs.
_LEAST_SKY = 0.005  # Of the image.
_LEVELS = 16  # Of each channel, in the table of the sky's colours.
_LEAST_SHARE = 0.005  # Of the open sky, for a colour to be one of its own.


def blue_sky(image: NDArray[np.uint8], known: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """[h, w] the pixels in the open sky's colours, no lower than it reaches, and their rims.

    Open sky is bright, blue and of unknown depth from the top of the image [h, w, 3] down.
    """
    red, green, blue = cv2.split(image)
    is_blue = (cv2.subtract(green, red) > _LEAST_GREEN) & (blue >= green)
    open_sky = np.logical_and.accumulate(is_blue & (blue > 127) & ~known)
    if open_sky.mean() < _LEAST_SKY:
        return np.zeros_like(known)
    bins = image // (256 // _LEVELS) @ [_LEVELS**2, _LEVELS, 1]
    shares = np.bincount(bins[open_sky], minlength=_LEVELS**3) / open_sky.sum()
    colours = maximum_filter(shares.reshape((_LEVELS,) * 3), 3).ravel() > _LEAST_SHARE
    found = colours[bins] & is_blue & open_sky.any(1, keepdims=True)
    found = cv2.dilate(found.view(np.uint8), _RIM) & is_blue
    return cv2.dilate(found, np.ones((3, 3), np.uint8)).view(bool)
