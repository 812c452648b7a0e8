"""The layer in a model of your own, which learns from poses alone which matches to believe.

python examples/own_model.py
"""

import torch
from torch import Tensor, nn

import simsync_torch as ss

FRAMES, MATCHES = 5, 40
EDGES = torch.combinations(torch.arange(FRAMES))  # [E, 2]: every pair of frames


class Registration(nn.Module):
    """Poses from matched 3D points [B, E, K, 3], each match weighted by its features."""

    def __init__(self) -> None:
        super().__init__()
        self.weigh = nn.Sequential(nn.Linear(1, 16), nn.ReLU(), nn.Linear(16, 1), nn.Sigmoid())
        self.sync = ss.SyncLayer()

    def forward(self, points_i: Tensor, points_j: Tensor, features: Tensor) -> ss.Solution:
        return self.sync(points_i, points_j, EDGES, self.weigh(features)[..., 0])


def make_batch(size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Random cameras and matches. A third of these are false, which their one feature hints at."""
    turns, poses = 0.2 * torch.randn(size, FRAMES, 3, 3), torch.eye(4).repeat(size, FRAMES, 1, 1)
    poses[..., :3, :3] = torch.linalg.matrix_exp(turns - turns.mT)
    poses[..., :3, 3] = torch.randn(size, FRAMES, 3)
    world = torch.randn(size, len(EDGES), MATCHES, 3)
    points_i, points_j = (
        (world - cameras[..., None, :3, 3]) @ cameras[..., :3, :3]
        for cameras in poses[:, EDGES].unbind(2)
    )
    false = torch.rand(size, len(EDGES), MATCHES, 1) < 1 / 3
    noise = torch.where(false, 1.0, 0.01) * torch.randn_like(points_j)
    return points_i, points_j + noise, false + 0.2 * torch.randn(false.shape), poses


torch.manual_seed(0)
model = Registration()
optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
for step in range(41):
    *inputs, true_poses = make_batch(8)
    solution = model(*inputs)
    loss = ss.losses.pose_loss(solution, true_poses)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step % 10 == 0:
        certified = int(solution.certificate.certified.sum())
        print(f"step {step}: pose loss {loss.item():.3f}, {certified} of 8 certified")
