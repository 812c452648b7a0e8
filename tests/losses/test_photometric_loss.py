"""The photometric loss, on a rendered room whose depth and poses are known."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import interpolate
from torch.nn.utils.rnn import pad_sequence

import simsync_torch as ss
from simsync_torch.geometry.transforms import rigid
from simsync_torch.losses import photometric_loss
from simsync_torch.synthetic.room import render_room


@pytest.fixture(scope="module")
def room():
    return render_room(4, size=(120, 160), step=0.12)


@pytest.fixture(scope="module")
def exact(room):
    return ss.SimSync()(room.images, room.intrinsics, depth=room.depth)


def test_it_is_least_at_the_true_depth_and_poses(room, exact):
    def loss(factor=1.0, poses=room.poses):
        return photometric_loss(replace(exact, depth=factor * room.depth), room.images, poses)

    assert loss() < 0.5 * min(loss(0.8), loss(1.25), loss(poses=room.poses.inverse()))
    assert loss() < min(loss(0.97), loss(1.03))
    assert photometric_loss(exact, room.images) == pytest.approx(loss().item(), rel=0.1)


def test_descent_mends_a_bent_map_of_half_the_size(room, exact):
    truth = interpolate(room.depth[None], scale_factor=0.5, mode="area")[0]
    bend = (0.08 * torch.randn(1, 4, 3, 4, generator=torch.manual_seed(0))).requires_grad_()
    optimiser, before = torch.optim.Adam([bend], 0.01), bend.abs().mean().item()
    for _ in range(30):
        depth = truth * interpolate(bend, truth.shape[1:], mode="bilinear")[0].exp()
        optimiser.zero_grad()
        photometric_loss(replace(exact, depth=depth), room.images, room.poses).backward()
        optimiser.step()
    assert bend.abs().mean() < 0.4 * before


@pytest.mark.parametrize("adjust", [False, True])
def test_relative_depth_may_have_any_unit_in_each_frame(room, exact, adjust):
    depth = (room.depth * torch.tensor([3, 5, 2, 4.0])[:, None, None]).requires_grad_()
    model = ss.SimSync(depth_kind="relative", adjust=adjust)
    out = model(room.images, room.intrinsics, exact.matches, depth)
    best = photometric_loss(exact, room.images, room.poses).item()
    far_away = rigid(room.poses[:, :3, :3].double(), 7 * room.poses[:, :3, 3].double() + 1e6)
    for poses in (None, far_away):
        loss = photometric_loss(out, room.images, poses)
        assert loss.item() == pytest.approx(best, rel=0.15)
        (gradient,) = torch.autograd.grad(loss, depth, retain_graph=True)
        assert gradient.isfinite().all()
        assert (gradient != 0).float().mean() > 0.5
    assert photometric_loss(out, room.images, room.poses, metric=True) > 2 * best


def test_what_travels_with_the_camera_gives_no_gradient(room, exact):
    images, depth = room.images.clone(), (1.1 * room.depth).requires_grad_()
    images[..., 90:, :] = images[0, :, 90:]
    photometric_loss(replace(exact, depth=depth), images, room.poses, smoothness=0).backward()
    assert not depth.grad[:, 92:].any()
    assert (depth.grad[:, :88] != 0).float().mean() > 0.5


def test_a_step_in_depth_costs_less_at_an_edge_of_the_image(room, exact):
    def cost(column):
        images = torch.zeros(4, 3, 120, 160)
        images[..., 80:] = 1
        depth = torch.ones_like(room.depth)
        depth[..., column:] = 2
        return photometric_loss(replace(exact, depth=depth), images, room.poses, smoothness=1)

    assert cost(80) / cost(79) == pytest.approx(torch.e**-1, rel=0.02)


def test_clips_of_a_batch_are_apart_and_holes_and_padding_are_skipped(room):
    depth = room.depth.clone()
    depth[:, :20], depth[1, 50:60] = 0, torch.nan
    depth.requires_grad_()
    poses = room.poses.clone()
    poses[0] = torch.nan
    clips = [slice(0, 4), slice(1, 4)]
    images, maps, references = ([x[c] for c in clips] for x in (room.images, depth, poses))
    padded = [pad_sequence(clips, batch_first=True) for clips in (images, maps)]
    out = ss.SimSync()(padded[0], room.intrinsics, depth=padded[1], num_frames=[4, 3])
    each = photometric_loss(out, images, references, reduction="none")
    alone = ss.SimSync()(images[1], room.intrinsics, depth=maps[1])
    torch.testing.assert_close(each, photometric_loss(alone, images[1], poses[1:]).expand(2))
    each.sum().backward()
    assert depth.grad.isfinite().all()
    assert not depth.grad[0].any()

    nothing = photometric_loss(alone, images[1], poses[1:] * torch.nan)
    assert nothing.item() == 0
    assert nothing.requires_grad


def test_bad_input_is_explained(room, exact):
    for images, message in [
        (room.images[:3], "Give the images"),
        (room.images[..., ::2, ::2], "another size"),
        (room.images.float(), "Divide by 255"),
    ]:
        with pytest.raises(ss.SimSyncError, match=message):
            photometric_loss(exact, images)
    with pytest.raises(ss.SimSyncError, match="no depth maps"):
        photometric_loss(replace(exact, depth=torch.zeros(4, 1, 1)), room.images)
