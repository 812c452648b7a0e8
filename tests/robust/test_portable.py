import pytest
import torch

from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.robust.portable import horn_rotation, leading_eigenvector, masked_median


@pytest.mark.parametrize("size", [1, 2, 7, 8])
def test_the_median_is_torchs_own_for_any_mask(size):
    values = torch.randn(2**size, size, generator=torch.Generator().manual_seed(0))
    masks = (torch.arange(2**size)[:, None] >> torch.arange(size) & 1).bool()
    expected = values.where(masks, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(0)
    assert torch.equal(masked_median(values, masks), expected)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_leading_eigenvector_is_eighs_in_any_unit(unit):
    factors = torch.randn(200, 4, 4, generator=torch.Generator().manual_seed(0))
    matrices = unit * factors @ factors.mT
    expected = torch.linalg.eigh(matrices).eigenvectors[..., -1]
    cosines = (leading_eigenvector(matrices, 12) * expected).sum(1).abs()
    torch.testing.assert_close(cosines, torch.ones(200))


@pytest.mark.parametrize("extents", [[1, 1, 1], [1, 1, 0], [1, 0.1, 0.1]])
def test_horns_rotation_is_the_svds(extents):
    generator = torch.Generator().manual_seed(0)
    turns = nearest_rotation(torch.randn(200, 3, 3, generator=generator))
    turns[0] = torch.tensor([1.0, -1, -1]).diag()
    q = torch.randn(200, 3, 30, generator=generator) * torch.tensor(extents)[:, None]
    p = turns @ q + 0.03 * torch.randn(200, 3, 30, generator=generator)
    correlations = p @ q.mT / (p.norm(dim=(1, 2)) * q.norm(dim=(1, 2)))[:, None, None]
    expected = nearest_rotation(correlations)
    torch.testing.assert_close(horn_rotation(correlations), expected, atol=1e-4, rtol=0)
