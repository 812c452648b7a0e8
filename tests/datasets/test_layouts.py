import json
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest

from simsync_torch.datasets.opening import open_recording
from simsync_torch.datasets.reference import read_reference
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.export.report import describe
from simsync_torch.io.formats.report import write_report
from simsync_torch.io.formats.trajectory import write_trajectory
from simsync_torch.io.names import match_names
from simsync_torch.pipeline.evaluate import evaluate
from simsync_torch.scene.recording import FrameError
from support.inputs import TEXT_FORMS, K, picture, save, write_images
from support.layouts import LAYOUTS, rendered_clip, write
from support.reconstructions import make_reconstruction

WITHOUT_DEPTH = ("kitti", "euroc", "colmap_binary", "colmap_text")


@pytest.fixture(scope="module")
def clip():
    return rendered_clip()


def edit_json(path, change):
    document = json.loads(path.read_text())
    change(document)
    write(path, document)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_back_what_was_recorded(tmp_path, clip, name):
    source, _ = LAYOUTS[name](tmp_path, clip)
    recording = pickle.loads(pickle.dumps(open_recording(source, frames="1:")))
    assert recording.has_depth == (name not in WITHOUT_DEPTH)
    np.testing.assert_allclose(recording.reference_poses(), clip.poses[1:], atol=1e-6)
    for i, frame in enumerate(recording.frames):
        np.testing.assert_allclose(frame.camera.matrix, clip.matrix, atol=1e-6)
        assert abs(recording.image(i) - clip.images[i + 1].astype(int)).mean() < 5
        if recording.has_depth:
            np.testing.assert_allclose(recording.depth(i), clip.depths[i + 1], rtol=1e-3)


@pytest.mark.parametrize("name", LAYOUTS)
def test_evaluation_reads_a_layouts_reference_or_finds_it(tmp_path, clip, name):
    source, truth = LAYOUTS[name](tmp_path / "input", clip)
    recording = open_recording(source, frames="1:")
    write_report(
        tmp_path / "report.json",
        describe(replace(make_reconstruction(recording=recording), input_count=4), []),
    )
    times = [frame.timestamp for frame in recording.frames]
    write_trajectory(
        tmp_path / "trajectory.txt", times, np.linalg.inv(clip.poses[1]) @ clip.poses[1:]
    )
    for path in truth, source:
        scores = evaluate(tmp_path, path).scores["trajectory.txt"]
        assert scores.compared == 3
        assert max(scores.ate_paper_alignment, scores.mean_rotation_error_deg) < 1e-4


@pytest.mark.parametrize(
    ("name", "inside", "times"),
    [
        ("euroc", "mav0", [1403636579.0, 1403636579.1]),
        ("euroc", "mav0/cam0/data", [1403636579.0, 1403636579.1]),
        ("kitti", "sequences/04/image_2", [0, 0.1]),
        ("stray_scanner", "rgb.mp4", [8641.5, 8641.6]),
        ("record3d", "rgb", [0, 0.1]),
        ("scannet", "color", [0, 10]),
        ("replica", "office0/results", [0, 1]),
        ("seven_scenes", ".", [0, 1]),
        ("nerfstudio", "transforms.json", [0, 1]),
    ],
)
def test_any_part_of_a_layout_opens_it_with_times_in_seconds(
    tmp_path, monkeypatch, clip, name, inside, times
):
    LAYOUTS[name](tmp_path, clip)
    path = tmp_path / inside
    monkeypatch.chdir(path if path.is_dir() else tmp_path)
    recording = open_recording("." if path.is_dir() else inside, frames=":2")
    assert [frame.timestamp for frame in recording.frames] == pytest.approx(times, abs=1e-6)
    np.testing.assert_allclose(recording.reference_poses(), clip.poses[:2], atol=1e-6)


@pytest.mark.parametrize("form", ["utf-16", "crlf", "tabs and decimal commas", "empty rows"])
@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("kitti", "sequences/04/*.txt"),
        ("scannet", "pose/*"),
        ("colmap_text", "sparse/0/images.txt"),
    ],
)
def test_a_layouts_text_is_read_however_it_was_saved(tmp_path, clip, name, pattern, form):
    source, _ = LAYOUTS[name](tmp_path, clip)
    for path in tmp_path.glob(pattern):
        text = TEXT_FORMS[form](path.read_text().replace("my photo ", "photo"))
        path.write_bytes(text)
    for path in tmp_path.glob("images/*"):
        path.rename(path.with_name(path.name.replace("my photo ", "photo")))
    np.testing.assert_allclose(open_recording(source).reference_poses(), clip.poses, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("euroc", "mav0/cam0/data/1403636579100000000.png"),
        ("nerfstudio", "images/frame_00001.png"),
        ("nerfstudio", "lidar/d1.png"),
    ],
)
def test_a_listed_file_that_is_missing_is_named(tmp_path, clip, name, file):
    source, _ = LAYOUTS[name](tmp_path, clip)
    (tmp_path / file).unlink()
    recording = open_recording(source)
    with pytest.raises(FrameError, match=f"{file} is missing"):
        recording.image(1), recording.depth(1)


