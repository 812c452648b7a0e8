import errno
import json
import os
from dataclasses import replace

import av
import numpy as np
import pytest
import torch
from evo.tools.file_interface import read_tum_trajectory_file
from PIL import Image
from plyfile import PlyData

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.export import outputs as export
from simsync_torch.export.outputs import check_destination, write_outputs
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.formats.colmap import write_colmap
from simsync_torch.io.formats.nerfstudio import write_transforms
from simsync_torch.scene.tracks import build_model
from support.reconstructions import CAMERA, make_reconstruction, true_points

INTRINSICS = "60,60,24,32"
UPRIGHT = np.zeros((64, 48, 3), np.uint8)
UPRIGHT[:16, :16] = 255
LENSES = [
    CAMERA,
    replace(CAMERA, distortion=(-0.2, 0.05, 0.002, -0.001)),
    replace(CAMERA, distortion=(-0.2, 0.05, 0.002, -0.001, 0.03)),
    Camera(400, 300, 350.0, 350.0, 200.0, 150.0, (0.1, 0.02, 0.0, 0.0, 0.01, 0.2, 0.03, 0.01)),
]


def photos(folder, turned=()):
    folder.mkdir(parents=True)
    for i in range(3):
        exif = Image.Exif()
        exif[0x0112] = 6 if i in turned else 1
        stored = np.rot90(UPRIGHT) if i in turned else UPRIGHT
        Image.fromarray(stored).save(folder / f"фото {i}.jpg", exif=exif)
    return open_recording(folder, intrinsics=INTRINSICS)


def video(path):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=5)
        stream.height, stream.width = UPRIGHT.shape[:2]
        for _ in range(3):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(UPRIGHT, format="rgb24")))
        container.mux(stream.encode())
    return open_recording(path, intrinsics=INTRINSICS)


def read_json(path):
    return json.loads(path.read_bytes(), parse_constant=pytest.fail)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def unsolved(reconstruction, frames):
    solved = ~np.isin(np.arange(len(reconstruction.frames)), frames)
    return replace(reconstruction, solved=solved, reasons=dict.fromkeys(frames, "no matches"))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    reconstruction = unsolved(make_reconstruction(), [2])
    reconstruction.false_edges[0] = True
    reconstruction.settings["bound"] = float("inf")
    out = tmp_path_factory.mktemp("out")
    write_outputs(reconstruction, out)
    return reconstruction, out


def test_evo_reads_the_solved_frames(written):
    reconstruction, out = written
    trajectory = read_tum_trajectory_file(out / "trajectory.txt")
    assert trajectory.timestamps.tolist() == [10, 11, 13, 14, 15]
    expected = reconstruction.poses[reconstruction.solved]
    np.testing.assert_allclose(trajectory.poses_se3, expected, atol=1e-8)


def test_plyfile_reads_the_cloud(written):
    reconstruction, out = written
    vertices = PlyData.read(out / "points.ply")["vertex"]
    np.testing.assert_allclose(np.transpose([vertices[a] for a in "xyz"]), true_points(), atol=1e-5)
    colours = np.transpose([vertices[channel] for channel in ("red", "green", "blue")])
    np.testing.assert_array_equal(colours, reconstruction.views[0].colours)


def test_the_report_is_strict_json_with_every_frame(written):
    report = read_json(written[1] / "report.json")
    assert report["format_version"] == 1
    assert report["certificate"]["certified"] is True
    assert [report["certificate"][key] for key in ("cost", "lower_bound", "gap")] == [2, 2, 0]
    assert [frame["solved"] for frame in report["frames"]] == [True, True, False, True, True, True]
    assert report["frames"][2]["reason"] == "no matches"
    last = {"name": "5.png", "index": 5, "timestamp": 15, "solved": True, "scale": 1.5}
    spread = {"position_std": 0.5, "rotation_std_deg": 0.5}
    assert report["frames"][5] == last | spread | {"intrinsics": [300, 310, 158, 121]}
    assert report["dropped_edges"] == [["0.png", "1.png"]]
    assert report["settings"] == {"scale": "staged", "bound": None}
    assert report["seconds"].keys() == {"solve", "export"}
    assert report["notices"] == ["A notice."]


def test_pycolmap_finds_our_cameras_and_reprojects_through_every_lens(tmp_path):
    pycolmap = pytest.importorskip("pycolmap")
    reconstruction = make_reconstruction(cameras=LENSES * 2)
    reconstruction.inliers[:4, :20] = False  # Tracks of unequal length.
    write_colmap(tmp_path, build_model(reconstruction))
    model = pycolmap.Reconstruction(tmp_path)
    assert model.is_valid()
    assert (model.num_cameras(), model.num_points3D()) == (4, 60)
    assert model.cameras[1].params.tolist() == [300, 310, 158.5, 121.5]
    for i, pose in enumerate(reconstruction.poses):
        image = model.find_image_with_name(f"{i}.png")
        np.testing.assert_allclose(image.projection_center(), pose[:3, 3], atol=1e-12)
    model.update_point_3d_errors()
    assert max(point.error for point in model.points3D.values()) < 1e-3
    assert model.compute_num_observations() == 8 * 60 - 2 * 20


