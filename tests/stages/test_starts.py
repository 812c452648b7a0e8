"""Adjustment tries other starts while its result is poor, and keeps what explains most."""

from dataclasses import replace

import pytest
import torch

from simsync_torch import metrics
from simsync_torch.robust import OutlierFilter
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.adjust import Adjust
from simsync_torch.stages.plan import Plan
from simsync_torch.stages.stage import solve
from simsync_torch.sync.layer import SyncLayer
from support.views import seen_from, wandering

POSES = wandering(6)
SEEN = seen_from(POSES)
SEEN = replace(SEEN, weights=SEEN.weights.float())


def is_right(scene, without=None, **options):
    """Whether all frames are placed well, with all starts or `without` the one at this place."""
    stages = Plan(SyncLayer(), OutlierFilter(), scene.kind, adjust=True, **options).stages()
    stages = [
        replace(s, starts=[each for n, each in enumerate(s.starts) if n != without])
        if isinstance(s, Adjust)
        else s
        for s in stages
    ]
    solution = solve(scene, stages).solution
    error = metrics.ate(solution.poses[0].double(), torch.from_numpy(POSES))
    return bool(solution.solved.all() and error < 0.01)


@pytest.mark.filterwarnings("ignore:.*not solved")
def test_frames_whose_depth_is_nonsense_are_placed_from_the_images():
    noise = 1 + 20 * torch.rand(len(SEEN.depth), generator=torch.Generator().manual_seed(0))
    scene = Scene(replace(SEEN, depth=SEEN.depth.where(SEEN.frames < 4, noise)), "relative")
    assert is_right(scene) and not is_right(scene, without=0)
