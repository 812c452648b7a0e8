"""Both promises: programs for a release keep running, and what it stored keeps opening.

The scripts beside this file had each release itself write its archive.
"""

import csv
import inspect
import json
import os
import pkgutil
import re
import runpy
import tarfile
from pathlib import Path

import pytest
import torch
from PIL import Image
from torchvision.transforms.functional import to_tensor

import simsync_torch as ss
from simsync_torch.cli.main import main as simsync
from simsync_torch.datasets.opening import open_recording
from simsync_training.cli import main as simsync_train

HERE = Path(__file__).parent
CONFIGS = ["cvxpylayers", "depth", "multi_gpu", "poses", "rooms", "self_supervised"]


both = pytest.mark.parametrize("release", ["0.1.0", "0b0c884"])
second = pytest.mark.parametrize("release", ["0b0c884"])


@pytest.fixture
def release():
    return "0.1.0"


@pytest.fixture(autouse=True)
def found(release, tmp_path, monkeypatch):
    """Enters a folder of the release's files, and gives what the release computed from them."""
    with tarfile.open(HERE / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.
    return torch.load("found.pt")


@pytest.fixture
def images(found):
    return torch.stack(
        [to_tensor(Image.open(path)) for path in sorted(Path().glob("room/images/*"))]
    )


def test_a_program_runs_unchanged_and_finds_the_same(found):
    now = runpy.run_path(str(HERE / "program.py"))["FOUND"]
    torch.testing.assert_close(now, found["program"], atol=2e-3, rtol=2e-2)


@both
def test_every_argument_keeps_its_name_its_place_and_its_default():
    for path, released in json.loads(Path("interface.json").read_text())["signatures"].items():
        released = [each for each in released if not each[0].startswith("_")]
        now = inspect.signature(pkgutil.resolve_name(path)).parameters
        for place, (name, kind, default) in enumerate(released):
            assert name in now, (path, name)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert (list(now)[place], now[name].kind.name) == (name, kind), path
            if default is not None:
                stated, was = (
                    text.partition(" at 0x")[0] for text in (repr(now[name].default), default)
                )
                assert stated == was, (path, name)
        required = {name for name, each in now.items() if each.default is each.empty}
        assert required <= {name for name, _, _ in released}, path


@both
def test_every_flag_is_still_there(capsys):
    for command, released in json.loads(Path("interface.json").read_text())["flags"].items():
        with pytest.raises(SystemExit):
            simsync([command, "--help"])
        assert set(released) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


@pytest.mark.parametrize(
    ("release", "config"),
    [*(("0.1.0", c) for c in CONFIGS), ("0b0c884", "metric"), ("0b0c884", "video")],
)
def test_a_config_is_still_understood(config):
    with pytest.raises(SystemExit) as stop:
        simsync_train(["fit", f"--config=configs/{config}.yaml", "--print_config"])
    assert stop.value.code == 0


def test_a_timm_checkpoint_gives_the_same_depth(found, images):
    torch.testing.assert_close(ss.load_depth("depth.ckpt")(images), found["program"]["maps"])


def test_a_checkpoint_from_transformers_5_4_gives_the_same_depth(found, images):
    assert found["hf"].std() > 1e-3
    torch.testing.assert_close(ss.load_depth("hf.ckpt")(images)[:, ::4, ::4], found["hf"])


@pytest.mark.parametrize(
    ("release", "network"), [("0.1.0", "depth"), ("0.1.0", "hf"), ("0b0c884", "depth")]
)
def test_a_stopped_run_resumes(network):
    run, last = Path("runs", network), "checkpoints/last.ckpt"
    options = [f"--config={run}/version_0/config.yaml", f"--ckpt_path={run}/version_0/{last}"]
    Path(f"{network}.ckpt").unlink()
    assert simsync_train(["fit", *options, "--trainer.callbacks=null"]) == 0

    with (run / "version_1/metrics.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if row["train/loss"])
    assert row["step"] == "2"
    assert 0 < float(row["train/anchor_loss"]) < 0.1  # The anchor is the network of the start.
    before, after = (torch.load(run / f"version_{n}" / last) for n in (0, 1))
    steps = [
        {state["step"].item() for state in each["optimizer_states"][0]["state"].values()}
        for each in (before, after)
    ]
    assert steps == [{2}, {3}]


@both
def test_an_output_folder_is_evaluated_and_overwritten():
    assert simsync(["eval", "result", "--truth=room/poses.txt"]) == 0
    released = Path("result/report.json").read_text()
    Path("result/notes.txt").write_text("mine")
    flags = "--intrinsics room/K.txt --frames :3 --depth room/depth --depth-kind metric"
    flags += " --depth-scale 1000 --drop-farthest 0.01 --refine 0 --graph exhaustive --matcher sift"
    flags += " --max-matches 99 --robust gnc --scale free --scale-weight 1 --solver lowrank"
    assert simsync(["run", "room", "--out", "result", "--device", "cpu", *flags.split()]) == 0

    report = Path("result/report.json").read_text()
    assert report != released
    assert json.loads(report).keys() >= json.loads(released).keys()
    assert Path("result/notes.txt").read_text() == "mine"


def test_stored_results_open_with_default_arguments_and_can_be_used(found):
    matches, out = torch.load("matches.pt"), torch.load("out.pt")
    assert (type(matches), type(out)) == (ss.Matches, ss.Estimate)
    assert torch.equal(out.matches.keypoints_j, matches.keypoints_j)
    assert torch.equal(out.detach().to("cpu").poses, found["program"]["poses"])
    assert out.certificate.certified
    loss = ss.losses.reprojection_loss(out, tolerance=0.01)
    torch.testing.assert_close(loss, found["program"]["losses"][1])


def test_a_whole_pickled_model_gives_the_same_poses(found, images):
    model, out = torch.load("model.pt", weights_only=False), torch.load("out.pt")
    poses = model(images, out.intrinsics, out.matches).poses
    torch.testing.assert_close(poses, found["model"], atol=1e-4, rtol=0)
    assert model(images, out.intrinsics).solved.all()
    ss.save_depth(model.network, "again.ckpt")
    assert torch.equal(ss.load_depth("again.ckpt")(images), model.network(images))


@second
def test_a_network_with_confidence_gives_the_same_from_its_checkpoint_and_its_pickle(found, images):
    pickled = torch.load("with_network.pt", weights_only=False)
    for network in ss.load_depth("depth.ckpt"), pickled.network:
        torch.testing.assert_close(network(images), found["network"])
    assert pickled(images, torch.load("out.pt").intrinsics).solved.all()


@second
def test_an_adjusted_estimate_is_judged_and_a_pickled_model_finds_it_again(found, images):
    model, out = torch.load("model.pt", weights_only=False), torch.load("out.pt")
    assert out.quality.trusted == found["trusted"]
    assert (out.extras, out.unadjusted) == ({}, out)
    torch.testing.assert_close(ss.losses.triangulation_loss(out), found["triangulation"])
    again = model(images, out.intrinsics, depth=out.depth)
    assert again.adjusted
    torch.testing.assert_close(again.poses, out.poses, atol=0.01, rtol=0)


@second
def test_a_pickled_result_is_saved_as_the_release_saved_it(found):
    result = torch.load("result.pt", weights_only=False)
    assert torch.equal(result.to("cpu").poses, found["result"])
    assert len(result.points) and len(result.timestamps) == 3
    result.save("again")
    assert Path("again/trajectory.txt").read_text() == Path("result/trajectory.txt").read_text()
    released = open_recording("room", depth="result/depth_maps").depth(1)
    torch.testing.assert_close(result.depth[1], torch.from_numpy(released), atol=1e-3, rtol=0)
