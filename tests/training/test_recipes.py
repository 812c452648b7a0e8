"""Triangulation, confidence, masks, adapters, a module of one's own, and the best checkpoint."""

import io
import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import simsync_torch as ss
from simsync_torch.synthetic.room import render_room
from simsync_training.cli import main
from support.callbacks import Stopped
from support.runs import LAST, logged

CONFIGS = Path(__file__).parents[2] / "configs"
STOP = ["--trainer.callbacks=support.callbacks.StopAt", "--trainer.callbacks.step=1"]


def test_poses_in_metres_teach_depth_in_metres_and_a_confidence_that_is_drawn(command):
    options = ["--trainer.max_steps=40", "--trainer.val_check_interval=20", "--data.mirror=false"]
    options += ["--model.feature_dropout=0"]  # This encoder has few channels to spare.
    assert main(command("fit", *options, config=CONFIGS / "metric.yaml")) == 0
    network, room = ss.load_depth(LAST).eval(), render_room(4, size=(120, 160))
    assert network.depth_kind == "metric"
    maps = network(room.images)
    assert maps["depth"].median().item() == pytest.approx(room.depth.median().item(), rel=0.15)
    assert maps["confidence"].std() > 0.05
    assert logged("val/triangulation_loss")[-1] < 0.7 * logged("train/triangulation_loss")[0]
    picture = EventAccumulator("runs/version_0").Reload().Images("val/depth")[-1]
    assert Image.open(io.BytesIO(picture.encoded_image_string)).size == (4 * 160, 120)


def test_the_checkpoint_with_the_best_validation_score_is_kept(command):
    # Choosing the worst score tells this checkpoint from the last.
    options = ["--trainer.max_steps=4", "--best.monitor=val/pose_loss", "--best.mode=max"]
    assert main(command("fit", *options)) == 0
    scores = logged("val/pose_loss")
    step = torch.load(LAST.replace("last", "best"))["global_step"]
    assert step == 1 + scores.index(max(scores)) < 4


def test_what_lies_under_a_mask_changes_no_loss(command, home):
    mask = Image.new("L", (160, 120), 255)
    mask.paste(0, (0, 90, 160, 120))
    mask.save("mask.png")
    for depth in (shutil.copytree(home / "room", "spoilt") / Path("depth")).iterdir():
        spoilt = Image.open(depth)
        spoilt.paste(Image.new(spoilt.mode, (160, 30), 9000), (0, 90))
        spoilt.save(depth)
    sources = [f"path: {home / 'room'}, masks: mask.png", "path: spoilt, masks: mask.png"]
    for source in [*sources, "path: spoilt"]:
        assert (
            main(command("validate", f"--data.val=[{{{source}}}]", "--model.depth_weight=1")) == 0
        )
    clean, masked, unmasked = (logged("val/depth_loss", n)[0] for n in range(3))
    assert clean == masked < 0.7 * unmasked
    assert logged("val/solved", 1) == [1]


def test_a_module_of_ones_own_trains_from_a_config_and_resumes(command, capsys):
    Path("own.yaml").write_text(
        "model: {depth: {class_path: support.networks.Shallow, init_args: {kernel: 3}}}"
    )
    fit = command("fit", "--checkpoint.every_n_train_steps=1", "--model.triangulation_weight=1")
    with pytest.raises(Stopped):
        main([*fit, "--config=own.yaml", *STOP])
    assert main([*fit, f"--ckpt_path={LAST}"]) == 2
    assert "config.yaml" in capsys.readouterr().err
    saved = "--config=runs/version_0/config.yaml"
    assert main(["fit", saved, "--trainer.callbacks=null", f"--ckpt_path={LAST}"]) == 0
    before, after = (torch.load(LAST.replace("_0", f"_{n}")) for n in (0, 1))
    assert after["global_step"] == 2
    change = (
        after["state_dict"][key := "model.network.maps.weight"] - before["state_dict"][key]
    ).abs()
    assert change.shape == (2, 3, 3, 3)
    assert 0 < change.min() <= change.max() < 0.002


def test_lora_changes_only_linear_layers_and_resumes_as_if_it_had_never_stopped(command):
    torch.manual_seed(0)
    ss.save_depth(ss.load_depth("timm:test_vit", pretrained=False, resolution=64), "vit.ckpt")
    options = ["--model.depth=vit.ckpt", "--model.lora_rank=2", "--model.anchor_weight=1"]
    options += ["--data.clip_length=4", "--data.val=[]", "--checkpoint.every_n_train_steps=1"]
    with pytest.raises(Stopped):
        main(command("fit", *options, *STOP))
    assert main(command("fit", *options)) == 0
    assert main(command("fit", *options, f"--ckpt_path={LAST}")) == 0

    start = ss.load_depth("vit.ckpt").encoder.state_dict()
    whole, resumed = (
        ss.load_depth(LAST.replace("_0", f"_{n}")).encoder.state_dict() for n in (1, 2)
    )
    torch.testing.assert_close(resumed, whole, atol=1e-8, rtol=1e-6)
    moved = {name.split(".")[-2] for name in start if not torch.equal(start[name], whole[name])}
    assert moved == {"qkv", "proj", "fc1", "fc2"}
