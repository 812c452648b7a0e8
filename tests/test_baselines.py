"""The benchmarks' stand-ins for the paper's baselines are what they claim to be."""

import pytest
import torch

from benchmarks import pairwise
from benchmarks.paper.noise import covariance_ratio
from simsync_torch.geometry.rotations import trace
from support.sync import small

PROBLEM = small(scale_range=(1, 1))
PAIRS = pairwise.pairwise_poses(*PROBLEM.inputs, noise=0.05)


def test_aruns_covariance_agrees_with_monte_carlo():
    assert covariance_ratio(0.01) == pytest.approx(1, abs=0.03)


def test_the_stand_in_minimises_se_syncs_objective():
    solution = pairwise.se_sync(PAIRS, 5)
    covariance = PAIRS.information.inverse()
    kappa, tau = 1.5 / trace(covariance[:, :3, :3]), 3 / trace(covariance[:, 3:, 3:])
    errors = solution.poses[PAIRS.edges[:, 1]] - solution.poses[PAIRS.edges[:, 0]] @ PAIRS.poses
    cost = kappa @ errors[:, :3, :3].square().sum((1, 2)) + tau @ errors[:, :3, 3].square().sum(1)
    assert solution.certificate.certified
    assert solution.certificate.cost.item() == pytest.approx(cost.item())


def test_refining_chained_poses_finds_the_truth():
    exact = small(noise=0, scale_range=(1, 1))
    poses = pairwise.refine(pairwise.pairwise_poses(*exact.inputs, 0.05), pairwise.chain(PAIRS, 5))
    torch.testing.assert_close(poses, exact.poses, atol=1e-5, rtol=0)