@pytest.mark.parametrize("cameras", [[CAMERA] * 2, [CAMERA, replace(CAMERA, fx=200.0), LENSES[2]]])
def test_nerfstudios_cameras_look_down_minus_z_with_y_up(tmp_path, cameras):
    reconstruction = make_reconstruction(cameras=cameras)
    write_transforms(tmp_path / "t.json", build_model(reconstruction), tmp_path, "points.ply")
    document = read_json(tmp_path / "t.json")
    frame = document["frames"][1] | document  # Nerfstudio prefers the shared intrinsics.
    pose = np.array(frame["transform_matrix"])
    x, y, z = ((true_points() - pose[:3, 3]) @ pose[:3, :3]).T
    pixels = [frame["cx"] + frame["fl_x"] * x / -z, frame["cy"] - frame["fl_y"] * y / -z]
    np.testing.assert_allclose(pixels, reconstruction.views[1].keypoints.T + 0.5, atol=1e-3)
    assert (z < 0).all()
    assert document["frames"][-1].get("k3") == (0.03 if len(cameras) == 3 else None)


def test_a_lens_that_nerfstudio_lacks_gets_a_notice(tmp_path):
    assert "rational" in write_outputs(make_reconstruction(cameras=LENSES), tmp_path)[0]


@pytest.mark.filterwarnings("error")
def test_plain_photos_are_referred_to_where_they_lie_whatever_their_name(tmp_path):
    recording = photos(tmp_path / r"$\frac{$ 写真 [1]")
    write_outputs(make_reconstruction(recording=recording), tmp_path / "a/b")
    frames = read_json(tmp_path / "a/b/transforms.json")["frames"]
    for frame, original in zip(frames, recording.frames, strict=True):
        assert (tmp_path / "a/b" / frame["file_path"]).samefile(original.path)
    assert not (tmp_path / "a/b/images").exists()


@pytest.mark.parametrize("source", ["photos", "video"])
def test_video_frames_and_turned_photos_are_saved_upright(tmp_path, source):
    recording = photos(tmp_path / "in", [1]) if source == "photos" else video(tmp_path / "in.mp4")
    out = tmp_path / "out"
    write_outputs(make_reconstruction(recording=recording), out)
    paths = [out / frame["file_path"] for frame in read_json(out / "transforms.json")["frames"]]
    assert sorted(paths) == sorted((out / "images").iterdir())
    assert len(paths) == 3
    for path in paths:
        with Image.open(path) as image:
            assert np.abs(np.asarray(image, float) - UPRIGHT).mean() < 3
            assert image.getexif().get(0x0112, 1) == 1
        assert os.fsencode(path.name) + b"\0" in (out / "sparse/0/images.bin").read_bytes()
    check_destination(recording, out)
    with pytest.raises(SimSyncError, match="part of the earlier result"):
        check_destination(open_recording(out / "images", intrinsics=INTRINSICS), out)


def test_the_users_images_folder_is_in_the_way_only_if_we_need_it(tmp_path):
    check_destination(photos(tmp_path / "images"), tmp_path)
    with pytest.raises(SimSyncError, match="not written by simsync"):
        check_destination(video(tmp_path / "clip.mp4"), tmp_path)


def test_the_input_folder_is_refused(tmp_path):
    with pytest.raises(SimSyncError, match="is the input folder"):
        check_destination(photos(tmp_path / "in"), tmp_path / "in/../in")


def test_solving_nothing_writes_a_report_and_keeps_an_earlier_result(tmp_path):
    failed = unsolved(make_reconstruction(2), [0, 1])
    failed = replace(failed, certificate=replace(failed.certificate, certified=torch.tensor(False)))
    assert write_outputs(failed, tmp_path) == []
    assert read_json(tmp_path / "report.json")["frames"][0]["reason"] == "no matches"
    assert not (tmp_path / "trajectory.txt").exists()

    write_outputs(make_reconstruction(2), tmp_path)
    before = files(tmp_path)
    del before[tmp_path / "simsync-files.json"]
    assert "was kept" in write_outputs(failed, tmp_path)[0]
    assert before.items() <= files(tmp_path).items()
    assert not read_json(tmp_path / "report_unsolved.json")["certificate"]["certified"]


def test_a_full_disk_leaves_the_earlier_result(written, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = files(written[1])
    monkeypatch.setattr(export, "write_transforms", full)
    with pytest.raises(SimSyncError, match="No space left"):
        write_outputs(make_reconstruction(3), written[1])
    assert files(written[1]) == before


@pytest.mark.filterwarnings("error")
def test_a_still_camera_without_tracks_is_written(tmp_path):
    reconstruction = make_reconstruction(2, poses=np.tile(np.eye(4), (2, 1, 1)))
    reconstruction.inliers[:] = False
    write_outputs(reconstruction, tmp_path)
    assert read_json(tmp_path / "report.json")["model"]["points"] == 0
