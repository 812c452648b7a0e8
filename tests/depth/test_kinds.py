import pytest
import torch
from torch import distributed

from simsync_torch.depth.kinds import to_depth
from simsync_torch.errors import SimSyncError
from simsync_torch.model.simsync import SimSync

DEPTH = torch.linspace(0.8, 5, 24, dtype=torch.float64).reshape(4, 6)


@pytest.mark.parametrize("kind", ["metric", "relative"])
def test_z_passes_through(kind):
    assert to_depth(DEPTH, kind) is DEPTH


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_a_true_inverse_is_inverted_up_to_scale_in_any_unit(scale):
    torch.testing.assert_close(to_depth(scale / DEPTH, "inverse"), DEPTH * (1 / DEPTH).mean())


@pytest.mark.parametrize("shift", [-0.2, -0.5, -100])
def test_zeros_and_negatives_are_values_and_keep_their_order(shift):
    depth = to_depth(1 / DEPTH + shift, "inverse").flatten()
    assert depth.isfinite().all()
    assert depth[0] > 0
    assert (depth.diff() > 0).all()
    # Still a scale and a shift away from the truth, so refinement can reach it.
    correlation = torch.corrcoef(1 / torch.stack([depth, DEPTH.flatten()]))[0, 1]
    assert correlation == pytest.approx(1)


def test_each_map_is_converted_on_its_own():
    maps = torch.stack([1 / DEPTH, 30 / DEPTH - 20])
    torch.testing.assert_close(to_depth(maps, "inverse")[0], to_depth(maps[0], "inverse"))


def test_holes_stay_holes_and_degenerate_maps_keep_finite_gradients():
    maps = torch.stack([1 / DEPTH - 1, 0 * DEPTH, torch.nan * DEPTH])
    maps[0, 0, :3] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    depth = to_depth(maps.requires_grad_(), "inverse")
    depth.sum().backward()
    assert torch.equal(depth > 0, maps.isfinite())
    assert depth.isfinite().all()
    assert maps.grad.isfinite().all()


@pytest.mark.parametrize("shift", [0, -1])
def test_gradients_match_finite_differences(shift):
    maps = (1 / DEPTH + shift).requires_grad_()
    assert torch.autograd.gradcheck(lambda maps: to_depth(maps, "inverse"), maps)


def test_an_unknown_kind_is_refused():
    with pytest.raises(SimSyncError, match="'disparity'"):
        to_depth(DEPTH, "disparity")


def test_the_kind_is_found_through_distributed_data_parallel():
    network = torch.nn.Conv2d(3, 1, 1)
    network.depth_kind = "inverse"
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        assert SimSync(torch.nn.parallel.DistributedDataParallel(network)).depth_kind == "inverse"
    finally:
        distributed.destroy_process_group()
