import pytest
import torch

from simsync_torch.robust.portable import leading_eigenvector, masked_median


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
