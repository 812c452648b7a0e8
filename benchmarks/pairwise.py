"""The paper's baselines, which first reduce each edge to a relative pose.

Both are stand-ins. SE-Sync's objective is solved by our own layer, and GTSAM takes g2o's place.
"""

from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np
import torch
from torch import Tensor

import simsync_torch as ss
from simsync_torch.geometry.rotations import hat, trace
from simsync_torch.geometry.transforms import rigid
from simsync_torch.geometry.umeyama import umeyama


@dataclass(frozen=True)
class PairwisePoses:
    edges: Tensor  # [E, 2]
    poses: Tensor  # [E, 4, 4] camera j to camera i
    information: Tensor  # [E, 6, 6] of (ω, τ) in R exp([ω]×), t + R τ


def pairwise_poses(
    points_i: Tensor, points_j: Tensor, edges: Tensor, weights: Tensor, noise: float
) -> PairwisePoses:
    """Arun's fit of each edge, with its Fisher information Σ w HᵀH / 2σ², H = [−[q]×  I].

    Both clouds have noise σ, so a residual has variance 2σ². The paper's last step drops the 2.
    """
    fit = umeyama(points_j, points_i, weights, with_scale=False)
    identity = torch.eye(3, dtype=points_j.dtype).expand(*points_j.shape, 3)
    jacobians = torch.cat([-hat(points_j), identity], dim=-1) * weights.sqrt()[..., None, None]
    stacked = jacobians.flatten(1, 2)
    information = stacked.mT @ stacked / (2 * noise**2)
    return PairwisePoses(edges, rigid(fit.rotation, fit.translation), information)


def se_sync(pairs: PairwisePoses, num_frames: int) -> ss.Solution:
    """Minimise Σ κ ‖Rⱼ − Rᵢ R̃‖² + τ ‖tⱼ − tᵢ − Rᵢ t̃‖², with a certificate.

    That is a fixed-scale problem of our form, on seven points an edge. In frame j they are the
    origin and ± a on each axis. Since Σ ‖A p + b‖² = 2a² ‖A‖² + 7 ‖b‖² over them, a weight of τ / 7
    and a² = 7κ / 2τ give the two terms. κ and τ are SE-Sync's isotropic fits to the covariance.
    """
    covariance = pairs.information.inverse()
    kappa, tau = 3 / (2 * trace(covariance[:, :3, :3])), 3 / trace(covariance[:, 3:, 3:])
    axes = torch.eye(3, dtype=kappa.dtype)
    star = torch.cat([axes, -axes, 0 * axes[:1]]) * (3.5 * kappa / tau).sqrt()[:, None, None]
    moved = star @ pairs.poses[:, :3, :3].mT + pairs.poses[:, None, :3, 3]
    weights = (tau / 7)[:, None].expand(-1, 7)
    solution: ss.Solution = ss.SyncLayer("fixed")(moved, star, pairs.edges, weights, num_frames)
    return solution


def refine(pairs: PairwisePoses, start: Tensor) -> Tensor:
    """Levenberg-Marquardt from [N, 4, 4] poses, under the full covariances."""
    optimiser = gtsam.LevenbergMarquardtOptimizer(factor_graph(pairs), values_of(start))
    return poses_of(optimiser.optimize())


def chain(pairs: PairwisePoses, num_frames: int) -> Tensor:
    """[N, 4, 4] odometry: the product of the poses between consecutive frames."""
    steps = dict(zip(map(tuple, pairs.edges.tolist()), pairs.poses, strict=True))
    poses = [torch.eye(4, dtype=pairs.poses.dtype)]
    for frame in range(1, num_frames):
        poses.append(poses[-1] @ steps[frame - 1, frame])
    return torch.stack(poses)


def factor_graph(pairs: PairwisePoses) -> Any:
    graph = gtsam.NonlinearFactorGraph()
    graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-6)))
    parts = pairs.edges.tolist(), pairs.poses.numpy(), pairs.information.numpy()
    for (i, j), pose, information in zip(*parts, strict=True):
        noise = gtsam.noiseModel.Gaussian.Information(information)
        graph.add(gtsam.BetweenFactorPose3(i, j, gtsam.Pose3(pose), noise))
    return graph


def values_of(poses: Tensor) -> Any:
    values = gtsam.Values()
    for frame, pose in enumerate(poses.numpy()):
        values.insert(frame, gtsam.Pose3(pose))
    return values


def poses_of(values: Any) -> Tensor:
    return torch.from_numpy(np.stack([values.atPose3(i).matrix() for i in range(values.size())]))
