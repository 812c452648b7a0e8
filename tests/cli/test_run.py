import json
import shutil
import weakref

import numpy as np
import pytest
import torch
from PIL import Image

import simsync_torch as ss
from simsync_torch.cli.main import main
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.io.formats.trajectory import read_trajectory
from simsync_torch.pipeline.front_end import match_input
from simsync_torch.pipeline.settings import Settings
from simsync_torch.scene.recording import Recording
from simsync_torch.stages.synchronise import solve_largest_part
from simsync_torch.synthetic.files import write_room
from support.sync import small


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    write_room(folder, 8, size=(180, 240))
    return folder


@pytest.fixture
def room(original, tmp_path):
    return shutil.copytree(original, tmp_path / "room [red]")


def run(source, out, *flags):
    status = main(["run", str(source), "--out", str(out), *map(str, flags)])
    return status, json.loads((out / "report.json").read_text())


def blank(room, *frames):
    for frame in frames:
        Image.new("RGB", (240, 180), "grey").save(room / "images" / f"{frame:06d}.png")


def assert_true_poses(poses, room, frames):
    truth = read_trajectory(room / "poses.txt").poses[frames]
    np.testing.assert_allclose(poses, np.linalg.inv(truth[0]) @ truth, atol=0.03)


def test_a_folder_gives_its_true_trajectory_and_every_output(room, tmp_path, capsys):
    out = tmp_path / "out [bold]"
    status, report = run(room, out)
    assert status == 0
    assert report["certificate"]["certified"]
    assert_true_poses(read_trajectory(out / "trajectory.txt").poses, room, slice(None))
    for name in "points.ply", "overview.png", "transforms.json", "sparse/0":
        assert (out / name).exists()
    printed = capsys.readouterr().out
    assert "Solved 8 of 8" in printed
    assert str(out) in printed


def test_lost_frames_are_left_out_with_their_reasons(room, tmp_path, capsys):
    blank(room, 0)
    (room / "images" / "000003.png").write_bytes(b"not an image")
    Image.fromarray(np.zeros((180, 240), np.uint16)).save(room / "depth" / "000005.png")
    assert ss.reconstruct(room).solved[5]  # Adjustment gives it depth from its neighbours.
    status, report = run(room, tmp_path / "out", "--no-adjust")
    reasons = {
        i: frame["reason"] for i, frame in enumerate(report["frames"]) if not frame["solved"]
    }
    assert (status, list(reasons)) == (0, [0, 3, 5])
    assert "blank" in reasons[0]
    assert "000003.png" in reasons[3]
    assert "depth" in reasons[5]
    assert report["certificate"]["certified"]
    assert "Left out 000000.png" in capsys.readouterr().out
    assert_true_poses(read_trajectory(tmp_path / "out/trajectory.txt").poses, room, [1, 2, 4, 6, 7])


def test_the_largest_part_of_a_broken_graph_is_solved(room, tmp_path):
    (tmp_path / "pairs.txt").write_text("0 1\n1 2\n3 4\n4 5\n5 6\n6 7\n")
    result = ss.reconstruct(room, graph=tmp_path / "pairs.txt")._scene
    assert result.solved.tolist() == [False] * 3 + [True] * 5
    assert "group of 3 frames" in result.reasons[0]
    assert_true_poses(result.poses[3:], room, slice(3, None))


def test_a_first_frame_that_hangs_on_two_matches_does_not_cost_the_rest():
    problem = small(noise=0, scale_range=(1, 1))
    first_edge = (problem.edges == torch.tensor([0, 1])).all(1, keepdim=True)
    kept = (problem.edges != 0).all(1, keepdim=True) | first_edge & (torch.arange(12) < 2)
    parts = *problem.inputs[:3], problem.weights * kept, torch.ones(5, 3, 3), torch.ones(5, 2)
    part = solve_largest_part(Lifted(*(p[None] for p in parts)), ss.SyncLayer())
    assert part.solved[0].tolist() == [False, True, True, True, True]
    assert part.certificate.certified
    np.testing.assert_allclose(
        part.poses[0, 1:], problem.poses[1].inverse() @ problem.poses[1:], atol=1e-8
    )


