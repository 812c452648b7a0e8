import subprocess
import sys

import pytest
import torch

from benchmarks.simulations import simulate
from simsync_torch.errors import SimSyncError
from simsync_torch.metrics import rotation_error_deg
from simsync_torch.robust import inlier_weights
from simsync_torch.robust.noise import gaussian_bound
from simsync_torch.sync.layer import SyncLayer

both_methods = pytest.mark.parametrize("method", ["teaser", "gnc"])


def scene(frames=5, matches=60, **options):
    problem = simulate("circle", frames, matches=matches, scale_range=(0.5, 2), **options)
    return problem, gaussian_bound(0.01, problem.scales[problem.edges[:, 0]])


@pytest.mark.filterwarnings("ignore::simsync_torch.errors.SimSyncWarning")
@pytest.mark.parametrize(
    ("method", "rate", "within_cloud", "runs"),
    [
        ("teaser", 0.95, False, 2),
        ("teaser", 0.95, True, 2),
        ("gnc", 0.7, False, 10),
        ("gnc", 0.7, True, 10),
    ],
)
def test_poses_survive_mostly_wrong_matches(method, rate, within_cloud, runs):
    for seed in range(runs):
        problem, bound = scene(20, 200, outlier_rate=0 if within_cloud else rate, seed=seed)
        p, q = problem.points_i.float(), problem.points_j.float()
        if within_cloud:
            q[:, : round(200 * rate)] = q[:, : round(200 * rate)].roll(1, dims=1)
        solution = SyncLayer()(p, q, problem.edges, inlier_weights(p, q, bound, method))
        assert solution.solved.all()
        assert rotation_error_deg(solution.poses.double(), problem.poses) < 1


def test_the_papers_bound_is_exceeded_once_in_ten_thousand():
    noise = torch.randn(2, 400_000, 3, generator=torch.Generator().manual_seed(0)) * 0.3 / 2
    beyond = (noise[0] - noise[1]).norm(dim=-1) > gaussian_bound(0.3, scale=2)
    assert 20 <= beyond.sum() <= 60


@both_methods
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_true_matches_are_found_in_any_unit(method, unit):
    problem, bound = scene(outlier_rate=0.4)
    found = inlier_weights(
        unit * problem.points_i.float(), problem.points_j.float(), unit * bound, method
    )
    assert torch.equal(found, problem.inliers.float())


@both_methods
def test_padding_has_no_effect_wherever_it_stands(method):
    problem, bound = scene(outlier_rate=0.3)
    used = torch.rand(problem.weights.shape, generator=torch.Generator().manual_seed(0)) < 0.7
    used[0], used[1, 2:] = False, False
    p, q = (
        x.masked_fill(~used[..., None], torch.nan) for x in (problem.points_i, problem.points_j)
    )
    bound = torch.where(used, bound[:, None], torch.nan)
    expected = problem.inliers & used
    expected[1] = False
    assert torch.equal(inlier_weights(p, q, bound, method, used * 0.5) > 0, expected)


@both_methods
def test_an_edge_of_only_wrong_matches_gets_no_inliers(method):
    problem, bound = scene(matches=100)
    assert not inlier_weights(problem.points_i, problem.points_j.roll(1, 1), bound, method).any()


@both_methods
def test_each_match_is_held_to_its_own_bound(method):
    problem, _ = scene(noise=0)
    p = problem.points_i.clone()
    p[:, :2, 0] += 0.1
    bound = torch.full_like(problem.weights, 0.01)
    bound[:, 0] = 0.2
    found = inlier_weights(p, problem.points_j, bound, method)
    assert found.sum(0).tolist() == [len(p), 0] + [len(p)] * 58


@both_methods
def test_a_bound_wider_than_the_cloud_keeps_everything(method):
    problem, _ = scene(outlier_rate=0.3)
    assert inlier_weights(problem.points_i, problem.points_j, 1e3, method).all()


@both_methods
def test_flat_collinear_and_coincident_clouds_are_kept(method):
    points = torch.randn(30, 3, generator=torch.Generator().manual_seed(0))
    clouds = points * torch.tensor([[1.0, 1, 0], [1, 0, 0], [0, 0, 0]])[:, None]
    assert inlier_weights(clouds, 2 * clouds + 1, 0.01, method).all()


