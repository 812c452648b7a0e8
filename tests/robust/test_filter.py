import copy
import pickle
from dataclasses import replace

import pytest
import torch

from benchmarks.simulations import simulate
from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.robust import OutlierFilter
from simsync_torch.robust.filter import METHODS
from simsync_torch.sync.layer import SyncLayer
from support.outliers import as_lifted, band, corridor, observe

EDGES = band(6, 2)


def clip(noise=0.002, wrong=30, seed=0):
    """Six frames with 100 matches an edge, of which the first `wrong` are mixed up."""
    p, q = observe(corridor(200), EDGES, matches=100, noise=noise, seed=seed)
    q[:, :wrong] = q[:, :wrong].roll(1, dims=1)
    return as_lifted(p.float(), q.float(), EDGES)


def with_depth(lifted, change):
    p, q = (x / x[..., 2:] * change(x[..., 2:]) for x in (lifted.points_i, lifted.points_j))
    return replace(lifted, points_i=p, points_j=q)


def judge(lifted, method="teaser", metric=False, **options):
    return OutlierFilter(method, **options)(lifted, SyncLayer(), metric)


@pytest.mark.parametrize("method", ["teaser", "gnc", "gnc-global"])
@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize("bound", [None, 0.02])
def test_good_depth_separates_true_from_wrong_matches(method, noise, bound):
    verdict = judge(clip(noise, wrong=10), method, noise_bound=bound)
    assert verdict.inliers[..., 10:].all()
    assert not verdict.inliers[..., :10].any()
    assert torch.equal(verdict.weights > 0, verdict.inliers)
    assert verdict.weights[verdict.inliers].mean() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("depth", ["flat", "noisy", "random"])
def test_most_true_matches_survive_an_untrained_networks_depth(depth):
    generator = torch.Generator().manual_seed(0)
    change = {
        "flat": torch.ones_like,
        "noisy": lambda z: z * (0.1 * torch.randn(z.shape, generator=generator)).exp(),
        "random": lambda z: 1 + torch.rand(z.shape, generator=generator),
    }[depth]
    verdict = judge(with_depth(clip(), change))
    assert verdict.inliers[..., 30:].float().mean() > 0.9
    assert verdict.inliers[..., :30].float().mean() < 0.1


def test_the_verdict_does_not_depend_on_any_frames_unit():
    lifted = clip()
    units = torch.tensor([1e-3, 1, 50, 0.2, 1e4, 7])[EDGES][..., None, None]
    scaled = replace(
        lifted, points_i=lifted.points_i * units[:, 0], points_j=lifted.points_j * units[:, 1]
    )
    torch.testing.assert_close(judge(scaled).weights, judge(lifted).weights, atol=2e-3, rtol=0)


def test_without_rejection_every_match_is_kept_and_far_ones_count_less():
    lifted = clip(wrong=0)
    verdict = judge(lifted, "none", metric=True)
    distance = lifted.points_i.norm(dim=-1)
    near, far = distance < 2.5, distance > 3.8
    variance = distance.square() + (0.25 * distance.median()).square()
    expected = (variance[far].mean() / variance[near].mean()).item()
    assert judge(clip(), "none").inliers.all()
    assert verdict.weights[near].mean() / verdict.weights[far].mean() == pytest.approx(
        expected, rel=0.1
    )


def test_a_change_of_scale_counts_against_an_edge_only_if_depth_is_metric():
    lifted = clip(wrong=0)
    lifted.points_j[0, 0] *= 1.03
    assert judge(lifted, metric=True).weights[0, 0].mean() < 0.3
    assert judge(lifted, metric=False).weights[0, 0].mean() > 0.8


@pytest.mark.parametrize("method", ["teaser", "gnc"])
def test_edges_with_few_matches_or_no_consensus_are_dropped(method):
    lifted = clip(wrong=0)
    lifted.weights[0, 0, 7:] = 0
    lifted.points_j[0, 1] = lifted.points_j[0, 1].roll(1, dims=0)
    lifted.points_i[0, 2] = lifted.points_i[0, 2, :1].clone()
    assert judge(lifted, method).inliers.any(-1)[0].tolist() == [False] * 3 + [True] * 6
    assert judge(lifted, method, min_inliers=5).inliers[0, 0].sum() == 7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_items_are_judged_alone_whatever_their_components_and_the_mode(method):
    clips = [clip(wrong=10, seed=seed) for seed in range(3)]
    clips[1].weights[0, (EDGES == 0).any(1) | ((EDGES < 3).sum(1) == 1)] = 0
    clips[2].weights.zero_()
    parts = zip(*(list(vars(item).values())[:-1] for item in clips), strict=True)
    batch = Lifted(*map(torch.cat, parts))
    batch.points_i.requires_grad_()
    outlier_filter = pickle.loads(pickle.dumps(copy.deepcopy(OutlierFilter(method))))
    with torch.device("meta"), torch.autocast("cpu"):
        together = outlier_filter(batch, SyncLayer())
    with torch.inference_mode():
        apart = torch.cat([outlier_filter(item, SyncLayer()).weights for item in clips])
    torch.testing.assert_close(together.weights, apart, atol=1e-3, rtol=0)
    assert torch.equal(together.inliers[..., 10:], batch.weights[..., 10:] > 0)
    assert not together.weights.requires_grad


@pytest.mark.parametrize("method", METHODS)
def test_a_graph_without_edges_gets_an_empty_verdict(method):
    lifted = clip()
    names = "points_i", "points_j", "edges", "weights"
    verdict = judge(
        replace(lifted, **{name: getattr(lifted, name)[:, :0] for name in names}), method
    )
    assert verdict.weights.shape == (1, 0, 100)
    assert verdict.false_edges.shape == (1, 0)


def test_the_automatic_bound_suits_a_small_and_distant_cloud():
    problem = simulate("circle", 10, matches=100, scale_range=(0.5, 2), outlier_rate=0.8)
    assert torch.equal(judge(as_lifted(*problem.inputs)).inliers[0], problem.inliers)


@pytest.mark.parametrize(
    "options", [{"method": "ransac"}, {"noise_bound": -1}, {"noise_bound": "1"}, {"min_inliers": 2}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(SimSyncError, match=next(iter(options))):
        OutlierFilter(**options)


@pytest.mark.parametrize("wrong", [0, 30, 60, 90])
def test_the_quick_pass_gives_the_verdict_of_the_thorough_search(wrong, monkeypatch):
    def settle_nothing(pairs, min_inliers):
        return pairs.valid, torch.ones_like(pairs.valid[:, :1])

    quick = judge(clip(wrong=wrong))
    monkeypatch.setattr("simsync_torch.robust.filter.quick_inliers", settle_nothing)
    thorough = judge(clip(wrong=wrong))
    assert thorough.inliers[..., wrong:].float().mean() > 0.95
    assert (quick.inliers != thorough.inliers).float().mean() < 0.005
    assert (quick.weights - thorough.weights).abs().mean() < 0.01
