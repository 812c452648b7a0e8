"""How a real camera may differ from the stated one, and how far that is believed beforehand."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameter:
    """One of a frame's unknowns, which is 0 for the stated camera.

    Attributes:
        shared: by all frames of one camera.
        std: over ordinary cameras.
        freedom: frees it.
        least_turn: in radians. If a clip turns less, what the matches seem to say of the parameter
            is their own bias, so it is held.
    """

    size: int
    shared: bool
    std: float
    freedom: str
    least_turn: float = 0.0


PARAMETERS = {
    "zoom": Parameter(1, False, 0.2, "zoom"),  # adds to "focal"
    "wander": Parameter(2, False, 0.05, "stabilisation"),  # adds to "centre"
    "shutter": Parameter(3, False, 0.02, "rolling shutter"),  # the turn for each unit of y / z
    "focal": Parameter(1, True, 0.2, "lens", 0.025),  # log f
    "k1": Parameter(1, True, 0.1, "lens"),
    "centre": Parameter(2, True, 0.01, "lens", 0.2),  # the principal point over f
    "k2": Parameter(1, True, 0.1, "lens"),
    "aspect": Parameter(1, True, 0.1, "aspect", 0.025),  # log fy / fx
}

FREEDOMS = tuple(dict.fromkeys(each.freedom for each in PARAMETERS.values()))
UNKNOWNS_PER_FRAME = tuple(
    sum(each.size for each in PARAMETERS.values() if each.freedom == name and not each.shared)
    for name in FREEDOMS
)
ZOOM, LENS, ASPECT = map(FREEDOMS.index, ("zoom", "lens", "aspect"))

ALWAYS_ESTIMATED = "focal", "k1", "centre"
"""In a camera that was not stated."""


def is_shared(name: str) -> bool:
    return name in PARAMETERS and PARAMETERS[name].shared
