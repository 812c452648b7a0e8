"""Each freedom of the camera is taken where the images ask for it, and nowhere else."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from simsync_torch import metrics
from simsync_torch.optimise.camera import FREEDOMS
from simsync_torch.robust import OutlierFilter
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.assess import Assess
from simsync_torch.stages.plan import Plan
from simsync_torch.stages.stage import solve
from simsync_torch.sync.layer import SyncLayer
from support.views import FOCAL, seen_from, wandering

FRAMES = 8
POSES = wandering(FRAMES)
SHAKE = torch.from_numpy(np.random.default_rng(1).normal(0, 0.02, (FRAMES, 3)))


def rolled(rays, frames):
    whole = torch.nn.functional.pad(rays, (0, 1), value=1.0)
    whole = whole + torch.linalg.cross(rays[:, 1:] * SHAKE[frames], whole)
    return whole[:, :2] / whole[:, 2:]


CAMERAS = {
    None: lambda rays, frames: rays,
    "zoom": lambda rays, frames: rays * (1 + 0.03 * frames[:, None]),
    "stabilisation": lambda rays, frames: rays + 3 * SHAKE[frames, :2],
    "rolling shutter": rolled,
    "lens": lambda rays, frames: 1.05 * rays * (1 - 0.1 * rays.square().sum(1, keepdim=True)),
    "aspect": lambda rays, frames: rays * torch.tensor([1, 1.09]),
}
IMPLIED = {"aspect": ["aspect", "lens"]}


def recorded(camera, poses=POSES):
    seen = seen_from(poses, points=300)
    pixels = seen.pixels + FOCAL * (CAMERAS[camera](seen.rays, seen.frames) - seen.rays)
    return replace(seen, pixels=pixels, weights=seen.weights.float())


def adjusted(seen, **options):
    plan = Plan(SyncLayer(), OutlierFilter(), "relative", adjust=True, **options)
    return solve(Scene(seen, "relative"), [*plan.stages(), Assess()])


def error(scene):
    return metrics.ate(scene.solution.poses[0].double(), torch.from_numpy(POSES))


@pytest.mark.parametrize("camera", CAMERAS)
def test_a_camera_gets_the_freedom_that_it_needs_and_no_other(camera):
    scene = adjusted(recorded(camera))
    assert scene.freed[0].tolist() == [name in IMPLIED.get(camera, [camera]) for name in FREEDOMS]
    assert scene.quality.trusted and error(scene) < 0.01
    if camera:
        assert error(scene) < error(adjusted(recorded(camera), frees_camera=False)) / 2


def test_each_frame_of_a_zoom_gets_its_focal_length():
    found = adjusted(recorded("zoom")).keypoints.intrinsics[0, :, 0, 0]
    expected = FOCAL * (1 + 0.03 * torch.arange(FRAMES).double())
    torch.testing.assert_close(found, expected, rtol=0.01, atol=0)


def test_the_deviation_of_a_zoom_is_that_of_each_frames_own_focal_length():
    scene = adjusted(recorded("zoom"))
    true = FOCAL * (1 + 0.03 * torch.arange(FRAMES).double())
    errors = (scene.keypoints.intrinsics[0, :, 0, 0] / true).log().abs()
    assert (errors < 4 * scene.quality.focal_std[0]).all() and scene.quality.focal_std.max() < 0.01


def test_a_zoom_along_a_line_is_trusted_only_with_depth():
    poses = POSES.copy()
    poses[:, :3, 3] = np.linspace(-1, 1, FRAMES)[:, None] * [1.5, 0, 0] + 0.05 * POSES[:, :3, 3]
    seen = recorded("zoom", poses)
    plan = Plan(SyncLayer(), OutlierFilter(), None, adjust=True)
    alone = solve(Scene(replace(seen, depth=0 * seen.depth), None), [*plan.stages(), Assess()])
    assert "zooms and the path is nearly a line" in alone.quality.reasons[0][0]
    assert adjusted(seen).quality.trusted


def focal_lengths(factors):
    seen = recorded(None)
    pixels = seen.pixels + FOCAL * seen.rays * (factors[seen.frames, None] - 1)
    return adjusted(replace(seen, pixels=pixels)).keypoints.intrinsics[0, :, 0, 0]


def test_a_steady_zoom_is_more_exact_than_its_frames_alone_would_be(monkeypatch):
    factors = 1.03 ** torch.arange(FRAMES).double()

    def error():
        return (focal_lengths(factors) / factors).log().std()

    steady = error()
    monkeypatch.setattr("simsync_torch.optimise.weights.ZOOM_WEIGHT", 0)
    assert steady < error() / 2


def test_a_lens_that_jumps_to_another_focal_length_is_followed():
    factors = 1 + 0.3 * (torch.arange(FRAMES) > 3).double()
    torch.testing.assert_close(focal_lengths(factors), FOCAL * factors, rtol=0.01, atol=0)


def test_a_pause_changes_neither_the_verdict_nor_the_deviations():
    seen = recorded("zoom")
    shown = torch.tensor([0, 1, 2, 3, *[4] * 9, 5, 6, 7])
    rows = (300 * shown[:, None] + torch.arange(300)).flatten()
    paused = recorded(None, POSES[shown])
    paused = replace(paused, pixels=seen.pixels[rows], depth=seen.depth[rows])
    plain, held = adjusted(seen), adjusted(paused)
    assert torch.equal(held.freed, plain.freed) and held.quality.trusted
    expected = plain.quality.position_std[0, shown]
    torch.testing.assert_close(held.quality.position_std[0], expected, rtol=0.25, atol=0)
    found, expected = (each.keypoints.intrinsics[0, :, 0, 0] for each in (held, plain))
    torch.testing.assert_close(found, expected[shown], rtol=1e-3, atol=0)