@both_methods
def test_a_batch_is_judged_like_its_items_under_any_mode(method):
    problems = [scene(outlier_rate=0.5, seed=seed)[0] for seed in range(2)]
    p = torch.stack([problem.points_i for problem in problems]).float().requires_grad_()
    q = torch.stack([problem.points_j for problem in problems]).float()
    state = torch.get_rng_state()
    with torch.device("meta"), torch.autocast("cpu"), torch.inference_mode():
        together = inlier_weights(p, q, 0.1, method)
    apart = torch.stack([inlier_weights(*item, 0.1, method) for item in zip(p, q, strict=True)])
    assert torch.equal(together, apart)
    assert together.mean() > 0.4
    assert not apart.requires_grad
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("shape", [(0, 5, 3), (2, 0, 3), (2, 2, 3)])
def test_too_few_matches_give_no_inliers(shape):
    points = torch.ones(shape)
    assert torch.equal(inlier_weights(points, points, 0.1), torch.zeros(shape[:-1]))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_25000_matches_at_95_percent_outliers_fit_in_little_memory():
    script = """
import re, torch
from simsync_torch.robust import inlier_weights
torch.manual_seed(0)
p, q = torch.randn(2, 1, 25_000, 3)
q[:, -1250:] = (p[:, -1250:].roll(1, -1) + 0.01 * torch.randn(1250, 3)) / 1.7
found = inlier_weights(p, q, 0.065)
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(int(found[:, -1250:].sum()), int(found[:, :-1250].sum()), peak)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    true, wrong, peak_kib = map(int, output.split())
    assert true == 1250
    assert wrong < 5
    assert peak_kib < 2 * 2**20


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"noise_bound": 0}, "noise_bound must be positive"),
        ({"noise_bound": float("nan")}, "noise_bound must be positive"),
        ({"noise_bound": torch.ones(3)}, r"noise_bound has shape \[3\]"),
        ({"noise_bound": None}, "noise_bound is a NoneType"),
        ({"method": "ransac"}, "method is 'ransac'"),
        ({"points_j": torch.ones(2, 4, 3)}, "points_j"),
        ({"points_i": torch.full((2, 5, 3), torch.nan)}, "points_i.*not finite"),
        ({"weights": -torch.ones(2, 5)}, "weights.*negative"),
    ],
)
def test_bad_arguments_are_named(change, named):
    points = torch.ones(2, 5, 3)
    with pytest.raises(SimSyncError, match=named):
        inlier_weights(**{"points_i": points, "points_j": points, "noise_bound": 0.1} | change)


def two_motions(first, second, linear):
    """Edges of `first` matches under one similarity, then `second` that `linear` has moved."""
    p = torch.randn(4, first + second, 3, generator=torch.Generator().manual_seed(0))
    q = p.roll(1, -1) / 2 + 1
    q[:, first:] = q[:, first:] @ linear + 3
    return p, q, (torch.arange(first + second) < first).expand(4, -1)


@both_methods
@pytest.mark.parametrize(("light", "weight"), [(70, 0.1), (70, 1e-6), (5000, 1e-6)])
def test_heavy_matches_outvote_more_light_ones(method, light, weight):
    p, q, heavy = two_motions(30, light, torch.eye(3).roll(1, 0))
    assert torch.equal(inlier_weights(p, q, 0.01, "teaser") > 0, ~heavy)
    weights = torch.where(heavy, 1, weight)
    assert torch.equal(inlier_weights(p, q, 0.01, method, weights), heavy.float())


@both_methods
def test_an_inlier_keeps_its_weight(method):
    problem, bound = scene(outlier_rate=0.3)
    weights = problem.weights * torch.tensor([1e-6, 1, 2]).repeat(20)
    weights[:, 1] = 1e9
    found = inlier_weights(problem.points_i, problem.points_j, bound, method, weights)
    assert torch.equal(found, weights * problem.inliers)


@pytest.mark.parametrize(("true", "mirrored"), [(80, 120), (40, 160), (20, 180)])
def test_a_larger_mirrored_set_does_not_mislead_teaser(true, mirrored):
    p, q, expected = two_motions(true, mirrored, torch.tensor([-1.0, 1, 1]).diag())
    assert torch.equal(inlier_weights(p, q, 0.02) > 0, expected)
