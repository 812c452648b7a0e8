from dataclasses import replace

import pytest
import torch
from torch.nn.functional import interpolate

from simsync_torch import metrics
from simsync_torch.depth.kinds import to_depth
from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lifting import sample_depth
from simsync_torch.geometry.rotations import exp_rotation
from simsync_torch.matching import FrameMatcher
from simsync_torch.model.simsync import SimSync
from simsync_torch.optimise.state import Frames
from simsync_torch.optimise.transfer import Ends
from simsync_torch.robust import OutlierFilter
from simsync_torch.scene.observations import Observations
from simsync_torch.scene.scene import Scene
from simsync_torch.stages import refine
from simsync_torch.stages.refine import DEFAULT_STEPS, Refine, subsample
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.synthetic.room import render_room

FRAMES, SIZE = 6, (120, 160)


def matched_room(**options):
    room = render_room(FRAMES, size=SIZE, **options)
    return room, FrameMatcher(graph="exhaustive", max_matches=150)(room.images)


@pytest.fixture(scope="module")
def scene():
    return matched_room(step=0.15)


def like_midas(depth, seed=0):
    """Smoothly bent inverse depth, with a scale and a shift of each frame's own."""
    generator = torch.Generator().manual_seed(seed)
    bend = interpolate(torch.randn(FRAMES, 1, 3, 3, generator=generator), SIZE, mode="bicubic")
    scale, shift = torch.rand(2, FRAMES, 1, 1, generator=generator)
    return (100 + 900 * scale) * ((0.04 * bend[:, 0]).exp() / depth - 0.05 - 0.2 * shift)


def observed_at(depth, room, matches):
    """One clip's matches, with each of the [B, N, h, w] maps."""
    batch, size = len(depth), SIZE[::-1]
    edges, pixels_i, pixels_j, weights = (
        part.expand(batch, *part.shape) for part in vars(matches).values()
    )
    depths = [
        sample_depth(depth, edges[..., k], p, size) for k, p in enumerate([pixels_i, pixels_j])
    ]
    cameras = room.intrinsics.expand(batch, FRAMES, 3, 3)
    sizes = torch.tensor(size).expand(batch, FRAMES, 2)
    return Observations.from_pairs((pixels_i, pixels_j), depths, edges, weights, cameras, sizes)


def fit(observed, steps=2, method="teaser"):
    stage = Refine(SyncLayer(), OutlierFilter(method), DEFAULT_STEPS if steps is None else steps)
    return stage(Scene(observed, "inverse")).correction


@pytest.fixture(scope="module")
def bent(scene):
    depth = to_depth(like_midas(scene[0].depth), "inverse")[None]
    return depth, observed_at(depth, *scene)


@pytest.fixture(scope="module")
def fitted(bent):
    return fit(bent[1])


@pytest.mark.parametrize("scale", ["staged", "fixed"])
def test_refinement_recovers_poses_and_depth_from_shifted_inverse_depth(scene, scale):
    room, matches = scene
    maps = like_midas(room.depth)
    assert (maps < 0).any()
    plain, refined = (
        SimSync(layer=SyncLayer(scale), depth_kind="inverse", refine=steps)(
            room.images, room.intrinsics, matches, maps
        )
        for steps in (0, None)
    )
    assert refined.certificate.certified
    assert metrics.ate(refined.poses, room.poses) < metrics.ate(plain.poses, room.poses) / 3
    before, after = (metrics.abs_rel(e.depth, room.depth).mean() for e in (plain, refined))
    assert after < before / 3


@pytest.mark.parametrize("step", [0.15, 0.0005])
def test_good_depth_is_left_alone_with_parallax_or_without(step):
    room, matches = matched_room(step=step)
    correction = fit(observed_at(room.depth[None], room, matches), steps=6)
    assert metrics.abs_rel(correction.maps(room.depth[None])[0], room.depth).max() < 0.01


def test_without_parallax_noisy_depth_does_not_collapse():
    room, matches = matched_room(step=0)
    generator = torch.Generator().manual_seed(0)
    depth = room.depth[None] * (0.02 * torch.randn(FRAMES, *SIZE, generator=generator)).exp()
    assert fit(observed_at(depth, room, matches), steps=8).contrast.abs().max() < 0.1


@pytest.mark.parametrize("steps", [10, None])
def test_every_part_of_the_graph_is_refined_though_frame_0_is_in_none(scene, bent, steps):
    depth, observed = bent
    part = torch.tensor([0, 1, 1, 1, 2, 2])[observed.edges]
    weights = observed.weights * (part[..., :1] == part[..., 1:])
    corrected = fit(replace(observed, weights=weights), steps).maps(depth)
    before, after = (metrics.abs_rel(maps[0], scene[0].depth) for maps in (depth, corrected))
    assert torch.equal(corrected[0, 0], depth[0, 0])
    assert after[1:4].mean() < 0.7 * before[1:4].mean()
    assert after[4:].mean() < 0.7 * before[4:].mean()


