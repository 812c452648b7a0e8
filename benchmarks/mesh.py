"""The mesh of freiburg1_xyz from its images alone, against the depth that its sensor measured.

The reference is every fifth sensor map under the reference poses, averaged in cells of 1 cm. The
mesh is moved by the similarity that aligns the trajectory, and by nothing else.
"""

import time

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree

import simsync_torch as ss
from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.tables import Table
from simsync_torch.datasets.opening import open_recording
from simsync_torch.geometry.umeyama import umeyama
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.recording import Recording
from simsync_torch.surface.cloud import fused_cloud
from simsync_torch.surface.grid import keys_at
from simsync_torch.surface.mesh import build_mesh
from simsync_torch.surface.views import DepthViews

Array = NDArray[np.float64]

THRESHOLD, CELL = 0.05, 0.01  # In metres.
_LEAST_SAMPLES = 3  # In a cell of the reference: fewer are the sensor's flying pixels.


def mesh_row(scene: Reconstruction) -> dict[str, float]:
    """Score the mesh of a run on a recording that has sensor depth and reference poses."""
    assert scene.recording is not None and scene.recording.source is not None
    start = time.process_time()
    views = DepthViews(scene, scene.poses)
    mesh = build_mesh(views, fused_cloud(views))
    seconds = time.process_time() - start

    sensor = open_recording(scene.recording.source)
    true_poses = sensor.reference_poses()
    assert true_poses is not None
    truth = true_poses[[frame.index for frame in scene.frames], :3, 3]
    known = scene.solved & np.isfinite(truth).all(1)
    centres = torch.from_numpy(scene.poses[known, :3, 3]), torch.from_numpy(truth[known])
    ours = _cell_means(umeyama(*centres)(torch.from_numpy(mesh.vertices)).numpy(), 1)
    theirs = _cell_means(_sensor_points(sensor, true_poses), _LEAST_SAMPLES)
    precision, recall = _share_near(ours, theirs), _share_near(theirs, ours)
    return {
        "precision": precision,
        "recall": recall,
        "f_score": 2 * precision * recall / (precision + recall),
        "triangles": len(mesh.faces),
        "cpu_seconds": seconds,
    }


def _sensor_points(sensor: Recording, poses: Array) -> Array:
    parts = []
    for index in range(0, len(sensor.frames), 5):
        frame, pose = sensor.frames[index], poses[index]
        if frame.camera is not None and frame.problem is None and np.isfinite(pose).all():
            depth = sensor.depth(index)[::2, ::2]
            local = frame.camera.lift(2 * np.argwhere(depth > 0)[:, ::-1], depth[depth > 0])
            parts.append(local @ pose[:3, :3].T + pose[:3, 3])
    return np.concatenate(parts)


def _cell_means(points: Array, least: int) -> Array:
    cells = np.unique(keys_at(points, CELL), return_inverse=True)[1]
    counts = np.bincount(cells)
    return np.stack([np.bincount(cells, axis) / counts for axis in points.T], 1)[counts >= least]


def _share_near(points: Array, others: Array) -> float:
    return float(
        np.isfinite(KDTree(others).query(points, distance_upper_bound=THRESHOLD)[0]).mean()
    )


def main() -> None:
    parser = new_parser("mesh", __doc__)
    args = parser.parse_args()
    with explaining_errors(parser):
        row = mesh_row(ss.reconstruct(args.data / "freiburg1_xyz", depth="none", mesh=True)._scene)
    table = Table("The mesh of freiburg1_xyz at 5 cm", *row)
    table.add(*row.values())
    publish(args.out / "mesh.md", table)


if __name__ == "__main__":
    main()
