"""A whole training step under the settings and the limits of GPUs, without one."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import interpolate

import simsync_torch as ss
from benchmarks.speed.counting import count
from simsync_torch.synthetic.room import render_room
from support.outliers import as_lifted, band, corridor, observe
from support.tracing import Operators, tf32

every_depth = pytest.mark.parametrize(
    ("kind", "refine"), [("relative", None), ("inverse", None), ("inverse", 2)]
)


@pytest.fixture(scope="module")
def scene():
    room = render_room(4, size=(120, 160), step=0.15)
    bend = torch.randn(4, 1, 3, 3, generator=torch.Generator().manual_seed(0))
    bend = interpolate(0.04 * bend, (120, 160), mode="bicubic")[:, 0].exp()
    return replace(room, depth=room.depth * bend), ss.SimSync().match(room.images)


def estimate(scene, kind, refine):
    room, matches = scene
    maps = (1 / room.depth - 0.1 if kind == "inverse" else room.depth.clone()).requires_grad_()
    model = ss.SimSync(depth_kind=kind, refine=refine)
    return model(room.images, room.intrinsics, matches, maps), maps


@every_depth
def test_every_operator_of_a_step_has_a_deterministic_kernel_on_cuda(scene, kind, refine):
    with Operators() as operators:
        out, _ = estimate(scene, kind, refine)
        (ss.losses.pose_loss(out, scene[0].poses) + ss.losses.reprojection_loss(out)).backward()
    assert not operators.nondeterministic()
    with operators:
        torch.ones(3).nanmedian(0)
    assert operators.nondeterministic() == {"nanmedian.dim"}


@every_depth
def test_tf32_changes_neither_poses_nor_gradients(scene, kind, refine):
    def step():
        out, maps = estimate(scene, kind, refine)
        return out.poses, torch.autograd.grad(out.poses.sin().sum(), maps)[0]

    poses, gradient = step()
    with tf32():
        rounded_poses, rounded_gradient = step()
        assert (poses @ poses - (poses.double() @ poses.double())).abs().max() > 1e-5
    torch.testing.assert_close(rounded_poses, poses, atol=2e-4, rtol=0)
    assert (rounded_gradient - gradient).norm() < 1e-3 * gradient.norm()


@pytest.mark.parametrize("frames", [6, 20])
@pytest.mark.parametrize("method", ["teaser", "gnc"])
def test_the_filter_needs_neither_float64_nor_eigh_which_mps_lacks(method, frames):
    edges = band(frames, 2)
    p, q = observe(corridor(200), edges, matches=60)
    q[:, :35] = q[:, :35].roll(1, dims=1)
    lifted = as_lifted(p.float(), q.float(), edges)
    with Operators() as operators:
        selection = ss.robust.OutlierFilter(method)(lifted, ss.SyncLayer())
    assert selection.inliers[..., 35:].float().mean() > 0.9
    assert not [name for name, dtype in operators.seen if "eig" in name or dtype == torch.float64]


@pytest.mark.parametrize(
    ("kind", "waits", "launches"), [("relative", 12, 2000), ("inverse", 30, 5000)]
)
def test_a_step_launches_little_and_seldom_waits(scene, kind, waits, launches):
    def step():
        ss.losses.pose_loss(estimate(scene, kind, None)[0], scene[0].poses).backward()

    counts = count(step)
    assert 0 < counts.waits <= waits
    assert 0 < counts.launches <= launches


@pytest.mark.filterwarnings("error::simsync_torch.SimSyncWarning")
def test_depth_that_a_coarse_look_misses_is_not_called_flat(scene):
    room, matches = scene
    depth = room.depth.clone()
    depth[:, ::8, ::8] = 0
    assert ss.SimSync()(room.images, room.intrinsics, matches, depth).solved.all()
    with pytest.warns(ss.SimSyncWarning, match="constant or empty"):
        ss.SimSync()(room.images, room.intrinsics, matches, torch.ones_like(depth))
