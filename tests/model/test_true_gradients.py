"""Through adjustment: the gradient is that of the output, and nothing but the clip decides it."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import interpolate, pad

import simsync_torch as ss
from simsync_torch.datasets.opening import open_recording
from simsync_torch.synthetic.room import render_room

FRAMES = 5


def smooth(like, seed):
    knots = torch.randn(len(like), 1, 3, 4, generator=torch.Generator().manual_seed(seed))
    return interpolate(knots, like.shape[-2:], mode="bicubic")[:, 0].to(like)


def clip_of(images, intrinsics, depth):
    """With depth that is bent as a network's is, and some confidence."""
    matches = ss.SimSync(matcher=ss.matching.FrameMatcher(max_matches=120), adjust=True).match(
        images
    )
    return {
        "images": images,
        "intrinsics": intrinsics.double(),
        "matches": matches.to(torch.float64),
        "depth": depth.double() * (0.08 * smooth(depth, 0)).exp(),
        "confidence": (0.5 * smooth(depth.double(), 1)).exp(),
    }


@pytest.fixture(scope="module")
def rendered():
    room = render_room(FRAMES, step=0.2)
    return clip_of(room.images, room.intrinsics, room.depth)


@pytest.fixture(scope="module")
def real(data):
    source, frames = open_recording(data / "hololens"), range(0, 2 * FRAMES, 2)
    images = torch.stack([torch.tensor(source.image(n)).permute(2, 0, 1) for n in frames])
    depth = torch.stack([torch.tensor(source.depth(n)).nan_to_num() for n in frames])
    return clip_of(images, torch.from_numpy(source.frames[0].camera.matrix), depth)


def moved(clip, name, size):
    """The clip, with one of its inputs moved along a fixed direction."""
    matches = clip["matches"]
    if name == "keypoints":
        ends = {k: v + size * (0.3 * v).sin() for k, v in vars(matches).items() if "keypoints" in k}
        return clip | {"matches": replace(matches, **ends)}
    if name == "weights":
        weights = matches.weights * (size * matches.keypoints_i[..., 0].sin()).exp()
        return clip | {"matches": replace(matches, weights=weights)}
    if name == "intrinsics":
        return clip | {name: clip[name] + size * torch.tensor([[3, 0, 1], [0, 2, -1], [0, 0, 0]])}
    return clip | {name: clip[name] * (size * smooth(clip[name], 2)).exp()}


def assert_true_derivatives(clip, name, kind="relative", step=1e-5):
    def outputs(size):
        out = ss.SimSync(depth_kind=kind, adjust=True)(**moved(clip, name, size))
        assert out.adjusted
        mixed = out.poses[:, :3] * torch.arange(12.0 * FRAMES).sin().view(-1, 3, 4)
        return torch.stack([mixed.sum(), out.depth.clamp_max(10).mean()])

    size = torch.zeros((), dtype=torch.float64, requires_grad=True)
    found = [
        torch.autograd.grad(
            each, size, retain_graph=True, allow_unused=True, materialize_grads=True
        )[0]
        for each in outputs(size)
    ]
    with torch.no_grad():
        expected = (outputs(step) - outputs(-step)) / (2 * step)
    assert expected[0].abs() > 1e-6
    torch.testing.assert_close(torch.stack(found), expected, rtol=0.02, atol=1e-8)


@pytest.mark.parametrize("name", ["depth", "confidence", "keypoints", "weights", "intrinsics"])
def test_derivatives_on_a_rendered_clip_agree_with_finite_differences(rendered, name):
    assert_true_derivatives(rendered, name)


@pytest.mark.parametrize("name", ["depth", "confidence", "keypoints"])
def test_derivatives_on_a_real_clip_agree_with_finite_differences(real, name):
    assert_true_derivatives(real, name)


def test_so_do_those_in_metric_and_in_inverse_depth(rendered):
    assert_true_derivatives(rendered, "depth", "metric")
    assert_true_derivatives(rendered | {"depth": 1 / rendered["depth"]}, "depth", "inverse")


@pytest.mark.parametrize("missing", ["depth", "intrinsics"])
def test_so_do_those_in_keypoints_with_less_given(rendered, missing):
    # Without depth the derivative is 2e-4, and the minimum is exact to 2e-10.
    assert_true_derivatives(rendered | {missing: None}, "keypoints", step=1e-4)


def test_the_unadjusted_estimate_is_the_layers_own_and_so_is_its_gradient(rendered):
    def first_solve(adjust):
        depth = rendered["depth"].clone().requires_grad_()
        out = ss.SimSync(depth_kind="relative", adjust=adjust)(**rendered | {"depth": depth})
        assert (out.unadjusted is out) != adjust
        first = out.unadjusted
        assert first.certificate.certified and first.matches is rendered["matches"]
        gradient = torch.autograd.grad(first.poses.sin().sum(), depth)[0]
        return first.poses, first.depth, gradient.sum((1, 2)), first.quality.trusted

    torch.testing.assert_close(first_solve(True), first_solve(False), atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("kind", ["relative", "inverse", None])
def test_a_clips_poses_depend_on_neither_batch_nor_padding_nor_a_constant_confidence(
    rendered, kind, adjust
):
    model = ss.SimSync(None if kind else "none", depth_kind=kind, adjust=adjust)
    images, camera, matches = (
        rendered["images"],
        rendered["intrinsics"].float(),
        rendered["matches"],
    )
    depth = rendered["depth"].float().pow(-1 if kind == "inverse" else 1)
    alone = model(images, camera, matches.to(torch.float32), depth if kind else None).poses

    other = (
        render_room(20, size=(240, 320), seed=1) if kind == "relative" else render_room(7, seed=1)
    )
    length = len(other.images)
    others = ss.matching.FrameMatcher(graph="neighbours")(other.images)
    batch = torch.stack([other.images, pad(images, (0,) * 7 + (length - FRAMES,))])
    maps = torch.stack(
        [other.depth.pow(-1 if kind == "inverse" else 1), pad(depth, (0,) * 5 + (length - FRAMES,))]
    )
    both = ss.Matches.stack([others, matches.to(torch.float32)])
    constant = torch.full_like(maps, 3.0)
    out = model(batch, camera, both, maps if kind else None, [length, FRAMES], confidence=constant)
    path = alone[:, :3, 3].diff(dim=0).norm(dim=1).sum()
    torch.testing.assert_close(
        out.poses[1, :FRAMES, :3, 3], alone[:, :3, 3], atol=1e-4 * path, rtol=0
    )
    torch.testing.assert_close(out.poses[1, :FRAMES, :3, :3], alone[:, :3, :3], atol=1e-4, rtol=0)
