import numpy as np
import pytest
import torch

from simsync_torch.linalg import factor
from simsync_torch.linalg.graph import Graph

FRAMES, ITEMS = 90, 3


@pytest.fixture(params=["dense", "simplicial", "supernodal"])
def factorise(request, monkeypatch):
    """On three items with loops, of which the last has frames that take no part."""
    monkeypatch.setitem(factor.DENSE_ROWS, "cpu", 10**6 * (request.param == "dense"))
    monkeypatch.setattr(factor, "HEAVY_FILL", -1 if request.param == "supernodal" else np.inf)
    chain = np.arange(FRAMES - 1)[:, None] + [0, 1]
    loops = np.sort(np.random.default_rng(0).integers(FRAMES, size=(ITEMS, 60, 2)))
    pairs = np.concatenate([np.r_[chain, loops[b]] + FRAMES * b for b in range(ITEMS)])
    active = np.ones((ITEMS, FRAMES), dtype=bool)
    active[-1, 70:] = False
    pairs = pairs[(pairs[:, 0] < pairs[:, 1]) & active.ravel()[pairs].all(1)]
    return factor.Factoriser(Graph(np.unique(pairs, axis=0), active, torch.device("cpu")))


def system(graph, size, seed=0):
    """Blocks of a definite matrix, right-hand sides, and their solution by a plain solver."""
    generator, nodes = torch.Generator().manual_seed(seed), ITEMS * FRAMES
    blocks = torch.randn(nodes + len(graph.pairs), size, size, generator=generator).double()
    blocks[:nodes] = blocks[:nodes] + blocks[:nodes].mT + 15 * size**0.5 * torch.eye(size)
    whole, (i, j) = blocks.new_zeros(nodes, nodes, size, size), graph.entries
    whole[j, i], whole[i, j] = blocks.mT, blocks
    free = graph.free.flatten().repeat_interleave(size)
    whole = whole.transpose(1, 2).reshape(nodes * size, -1)[free][:, free]
    right = torch.randn(nodes * size, 2, generator=generator).double()
    expected = torch.zeros_like(right)
    expected[free] = torch.linalg.solve(whole, right[free])
    return blocks, right.view(ITEMS, FRAMES, size, 2), expected.view(ITEMS, FRAMES, size, 2)


@pytest.mark.parametrize("size", [1, 4])
def test_factors_that_are_held_together_each_solve_their_own_matrix(factorise, size):
    systems = [system(factorise.graph, size, seed) for seed in range(2)]
    factorise(2 * systems[0][0])
    factors = [factorise(blocks) for blocks, _, _ in systems]
    for found, (_, right, expected) in zip(factors, systems, strict=True):
        assert found.definite.all()
        torch.testing.assert_close(found.solve(right), expected)


@pytest.mark.parametrize("fault", [-1, torch.nan])
def test_an_item_that_is_not_definite_is_named_and_spoils_no_other(factorise, fault):
    blocks, right, expected = system(factorise.graph, 3)
    blocks[FRAMES + 40] *= fault
    expected[1] = 0
    found = factorise(blocks)
    assert found.definite.tolist() == [True, False, True]
    torch.testing.assert_close(found.solve(right), expected)


@pytest.mark.parametrize("after_another", [False, True])
def test_a_singular_matrix_is_never_definite(factorise, after_another):
    blocks, right, _ = system(factorise.graph, 2)
    if after_another:
        factorise(blocks)
    found = factorise(0 * blocks)
    assert not found.definite.any()
    assert not found.solve(right).any()


def test_samples_have_the_inverse_as_their_covariance(factorise):
    blocks, right, expected = system(factorise.graph, 2)
    white = torch.eye(FRAMES * 2).double().view(FRAMES, 2, -1).repeat(ITEMS, 1, 1, 1)
    root = factorise(blocks).sample(white).flatten(1, 2)
    torch.testing.assert_close(root @ root.mT @ right.flatten(1, 2), expected.flatten(1, 2))
