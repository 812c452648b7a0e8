"""Each test of the verdict refuses a result that all the others would pass."""

import numpy as np
import pytest

from simsync_torch.optimise.evidence import gather_evidence
from simsync_torch.robust import OutlierFilter
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.assess import _clips
from simsync_torch.stages.plan import Plan
from simsync_torch.stages.stage import solve
from simsync_torch.stages.verdict import reasons_against
from simsync_torch.sync.layer import SyncLayer
from support.views import seen_from, wandering

FRAMES = 30
ONE = np.arange(FRAMES) == 7


@pytest.fixture(scope="module")
def sound():
    """The evidence on a result whose radius is 1, and whose poses are uncertain by 2% of it."""
    stages = Plan(SyncLayer(), OutlierFilter(), "relative").stages()
    scene = solve(Scene(seen_from(wandering(FRAMES), points=40), "relative"), stages)
    (clip,) = _clips(gather_evidence(scene), scene.solution.solved)
    return clip | {"radius": 1.0, "position_std": np.full(FRAMES, 0.02)}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"reprojection_px": 1.5}, "reproject 1.5 pixels off"),
        ({"explained": 0.6}, "explain only 60% of the matches"),
        ({"weakest_cut": 0.4}, "to the next the poses explain only 40%"),
        ({"weakest_cut": 0.55}, "uncertain by 3%"),
        ({"explained_area": 0.8}, "in 80% of the picture"),
        ({"freedoms": 3}, "uncertain by 6%"),
        ({"freedoms": 4}, "in 4 ways"),
        ({"shift": 0.05}, "5% of the path's radius away"),
        ({"position_std": 0.13 * ONE}, "do not determine the poses"),
        ({"rotation_std": np.radians(np.full(FRAMES, 2))}, "up to 2.0°"),
    ],
)
def test_one_sign_is_enough(sound, change, words):
    assert not list(reasons_against(sound, False, False, 0))
    assert words in " ".join(reasons_against(sound | change, False, False, 0))
