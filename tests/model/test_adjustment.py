"""`SimSync(adjust=True)`, and the verdict on an `Estimate`."""

import warnings
from dataclasses import replace

import pytest
import torch
from torch.nn.functional import avg_pool2d, interpolate

import simsync_torch as ss
from simsync_torch import metrics
from simsync_torch.optimise.adjustment import Adjustment
from simsync_torch.synthetic.room import render_room

ADJUSTING = ss.SimSync(adjust=True)


@pytest.fixture(scope="module")
def room():
    return render_room(6, step=0.2)


@pytest.fixture(scope="module")
def matches(room):
    return ss.SimSync().match(room.images)


@pytest.fixture(scope="module")
def warped(room):
    """Depth with a network's smooth errors, of about a tenth."""
    knots = torch.randn(6, 1, 3, 4, generator=torch.Generator().manual_seed(0))
    return room.depth * interpolate(0.15 * knots, (240, 320), mode="bicubic")[:, 0].exp()


def size(poses):
    return poses[..., :3, 3].var(-2).sum(-1).sqrt()


def test_adjustment_mends_what_poor_depth_does_and_the_verdict_knows(room, matches, warped):
    given = room.images, room.intrinsics, matches, warped
    plain, adjusted = ss.SimSync()(*given), ADJUSTING(*given)
    assert metrics.ate(adjusted.poses, room.poses) < min(
        0.005, metrics.ate(plain.poses, room.poses) / 5
    )
    assert plain.certificate.certified and adjusted.certificate.certified
    assert adjusted.quality.trusted and adjusted.quality.median_reprojection_error_px < 0.3
    assert not plain.quality.trusted and "depth is" in plain.quality.reasons[0]


def test_the_maps_come_to_agree_with_the_poses(room, matches, warped):
    out = ADJUSTING(room.images, room.intrinsics, matches, warped)
    unit = size(room.poses) / size(out.poses)
    after = (unit * out.scales[:, None, None] * out.depth / room.depth).log().abs().median()
    assert after < (warped / room.depth).log().abs().median() / 2


@pytest.mark.parametrize("metre", [1, 1000])
def test_the_unit_of_metric_depth_survives(room, matches, metre):
    out = ADJUSTING(room.images, room.intrinsics, matches, metre * room.depth)
    torch.testing.assert_close(out.poses[:, :3, 3] / metre, room.poses[:, :3, 3], atol=0.01, rtol=0)


def test_gradients_reach_the_depth_through_an_adjusted_solve(room, matches, warped):
    depth = warped.clone().requires_grad_()
    ss.losses.pose_loss(
        ADJUSTING(room.images, room.intrinsics, matches, depth), room.poses
    ).backward()
    assert depth.grad.isfinite().all() and depth.grad.flatten(1).any(1).all()


@pytest.mark.parametrize("with_depth", [True, False])
def test_an_unknown_camera_is_estimated(room, matches, warped, with_depth):
    crop = room.images[..., 30:-30, 40:-40]  # so that the usual field of view is a poor guess
    out = ADJUSTING(crop, None, depth=warped[..., 30:-30, 40:-40] if with_depth else None)
    assert out.intrinsics[0, 0, 0].item() == pytest.approx(room.intrinsics[0, 0].item(), rel=0.05)
    assert metrics.ate(out.poses, room.poses) < 0.01


def test_a_principal_point_off_the_centre_is_found_where_the_camera_turns_far():
    room = render_room(8, step=0.25)
    out = ADJUSTING(room.images[..., 8:, 10:])  # It is then 5 and 4 pixels off.
    assert out.intrinsics[0, :2, 2].tolist() == pytest.approx([149.5, 111.5], abs=1.5)
    assert out.quality.trusted and out.certificate.certified


def test_a_clip_is_adjusted_as_it_would_be_alone_whatever_shares_its_batch(room, warped):
    images = torch.stack([room.images, torch.zeros_like(room.images), room.images.flip(0)])
    depth = torch.stack([warped, warped, room.depth.flip(0)])
    with pytest.warns(ss.SimSyncWarning, match="not solved"):
        out = ADJUSTING(images, room.intrinsics, depth=depth, num_frames=[6, 6, 4])
    alone = ADJUSTING(room.images, room.intrinsics, depth=warped)
    torch.testing.assert_close(out.poses[0], alone.poses, atol=2e-3, rtol=0)
    assert out.poses.isfinite().all()
    assert out.quality.trusted.tolist() == [True, False, True]
    assert [len(reasons) for reasons in out.quality.reasons] == [0, 1, 0]


def test_a_failed_adjustment_leaves_the_layers_poses_and_says_so(room, matches, monkeypatch):
    def diverge(self, *args, **kwargs):
        return replace(self, frames=replace(self.frames, centres=self.frames.centres * torch.nan))

    monkeypatch.setattr(Adjustment, "round", diverge)
    with pytest.warns(ss.SimSyncWarning, match="did not improve"):
        out = ss.SimSync(adjust=True)(room.images, room.intrinsics, matches, room.depth)
    assert not out.adjusted
    torch.testing.assert_close(out.poses, room.poses, atol=0.02, rtol=0)


class Dead(torch.nn.Module):
    depth_kind = "inverse"

    def forward(self, images):
        return torch.zeros_like(images[:, 0])


@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("mistake", ["divided", "image size", "constant"])
def test_a_callers_mistake_is_named_once_and_never_trusted(room, mistake, adjust):
    images, camera, depth = room.images / 255, room.intrinsics, room.depth
    if mistake == "divided":
        camera = camera / torch.tensor([[320], [240], [1]])
    elif mistake == "image size":
        images = avg_pool2d(images, 2)
    model = ss.SimSync(Dead() if mistake == "constant" else None, adjust=adjust)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            out = model(images, camera, depth=None if mistake == "constant" else depth)
    cause = "resized" if mistake == "image size" else mistake
    assert sum(cause in str(warning.message) for warning in caught) == 1
    if out.quality.trusted:  # Adjustment can do without the depth.
        assert (mistake, adjust) == ("constant", True)
        assert metrics.ate(out.poses, room.poses) < 0.01
    else:
        assert mistake in " ".join(out.quality.reasons)


def test_images_out_of_range_are_noticed_when_matches_are_passed(room, matches):
    with pytest.warns(ss.SimSyncWarning, match="Divide by 255"):
        ss.SimSync()(room.images.float(), room.intrinsics, matches, room.depth)


@pytest.mark.filterwarnings("error")
def test_a_crop_off_the_centre_is_no_mistake(room):
    crop = ..., slice(160), slice(200)
    out = ss.SimSync()(room.images[crop], room.intrinsics, depth=room.depth[crop])
    assert out.quality.trusted
