"""Levenberg-Marquardt on tracks, against autograd, dense algebra and Ceres."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import pad

from simsync_torch.geometry.rotations import exp_rotation
from simsync_torch.linalg import factor as factors
from simsync_torch.optimise import bundle, schur, tiles
from simsync_torch.optimise.bundle import Bundle, triangulate
from simsync_torch.optimise.camera import PARAMETERS
from simsync_torch.optimise.factors import DepthPrior, Projection, Reprojection
from simsync_torch.optimise.implicit import differentiable_minimum
from simsync_torch.optimise.levenberg_marquardt import Termination, minimise
from simsync_torch.optimise.loss import Cauchy, Prior
from simsync_torch.optimise.smoothness import Smoothness
from simsync_torch.optimise.state import Frames, Points
from simsync_torch.optimise.tiles import Tiles
from simsync_torch.optimise.tracks import Tracks

USUAL = Termination(20, 3e-4)
FOCAL = 500.0
LENSES = {
    "known": lambda frames: torch.full_like(frames, -1),
    "shared": torch.zeros_like,
    "own": torch.clone,
    "some own": lambda frames: frames.where(frames % 2 == 0, -1),
    "mixed": lambda frames: frames % 3 - 1,
}
every_lens = pytest.mark.parametrize("lens", LENSES)


def scene(lens="shared", frames=6, count=80, longest=6, depth=True, seed=0):
    """Cameras along an arc, tracks of 2 to `longest` frames with some outliers, a bad start."""
    generator = torch.Generator().manual_seed(seed)

    def noise(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    angles = torch.linspace(-0.5, 0.5, frames, dtype=torch.float64)[:, None]
    rotations = exp_rotation(angles * torch.tensor([0, 1, 0]) + 0.15 * noise(frames, 3))
    centres, positions = -5 * rotations[..., 2] + 0.3 * noise(frames, 3), 0.8 * noise(count, 3)
    lengths = torch.randint(2, longest + 1, (count, 1), generator=generator)
    first = (torch.rand(count, 1, generator=generator) * (frames + 1 - lengths)).long()
    steps = torch.arange(frames) - first
    point, frame = ((steps >= 0) & (steps < lengths)).nonzero().T
    local = ((positions[point] - centres[frame])[:, None] @ rotations[frame])[:, 0]
    errors = 0.3 * noise(len(point), 2)
    errors[::29] *= 10
    rays = local[:, :2] / local[:, 2:] + errors / FOCAL
    given = local[:, 2] * (0.02 * noise(len(point))).exp() * (point % 4 > 0) * depth
    focal, rows = torch.full_like(rays, FOCAL), torch.arange(len(point))
    seen = Tracks(rows, 0 * rows, frame, point, rays.T, focal.T, given, torch.ones_like(given))

    one, zeros = rays.new_ones(1), rays.new_zeros(frames, 1)
    terms = [Reprojection(2 * one, one), DepthPrior(0.1 * one, 50 * one)]
    cameras = Frames(rotations, centres, dict.fromkeys(["scale", "focal", "k1"], zeros))
    prior = Prior(dict.fromkeys(cameras.parameters, 3.0 * depth * one))
    anchored = local[frame == first[point, 0]]
    points = Points(first[:, 0], anchored[:, :2] / anchored[:, 2:], 1 / anchored[:, 2])
    moved = cameras.move(pad(0.003 * noise(frames, 7), (0, 2)))
    start = moved, points.move(0.003 * noise(count, 3).T)
    return Bundle(seen, terms, prior, LENSES[lens](torch.arange(frames))[None], start)


def batched(*singles):
    def joined(records, dim=0):
        parts = zip(*(vars(record).values() for record in records), strict=True)
        return type(records[0])(*(join(part, dim) for part in parts))

    def join(parts, dim):
        if isinstance(parts[0], dict):
            return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return parts[0] if isinstance(parts[0], type) else torch.cat(parts, dim)

    cameras, points = zip(*(single.start for single in singles), strict=True)
    seen, frames, count = [], len(cameras[0].centres), 0
    points = [replace(own, anchors=own.anchors + item * frames) for item, own in enumerate(points)]
    for item, (single, own) in enumerate(zip(singles, points, strict=True)):
        part = single.tracks
        shifted = {"frame": part.frame + item * frames, "point": part.point + count}
        seen.append(replace(part, item=part.item + item, **shifted))
        count += len(own)
    groups = torch.cat([single.lens_groups for single in singles])
    terms = list(map(joined, zip(*(single.factors for single in singles), strict=True)))
    start = joined(cameras), joined(points)
    return Bundle(joined(seen, -1), terms, singles[0].prior, groups, start)


def cost(problem, state):
    return problem.evaluate(state)[0]


def reduce(problem, state=None, damping=1e-4):
    pattern = Tiles(problem.tracks, problem.lens_groups.numel())
    costs, at = problem.evaluate(state or problem.start)
    system = problem.system(pattern, problem.lens_groups)
    return problem.equations(at, torch.full_like(costs, damping), 1, pattern, system), system


def camera_step(equations, inverse):
    return -inverse.solve(equations.reduce(equations.gradient)[0][..., None])[..., 0]


def flat(cameras):
    return cameras.rotations, cameras.centres, *cameras.parameters.values()


@pytest.fixture
def sparse(monkeypatch):
    def switch():
        monkeypatch.setattr(factors, "DENSE_ROWS", {"cpu": 0})
        monkeypatch.setattr(factors, "DENSE_SHARE", 2)

    return switch


def test_jacobians_agree_with_autograd():
    problem = scene(count=12)
    (cameras, points), seen = problem.start, problem.tracks
    more = {name: cameras.centres.new_zeros(6, each.size) for name, each in PARAMETERS.items()}
    cameras = cameras.with_parameters(**more | {"shift": more["k1"], "k1": more["k1"] + 0.1})
    zeros = cameras.centres.new_zeros(6, cameras.size), points.rays.new_zeros(3, len(points))
    cameras = cameras.move(zeros[0] + 0.002)

    def residuals(camera_step, point_step):
        at = Projection(seen, cameras.move(camera_step), points.move(point_step, camera_step))
        return torch.cat([Reprojection.residuals(at), DepthPrior.residuals(at)]).T

    by_camera, by_point = torch.func.jacrev(residuals, (0, 1))(*zeros)
    plain, rows = residuals(*zeros), torch.arange(len(seen.point))
    in_pixels = 1 / (1 + plain[:, :2].square().sum(1) / 2**2)
    in_depth = 50 / (1 + plain[:, 2].square() / 0.1**2)
    roots = torch.stack([in_pixels, in_pixels, in_depth], dim=1).sqrt()[..., None]
    linear = problem.jacobians(problem.costs(cameras, points)[1], least_curvature=1)
    close = torch.testing.assert_close
    close(linear.residuals.T, roots[..., 0] * plain)
    close(linear.by_frame.permute(2, 0, 1), roots * by_camera[rows, :, seen.frame])
    close(linear.by_point.permute(2, 0, 1), roots * by_point.mT[rows, :, seen.point])


def test_the_equations_gradient_is_that_of_half_the_cost():
    problem = scene("own")
    step = torch.zeros_like(problem.owners, dtype=torch.float64, requires_grad=True)
    (cost(problem, problem.move(problem.start, step)) / 2).backward()
    torch.testing.assert_close(reduce(problem)[0].gradient, step.grad)


@pytest.mark.parametrize("use", ["many solves", "rough solve"])
def test_a_prior_between_frames_enters_the_equations_as_autograd_has_it(use):
    plain = scene(longest=2)
    zoom = 0.01 * torch.arange(6.0).double().sin()[:, None]
    start = plain.start[0].with_parameters(zoom=zoom), plain.start[1]
    prior = Prior(plain.prior.precision | {"zoom": torch.ones(1)})
    plain = replace(plain, start=start, prior=prior)
    loss = Cauchy(torch.tensor(1e3), torch.tensor([1e4, 2e4, 3e4, 4e4]))  # so wide as to be square
    smooth = replace(plain, smoothness=Smoothness("zoom", torch.arange(6).unfold(0, 3, 1), loss))

    def equations(problem):
        pattern, (costs, at) = Tiles(problem.tracks, 6, use), problem.evaluate(start)
        system = problem.system(pattern, problem.lens_groups)
        found = problem.equations(at, torch.full_like(costs, 1e-2), 1, pattern, system)
        return found, found.invert(system, 1e-24)

    def half_cost(step):
        return smooth.smoothness.costs(start[0].move(step)).sum() / 2

    (before, old), (after, new) = map(equations, (plain, smooth))
    zeros, right = zoom.new_zeros(6, 10), torch.arange(60.0).double().cos().view(6, 10, 1)
    added = (after.gradient - before.gradient)[:60].view(6, 10)
    torch.testing.assert_close(added, torch.func.grad(half_cost)(zeros))
    step = new.solve(right)
    pull = torch.autograd.functional.hvp(half_cost, zeros, step[..., 0])[1][..., None]
    torch.testing.assert_close(old.solve(right - pull), step, atol=1e-7, rtol=1e-4)


def test_a_long_step_that_turns_and_stretches_the_world_changes_no_cost():
    problem = scene(depth=False)
    (cameras, points), turn = problem.start, torch.tensor([0.1, 0.2, 0]).double()
    growth = 0.3 * torch.ones(6, 1).double()
    moved = torch.linalg.cross(turn[None], cameras.centres) + growth * cameras.centres
    in_world = torch.stack([turn.expand(6, 3), moved], dim=1)
    by_frame = pad(torch.cat([(in_world @ cameras.rotations).flatten(1), growth], dim=1), (0, 2))
    # Seen from their anchors the points only recede. `move` is given that as if those stayed.
    riding = points.move(points.rays.new_zeros(3, len(points)), pad(by_frame[:, :6], (0, 3)))
    along = 0.7 * points.inverse_depth - riding.inverse_depth
    by_point = torch.cat([(points.rays - riding.rays).T, along[None]])
    after = problem.move(problem.start, torch.cat([by_frame.flatten(), by_point.flatten()]))
    torch.testing.assert_close(cost(problem, after), cost(problem, problem.start))


@pytest.mark.parametrize("name", ["rays", "depth", "weight", "focal"])
def test_the_derivative_of_the_minimum_agrees_with_finite_differences(name):
    problem = scene()
    values = getattr(problem.tracks, name)
    direction = values * torch.arange(values.numel()).double().sin().view(values.shape)

    def turn(size):
        changed = replace(problem.tracks, **{name: values + size * direction})
        moved = replace(problem, tracks=changed)
        rotations = differentiable_minimum(moved, moved.start, USUAL, exact=True)[0].rotations
        return (rotations[0].T @ rotations[-1])[0, 1]

    size = torch.zeros((), dtype=torch.float64, requires_grad=True)
    turn(size).backward()
    assert size.grad.item() == pytest.approx((turn(1e-5) - turn(-1e-5)).item() / 2e-5, rel=1e-3)


@pytest.mark.parametrize("arrays", [True, False])
def test_tiles_sum_what_one_dense_product_does(arrays, monkeypatch):
    if not arrays:  # as on a GPU
        monkeypatch.setattr(tiles, "_native", lambda tensor: tensor)
    seen = scene(frames=120, count=300, longest=120).tracks
    seen = seen.take(torch.randperm(len(seen.point), generator=torch.Generator().manual_seed(0)))
    lines = torch.arange(6.0 * len(seen.point)).double().sin().view(3, 2, -1)
    dense = lines.new_zeros(300, 3, 121, 2)
    dense[seen.point, :, seen.frame] = lines.permute(2, 0, 1)
    expected = torch.einsum("tkia,tkjb->ijab", dense, dense)

    pattern, found = Tiles(seen, 121), torch.zeros_like(expected)
    i, j = torch.from_numpy(pattern.pairs).T
    blocks = pattern.gram(lines)
    found[j, i], found[i, j] = blocks.mT, blocks
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(pattern.own(lines), expected.diagonal().permute(2, 0, 1))


def test_a_long_videos_matrix_has_blocks_only_for_frames_that_share_a_point():
    seen = scene(frames=600, count=200, longest=60).tracks
    sees = torch.zeros(600, 200).index_put((seen.frame, seen.point), torch.tensor(1.0))
    shared = (sees @ sees.T + torch.eye(600)).triu().nonzero().tolist()
    assert sorted(Tiles(seen, 600).pairs.tolist()) == shared


@every_lens
def test_a_step_solves_the_whole_normal_equations(lens):
    problem = scene(lens, count=40)
    equations, cameras = reduce(problem)[0], problem.start[0]
    step = -equations.solve(equations.gradient)
    found = torch.cat([step[:54], step[54:].view(3, -1).T.flatten()])

    seen, linear, rows = problem.tracks, equations.linear, problem.tracks.keypoint
    by_camera, by_point = (step.new_zeros(len(rows), 3, *shape) for shape in ((6, 9), (40, 3)))
    by_camera[rows, :, seen.frame] = linear.by_frame.permute(2, 0, 1)
    by_point[rows, :, seen.point] = linear.by_point.permute(2, 0, 1)
    jacobian = torch.cat([by_camera.flatten(2), by_point.flatten(2)], dim=2).flatten(0, 1)
    normal, gradient = jacobian.T @ jacobian, jacobian.T @ linear.residuals.T.flatten()
    normal.diagonal().mul_(1 + 1e-4)
    normal.diagonal()[54:].clamp_min_(schur._LEAST_CURVATURE)
    normal.diagonal()[:54].view(6, 9).add_(1e-4)[:, 6:] += 3
    gradient[:54].view(6, 9)[:, 6] += 3 * cameras.parameters["scale"][:, 0]
    # Frames of one group move their lens by the same two unknowns.
    unknown, groups = torch.arange(len(gradient)), problem.lens_groups.T
    unknown[:54].view(6, 9)[:, 7:] = (1000 + 2 * groups + torch.arange(2)).where(groups >= 0, -1)
    basis = (unknown[:, None] == unknown[unknown >= 0].unique()).double()
    expected = -basis @ torch.linalg.solve(basis.T @ normal @ basis, basis.T @ gradient)
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-6)


@every_lens
def test_sparse_and_dense_factors_agree_and_sample_their_inverse(lens, sparse):
    start = batched(*(scene(lens, frames=12, longest=3, count=150, seed=seed) for seed in (0, 1)))
    equations, system = reduce(start, damping=1e-2)
    dense = system.invert(equations.blocks)
    sparse()
    factor = reduce(start)[1].invert(equations.blocks)
    identity = torch.eye(24 * 9, dtype=torch.float64).view(24, 9, -1)
    inverse = dense.solve(identity).flatten(0, 1)
    torch.testing.assert_close(factor.solve(identity).flatten(0, 1), inverse)

    first = inverse[:108, :108]
    deviations = first.diagonal().sqrt()
    for each in dense, factor:
        draws = each.sample(4000)[:12].flatten(0, 1)
        assert ((draws @ draws.T / 4000 - first).abs() <= 0.12 * deviations.outer(deviations)).all()


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_clip_that_cannot_be_factored_spoils_no_other(is_sparse, sparse):
    if is_sparse:
        sparse()
    equations, system = reduce(batched(scene(), scene(seed=1)))
    good = camera_step(equations, system.invert(equations.blocks))
    equations.blocks[2] *= -1
    step = camera_step(equations, system.invert(equations.blocks))
    assert good[:6].any()
    assert not step[:6].any()
    torch.testing.assert_close(step[6:], good[6:])


@pytest.mark.parametrize("lens", ["known", "shared", "own"])
def test_the_optimum_is_that_of_ceres(lens):
    peer = pytest.importorskip("benchmarks.speed.adjustment", reason="it needs pycolmap")
    problem = scene(lens, count=300, depth=False)
    _, summary, theirs = peer.ceres(problem, tolerance=1e-12)
    cameras, points = minimise(problem, problem.start, Termination(100, 1e-12))
    assert cost(problem, problem.start).item() == pytest.approx(2 * summary.initial_cost)
    assert cost(problem, (cameras, points)).item() == pytest.approx(
        2 * summary.final_cost, rel=1e-6
    )
    turns = [theirs.image(n).cam_from_world().rotation.matrix() for n in range(6)]
    turns = torch.stack(list(map(torch.tensor, turns)))
    ours = cameras.rotations.mT @ cameras.rotations[0]
    torch.testing.assert_close(ours, turns @ turns[0].T, atol=1e-5, rtol=0)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_each_clip_of_a_batch_ends_where_it_would_alone(is_sparse, sparse):
    scenes = [scene("shared"), scene("known", count=50, seed=1), scene("mixed", seed=2)]
    alone = [minimise(each, each.start, USUAL)[0] for each in scenes]
    if is_sparse:
        sparse()
    problem = batched(*scenes)
    found = minimise(problem, problem.start, USUAL)
    assert (cost(problem, found) < cost(problem, problem.start) / 3).all()
    for together, *each in zip(flat(found[0]), *map(flat, alone), strict=True):
        torch.testing.assert_close(together, torch.cat(each), atol=1e-5, rtol=0)


def test_triangulation_finds_the_adjusted_points_again_whole_or_in_parts(monkeypatch):
    problem = scene()
    cameras, best = minimise(problem, problem.start, Termination(50, 1e-10))
    moved = best.move(best.rays.new_full((3, len(best)), 0.002))
    whole = triangulate(problem, cameras, moved, Termination(10))
    torch.testing.assert_close(whole.inverse_depth, best.inverse_depth, atol=1e-4, rtol=0)
    monkeypatch.setattr(bundle, "MOST_OBSERVATIONS", 70)
    assert len(list(problem.parts(moved))) > 3
    torch.testing.assert_close(
        vars(triangulate(problem, cameras, moved, Termination(10))), vars(whole)
    )


def test_cameras_that_see_nothing_stay_where_they_are():
    problem = scene(depth=False)
    cameras, points = problem.start
    start = cameras, points.take(slice(0))
    blind = replace(problem, tracks=problem.tracks.take(slice(0)), start=start)
    torch.testing.assert_close(flat(minimise(blind, start, USUAL)[0]), flat(cameras))


@every_lens
@pytest.mark.parametrize("is_sparse", [False, True])
def test_conjugate_gradients_give_the_factors_step(lens, is_sparse, sparse, monkeypatch):
    start = batched(scene(lens), scene(lens, seed=1))
    equations, system = reduce(start)
    expected = camera_step(equations, equations.invert(system))
    if is_sparse:
        sparse()
    monkeypatch.setattr(tiles, "MOST_WORK", 0)
    equations, system = reduce(start)
    assert len(equations.blocks) == 12
    step = camera_step(equations, equations.invert(system, tolerance=1e-18))
    torch.testing.assert_close(step, expected, atol=1e-7, rtol=0)


def test_conjugate_gradients_reach_the_same_optimum_and_uncertainty(monkeypatch):
    problem = scene(frames=12, longest=12)

    def adjusted():
        state = minimise(problem, problem.start, Termination(30, 1e-7))
        equations, system = reduce(problem, state, damping=1e-10)
        draws = equations.invert(system).sample(1000)
        turns, focal = state[0].rotations @ draws[:, :3], draws[0, 7]
        return cost(problem, state), torch.stack([turns.diff(dim=0).std(), focal.std()])

    least, deviations = adjusted()
    monkeypatch.setattr(tiles, "MOST_WORK", 0)
    reached, estimated = adjusted()
    torch.testing.assert_close(reached, least, atol=0, rtol=1e-4)
    torch.testing.assert_close(estimated, deviations, atol=0, rtol=0.35)


@pytest.mark.parametrize(("graph", "complete"), [("chain", True), ("room", False), ("web", False)])
def test_only_matrices_that_stay_sparse_are_formed(graph, complete):
    frames, length = 2000, 1000 if graph == "room" else 4
    point = torch.arange(40_000) // length
    frame = (point + torch.arange(40_000) % length) % frames
    if graph == "web":
        frame = (frame + torch.arange(40_000) % length * (point * point % 401)) % frames
    seen = Tracks(point, 0 * point, frame, point, *[point.double()] * 4)
    pattern = Tiles(seen, frames, "one solve")
    assert pattern.complete == complete
    assert len(pattern.pairs) < 20 * frames


def test_the_first_step_from_afar_does_not_overshoot():
    problem = scene("known", count=200)
    cameras, points = minimise(problem, problem.start, USUAL)
    turns = torch.zeros(6, cameras.size, dtype=torch.float64)
    turns[::2, :2] = 0.04  # 28 pixels, where the loss is 2 wide
    stay = points.rays.new_zeros(3, len(points))
    afar = cameras.move(turns), points.move(stay, turns)
    least, before, after = (
        cost(problem, state)
        for state in ((cameras, points), afar, minimise(problem, afar, Termination(1)))
    )
    assert after - least < 0.1 * (before - least)
