import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from plyfile import PlyData

from simsync_torch.cli.main import main
from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.export.outputs import write_outputs
from simsync_torch.io.formats.trajectory import write_trajectory
from simsync_torch.io.orientation import Orientation
from simsync_torch.synthetic.files import write_room_video
from simsync_torch.viewer import text
from simsync_torch.viewer.contents import read_contents
from simsync_torch.viewer.pictures import depth_layer, picture
from support import inputs
from support.reconstructions import CAMERA, make_reconstruction


def test_a_folder_is_read_back_as_it_was_written(result, scene):
    contents = read_contents(result)
    assert contents.solved == [0, 1, 2, 4]
    assert contents.pairs.tolist() == [[0, 1], [1, 2], [2, 4]]
    assert contents.dropped_pairs.tolist() == [[0, 2]]
    last = contents.shots[4]
    np.testing.assert_allclose(last.pose, scene.poses[4], atol=1e-8)
    assert (last.camera.width, last.camera.height, last.camera.fy) == (320, 240, 310)
    assert picture(last)[0, 0].tolist() == [200, 200, 30]
    vertices = PlyData.read(result / "points.ply")["vertex"]
    np.testing.assert_array_equal(contents.points[:, 2], vertices["z"])
    np.testing.assert_array_equal(contents.colours[:, 1], vertices["green"])


def test_a_report_of_the_first_release_has_no_verdict_and_a_graph_from_its_tracks(
    result, edit_report
):
    def as_released(report):
        report.pop("quality", None)
        del report["graph"]["pairs"]
        kept = "name", "index", "timestamp", "solved", "scale", "reason"
        report["frames"] = [{k: f[k] for k in kept if k in f} for f in report["frames"]]

    edit_report(as_released)
    contents = read_contents(result)
    assert contents.pairs.tolist() == [[0, 1], [1, 2], [2, 4]]
    assert contents.certified
    assert "No verdict" in text.verdict(contents)


def test_polished_poses_are_shown_with_their_cloud_and_without_the_certificate(
    result, scene, edit_report
):
    write_trajectory(result / "trajectory_polished.txt", range(4), scene.poses[::-1][:4])
    edit_report(lambda report: report["model"].update(trajectory="trajectory_polished.txt"))
    contents = read_contents(result)
    np.testing.assert_allclose(contents.shots[0].pose, scene.poses[4], atol=1e-8)
    assert "Certified" not in text.verdict(contents)


@pytest.mark.parametrize("name", ["points.ply", "transforms.json"])
@pytest.mark.parametrize("kept", [None, 0, 300])
def test_a_missing_or_cut_file_costs_only_what_it_held(result, name, kept):
    content = (result / name).read_bytes()
    (result / name).unlink()
    if kept is not None:
        (result / name).write_bytes(content[:kept])
    contents = read_contents(result)
    assert contents.shots[4].pose is not None
    assert contents.notices[-1].startswith(name)


def test_a_file_that_is_no_longer_the_frames_image_is_not_shown(result):
    shots = read_contents(result).shots
    Image.new("RGB", (64, 48)).save(shots[0].image)
    shots[1].image.write_text("a letter")
    shots[2].image.unlink()
    shots[3].image.unlink()
    assert [picture(shot) is None for shot in shots] == [True, True, True, True, False]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda report: report.pop("frames"), "damaged"),
        (lambda report: report["graph"].update(pairs=[[0, 9]]), "damaged"),
        (lambda report: report["frames"][3].update(solved=True), "4 poses.* 5 solved"),
        (lambda report: report.update(format_version=99), "Upgrade"),
    ],
)
def test_a_report_that_cannot_be_used_is_named(result, edit_report, change, cause):
    edit_report(change)
    with pytest.raises(SimSyncError, match=cause):
        read_contents(result)


def test_a_folder_that_is_no_result_is_refused(result, capsys):
    shutil.rmtree(result)
    for path, cause in (result, "is not a folder"), (result.parent, "holds no report.json"):
        assert main(["view", str(path), "--port", "0"]) == 2
        assert cause in capsys.readouterr().err


