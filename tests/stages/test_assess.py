"""The verdict on exact matches, whose weakness is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from simsync_torch.robust import OutlierFilter
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.assess import Assess
from simsync_torch.stages.plan import Plan
from simsync_torch.stages.stage import solve
from simsync_torch.sync.layer import SyncLayer
from support.views import seen_from, wandering


@pytest.mark.parametrize("joint", [3, 5])
def test_a_reason_names_the_frame_past_which_no_point_carries_the_unit(joint):
    poses = wandering(9)
    poses[:, :3, :3], poses[:, :3, 3] = np.eye(3), poses[:, :3, 3] / 20
    poses[:, 0, 3] += np.linspace(-1, 1, 9)
    seen = seen_from(poses)
    first, second = seen.edges[..., None].unbind(2)
    weights = torch.where(torch.arange(150) < 75, second <= joint, first >= joint).float()
    stages = Plan(SyncLayer(), OutlierFilter(), None, adjust=True).stages()
    scene = solve(Scene(replace(seen, weights=weights), None), [*stages, Assess()])
    assert not scene.quality.trusted and f"at frame {joint}." in scene.quality.reasons[0][0]