@pytest.mark.parametrize("steps", [2, None])
def test_a_clip_is_refined_alike_in_any_company_and_unit(scene, bent, steps):
    depth = bent[0]
    other = to_depth(like_midas(scene[0].depth, seed=1), "inverse")
    batch = observed_at(torch.stack([other, 1024 * depth[0], 0 * other]), *scene)
    together, alone = fit(batch, steps), fit(bent[1], steps)
    assert alone.contrast.abs().max() > 0.05
    torch.testing.assert_close(together.contrast[1], alone.contrast[0], atol=0.01, rtol=0)
    assert not together.gain[2].any()


@pytest.mark.parametrize(
    "mode",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_the_result_is_the_same_in_any_mode(bent, fitted, mode):
    observed = bent[1]
    with mode():
        correction = fit(replace(observed, depth=observed.depth.clone()))
    assert torch.equal(correction.gain, fitted.gain)


def test_fitting_leaves_no_gradient_but_the_correction_passes_them_on(scene, bent):
    depth = bent[0].clone().requires_grad_()
    observed = observed_at(depth, *scene)
    correction = fit(observed)
    assert depth.grad is None
    correction.at(observed.pixels, observed.depth, observed.frames).sum().backward()
    assert depth.grad.isfinite().all()
    assert depth.grad.any()


def test_corrected_maps_lift_to_the_corrected_points(scene, bent):
    depth, observed = bent
    correction = fit(observed)
    moved = correction.at(observed.pixels, observed.depth, observed.frames)
    again = observed_at(correction.maps(depth), *scene).depth
    assert (again / moved - 1)[observed.ends[observed.weights > 0]].abs().median() < 1e-4

    holes = torch.tensor([0, -1, torch.nan, torch.inf, 1e6, 1e-6]).expand(1, FRAMES, 1, 6)
    corrected = correction.maps(holes)
    assert not corrected[..., :4].any()
    assert (corrected[..., 4:].log().isfinite()).all()


def test_subsampling_keeps_the_budget_and_the_weight_of_each_edge(bent, monkeypatch):
    observed = bent[1].lift()
    monkeypatch.setattr(refine, "MATCHES_PER_FRAME", 50)
    monkeypatch.setattr(refine, "LEAST_PER_EDGE", 1)
    sample = subsample(observed, torch.tensor([FRAMES]))
    assert 200 < (sample.weights > 0).sum() <= 300
    torch.testing.assert_close(sample.weights.sum(-1), observed.weights.sum(-1))


@pytest.mark.parametrize("steps", [2, None])
def test_matches_that_determine_no_pose_leave_the_depth_as_it_is(bent, steps):
    observed = bent[1]
    pixels, depth = (x[:1].expand_as(x) for x in (observed.pixels, observed.depth))
    correction = fit(replace(observed, pixels=pixels, depth=depth), steps, "none")
    assert torch.equal(correction.maps(bent[0]), bent[0])


def test_negative_steps_are_refused(bent):
    with pytest.raises(SimSyncError, match="refine is -1"):
        fit(bent[1], steps=-1)


def test_the_gradient_of_corrected_maps_agrees_with_finite_differences(fitted):
    correction = replace(fitted, contrast=fitted.contrast + 0.5)
    depth = torch.tensor([[0.3, 1, 2], [50, -1, 1.5]], dtype=torch.float64).repeat(1, FRAMES, 1, 1)
    assert torch.autograd.gradcheck(correction.maps, depth.requires_grad_())


@pytest.mark.parametrize("step", [0, 0.0005, 0.15])
def test_the_default_leaves_good_depth_and_noisy_depth_alone(step):
    room, matches = matched_room(step=step)
    noise = 0.02 * torch.randn(FRAMES, *SIZE, generator=torch.Generator().manual_seed(0))
    depth = torch.stack([room.depth, room.depth * noise.exp()])
    correction = fit(observed_at(depth, room, matches), steps=None)
    assert metrics.abs_rel(correction.maps(depth)[0], room.depth).max() < 0.01
    assert correction.contrast.abs().max() < 0.1


def test_the_default_comes_near_twenty_steps(scene, bent):
    depth, observed = bent
    joint, stepped = (
        metrics.abs_rel(fit(observed, steps).maps(depth)[0], scene[0].depth).mean()
        for steps in (None, 20)
    )
    assert joint < 1.3 * stepped


def test_the_jacobian_of_the_transfer_errors_agrees_with_autograd():
    generator = torch.Generator().manual_seed(0)

    def noise(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    points = 0.2 * noise(1, 2, 3, 9) + torch.tensor([[0], [0], [1]])
    ends = Ends(
        torch.tensor([[0, 1]]),
        points,
        2 * torch.rand(1, 2, 9, generator=generator).double(),
        noise(1, 2, 25, 9),
    )
    parameters = {"contrast": torch.tensor([[0.3], [-0.2]]).double(), "gain": 0.01 * noise(2, 25)}
    frames = Frames(exp_rotation(0.1 * noise(2, 3)), 0.1 * noise(2, 3), parameters)
    expected = torch.func.jacrev(lambda step: ends.land(frames.move(step)).errors)(0 * noise(2, 32))
    at, roots = ends.land(frames), noise(1, 3, 9)
    assert (at.flattening < 1).any() and (at.flattening == 1).any()
    found = ends.jacobian(at, roots).permute(0, 3, 4, 1, 2)
    torch.testing.assert_close(found, roots[..., None, None] * expected)