def test_stray_bytes_and_control_characters_are_spelled_out(result, edit_report):
    edit_report(lambda report: report["frames"][3].update(name="a\udcff\u202e.png"))
    assert r"a\udcff\u202e.png" in text.unsolved(read_contents(result))


def test_an_evaluations_reference_is_laid_over_the_path(result, scene, tmp_path, monkeypatch):
    def shown():
        def serving(contents, port):
            seen.append(contents)
            raise KeyboardInterrupt

        seen = []
        monkeypatch.setattr("simsync_torch.viewer.server.serving", serving)
        main(["view", str(result)])
        return seen[0]

    assert shown().reference is None
    truth = scene.poses[1] @ scene.poses
    truth[:, :3, 3] *= 3
    np.savetxt(file := tmp_path / "truth.txt", truth.reshape(-1, 16))
    assert main(["eval", str(result), "--truth", str(file)]) == 0
    centres = scene.poses[scene.solved, :3, 3]

    file.rename(tmp_path / "moved.txt")
    np.testing.assert_allclose(shown().reference.positions, centres, atol=1e-8)
    (result / "eval_reference.json").unlink()  # The first release wrote none.
    assert "reference is missing" in shown().notices[-1]
    (tmp_path / "moved.txt").rename(file)
    np.testing.assert_allclose(shown().reference.positions, centres, atol=1e-8)


def test_a_photo_that_is_stored_on_its_side_is_shown_upright(tmp_path):
    upright = inputs.picture(size=(240, 320))
    for index in range(3):
        inputs.save(tmp_path / f"photos/{index}.jpg", np.rot90(upright), orientation=6)
    recording = open_recording(tmp_path / "photos", intrinsics="300,300,119.5,159.5")
    write_outputs(make_reconstruction(recording=recording), tmp_path / "out")
    shown = picture(read_contents(tmp_path / "out").shots[1])
    assert abs(shown - upright.astype(int)).mean() < 3


@pytest.mark.parametrize("tag", [1, 3, 6, 8])
def test_cameras_and_depth_of_stored_pixels_are_turned_upright(tmp_path, tag):
    stored = Orientation.from_exif(tag).inverse().turn_array(inputs.picture(size=(320, 240)))
    for index in range(3):
        inputs.save(tmp_path / f"images/{index}.jpg", stored, orientation=tag)
    recording = open_recording(tmp_path / "images", guess_intrinsics=True)
    recording = replace(recording, frames=[replace(f, camera=CAMERA) for f in recording.frames])
    depth = np.zeros((240, 320), np.float32)
    depth[:60, :100] = 2
    scene = replace(make_reconstruction(recording=recording), read_depth=lambda _: depth)
    write_outputs(scene, tmp_path, save_depth=True)
    shot = read_contents(tmp_path).shots[1]
    assert shot.camera == CAMERA
    assert ((depth_layer(shot, shot.pose, np.empty((0, 3)))[..., 3] > 0) == (depth > 0)).all()


def test_an_unsolved_frame_of_a_video_has_its_own_photo(tmp_path):
    walk = write_room_video(tmp_path / "walk.mp4", 6, size=(120, 160), step=0.4)
    recording = open_recording(tmp_path / "walk.mp4", frames="1::2", guess_intrinsics=True)
    scene = make_reconstruction(recording=recording)
    write_outputs(replace(scene, solved=np.arange(3) != 1, reasons={1: "lost"}), tmp_path / "out")
    shown = picture(read_contents(tmp_path / "out").shots[1])
    assert abs(shown - walk[3][0].permute(1, 2, 0).numpy().astype(int)).mean() < 8


def test_metric_depth_gives_lengths_in_metres(result, edit_report):
    assert "0.5 units in position" in text.frame(read_contents(result), 0, image_lacks=False)
    edit_report(lambda report: report["settings"].update(depth_kind="metric"))
    assert "0.5 m in position" in text.frame(read_contents(result), 0, image_lacks=False)


def test_a_damaged_mesh_costs_only_itself(result):
    (result / "mesh.ply").write_bytes((result / "points.ply").read_bytes())
    contents = read_contents(result)
    assert contents.mesh is None and len(contents.points)
    assert contents.notices[-1].startswith("mesh.ply")
