"""`simsync-train tune`, on a small rendered room. Nothing is downloaded."""

import json
import shutil
import signal
import socket
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

import simsync_torch as ss
from simsync_torch import metrics
from simsync_torch.depth.encoder_network import EncoderDepth
from simsync_torch.pipeline.batch.ledger import Entry, Outcome, write_ledger
from simsync_torch.synthetic.files import write_room
from simsync_training.cli import main
from simsync_training.tune import fit, labels, objective, samples, sources
from support import depth_models
from support.slow import slow

FRAMES, SIZE = 8, (120, 160)


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """A room with and without its depth maps, and an untrained decoder on a small encoder."""
    place = tmp_path_factory.mktemp("tune")
    write_room(place / "sensor", FRAMES, size=SIZE, step=0.15)
    shutil.copytree(place / "sensor", place / "images", ignore=shutil.ignore_patterns("depth"))
    torch.manual_seed(0)
    network = ss.load_depth("timm:test_resnet", pretrained=False, resolution=64, decoder="full")
    ss.save_depth(network, place / "new.ckpt")
    return place


@pytest.fixture
def tune(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(source, *options, out="tuned"):
        usual = [f"--depth={place / 'new.ckpt'}", "--steps=4", "--batch-size=2", f"--out={out}"]
        return main(["tune", str(place / source), *usual, *options])

    return run


def report(out="tuned"):
    return json.loads(Path(out, "tune.json").read_text())


def tuned_weights():
    return ss.load_depth("tuned/depth.ckpt").state_dict()


def held_out_frame(place):
    """The image and the true depth of the middle frame."""
    image, depth = (sorted((place / "sensor" / kind).iterdir())[3] for kind in ("images", "depth"))
    image, depth = (torch.from_numpy(np.array(Image.open(file))) for file in (image, depth))
    return image.permute(2, 0, 1)[None] / 255, depth[None].float() / 1000


def test_images_and_poses_teach_true_depth_in_metres(tune, place, capsys):
    assert tune("images", "--metric", "--steps=60") == 0
    found, printed = report(), capsys.readouterr().out
    assert found["after"]["abs_rel"] < 0.7 * found["before"]["abs_rel"]
    assert f"{found['after']['abs_rel']:.3f}" in printed
    assert found["training_frames"] + found["held_out_frames"] <= FRAMES
    assert Image.open("tuned/tune.png").width > 1000
    network, (image, truth) = ss.load_depth("tuned/depth.ckpt"), held_out_frame(place)
    depth = network(image).detach()
    assert network.depth_kind == "metric"
    assert not network.grey
    assert depth.median().item() == pytest.approx(truth.median().item(), rel=0.1)
    assert metrics.abs_rel(depth, truth) < 0.8 * metrics.abs_rel(torch.ones_like(depth), truth)


def test_ctrl_c_saves_and_the_same_command_ends_as_if_it_had_never_stopped(
    tune, monkeypatch, capsys
):
    assert tune("sensor", out="whole") == 0
    draw = samples.Sampler.__call__

    def interrupting(self, step, *rest):
        if step == 1:
            signal.raise_signal(signal.SIGINT)
        return draw(self, step, *rest)

    monkeypatch.setattr(samples.Sampler, "__call__", interrupting)
    assert tune("sensor") == 130
    assert not Path("tuned/depth.ckpt").exists()
    monkeypatch.setattr(labels, "label", None)  # They are made once.
    assert tune("sensor") == 0
    assert "from step 2 of 4" in capsys.readouterr().out
    whole, resumed = (ss.load_depth(f"{out}/depth.ckpt").state_dict() for out in ("whole", "tuned"))
    torch.testing.assert_close(resumed, whole)
    assert report()["before"] == report("whole")["before"]


def test_features_are_computed_once_and_a_damaged_file_again(tune, monkeypatch):
    assert tune("sensor") == 0
    first = tuned_weights()
    Path("tuned/resume.pt").unlink()
    next(Path("tuned/features").iterdir()).write_bytes(b"torn")
    encode, encoded = EncoderDepth.encode, []
    monkeypatch.setattr(EncoderDepth, "encode", lambda *a: encoded.append(1) or encode(*a))
    assert tune("sensor") == 0
    assert len(encoded) == 1
    torch.testing.assert_close(tuned_weights(), first)
    assert tune("sensor", "--seed=1") == 0
    assert not torch.equal(*(w["head.log_depth.weight"] for w in (first, tuned_weights())))


def test_grey_footage_in_one_form_teaches_a_network_that_sees_no_colour(tune, place, monkeypatch):
    for file in (shutil.copytree(place / "sensor", "grey") / Path("images")).iterdir():
        Image.open(file).convert("L").save(file)
    monkeypatch.setattr(fit, "ENCODED_IMAGES", 1)
    assert tune(Path("grey").resolve(), "--steps=30") == 0
    assert len(list(Path("tuned/features").iterdir())) == FRAMES
    assert report()["after"]["abs_rel"] < 0.7 * report()["before"]["abs_rel"]
    network, (image, _) = ss.load_depth("tuned/depth.ckpt"), held_out_frame(place)
    grey = (image * torch.tensor([0.299, 0.587, 0.114])[:, None, None]).sum(1, keepdim=True)
    torch.testing.assert_close(network(image), network(grey.expand_as(image)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["inverse", "metric"])
def test_depth_anything_gets_adapters_and_keeps_its_kind(tune, kind):
    torch.manual_seed(0)
    options = {"depth_estimation_type": "metric", "max_depth": 20} if kind == "metric" else {}
    model, processor = depth_models.depth_anything(**options)
    torch.nn.init.constant_(model.head.conv3.bias, kind == "inverse")
    name = depth_models.save([model, processor], "anything")
    assert tune("sensor", f"--depth={name}", "--steps=12", "--learning-rate=0.005") == 0
    assert report()["improved"]
    start, tuned = ss.load_depth(name), ss.load_depth("tuned/depth.ckpt")
    assert tuned.depth_kind == kind
    before, after = start.encoder.state_dict(), tuned.encoder.state_dict()
    changed = [after[key] - before[key] for key in before if (after[key] != before[key]).any()]
    assert {int(torch.linalg.matrix_rank(each, rtol=1e-3)) for each in changed} <= set(range(1, 9))
    assert len(changed) == 4 * 6  # the linear layers of four blocks


def test_a_batchs_results_are_used_its_failures_skipped_and_harm_is_told(tune, place, capsys):
    ss.reconstruct(place / "images", depth="none", dense="none", frames=":5").save("all/good")
    outcomes = {"good": Outcome("solved"), "bad": Outcome("failed")}
    write_ledger(Path("all"), [Entry(n, n, n, n, outcome) for n, outcome in outcomes.items()])
    own = ["--depth=support.networks:Shallow", "--learning-rate=0.2", "--steps=2"]
    assert tune(Path("all").resolve(), *own) == 0
    printed = capsys.readouterr().out
    assert "such as bad" in printed
    assert "of 5 frames" in printed
    assert "got worse" in printed
    assert not report()["improved"]
    assert ss.load_depth("tuned/depth.ckpt").depth_kind == "relative"


@slow
def test_two_devices_train_one_network_on_other_frames_than_one_does(tune, monkeypatch):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    own = ["--depth=support.networks:Shallow", "--steps=3"]
    assert tune("sensor", *own, "--device=cpu,cpu") == 0
    assert tune("sensor", *own, out="one") == 0
    assert torch.load("tuned/resume.pt")["step"] == 3
    assert (
        report()["before"] == report("one")["before"] != report()["after"] != report("one")["after"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["nowhere"], "does not exist"),
        (["sensor", "--steps=0"], "--steps is 0"),
        (["sensor", "--device=cpu,abacus"], "abacus"),
        (["sensor", "--frames=:2"], "three frames"),
        (["sensor", "--resolution=64"], "--resolution applies only"),
        (["sensor", "--out=/dev/null/tuned"], "could not be written"),
    ],
)
def test_bad_input_is_one_message_and_status_2(tune, capsys, options, message):
    assert tune(*options) == 2
    assert message in capsys.readouterr().err


def test_labels_follow_every_variant(place, tmp_path):
    rows, columns = np.mgrid[:60, :80]
    depth = np.float32(1 + (columns + 2 * rows) / 100)
    image = np.kron(np.dstack([80 * depth] * 3), np.ones((2, 2, 1))).astype(np.uint8)
    np.savez(
        tmp_path / "a.npz",
        image=cv2.imencode(".png", image)[1],
        depth=depth,
        weight=np.uint8(50 * depth),
    )
    frame = labels.Frame(tmp_path / "a.npz", (120, 160, 60, 80), False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(samples, "COLOUR_JITTER", 0)
        batch = samples.Sampler([frame], 12, None, crop=True)(0, 0, torch.device("cpu"))
    assert {bool(maps[0, 0] < maps[0, -1]) for maps in batch.depth} == {True, False}
    assert batch.depth.amax((1, 2)).std() > 0.05
    seen = torch.nn.functional.avg_pool2d(batch.images[:, 0].float(), 2) / 80
    torch.testing.assert_close(seen, batch.depth, atol=0.03, rtol=0)
    torch.testing.assert_close(batch.weights * 255 / 50, batch.depth, atol=0.021, rtol=0)


def test_each_kind_is_free_in_just_what_it_leaves_open():
    depth = 1 + torch.rand(1, 8, 8)
    batch = samples.Batch(depth[:, None], depth, torch.ones_like(depth), torch.tensor([True]))
    maps = {"metric": depth, "relative": 3 * depth, "inverse": 3 / depth - 1}
    losses = [[objective.label_loss(m, None, batch, k).item() for m in maps.values()] for k in maps]
    assert (np.array(losses) < 1e-3).tolist() == [[1, 0, 0], [1, 1, 0], [0, 0, 1]]
    for kind, given in maps.items():
        torch.testing.assert_close(objective.aligned_depth(given, batch, kind), depth[0])


def test_the_unit_follows_a_drifting_scale():
    steps = np.geomspace(1, 3, 200)
    ours, reference = np.tile(np.eye(4), (2, 200, 1, 1))
    ours[:, 2, 3], reference[:, 0, 3] = steps.cumsum(), 0.5 * np.arange(200)
    reference[50:53] = np.nan
    units = sources.metres_per_unit(ours, reference, Path("drive"))
    assert units == pytest.approx(0.5 / steps, rel=0.06)