@pytest.mark.parametrize("frames", ["0:1", "0:3"])
def test_nothing_solved_exits_with_1(room, tmp_path, frames):
    blank(room, 1, 2)
    status, report = run(room, tmp_path / "out", "--frames", frames)
    assert status == 1
    assert not report["certificate"]["certified"]
    assert all(frame["reason"] for frame in report["frames"])
    assert not (tmp_path / "out" / "trajectory.txt").exists()


@pytest.mark.parametrize(
    "settings",
    [
        {"graph": "neighbours", "scale_weight": 3.0, "robust": "gnc"},
        {"graph": "exhaustive", "scale": "fixed", "robust": "gnc-global"},
        {"solver": "clarabel", "robust": "none", "drop_farthest": 0.1},
        {"depth_kind": "relative", "refine": 3, "solver": "cvxpylayers"},
    ],
)
def test_other_settings_find_the_same_poses(room, settings):
    result = ss.reconstruct(room, frames="2:7", **settings)._scene
    assert result.certificate.certified
    assert settings.items() <= result.settings.items()
    assert_true_poses(result.poses, room, slice(2, 7))


def test_a_checkpoint_takes_the_place_of_the_inputs_depth(room, tmp_path):
    network = ss.load_depth("timm:test_resnet", pretrained=False, resolution=64)
    ss.save_depth(network, tmp_path / "network.ckpt")
    (room / "images" / "000003.png").write_bytes(b"")
    with pytest.warns(ss.SimSyncWarning, match="untrained"):
        result = ss.reconstruct(room, depth=tmp_path / "network.ckpt", adjust=False)._scene
    assert result.solved.sum() == 7
    assert np.ptp(result.views[0].cloud[:, 2]) < 0.5  # The room's own depth spans metres.


def test_images_are_let_go_as_the_run_goes_on(tmp_path, monkeypatch):
    write_room(tmp_path, 30, size=(60, 80))
    alive, most, read = [], [], Recording.image

    def image(recording, index):
        pixels = np.array(read(recording, index))
        alive.append(weakref.ref(pixels))
        most.append(sum(reference() is not None for reference in alive))
        return pixels

    monkeypatch.setattr(Recording, "image", image)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    match_input(Settings(tmp_path, graph="neighbours"))
    assert len(most) == 8 + 2 * 30  # Four pairs to choose the effort; features; alignment.
    assert max(most) <= 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--solver", "best"], "--solver is 'best'"),
        (["--robust", "ransac"], "ransac"),
        (["--graph", "missing.txt"], "--graph missing.txt"),
        (["--depth", "missing"], "--depth missing does not exist"),
        (["--device", "gpu"], "--device gpu"),
        (["--refine", "-1"], "--refine is -1"),
        (["--max-matches", "0"], "--max-matches is 0"),
        (["--intrinsics", "1,2,3"], "--intrinsics holds 3 numbers"),
    ],
)
def test_a_bad_flag_is_named_and_exits_with_2(room, tmp_path, capsys, flags, message):
    assert main(["run", str(room), "--out", str(tmp_path / "out"), *flags]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_missing_input_and_intrinsics_are_named_in_plain_text(room, tmp_path, capsys):
    (room / "K.txt").unlink()
    for source, message in (room, "--intrinsics"), (tmp_path / "a\x1b[2Jb", r"a\x1b[2Jb does not"):
        assert main(["run", str(source), "--out", str(tmp_path / "out"), "--no-adjust"]) == 2
        assert message in capsys.readouterr().err


def test_freiburg1_xyz_is_solved_certified_and_accurate_by_evo(data, tmp_path):
    from evo.core import sync
    from evo.core.metrics import PoseRelation
    from evo.main_ape import ape
    from evo.tools.file_interface import read_tum_trajectory_file

    truth = data / "freiburg1_xyz" / "groundtruth.txt"
    status, report = run(truth.parent, tmp_path)
    assert (status, sum(frame["solved"] for frame in report["frames"])) == (0, 200)
    assert report["certificate"]["certified"]
    pair = sync.associate_trajectories(
        *map(read_tum_trajectory_file, (truth, tmp_path / "trajectory.txt"))
    )
    error = ape(*pair, PoseRelation.translation_part, align=True, correct_scale=True).stats["rmse"]
    assert error <= 0.0147
    assert main(["eval", str(tmp_path), "--truth", str(truth)]) == 0
    assert json.loads((tmp_path / "eval.json").read_text())["ate"] == pytest.approx(error)
