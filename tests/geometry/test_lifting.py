import pytest
import torch

from simsync_torch.geometry.lifting import drop_farthest, project, sample_depth, unproject

K = torch.tensor([[500.0, 0, 320], [0, 400, 240], [0, 0, 1]], dtype=torch.float64)


def sample(depth, pixels, size=None):
    frames, size = torch.zeros(1, 1, dtype=torch.long), size or depth.shape[::-1]
    return sample_depth(depth[None, None], frames, torch.as_tensor(pixels)[None, None], size)[0, 0]


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_depth_is_z_and_projection_undoes_lifting(unit):
    pixels = torch.tensor([[820.0, 40]]).double()
    points = unproject(pixels, torch.tensor([2 * unit], dtype=torch.float64), K)
    torch.testing.assert_close(points / unit, torch.tensor([[2.0, -1, 2]]).double())
    torch.testing.assert_close(project(points, K), pixels)


def test_a_smaller_map_covers_the_same_image():
    columns = 10 + (torch.arange(8.0) * 4 + 1.5) / 100  # Each cell's centre, in the image.
    values = sample(columns.expand(6, 8), [[1.5, 3.0], [17.25, 20.0]], size=(32, 24))
    torch.testing.assert_close(values, torch.tensor([10.015, 10.1725]))


@pytest.mark.parametrize("beyond", [5.0, 0.0, -1.0, torch.nan, torch.inf])
def test_no_point_is_invented_across_an_edge_or_a_hole(beyond):
    depth = torch.tensor([[1.0, 1, beyond, beyond]]).repeat(3, 1).requires_grad_()
    values = sample(depth, [[1.1, 0.5], [1.49, 1.0], [1.51, 1.0], [1.9, 0.2]])
    other_side = beyond if beyond == 5 else 0
    torch.testing.assert_close(values, torch.tensor([1.0, 1, other_side, other_side]))
    values.sum().backward()
    assert depth.grad.isfinite().all()


def test_there_is_no_depth_outside_the_image():
    values = sample(torch.ones(3, 4), [[-0.5, 2.5], [-0.6, 1], [1, 2.6], [torch.nan, 1]])
    assert values.tolist() == [1, 0, 0, 0]


def test_lifting_has_gradients_to_depth_keypoints_and_intrinsics():
    depth = 2 + 0.05 * torch.arange(20).double().sin().view(4, 5)
    pixels = torch.tensor([[0.3, 1.2], [3.6, 2.4]]).double()
    inputs = [part.clone().requires_grad_() for part in (depth, pixels, K)]
    assert torch.autograd.gradcheck(lambda d, p, k: unproject(p, sample(d, p), k), inputs)


def test_the_farthest_share_of_the_valid_depth_is_dropped():
    depth = torch.tensor([[1.0, 5, 2, 0], [torch.nan, 4, 3, torch.inf]])
    assert drop_farthest(depth, 0.4).tolist() == [[1, 0, 2, 0], [0, 0, 3, 0]]
