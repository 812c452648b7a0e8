"""simsync-train from end to end, on small rendered recordings. Nothing is downloaded."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import timm
import torch
import transformers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import simsync_torch as ss
from simsync_torch.cli.main import main as simsync
from simsync_torch.io.formats.trajectory import read_trajectory
from simsync_torch.synthetic.files import write_room
from simsync_training.cli import main
from support.callbacks import Stopped
from support.runs import LAST, QUIET, changed, logged

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_every_config_trains_what_it_says(config, command, home):
    options = ["--trainer.strategy=auto"]  # The test of two ranks runs the distributed one.
    options += ["--data.mirror=false", "--trainer.limit_val_batches=0"]
    options += ["--data.clip_length=1"] if config.stem == "depth" else []
    assert main(command("fit", *options, config=config)) == 0
    frozen = "freeze_encoder: true" in config.read_text()
    trained = {"head"} if frozen else {"head", "encoder"}
    trained |= {"confidence_head"} if "confidence: true" in config.read_text() else set()
    assert changed(home / "start.ckpt", LAST) == trained
    assert all(0 < loss < 100 for loss in logged("train/loss"))


def test_with_no_data_it_learns_depth_from_the_poses_of_rendered_rooms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = [
        "--model.depth=timm:test_resnet",
        "--model.pretrained=false",
        "--model.resolution=64",
    ]
    options += ["--data.image_size=[120,160]", "--trainer.max_steps=1"]
    assert main(["fit", *options, "--trainer.limit_val_batches=0", *QUIET]) == 0
    assert not ss.load_depth(LAST).head.is_untrained()


def test_poses_alone_improve_poses_and_depth_and_all_of_it_is_logged(command):
    assert main(command("fit", "--trainer.max_steps=25")) == 0
    assert logged("train/pose_loss")[-1] < 0.4 * logged("train/pose_loss")[0]
    assert logged("train/rpe_deg")[-1] < 0.5 * logged("train/rpe_deg")[0]
    assert logged("val/rpe_deg")[-1] < 0.5 * logged("val/rpe_deg")[0]
    assert logged("val/abs_rel")[-1] < logged("val/abs_rel")[0]
    assert logged("val/certified")[-1] == 1
    tags = EventAccumulator("runs/version_0").Reload().Tags()
    assert {"train/ate", "val/ate", "val/abs_rel", "val/loss"} <= set(tags["scalars"])
    assert tags["images"] == ["val/depth"]


def test_reusing_features_changes_nothing(command):
    for megabytes in (0, 100):
        assert main(command("fit", f"--model.feature_cache_mb={megabytes}")) == 0
    assert logged("train/loss", 0) == pytest.approx(logged("train/loss", 1), rel=1e-3)


def test_a_stopped_run_resumes_as_if_it_had_never_stopped(command, home):
    shutil.copy(home / "start.ckpt", "start.ckpt")
    fit = command(
        "fit",
        "--model.depth=start.ckpt",
        "--model.anchor_weight=5",
        "--data.clip_length=4",  # One clip, so that shuffling plays no part.
        "--trainer.max_steps=4",
        "--checkpoint.every_n_train_steps=2",
    )
    with pytest.raises(Stopped):
        main([*fit, "--trainer.callbacks=support.callbacks.StopAt", "--trainer.callbacks.step=3"])
    assert main(fit) == 0
    Path("start.ckpt").unlink()
    assert main([*fit, f"--ckpt_path={LAST}"]) == 0

    assert logged("train/anchor_loss", 2) == pytest.approx(logged("train/anchor_loss", 1)[2:], 1e-3)
    whole, resumed = (ss.load_depth(LAST.replace("_0", f"_{n}")).state_dict() for n in (1, 2))
    torch.testing.assert_close(resumed, whole)


def test_a_checkpoint_is_validated_tested_and_run_with_no_download(command, home, monkeypatch):
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda name, pretrained, **k: create(name, **k))
    assert main(command("fit", "--model.depth=timm:test_resnet", "--model.resolution=64")) == 0

    def offline(name, pretrained, **options):
        assert not pretrained
        return create(name, **options)

    monkeypatch.setattr(timm, "create_model", offline)
    assert main(command("validate", f"--ckpt_path={LAST}")) == 0
    assert main(command("test", f"--ckpt_path={LAST}", f"--data.test=[{home / 'room'}]")) == 0
    assert simsync(["run", str(home / "room"), f"--depth={LAST}", "--refine=0", "--out=out"]) == 0
    assert logged("val/ate", 1) == logged("test/ate", 2)
    assert logged("val/ate", 1)[0] == pytest.approx(logged("val/ate", 0)[-1], rel=1e-3)


def test_a_transformers_network_trains_and_comes_back_from_its_checkpoint(command):
    backbone = transformers.Dinov2Config(
        hidden_size=16,
        num_hidden_layers=4,
        num_attention_heads=2,
        out_indices=[1, 2, 3, 4],
        reshape_hidden_states=False,
    )
    config = transformers.DepthAnythingConfig(
        backbone_config=backbone,
        reassemble_hidden_size=16,
        neck_hidden_sizes=[8] * 4,
        fusion_hidden_size=8,
        head_hidden_size=8,
    )
    model = transformers.DepthAnythingForDepthEstimation(config)
    torch.nn.init.ones_(model.head.conv3.bias)
    model.save_pretrained("hf")
    size = {"height": 56, "width": 56}
    transformers.DPTImageProcessor(size=size, ensure_multiple_of=14).save_pretrained("hf")

    assert main(command("fit", "--model.depth=hf:hf", "--model.anchor_weight=1")) == 0
    start = ss.load_depth("hf:hf")
    shutil.rmtree("hf")
    trained = ss.load_depth(LAST)
    assert trained.depth_kind == "inverse"
    torch.testing.assert_close(trained.encoder.state_dict(), start.encoder.state_dict())
    assert not torch.equal(trained.model.head.conv3.bias, start.model.head.conv3.bias)


@pytest.mark.filterwarnings("ignore:The depth head")
def test_predict_writes_what_the_model_gives_for_each_clip_alone(command, home):
    sources = f"--data.predict=[{home / 'room'},{home / 'dark'}]"
    assert main(command("predict", sources, "--data.batch_size=3")) == 0
    folder = Path("runs/version_0/trajectories")
    lengths = {path.stem: len(path.read_text().splitlines()) for path in folder.glob("*.txt")}
    assert lengths.keys() == {"000_room_000000", "000_room_000002", "001_dark_000000"}
    dark = json.loads((folder / "001_dark_000000.json").read_text())
    assert [frame["solved"] for frame in dark["frames"]][1:] == [False, False]
    assert not dark["certificate"]["certified"]

    walk = write_room("again", 4, size=(120, 160))
    model = ss.SimSync(home / "start.ckpt", matcher=ss.matching.FrameMatcher())  # as data.matcher
    alone = model(torch.stack([walk[2][0], walk[3][0]]), walk.intrinsics)
    written = read_trajectory(folder / "000_room_000002.txt")
    assert written.timestamps.tolist() == [2, 3]
    torch.testing.assert_close(
        torch.from_numpy(written.poses).float(), alone.poses, atol=1e-4, rtol=0
    )
    assert json.loads((folder / "000_room_000002.json").read_text())["certificate"]["certified"]


def test_two_ranks_end_with_equal_weights_though_one_solves_nothing(command, home):
    arguments = command(
        "fit",
        f"--data.train=[{{path: {home / 'room'}, frames: ':3'}},{home / 'dark'}]",
        f"--data.val=[{{path: {home / 'room'}, frames: ':3'}},{home / 'dark'}]",
        "--data.batch_size=1",
        "--data.mirror=false",
        "--data.num_workers=1",
        "--model.anchor_weight=0",
        "--trainer.devices=2",
        "--trainer.max_steps=3",
        "--trainer.callbacks=support.callbacks.RankRecorder",
        config=ROOT / "configs" / "multi_gpu.yaml",
    )
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": loopback}
    environment |= {"PYTHONPATH": str(ROOT / "tests"), "OMP_NUM_THREADS": "1"}
    subprocess.run(
        [sys.executable, "-m", "simsync_training", *arguments],
        env=dict(os.environ) | environment,
        check=True,
        timeout=600,
    )
    ranks = [torch.load(f"runs/rank{rank}.pt", weights_only=True) for rank in (0, 1)]
    steps = list(zip(ranks[0]["losses"], ranks[1]["losses"], strict=True))
    assert len(steps) == 3
    assert all(min(step) == 0 < max(step) for step in steps)
    torch.testing.assert_close(ranks[0]["weights"], ranks[1]["weights"], atol=0, rtol=0)
    assert changed(home / "start.ckpt", LAST) == {"head", "encoder"}
    assert logged("val/certified")[-1] == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--data.train=[nowhere]"], "nowhere does not exist"),
        (["--data.train=[]"], "data.train names no source"),
        (["--data.train=[bare]"], "has reference poses"),
        (["--data.train=[bare]", "--model.pose_weight=0", "--model.depth_weight=1"], "has depth"),
        (["--data.clip_length=1"], "clip_length is 1"),
        (["--model.pose_weight=0"], "nothing to learn"),
        (["--model.learning_rate=-1"], "model.learning_rate"),
        (["--model.feature_dropout=1"], "model.feature_dropout"),
        (["--model.lora_rank=4"], "lora_rank"),
        (["--data.train=[{path: bare, truth_convention: odd}]"], "truth_convention is 'odd'"),
        (["--model.depth=nowhere.ckpt"], "nowhere.ckpt"),
        (["--ckpt_path=bare/K.txt"], "cannot be read as a checkpoint"),
        (["--trainer.precision=bf16-true"], "bf16-mixed"),
        (["--trainer.default_root_dir=bare/K.txt"], "default_root_dir"),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, capsys, options, message):
    write_room("bare", 3, size=(48, 64), depth=False)
    Path("bare/poses.txt").unlink()
    assert main(command("fit", *options)) == 2
    printed = capsys.readouterr().err
    assert message in printed
    assert "Traceback" not in printed
