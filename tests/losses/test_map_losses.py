"""The losses on whole maps: depth and anchor."""

from dataclasses import replace

import pytest
import torch

from simsync_torch.losses import (
    anchor_loss,
    depth_loss,
)
from support.estimates import gradient, noise, scene


def test_depth_loss_ignores_each_maps_scale_its_holes_and_its_resolution():
    depth = noise(2, 6, 8).exp().requires_grad_()
    truth = (depth.detach() * torch.tensor([3, 1e-3])[:, None, None]).kron(torch.ones(1, 2, 2))
    truth[:, :2], truth[:, 2:4], truth[:, 4:6] = 0, torch.nan, torch.inf
    loss = depth_loss(depth, truth)
    assert loss < 1e-12
    assert gradient(loss, depth).abs().max() < 1e-8


def test_depth_and_anchor_losses_of_known_ratios():
    depth, truth = torch.tensor([[1.0, 3.0]]).exp(), torch.ones(1, 2, requires_grad=True)
    assert depth_loss(depth, truth).item() == pytest.approx(1, 1e-3)
    assert anchor_loss(depth, truth).item() == pytest.approx(2, 1e-3)
    assert not anchor_loss(depth, truth).requires_grad


@pytest.mark.parametrize("loss", [depth_loss, anchor_loss])
def test_depth_of_unsolved_frames_is_skipped(loss):
    estimate = replace(scene(), solved=torch.tensor([True, True, False]))
    truth = estimate.depth.clone()
    truth[2] = 1
    assert loss(estimate, truth) == 0
    assert loss(estimate.depth, truth) > 0.1
