import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad

import simsync_torch as ss
from support.sync import MODES, small

problems = st.builds(
    small, frames=st.integers(2, 7), seed=st.integers(0, 999), noise=st.sampled_from([0, 0.02, 0.2])
)
layers = st.sampled_from(MODES).map(lambda mode: ss.SyncLayer(*mode))
powers_of_ten = st.floats(-6, 6).map(lambda exponent: 10**exponent)


def assert_same(got, expected, length=1.0, weight=1.0, item=...):
    poses = got.poses[item].detach().clone()
    poses[:, :3, 3] /= length
    torch.testing.assert_close(poses, expected.poses, atol=1e-7, rtol=0)
    torch.testing.assert_close(got.scales[item], expected.scales, atol=1e-8, rtol=0)
    assert got.certificate.certified[item] == expected.certificate.certified
    bound = got.certificate.lower_bound[item] / (length**2 * weight)
    torch.testing.assert_close(bound, expected.certificate.lower_bound, atol=1e-8, rtol=1e-4)


@given(problems, layers, st.randoms(use_true_random=False))
def test_edge_order_and_direction_do_not_matter(problem, layer, random):
    order = random.sample(range(len(problem.edges)), len(problem.edges))
    p, q, edges, weights = (part[order] for part in problem.inputs)
    turn = torch.tensor([random.random() < 0.5 for _ in order])[:, None]
    ends = q.where(turn[..., None], p), p.where(turn[..., None], q)
    assert_same(layer(*ends, edges.flip(1).where(turn, edges), weights), layer(*problem.inputs))


@given(problems, layers, st.integers(0, 3), st.integers(0, 3), st.floats())
def test_padding_has_no_effect_on_values_or_gradients(problem, layer, rows, columns, junk):
    p, q, edges, weights = problem.inputs
    p.requires_grad_()
    padded = [pad(x.detach(), (0, 0, columns, 0, rows, 0), value=junk) for x in (p, q)]
    padded_weights = pad(weights, (columns, 0, rows, 0)).requires_grad_()
    got = layer(padded[0].requires_grad_(), padded[1], pad(edges, (0, 0, rows, 0)), padded_weights)
    expected = layer(p, q, edges, weights)
    assert_same(got, expected)
    (got.poses.sum() + expected.poses.sum()).backward()
    torch.testing.assert_close(padded[0].grad, pad(p.grad, (0, 0, columns, 0, rows, 0)))
    assert not padded_weights.grad[padded_weights == 0].any()


@pytest.mark.filterwarnings("ignore:.*collapsed")
@given(problems, layers, st.floats(0, 5), powers_of_ten)
def test_batch_neighbours_do_not_matter(problem, layer, noise, unit):
    p, q, edges, weights = problem.inputs
    other = unit * (p + noise * p.roll(1, 1).cos())
    got = layer(
        torch.stack([other, p]), torch.stack([unit * q, q]), edges, weights.expand(2, -1, -1)
    )
    assert_same(got, layer(*problem.inputs), item=1)


@given(problems, st.sampled_from(["fixed", "staged", "free"]), powers_of_ten, powers_of_ten)
def test_units_of_depth_and_weights_do_not_matter(problem, scale, length, weight):
    layer, (p, q, edges, weights) = ss.SyncLayer(scale), problem.inputs
    got = layer(length * p, length * q, edges, weight * weights)
    assert_same(got, layer(*problem.inputs), length, weight)


@given(problems, st.sampled_from(["staged", "free"]), powers_of_ten)
def test_one_frames_unit_of_depth_changes_only_its_scale(problem, scale, unit):
    layer, (p, q, edges, weights) = ss.SyncLayer(scale), problem.inputs
    units = torch.ones_like(problem.scales).index_fill(0, torch.tensor(1), unit)
    got = layer(p * units[edges[:, :1], None], q * units[edges[:, 1:], None], edges, weights)
    expected = layer(*problem.inputs)
    torch.testing.assert_close(got.poses, expected.poses, atol=1e-7, rtol=0)
    torch.testing.assert_close(got.scales * units, expected.scales)
