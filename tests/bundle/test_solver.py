"""Levenberg-Marquardt on tracks, against autograd, dense algebra and Ceres."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import normalize

from simsync_torch.bundle import problem as problems
from simsync_torch.bundle import reduced, solve, tiles
from simsync_torch.bundle.problem import Cameras, Loss, Observations, Points, Problem
from simsync_torch.bundle.reduced import ReducedSystem
from simsync_torch.bundle.solve import NormalEquations, Termination, minimise, triangulate
from simsync_torch.bundle.tiles import Tiles
from simsync_torch.geometry.rotations import exp_rotation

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
    seen = Observations(rows, 0 * rows, frame, point, rays, focal, given)

    one = rays.new_ones(1)
    loss = Loss(2 * one, 0.1 * one, 50 * one, rays.new_full((frames, 3), 3.0 * depth))
    cameras = Cameras(rotations, centres, 0 * angles[:, 0], rays.new_zeros(frames, 2))
    origins = centres[first[:, 0]]
    directions = normalize(positions - origins, dim=1)
    tangents = torch.linalg.svd(directions[:, None]).Vh[:, 1:]
    points = Points(origins, directions, tangents, 1 / (positions - origins).norm(dim=1))
    start = cameras.move(0.003 * noise(frames, 7)), points.move(0.003 * noise(count, 3))
    return Problem(seen, loss, LENSES[lens](torch.arange(frames))[None]), *start


def batched(*scenes):
    def joined(records):
        return type(records[0])(
            *map(torch.cat, zip(*(vars(r).values() for r in records), strict=True))
        )

    singles, cameras, points = zip(*scenes, strict=True)
    seen, frames, count = [], len(cameras[0].centres), 0
    for item, (single, own) in enumerate(zip(singles, points, strict=True)):
        part = single.observations
        shifted = {"frame": part.frame + item * frames, "point": part.point + count}
        seen.append(replace(part, item=part.item + item, **shifted))
        count += len(own.origins)
    groups = torch.cat([single.lens_groups for single in singles])
    problem = Problem(joined(seen), joined([single.loss for single in singles]), groups)
    return problem, joined(cameras), joined(points)


def cost(problem, cameras, points):
    return problem.cost(cameras, problem.project(cameras, points))


def reduce(problem, cameras, points, damping=1e-4):
    pattern = Tiles(problem.observations, problem.lens_groups.numel())
    shares = cameras.centres.new_full(problem.lens_groups.shape[:1], damping)
    equations = NormalEquations(problem, pattern, (cameras, points), 9, shares)
    return equations, ReducedSystem(pattern.pairs, problem.lens_groups)


@pytest.fixture
def sparse(monkeypatch):
    def switch():
        monkeypatch.setattr(reduced, "DENSE_ROWS", {"cpu": 0})
        monkeypatch.setattr(reduced, "DENSE_SHARE", 2)

    return switch


def test_jacobians_agree_with_autograd():
    problem, cameras, points = scene(count=12)
    cameras = cameras.move(torch.full((6, 9), 0.002, dtype=torch.float64))
    cameras = replace(cameras, lens=cameras.lens + torch.tensor([0, 0.1]))
    seen, zeros = problem.observations, (cameras.lens.new_zeros(6, 9), points.origins * 0)

    def residuals(camera_step, point_step):
        return problem.fit(cameras.move(camera_step), points.move(point_step)).residuals

    by_camera, by_point = torch.func.jacrev(residuals, (0, 1))(*zeros)
    plain, rows = residuals(*zeros), torch.arange(len(seen.point))
    in_pixels = 1 / (1 + plain[:, :2].square().sum(1) / 2**2)
    in_depth = 50 / (1 + plain[:, 2].square() / 0.1**2)
    roots = torch.stack([in_pixels, in_pixels, in_depth], dim=1).sqrt()[..., None]
    linear = problem.linearise(problem.project(cameras, points), points, 9)
    close = torch.testing.assert_close
    close(linear.residuals.T, roots[..., 0] * plain)
    close(linear.by_camera.permute(2, 0, 1), roots * by_camera[rows, :, seen.frame])
    close(linear.by_point.permute(2, 0, 1), roots * by_point[rows, :, seen.point])


@pytest.mark.parametrize("arrays", [True, False])
def test_tiles_sum_what_one_dense_product_does(arrays, monkeypatch):
    if not arrays:  # as on a GPU
        monkeypatch.setattr(tiles, "_native", lambda tensor: tensor)
    seen = scene(frames=120, count=300, longest=120)[0].observations
    seen = seen.take(torch.randperm(len(seen.point), generator=torch.Generator().manual_seed(0)))
    factors = torch.arange(6.0 * len(seen.point)).double().sin().view(3, 2, -1)
    dense = factors.new_zeros(300, 3, 121, 2)
    dense[seen.point, :, seen.frame] = factors.permute(2, 0, 1)
    expected = torch.einsum("tkia,tkjb->ijab", dense, dense)

    pattern, found = Tiles(seen, 121), torch.zeros_like(expected)
    i, j = torch.from_numpy(pattern.pairs).T
    blocks = pattern.gram(factors)
    found[j, i], found[i, j] = blocks.mT, blocks
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(pattern.own(factors), expected.diagonal().permute(2, 0, 1))


@every_lens
def test_a_step_solves_the_whole_normal_equations(lens):
    problem, cameras, points = scene(lens, count=40)
    equations, system = reduce(problem, cameras, points)
    step = equations.camera_step(system.factor(equations.blocks))
    found = torch.cat([step.flatten(), equations.point_step(step).flatten()])

    seen, linear, rows = problem.observations, equations.linear, problem.observations.keypoint
    by_camera, by_point = (step.new_zeros(len(rows), 3, *shape) for shape in ((6, 9), (40, 3)))
    by_camera[rows, :, seen.frame] = linear.by_camera.permute(2, 0, 1)
    by_point[rows, :, seen.point] = linear.by_point.permute(2, 0, 1)
    jacobian = torch.cat([by_camera.flatten(2), by_point.flatten(2)], dim=2).flatten(0, 1)
    normal, gradient = jacobian.T @ jacobian, jacobian.T @ linear.residuals.T.flatten()
    normal.diagonal().mul_(1 + 1e-4)
    normal.diagonal()[54:] += 0.25
    normal.diagonal()[:54].view(6, 9).add_(1e-4)[:, 6:] += 3
    gradient[:54].view(6, 9)[:, 6] += 3 * cameras.log_scales
    # Frames of one group move their lens by the same two unknowns.
    unknown, groups = torch.arange(len(gradient)), problem.lens_groups.T
    unknown[:54].view(6, 9)[:, 7:] = (1000 + 2 * groups + torch.arange(2)).where(groups >= 0, -1)
    basis = (unknown[:, None] == unknown[unknown >= 0].unique()).double()
    expected = -basis @ torch.linalg.solve(basis.T @ normal @ basis, basis.T @ gradient)
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-6)


@every_lens
def test_sparse_and_dense_factors_agree_and_sample_their_inverse(lens, sparse):
    start = batched(*(scene(lens, frames=12, longest=3, count=150, seed=seed) for seed in (0, 1)))
    equations, system = reduce(*start, damping=1e-2)
    dense = system.factor(equations.blocks)
    sparse()
    factor = reduce(*start)[1].factor(equations.blocks)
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
    equations, system = reduce(*batched(scene(), scene(seed=1)))
    good = equations.camera_step(system.factor(equations.blocks))
    equations.blocks[2] *= -1
    step = equations.camera_step(system.factor(equations.blocks))
    assert good[:6].any()
    assert not step[:6].any()
    torch.testing.assert_close(step[6:], good[6:])


@pytest.mark.parametrize("lens", ["known", "shared", "own"])
def test_the_optimum_is_that_of_ceres(lens):
    peer = pytest.importorskip("benchmarks.speed.adjustment", reason="it needs pycolmap")
    problem, *start = scene(lens, count=300, depth=False)
    _, summary, theirs = peer.ceres(problem, *start, tolerance=1e-12)
    cameras, points = minimise(problem, *start, Termination(100, 1e-12))
    assert cost(problem, *start).item() == pytest.approx(2 * summary.initial_cost)
    assert cost(problem, cameras, points).item() == pytest.approx(2 * summary.final_cost, rel=1e-6)
    turns = [theirs.image(n).cam_from_world().rotation.matrix() for n in range(6)]
    turns = torch.stack(list(map(torch.tensor, turns)))
    ours = cameras.rotations.mT @ cameras.rotations[0]
    torch.testing.assert_close(ours, turns @ turns[0].T, atol=1e-5, rtol=0)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_each_clip_of_a_batch_ends_where_it_would_alone(is_sparse, sparse):
    scenes = [scene("shared"), scene("known", count=50, seed=1), scene("mixed", seed=2)]
    alone = [minimise(*each)[0] for each in scenes]
    if is_sparse:
        sparse()
    problem, *start = batched(*scenes)
    cameras, points = minimise(problem, *start)
    assert (cost(problem, cameras, points) < cost(problem, *start) / 3).all()
    for name, together in vars(cameras).items():
        expected = torch.cat([getattr(each, name) for each in alone])
        torch.testing.assert_close(together, expected, atol=1e-5, rtol=0)


def test_triangulation_finds_the_adjusted_points_again_whole_or_in_parts(monkeypatch):
    problem, cameras, start = scene()
    cameras, best = minimise(problem, cameras, start, Termination(50, 1e-10))
    moved = best.move(torch.full_like(best.origins, 0.002))
    whole = triangulate(problem, cameras, moved, steps=10)
    torch.testing.assert_close(whole.inverse_ranges, best.inverse_ranges, atol=1e-4, rtol=0)
    fit = problem.fit(cameras, whole)
    for module in problems, solve:
        monkeypatch.setattr(module, "MOST_OBSERVATIONS", 70)
    torch.testing.assert_close(vars(triangulate(problem, cameras, moved, steps=10)), vars(whole))
    torch.testing.assert_close(vars(problem.fit(cameras, whole)), vars(fit))


def test_cameras_that_see_nothing_stay_where_they_are():
    problem, cameras, points = scene(depth=False)
    blind = replace(problem, observations=problem.observations.take(slice(0)))
    moved, _ = minimise(blind, cameras, points.take(slice(0)))
    torch.testing.assert_close(vars(moved), vars(cameras))


@every_lens
@pytest.mark.parametrize("is_sparse", [False, True])
def test_conjugate_gradients_give_the_factors_step(lens, is_sparse, sparse, monkeypatch):
    start = batched(scene(lens), scene(lens, seed=1))
    equations, system = reduce(*start)
    expected = equations.camera_step(equations.factor(system))
    if is_sparse:
        sparse()
    monkeypatch.setattr(tiles, "MOST_WORK", 0)
    equations, system = reduce(*start)
    assert len(equations.blocks) == 12
    step = equations.camera_step(equations.factor(system, tolerance=1e-16))
    torch.testing.assert_close(step, expected, atol=1e-7, rtol=0)


def test_conjugate_gradients_reach_the_same_optimum_and_uncertainty(monkeypatch):
    problem, *start = scene(frames=12, longest=12)

    def adjusted():
        cameras, points = minimise(problem, *start, Termination(30, 1e-7))
        equations, system = reduce(problem, cameras, points, damping=1e-10)
        draws = equations.factor(system).sample(1000)
        turns, focal = cameras.rotations @ draws[:, :3], draws[0, 7]
        return cost(problem, cameras, points), torch.stack([turns.diff(dim=0).std(), focal.std()])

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
    seen = Observations(point, 0 * point, frame, point, *[point.double()] * 3)
    pattern = Tiles(seen, frames, single_solves=True)
    assert pattern.complete == complete
    assert len(pattern.pairs) < 20 * frames
