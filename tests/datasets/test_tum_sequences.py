import numpy as np
import pytest

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.scene.recording import FrameError
from support.inputs import TEXT_FORMS, K, picture, save, slanted_plane

RGB = "10.000001 rgb/a.png\n10.033334 rgb/b.png\n10.5 rgb/c.png\n"
DEPTH = "9.98 depth/a.png\n10.015 depth/b.png\n10.49 depth/c.png\n"


def write_sequence(folder, pack=str.encode):
    for i, name in enumerate("abc"):
        save(folder / "rgb" / f"{name}.png", picture(i))
        save(folder / "depth" / f"{name}.png", slanted_plane() + i)
    (folder / "rgb.txt").write_bytes(pack(RGB))
    (folder / "depth.txt").write_bytes(pack(DEPTH))
    return folder


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_an_index_reads_the_same_however_it_was_saved(tmp_path, form):
    recording = open_recording(write_sequence(tmp_path, TEXT_FORMS[form]), intrinsics=K)
    assert [frame.timestamp for frame in recording.frames] == [10.000001, 10.033334, 10.5]
    assert [frame.name for frame in recording.frames] == ["rgb/a.png", "rgb/b.png", "rgb/c.png"]
    for i, nearest in enumerate([1, 1, 2]):
        np.testing.assert_allclose(recording.depth(i), (slanted_plane() + nearest) / 5000, 1e-6)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("my, first  (1).png", "utf-8"), ("Größe.png", "cp1252"), ("кадр #1.png", "cp1251")],
)
def test_an_index_may_list_any_name_with_backslashes(tmp_path, name, encoding):
    (write_sequence(tmp_path) / "rgb" / "b.png").rename(tmp_path / "rgb" / name)
    (tmp_path / "rgb.txt").write_bytes(RGB.replace("/b.png", f"\\{name}").encode(encoding))
    recording = open_recording(tmp_path, intrinsics=K)
    assert recording.frames[1].name == f"rgb/{name}"
    np.testing.assert_array_equal(recording.image(1), picture(1))


def test_a_header_gives_the_columns_of_an_index(tmp_path):
    (write_sequence(tmp_path) / "rgb.txt").write_text("id,file,time,note\n7,rgb/c.png,10.5,ok\n")
    (frame,) = open_recording(tmp_path, intrinsics=K).frames
    assert (frame.name, frame.timestamp) == ("rgb/c.png", 10.5)


def test_names_stay_below_the_root_when_an_index_points_outside(tmp_path):
    (write_sequence(tmp_path) / "part").mkdir()
    (tmp_path / "part" / "rgb.txt").write_text(RGB.replace("rgb/", "../rgb/"))
    recording = open_recording(tmp_path / "part", intrinsics=K)
    assert (recording.image_root, recording.frames[0].name) == (tmp_path, "rgb/a.png")


@pytest.mark.parametrize(
    ("name", "fx"),
    [("rgbd_dataset_freiburg1_desk", 517.3), ("FR2-xyz", 520.9), ("fr3/office", 535.4)],
)
def test_the_folders_name_gives_the_camera_unless_the_user_does(tmp_path, name, fx):
    folder = write_sequence(tmp_path / name)
    camera = open_recording(folder).frames[0].camera
    assert camera.fx == pytest.approx(fx / 10) and not camera.distortion
    (folder / "K.txt").write_text(K)
    assert open_recording(folder).frames[0].camera.fx == 60
    assert open_recording(folder, intrinsics="55,55,31,24").frames[0].camera.fx == 55


@pytest.mark.parametrize("name", ["sequence", "fr12", "cfr1", "freiburg1_runs/mine"])
def test_other_names_give_no_camera(tmp_path, name):
    with pytest.raises(SimSyncError, match="`intrinsics"):
        open_recording(write_sequence(tmp_path / name))


def test_the_rgb_folder_stands_for_its_sequence(tmp_path):
    recording = open_recording(write_sequence(tmp_path) / "rgb", intrinsics=K)
    np.testing.assert_allclose(recording.depth(2), (slanted_plane() + 2) / 5000, 1e-6)


def test_depth_is_found_without_its_index(tmp_path):
    (write_sequence(tmp_path) / "depth.txt").unlink()
    recording = open_recording(tmp_path, intrinsics=K)
    np.testing.assert_allclose(recording.depth(1), (slanted_plane() + 1) / 5000, 1e-6)


def test_a_freiburg_sequence_without_indices_keeps_its_camera_and_unit(tmp_path):
    folder = tmp_path / "freiburg2_desk"
    save(folder / "rgb" / "1311868164.363181.png", picture())
    save(folder / "depth" / "1311868164.373557.png", slanted_plane())
    recording = open_recording(folder)
    assert recording.frames[0].camera.fx == pytest.approx(52.09)
    np.testing.assert_allclose(recording.depth(0), slanted_plane() / 5000, 1e-6)


def test_a_frame_without_its_image_or_a_timely_map_is_reported(tmp_path):
    (write_sequence(tmp_path) / "rgb" / "a.png").unlink()
    (tmp_path / "depth.txt").write_text(DEPTH.replace("10.49", "10.4"))
    recording = open_recording(tmp_path, intrinsics=K)
    with pytest.raises(FrameError, match=r"a\.png is missing"):
        recording.image(0)
    assert recording.frames[1].problem is None
    assert "no depth map within 0.04 s" in recording.frames[2].problem


@pytest.mark.parametrize(
    ("index", "text", "cause"),
    [
        ("rgb.txt", "# nothing\n", "lists no files"),
        ("rgb.txt", "x" + RGB, r"rgb\.txt, line 1: 'x10.000001' is not a number"),
        ("rgb.txt", RGB + "11.0\n", "line 4: "),
        ("rgb.txt", RGB + "10.5 rgb/a.png\n", "line 4: .* on line 3 too"),
        ("depth.txt", "9980 depth/a.png\n", "one clock"),
    ],
)
def test_a_bad_index_is_refused(tmp_path, index, text, cause):
    (write_sequence(tmp_path) / index).write_text(text)
    with pytest.raises(SimSyncError, match=cause):
        open_recording(tmp_path, intrinsics=K)


def test_reference_poses_are_paired_by_time(tmp_path):
    text = "10.002 1 0 0 0 0 0 1\n10.03 2 0 0 0 0 0 1\n10.04 3 0 0 0 0 0 1\n"
    (write_sequence(tmp_path) / "groundtruth.txt").write_text(text)
    poses = open_recording(tmp_path, intrinsics=K).reference_poses()
    np.testing.assert_array_equal(poses[:, 0, 3], [1, 2, np.nan])


@pytest.mark.filterwarnings("error::simsync_torch.errors.SimSyncWarning")
@pytest.mark.parametrize(
    ("name", "count", "fx"),
    [
        ("freiburg1_xyz", 200, 517.3),
        ("freiburg1_xyz_train", 294, 517.3),
        ("freiburg3_cabinet", 58, 535.4),
        ("freiburg3_notexture", 65, 535.4),
        ("hololens", 187, 495.568),
    ],
)
def test_every_real_frame_has_depth_in_metres_and_raises_no_doubt(data, name, count, fx):
    recording = open_recording(data / name)
    assert [frame.problem for frame in recording.frames] == [None] * count
    assert recording.frames[0].camera.fx == pytest.approx(fx, abs=1e-3)
    depth = recording.depth(0)
    assert 0.8 < np.median(depth[depth > 0]) < 3
