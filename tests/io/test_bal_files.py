import bz2

import cv2
import numpy as np
import pytest

from simsync_torch.errors import SimSyncError
from simsync_torch.io import limits
from simsync_torch.io.formats.bal import is_bal, read_bal
from simsync_torch.io.formats.trajectory import read_trajectory
from support.inputs import TEXT_FORMS

CAMERAS = np.array(
    [[0.1, -0.2, 0.05, 0.3, 0.1, -5, 800, -0.1, 0.02], [-0.1, 0.3, 0.4, -1, 0.2, -6, 650, 0.05, 0]]
)
POINTS = np.random.default_rng(0).uniform(-1, 1, (4, 3))


def bal_lines():
    """The problem by the formulas of BAL's own description: 1 + 8 + 18 + 12 lines."""
    lines = ["2 4 8"]
    for j, point in enumerate(POINTS):
        for i, camera in enumerate(CAMERAS):
            seen = cv2.Rodrigues(camera[:3])[0] @ point + camera[3:6]
            p = -seen[:2] / seen[2]
            u, v = camera[6] * (1 + camera[7] * (p @ p) + camera[8] * (p @ p) ** 2) * p
            lines.append(f"{i} {j} {u:.12e} {v:.12e}")
    return lines + [f"{value:.16e}" for value in (*CAMERAS.ravel(), *POINTS.ravel())]


def write(folder, lines, pack=str.encode, name="problem.txt"):
    (folder / name).write_bytes(pack("\n".join(lines) + "\n"))
    return folder / name


def lifted_error(problem):
    """How far each observation, lifted and moved to the world, lies from its point."""
    errors = []
    for i, (camera, pose) in enumerate(zip(problem.cameras, problem.poses, strict=True)):
        mine = problem.frame == i
        pixels = problem.pixels[mine]
        assert (pixels >= 0).all() and (pixels <= [camera.width - 1, camera.height - 1]).all()
        rays = (
            np.c_[camera.undistort(pixels), np.ones(len(pixels))] @ np.linalg.inv(camera.matrix).T
        )
        world = (rays * problem.depth[mine, None]) @ pose[:3, :3].T + pose[:3, 3]
        errors += list(np.linalg.norm(world - problem.points[problem.point[mine]], axis=1))
    return np.array(errors)


@pytest.mark.parametrize("pack", [*TEXT_FORMS.values(), lambda text: bz2.compress(text.encode())])
def test_observations_lift_onto_their_points_in_our_axes(tmp_path, pack):
    path = write(tmp_path, bal_lines(), pack)
    problem = read_bal(path)
    assert is_bal(path)
    assert (problem.depth > 0).all()
    np.testing.assert_allclose(np.linalg.det(problem.poses), 1)
    np.testing.assert_allclose(problem.points, POINTS)
    assert lifted_error(problem).max() < 1e-8


def test_a_bal_file_serves_as_a_reference_trajectory(tmp_path):
    centres = [-cv2.Rodrigues(camera[:3])[0].T @ camera[3:6] for camera in CAMERAS]
    np.testing.assert_allclose(
        read_trajectory(write(tmp_path, bal_lines())).poses[:, :3, 3], centres
    )


@pytest.mark.parametrize("kept", [1, 5, 9, 20, 38])
def test_a_truncated_file_is_refused_with_its_last_line(tmp_path, kept):
    path = write(tmp_path, bal_lines()[:kept])
    assert is_bal(path)
    with pytest.raises(SimSyncError, match=f"line {kept}: the file is truncated"):
        read_bal(path)


def test_a_truncated_archive_is_refused(tmp_path):
    path = write(tmp_path, bal_lines(), lambda text: bz2.compress(text.encode())[:-200], "p.bz2")
    assert is_bal(path)
    with pytest.raises(SimSyncError, match=r"line \d+: the compressed data is truncated"):
        read_bal(path)


@pytest.mark.parametrize(
    ("line", "text"),
    [
        *((4, "2 1 5.5 5.5"), (4, "0 4 5.5 5.5"), (4, "0 1 5.5"), (4, "0 1 5.5 5.5 5.5")),
        *((4, "0 1 nan 5.5"), (12, "oops"), (16, "0"), (40, "1.0"), (9, "1 3 5.5")),
    ],
)
def test_a_bad_line_is_named_by_its_number(tmp_path, line, text):
    lines = bal_lines()
    lines[line - 1 : line] = [text]
    with pytest.raises(SimSyncError, match=f"line {line}: "):
        read_bal(write(tmp_path, lines))


def test_counts_that_the_file_does_not_fill_cost_no_memory(tmp_path):
    with pytest.raises(SimSyncError, match="line 2: the file is truncated"):
        read_bal(write(tmp_path, ["2 4000000 30000000", "0 0 1.0 1.0"]))
    with pytest.raises(SimSyncError, match=r"line 1: .* the limit"):
        read_bal(write(tmp_path, ["2 4 9000000000000", "0 0 1.0 1.0"]))


def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STREAMED_BYTES", 10_000)
    lines = ["2 4 80000", *["0 0 1.0 1.0"] * 2000]
    with pytest.raises(SimSyncError, match="the limit"):
        read_bal(write(tmp_path, lines, lambda text: bz2.compress(text.encode())))


def test_other_inputs_are_not_bal(tmp_path):
    assert not is_bal(tmp_path)
    assert not is_bal(tmp_path / "missing.txt.bz2")
    assert not is_bal(write(tmp_path, ["500 0 320", "0 500 240", "0 0 1"]))


def test_real_observations_lift_near_their_points(data):
    problem = read_bal(data / "bal" / "problem-21-11315-pre.txt")
    assert (len(problem.cameras), len(problem.points), len(problem.frame)) == (21, 11315, 36455)
    assert np.median(lifted_error(problem)) < 0.01 * np.median(problem.depth)
