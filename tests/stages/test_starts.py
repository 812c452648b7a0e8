"""Each of adjustment's other starts mends a result that is far worse without it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.recordings import RUNS
from benchmarks.trust import faults
from benchmarks.trust.clips import real_clip, rendered_clip
from benchmarks.trust.trials import run_clip
from simsync_torch import metrics
from simsync_torch.robust import OutlierFilter
from simsync_torch.scene.scene import Scene
from simsync_torch.stages import plan
from simsync_torch.stages.stage import solve
from simsync_torch.sync.layer import SyncLayer
from support.views import seen_from, wandering

pytestmark = pytest.mark.filterwarnings("ignore:.*not solved")


@pytest.fixture
def leave_out(monkeypatch):
    def patch(first_stage):
        starts = plan.Plan._other_starts
        monkeypatch.setattr(
            plan.Plan,
            "_other_starts",
            lambda self: [each for each in starts(self) if each[0] is not first_stage],
        )

    return patch


def solved(seen, kind, lens_groups=None):
    asked = SyncLayer(), OutlierFilter(), kind, None, True, lens_groups is not None
    scene = Scene(replace(seen, weights=seen.weights.float()), kind, lens_groups)
    return solve(scene, plan.Plan(*asked).stages())


def test_metric_depth_keeps_its_unit_behind_a_passer_by(leave_out, data):
    clip = real_clip(RUNS["hololens"], data, slice(0, 32, 2))
    (width, height), rng = clip.size, np.random.default_rng(1)
    lefts = np.linspace(0, 0.6 * width, 16).astype(int).tolist()
    clip = faults.with_panel(clip, lefts, height // 5, (width // 4, 4 * height // 5), rng)
    error = run_clip(clip).error
    leave_out(plan.fill_holes)
    assert error < min(0.03, run_clip(clip).error / 5)


def test_depth_that_is_nonsense_gives_way_to_the_images(leave_out):
    clip = faults.inverse_depth(rendered_clip(1, frames=6), np.random.default_rng(0))
    error = run_clip(clip).error
    leave_out(plan.depth_from_views)
    assert error < min(0.01, run_clip(clip).error / 5)


def test_a_wrong_guess_of_the_focal_length_gives_way_to_the_stated_one(leave_out, monkeypatch):
    monkeypatch.setattr("simsync_torch.stages.guess_lens.scan_focal_length", lambda _: 2.0)
    poses = wandering(5)

    def error():
        scene = solved(seen_from(poses), None, torch.zeros(1, 5, dtype=torch.long))
        return metrics.ate(scene.solution.poses[0].double(), torch.from_numpy(poses))

    with_it = error()
    leave_out(plan.keep_stated_lens)
    assert with_it < min(0.01, error() / 5)
