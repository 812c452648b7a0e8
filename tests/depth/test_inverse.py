import pytest
import torch

from simsync_torch.depth.inverse import invert


@pytest.mark.parametrize("shift", [-0.5, 0.01, 2])
def test_the_gradient_agrees_with_finite_differences(shift):
    maps = torch.rand(2, 4, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    holes = torch.zeros_like(maps)
    holes[0, 0, :3] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    assert torch.autograd.gradcheck(lambda x: invert(x + holes), (maps + shift).requires_grad_())
