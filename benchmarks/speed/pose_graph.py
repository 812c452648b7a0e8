"""GTSAM on pairwise poses of the same graph. Only its optimisation is timed."""

import gtsam
import torch

from benchmarks.pairwise import chain, factor_graph, pairwise_poses, poses_of, values_of
from benchmarks.speed.harness import Measurement, median_seconds
from benchmarks.speed.layer import describe, problem
from simsync_torch.geometry.rotations import rotation_angle


def levenberg_marquardt(frames: int) -> Measurement:
    """With default settings and Cramér-Rao covariances, from chained odometry. No certificate."""
    truth = problem(frames)
    pairs = pairwise_poses(*truth.inputs, noise=0.01)
    graph, start, results = factor_graph(pairs), values_of(chain(pairs, frames)), []
    seconds = median_seconds(
        lambda: results.append(gtsam.LevenbergMarquardtOptimizer(graph, start).optimize())
    )
    return Measurement(seconds, describe(poses_of(results[-1]), truth))


def shonan(frames: int) -> Measurement:
    """Certifiable averaging of the rotations alone, from chained odometry."""
    truth = problem(frames)
    pairs = pairwise_poses(*truth.inputs, noise=0.01)
    noise = gtsam.noiseModel.Unit.Create(3)
    measurements = [
        gtsam.BinaryMeasurementRot3(i, j, gtsam.Rot3(pose[:3, :3].numpy()), noise)
        for (i, j), pose in zip(pairs.edges.tolist(), pairs.poses, strict=True)
    ]
    start, results = gtsam.Values(), []
    for frame, pose in enumerate(chain(pairs, frames)):
        start.insert(frame, gtsam.Rot3(pose[:3, :3].numpy()))
    averaging = gtsam.ShonanAveraging3(measurements)
    seconds = median_seconds(lambda: results.append(averaging.run(start, 3, 10)[0]))
    found = torch.stack([torch.tensor(results[-1].atRot3(i).matrix()) for i in range(frames)])
    errors = rotation_angle(truth.poses[:, :3, :3].mT @ found[0].T @ found).rad2deg()
    return Measurement(seconds, f"rotations {errors.mean():.2f}° off")