def test_a_colmap_project_names_what_it_lacks_and_keeps_unregistered_images(tmp_path, clip):
    source, _ = LAYOUTS["colmap_binary"](tmp_path, clip)
    (source / "images/my photo 3.png").rename(source / "images/other.png")
    with pytest.warns(SimSyncWarning, match=r"missing .* my photo 3\.png"):
        recording = open_recording(source)
    assert np.isfinite(recording.reference_poses()).all((1, 2)).tolist() == [True] * 3 + [False]


@pytest.mark.parametrize(
    ("name", "file", "old", "new", "message"),
    [
        ("kitti", "sequences/04/calib.txt", "P2", "P3", "no line P2"),
        ("kitti", "sequences/04/times.txt", "3.000000e-01", "", "none for 000003"),
        ("euroc", "mav0/cam0/sensor.yaml", "T_BS", "T", "T_BS is missing"),
        ("euroc", "mav0/cam0/sensor.yaml", "data:", "data: !!python/object/apply:id", "Python"),
        ("scannet", "pose/10.txt", "\n", "\n1 ", r"10\.txt holds 20 numbers"),
        ("stray_scanner", "odometry.csv", "000002", "000003", "line 4: frame 2"),
        ("stray_scanner", "odometry.csv", "8641.5", "nan", "line 2: .* not a finite number"),
        ("record3d", "metadata.json", '"poses": [[', '"poses": [[1, ', "poses .* Nx7"),
        ("record3d", "metadata.json", "}", "", "not valid JSON"),
        ("replica", "cam_params.json", "4000", "0", "scale is 0"),
        ("nerfstudio", "transforms.json", "transform_matrix", "pose", "transform_matrix is"),
        ("nerfstudio", "transforms.json", '"file_path"', '"path"', "file_path"),
        ("colmap_text", "sparse/0/images.txt", "my photo", "another", "name of a frame"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*are missing from")
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, clip, name, file, old, new, message):
    source, _ = LAYOUTS[name](tmp_path, clip)
    write(tmp_path / file, (tmp_path / file).read_text().replace(old, new))
    with pytest.raises(SimSyncError, match=message):
        open_recording(source).reference_poses()


def test_given_intrinsics_get_past_a_damaged_calibration(tmp_path, clip):
    source, _ = LAYOUTS["kitti"](tmp_path, clip)
    write(source / "calib.txt", "lost")
    assert open_recording(source, intrinsics="100,100,80,60").frames[0].camera.fx == 100


def test_lost_tracking_has_no_reference(tmp_path, clip):
    source, poses = LAYOUTS["scannet"](tmp_path, clip)
    shutil.copy(poses / "5.txt", poses / "10.txt")
    write(poses / "20.txt", [["-1.#INF"] * 4] * 4)
    known = np.isfinite(open_recording(source).reference_poses()).all((1, 2))
    assert known.tolist() == [True, False, False, True]


def test_lidar_without_confidence_is_a_hole(tmp_path, clip):
    source, _ = LAYOUTS["stray_scanner"](tmp_path, clip)
    levels = np.tile(np.arange(160, dtype=np.uint8) % 3, (120, 1))
    save(source / "confidence/000002.png", levels)
    assert np.array_equal(open_recording(source).depth(2) > 0, levels > 0)


def test_odometry_is_read_by_the_names_of_its_columns(tmp_path, clip):
    source, odometry = LAYOUTS["stray_scanner"](tmp_path, clip)
    write(odometry, [line.split(", ")[12::-1] for line in odometry.read_text().splitlines()], ";")
    recording = open_recording(source)
    np.testing.assert_allclose(recording.reference_poses(), clip.poses, atol=1e-6)
    np.testing.assert_allclose(recording.frames[0].camera.matrix, clip.matrix)


def test_record3d_gives_each_frame_its_own_time_and_focus(tmp_path, clip):
    source, metadata = LAYOUTS["record3d"](tmp_path, clip)
    cameras = [[150 + i, 150 + i, 80, 60] for i in range(4)]
    edit_json(
        metadata, lambda d: d.update(frameTimestamps=[0, 1, 5, 7], perFrameIntrinsicCoeffs=cameras)
    )
    (source / "rgb/1.jpg").unlink()
    frames = open_recording(source).frames
    assert [(f.timestamp, f.camera.fx) for f in frames] == [(0, 150), (5, 152), (7, 153)]


def test_nerfstudio_gives_each_frame_its_own_camera_and_mask(tmp_path, clip):
    source, transforms = LAYOUTS["nerfstudio"](tmp_path, clip)
    save(source / "left.png", np.tile(np.arange(160) < 80, (120, 1)))
    edit_json(transforms, lambda d: d["frames"][0].update(fl_x=140, mask_path="left.png"))
    recording = open_recording(source)
    assert [frame.camera.fx == 140 for frame in recording.frames] == [False] * 3 + [True]
    assert recording.mask(3).mean() == 0.5 and recording.mask(0) is None


def plane_depth(focal, centre, size):
    """The z of the plane z = 2 + 0.8 x + 0.5 y."""
    u, v = np.meshgrid(*map(np.arange, size))
    return 2 / (1 - (0.8 * (u - centre[0]) + 0.5 * (v - centre[1])) / focal)


def test_the_depth_and_poses_of_7_scenes_are_moved_to_its_colour_camera(tmp_path):
    depth = np.rint(1000 * plane_depth(585, (320, 240), (640, 480))).astype(np.uint16)
    depth[:50] = 65535
    save(tmp_path / "seq-01/frame-000000.depth.png", depth)
    save(tmp_path / "seq-01/frame-000000.color.png", picture(size=(640, 480)))
    write(tmp_path / "seq-01/frame-000000.pose.txt", np.eye(4))
    recording = open_recording(tmp_path)
    registered, pose = recording.depth(0), recording.reference_poses()[0]
    camera = recording.frames[0].camera
    assert camera.fx == 525 and pose[0, 3] == pytest.approx(0.0256, abs=1e-4)
    assert (registered[100:400, 80:560] > 0).all() and not registered[:50].any()
    rows, columns = np.nonzero(registered)
    local = camera.resized(*registered.shape[::-1]).lift(
        np.c_[columns, rows], registered[rows, columns]
    )
    x, y, z = pose[:3, :3] @ local.T + pose[:3, 3:]
    assert abs(2 + 0.8 * x + 0.5 * y - z).max() < 0.01


@pytest.mark.parametrize("size", [(1296, 968), (640, 480)])
def test_scannets_colour_and_depth_agree_at_any_size(tmp_path, size):
    save(tmp_path / "color/0.jpg", picture(size=size))
    depth = plane_depth(571.6, (319.5, 239.5), (640, 480))
    save(tmp_path / "depth/0.png", np.rint(1000 * depth).astype(np.uint16))
    write(tmp_path / "intrinsic/intrinsic_color.txt", [[1170.2, 1170.2, 647.75, 483.75]])
    write(tmp_path / "intrinsic/intrinsic_depth.txt", [[571.6, 571.6, 319.5, 239.5]])
    recording = open_recording(tmp_path)
    depth = recording.depth(0)
    camera = recording.frames[0].camera.resized(*depth.shape[::-1])
    x, y, z = camera.lift(np.mgrid[: camera.width, : camera.height].T, depth).T
    assert abs(2 + 0.8 * x + 0.5 * y - z).max() < 0.01


@pytest.mark.parametrize(
    ("ours", "theirs", "pairs"),
    [
        (["a.jpg", "b.jpg"], ["images\\b.jpg", "images/c.jpg"], {1: 0}),
        (["x/0.jpg", "y/0.jpg"], ["y/0.png", "x/0.png"], {0: 1, 1: 0}),
        (["x/0.jpg"], ["y/0.jpg"], {}),
        (["x/0.jpg", "y/0.jpg"], ["0.jpg"], {}),
        (["frame_000001"], ["frame_000001.jpg"], {0: 0}),
        (["frame_000001"], ["frame_00001.jpg"], {}),
    ],
)
def test_names_are_paired_only_where_there_is_no_doubt(ours, theirs, pairs):
    assert match_names(ours, theirs) == pairs


@pytest.mark.parametrize("header", [[], ["Time, A, B, C, D, E, F, G, H, I, J"]])
def test_eurocs_quaternions_keep_their_order_without_its_header(tmp_path, clip, header):
    source, _ = LAYOUTS["euroc"](tmp_path, clip)
    expected = open_recording(source).reference_poses()
    (file,) = tmp_path.rglob("state_groundtruth_estimate0/data.csv")
    file.write_text("\n".join(header + file.read_text().splitlines()[1:]))
    np.testing.assert_array_equal(open_recording(source).reference_poses(), expected)


def test_nanoseconds_are_recognised_outside_euroc_too(tmp_path):
    write_images(tmp_path, ["1403636579500000000.png"])
    write(tmp_path / "poses.txt", "1403636579500000000 1 2 3 0 0 0 1")
    recording = open_recording(tmp_path, intrinsics=K)
    assert recording.frames[0].timestamp == 1403636579.5
    assert recording.reference_poses()[0, 0, 3] == 1


def test_a_folder_of_inputs_is_not_taken_for_takes(tmp_path, clip):
    LAYOUTS["eth3d"](tmp_path / "first", clip)
    with pytest.raises(SimSyncError, match=r"Give one of them, such as .*first"):
        open_recording(tmp_path)
    with pytest.raises(SimSyncError, match="holds no reference poses"):
        read_reference(tmp_path, ["a.png"])


def test_takes_do_not_share_maps_of_the_same_name(tmp_path, clip):
    source, _ = LAYOUTS["takes"](tmp_path, clip)
    with pytest.raises(SimSyncError, match="each take's maps in a subfolder"):
        open_recording(source, depth=source / "depth/take 9")
