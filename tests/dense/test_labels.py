from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from simsync_torch.datasets.opening import open_recording
from simsync_torch.pipeline.dense_labels import dense_labels
from support.walls import CAMERA, photograph, scores, walk, write_photographs


def record(home, poses, camera=CAMERA):
    images, truth = photograph(poses, camera)
    recording = open_recording(write_photographs(home / "in", images), intrinsics="99,99,60,50")
    return replace(recording, frames=[replace(f, camera=camera) for f in recording.frames]), truth


@pytest.mark.parametrize(
    "camera",
    [
        replace(CAMERA, distortion=(-0.2, 0.05, 0.01, -0.01)),
        replace(CAMERA, fx=80.0, fy=80.0, distortion=(0.05, 0.01), fisheye=True),
    ],
    ids=["distorted", "fisheye"],
)
def test_labels_lie_over_the_pixels_of_any_lens(tmp_path, camera):
    recording, truth = record(tmp_path, poses := walk(step=(0.2, 0, 0), turn_deg=-4), camera)
    labels = {index: depth for index, depth, _ in dense_labels(recording, poses)}
    cover, error = scores(torch.from_numpy(np.array([labels[i] for i in range(5)])), truth)
    assert cover > 0.65 and error < 0.02


def test_frames_in_doubt_give_no_labels(tmp_path):
    recording, _ = record(tmp_path, poses := walk(11))
    poses[0] = np.nan
    poses[5, :3, :3] = Rotation.from_euler("xy", [1, 1], degrees=True).as_matrix()
    (tmp_path / "in/10.png").write_bytes(b"")
    assert sorted(index for index, *_ in dense_labels(recording, poses)) == [1, 2, 3, 4, 6, 7, 8, 9]


def test_some_frames_can_be_labelled_alone(tmp_path):
    recording, _ = record(tmp_path, poses := walk(7))
    labels = dense_labels(recording, poses, quick=True, every=2)
    assert sorted(index for index, *_ in labels) == [0, 2, 4, 6]
