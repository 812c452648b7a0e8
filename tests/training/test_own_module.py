"""A module of one's own, from the working folder to `simsync run` and ONNX."""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import timm
import torch
from PIL import Image

import simsync_torch as ss
from simsync_torch.cli.main import main as simsync
from simsync_training import SimSyncModule
from simsync_training.cli import main
from support.networks import Normalised
from support.runs import LAST, logged
from support.slow import slow

CODE = """
from support.networks import Normalised

class Mine(Normalised):
    pass
"""


def test_it_trains_whole_and_its_checkpoint_works_without_its_code(command, home, monkeypatch):
    Path("my_network.py").write_text(CODE)
    monkeypatch.setattr(timm, "create_model", None)  # Nothing may fall back on a ResNet.
    fit = command("fit", "--model.depth={class_path: my_network.Mine}", "--data.batch_size=1")
    assert main([*fit, "--trainer.max_steps=1"]) == 0
    assert len(logged("val/loss")) == 1  # although the run was half an epoch
    assert torch.load(LAST.replace("last", "best"))["global_step"] == 1
    Path("my_network.py").unlink()
    del sys.modules["my_network"]

    filled = SimSyncModule.load_from_checkpoint(LAST, depth=Normalised()).network.eval()
    assert filled.encoder[1].bias.any()  # It starts at 0, and is in `encoder`.
    images = torch.rand(3, 3, 70, 90)
    expected = filled(images)
    for network in ss.load_depth(LAST), SimSyncModule.load_from_checkpoint(LAST).network:
        torch.testing.assert_close(network(images), expected)
    run = ["run", str(home / "room"), f"--depth={LAST}", "--dense=none", "--no-adjust", "--out=out"]
    assert simsync(run) == 0


@pytest.mark.parametrize("name", ["own.pt2", pytest.param("start.ckpt", marks=slow)])
def test_export_gives_onnxruntime_the_networks_depth_for_any_batch_and_size(command, home, name):
    free = (dict.fromkeys((0, 2, 3), torch.export.Dim.AUTO),)
    own = torch.nn.Sequential(torch.nn.Conv2d(3, 1, 1), torch.nn.Softplus())
    program = torch.export.export(own, (torch.rand(2, 3, 8, 9),), dynamic_shapes=free)
    torch.export.save(program, home / "own.pt2")
    assert main(["export", str(home / name), "--out=depth.onnx"]) == 0
    session, network = (
        onnxruntime.InferenceSession("depth.onnx"),
        ss.load_depth(home / name),
    )
    for shape in (1, 3, 90, 70), (4, 3, 120, 160):
        (depth,) = session.run(None, {"images": (images := torch.rand(shape)).numpy()})
        torch.testing.assert_close(torch.from_numpy(depth), network(images), atol=2e-4, rtol=0)


def test_only_an_encoder_that_was_trained_is_frozen_by_default(home):
    random = SimSyncModule("timm:test_resnet", pretrained=False).network
    assert all(weight.requires_grad for weight in random.encoder.parameters())
    own = SimSyncModule(Normalised(), freeze_encoder="always").network
    assert not any(weight.requires_grad for weight in own.encoder.parameters())
    stored = SimSyncModule(home / "start.ckpt").network
    assert not any(weight.requires_grad for weight in stored.encoder.parameters())


class Wall(torch.nn.Module):
    def __init__(self, distance: float = 2.0):
        super().__init__()
        self.distance = torch.nn.Parameter(torch.tensor(distance))

    def forward(self, images):
        return self.distance * torch.ones_like(images[:, 0])


@pytest.fixture
def wall(monkeypatch):
    monkeypatch.setitem(sys.modules, "walls", sys.modules[__name__])
    return "--model.depth=walls:Wall"


def test_test_gives_the_seven_errors_scaled_and_not_below_a_cap(command, home, wall):
    options = [f"--data.test=[{{path: {home / 'room'}, frames: ':1'}}]", "--data.max_depth=3.5"]
    assert main(command("test", wall, *options, "--data.clip_length=1")) == 0
    truth = _first_depth(home)
    assert 0.1 < (truth > 3.5).mean() < 0.9
    truth = truth[(truth > 0) & (truth <= 3.5)]
    for suffix, found in ("", np.median(truth)), ("_unscaled", 2):
        ratio = np.maximum(truth / found, found / truth)
        expected = {
            "abs_rel": np.mean(abs(found - truth) / truth),
            "sq_rel": np.mean((found - truth) ** 2 / truth),
            "rmse": np.sqrt(np.mean((found - truth) ** 2)),
            "rmse_log": np.sqrt(np.mean(np.log(ratio) ** 2)),
        } | {f"delta{n}": np.mean(ratio < 1.25**n) for n in (1, 2, 3)}
        scores = {name: logged(f"test/{name}{suffix}")[0] for name in expected}
        assert scores == pytest.approx(expected, abs=2e-3)


def _first_depth(home):
    return np.array(Image.open(min((home / "room" / "depth").iterdir()))) / 1000


def test_predict_writes_depth_verdict_camera_and_source_and_passes_a_broken_video(
    command, home, wall
):
    Path("broken.mp4").write_bytes(b"not a video")
    assert main(command("predict", wall, f"--data.predict=[broken.mp4,{home / 'room'}]")) == 0
    clip = Path("runs/version_0/trajectories/001_room_000000.json")
    report = json.loads(clip.read_text())
    assert report["source"] == str(home / "room")
    assert report["frames"][1]["intrinsics"][0] == [128, 0, 79.5]
    assert report["quality"]["trusted"] == (not report["quality"]["reasons"])
    scales = [frame["scale"] for frame in report["frames"]]
    assert np.load(clip.with_suffix(".npy"))[:, 0, 0] == pytest.approx(2 * np.array(scales))
    skipped = json.loads(Path("runs/version_0/skipped.json").read_text())["sources"]
    assert [each["source"] for each in skipped] == ["broken.mp4"]


def test_a_network_that_has_diverged_stops_the_run_by_name(command, wall, capsys):
    options = ["--model.depth=walls.Wall", "--model.depth.distance=.nan"]
    assert main(command("fit", *options)) == 2
    assert "only NaN" in capsys.readouterr().err
