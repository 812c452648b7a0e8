import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import simsync_torch as ss
from simsync_torch import metrics
from simsync_torch.io.formats.trajectory import read_trajectory
from simsync_torch.synthetic.files import write_room_video

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


def series(name, printed):
    return np.array(re.findall(rf"{name} ([\d.]+)", printed), float)


def test_poses_from_a_video_follow_the_walk(run):
    walk = write_room_video("walk.mp4", 8, step=0.2)
    assert run("poses_from_video.py", "walk.mp4", "result").startswith("Trusted.")
    poses = torch.from_numpy(read_trajectory("result/trajectory.txt").poses)
    assert metrics.ate(poses, walk.poses) < 0.03


def test_fine_tuning_lowers_both_losses_and_saves_a_network_that_loads(run):
    printed = run("fine_tune.py", "--random", "--clips", "1", "--steps", "20")
    for name in "triangulation", "pose":
        assert series(name, printed)[-1] < 0.7 * series(name, printed)[0]
    assert ss.load_depth("depth.ckpt")(torch.rand(1, 3, 96, 128))["depth"].isfinite().all()


def test_a_model_of_ones_own_learns_its_weights_through_the_layer(run):
    losses = series("pose loss", run("own_model.py"))
    assert losses[-1] < 0.3 * losses[0]


def test_a_network_of_ones_own_goes_from_a_loop_to_a_cloud_and_onnx(run):
    printed = run("own_network.py", "--steps", "11")
    assert series("loss", printed)[-1] < 0.8 * series("loss", printed)[0]
    assert series("Solved", printed) == 7
    assert series("cloud of", printed) > 1000
    assert series("differs by", printed) < 1e-4
    assert ss.load_depth("depth.pt2")(torch.rand(1, 3, 144, 192))["depth"].isfinite().all()
