import cv2
import numpy as np
import pytest

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.io.formats.trajectory import associate, read_trajectory, write_trajectory
from support.inputs import TEXT_FORMS

TIMES = np.array([1305031102.175304, 1305031102.211214, 1305031102.243211])
TURNS = np.array([[0, 0, 0], [0.3, -0.2, 0.1], [-1.0, 2.0, 0.5]])
POSITIONS = np.array([[0, 0, 0], [1.5, -2.25, 0.5], [0.125, 4.0, -3.0]])
POSES = np.tile(np.eye(4), (3, 1, 1))
POSES[:, :3, :3] = [cv2.Rodrigues(turn)[0] for turn in TURNS]
POSES[:, :3, 3] = POSITIONS
HALF = np.linalg.norm(TURNS, axis=1, keepdims=True) / 2
TUM = np.c_[TIMES, POSITIONS, TURNS / 2 * np.sinc(HALF / np.pi), np.cos(HALF)]


def lines(values):
    return "".join(" ".join(map(repr, row)) + "\n" for row in values.tolist())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "poses.txt"


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_a_tum_file_reads_the_same_however_it_was_saved(path, form):
    path.write_bytes(TEXT_FORMS[form](lines(TUM)))
    trajectory = read_trajectory(path)
    np.testing.assert_array_equal(trajectory.timestamps, TIMES)
    np.testing.assert_allclose(trajectory.poses, POSES, atol=1e-12)


@pytest.mark.parametrize(
    "values",
    [
        POSES[:, :3].reshape(3, 12),
        POSES.reshape(3, 16),
        POSES.swapaxes(1, 2).reshape(3, 16),
        POSES.reshape(12, 4),
        POSES[:, :3].reshape(9, 4),
    ],
    ids=["kitti", "rows", "columns", "stacked 4x4", "stacked 3x4"],
)
def test_matrices_are_read_without_timestamps(path, values):
    np.savetxt(path, values)
    trajectory = read_trajectory(path)
    assert trajectory.timestamps is None
    np.testing.assert_allclose(trajectory.poses, POSES, atol=1e-12)


def test_a_matrix_may_follow_its_time(path):
    np.savetxt(path, np.c_[TIMES, POSES.reshape(3, 16)])
    np.testing.assert_array_equal(read_trajectory(path).timestamps, TIMES)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("# timestamp tx ty tz qw qx qy qz", [0, 1, 2, 3, 7, 4, 5, 6]),
        ("qx,qy,qz,qw,X (m),Y (m),Z (m),Time", [4, 5, 6, 7, 1, 2, 3, 0]),
        (
            "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], "
            "q_RS_y [], q_RS_z [], v_RS_R_x [m s^-1]",
            [0, 1, 2, 3, 7, 4, 5, 6, 2],
        ),
        (",t,x,y,z,qx,qy,qz,qw", [3, 0, 1, 2, 3, 4, 5, 6, 7]),
        ("frame x y z qw qx qy qz", [0, 1, 2, 3, 7, 4, 5, 6]),
        ("0,1,2,3,4,5,6,7", [0, 1, 2, 3, 4, 5, 6, 7]),
    ],
)
def test_a_header_gives_the_order_of_the_columns(path, header, columns):
    path.write_text(header + "\n" + lines(TUM[:, columns]))
    trajectory = read_trajectory(path)
    np.testing.assert_array_equal(trajectory.timestamps, TIMES)
    np.testing.assert_allclose(trajectory.poses, POSES, atol=1e-12)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (TUM[:, :7], "line 1: 7 numbers are not a pose"),
        (TUM[:, [0, 4, 5, 6, 7, 1, 2, 3]], "line 2: the quaternion"),
        ((POSES[:, :3] * [[[1]], [[2]], [[1]]]).reshape(3, 12), "line 2: .* not hold a rotation"),
        ((POSES[:, :3] * [[[1]], [[1]], [[-1]]]).reshape(3, 12), "line 3: .* not hold a rotation"),
        ((POSES * [[[1]], [[np.nan]], [[1]]]).reshape(3, 16), "line 2: the pose is not finite"),
        (POSES.reshape(12, 4)[:10], "line 10: the file ends inside"),
    ],
)
def test_what_is_not_a_pose_is_named_by_its_line(path, values, message):
    np.savetxt(path, values)
    with pytest.raises(SimSyncError, match=message):
        read_trajectory(path)


def test_moments_of_lost_tracking_are_left_out_with_a_warning(path):
    np.savetxt(path, TUM * [[1] * 8, [1] + [np.nan] * 7, [1] * 8])
    with pytest.warns(SimSyncWarning, match="line 2"):
        np.testing.assert_array_equal(read_trajectory(path).timestamps, TIMES[[0, 2]])


def test_a_written_trajectory_is_tum_to_the_microsecond(path):
    write_trajectory(path, TIMES, POSES)
    assert path.read_text().startswith("1305031102.175304 0 0 0 0 0 0 1\n")
    np.testing.assert_allclose(np.loadtxt(path), TUM, rtol=0, atol=1e-9)


def test_times_pair_with_their_nearest_reference():
    rng = np.random.default_rng(0)
    times, reference = rng.uniform(-1, 11, 200), rng.uniform(0, 10, 60)
    distance = abs(times[:, None] - reference)
    ours, theirs = associate(times, reference, 0.05)
    np.testing.assert_array_equal(ours, np.flatnonzero(distance.min(axis=1) <= 0.05))
    np.testing.assert_array_equal(theirs, distance.argmin(axis=1)[ours])
    assert not len(associate(times, [], 1.0)[0])
