"""Depth networks saved and loaded again."""

import argparse

import pytest
import torch

from simsync_torch.depth.checkpoint import KEY, save_depth
from simsync_torch.depth.load import load_depth
from simsync_torch.errors import SimSyncError


@pytest.fixture
def network():
    return load_depth("timm:test_resnet", pretrained=False, resolution=96)


@pytest.fixture
def path(network, tmp_path):
    save_depth(network, tmp_path / "new" / "depth.ckpt")
    return tmp_path / "new" / "depth.ckpt"


def test_a_timm_network_comes_back_the_same_and_leaves_the_seed_alone(network, path):
    images = torch.rand(1, 3, 30, 40)
    state = torch.get_rng_state()
    assert torch.equal(load_depth(path)(images), network(images))
    assert torch.equal(torch.get_rng_state(), state)


def test_confidence_is_added_to_a_checkpoint_and_then_stays_with_it(network, path):
    images = torch.rand(1, 3, 30, 40)
    confident = load_depth(path, confidence=True)
    out = confident(images)
    assert torch.equal(out["depth"], network(images))
    assert ((out["confidence"] > 0.8) & (out["confidence"] < 1.25)).all()
    save_depth(confident, path)
    for asked in (False, True):
        torch.testing.assert_close(load_depth(path, confidence=asked)(images), out)


def test_a_network_in_metres_keeps_its_unit_and_its_sense_of_position(path):
    network = load_depth("timm:test_resnet", pretrained=False, resolution=64, position=True)
    network.depth_kind, network.unit = "metric", 12.0
    save_depth(network, path)
    again, images = load_depth(path), torch.rand(1, 3, 30, 40)
    assert again.depth_kind == "metric"
    assert again(images).median().item() == pytest.approx(12, 0.1)
    assert torch.equal(again(images), network(images))
    again.head.position.weight.data.zero_()
    assert not torch.equal(again(images), network(images))


def test_lora_on_an_encoder_without_linear_layers_is_refused(path):
    with pytest.raises(SimSyncError, match="lora_rank"):
        load_depth(path, lora_rank=4)


def test_a_failed_save_keeps_the_old_file(network, path, monkeypatch):
    def fill_the_disk(_, file):
        file.write_bytes(b"half")
        raise OSError("No space left")

    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(SimSyncError, match="No space left"):
        save_depth(network, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_module_of_ones_own_is_refused(tmp_path):
    with pytest.raises(SimSyncError, match="state_dict"):
        save_depth(torch.nn.Conv2d(3, 1, 1), tmp_path / "own.ckpt")


@pytest.mark.parametrize("kept", [0, 3, 5000])
def test_a_truncated_file_is_refused(path, kept):
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(SimSyncError, match=r"depth\.ckpt cannot be read"):
        load_depth(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"weight": torch.ones(2)}, "describes no depth network"),
        (torch.ones(2), "describes no depth network"),
        ({KEY: argparse.Namespace()}, "more than tensors and plain values"),
    ],
)
def test_a_foreign_file_is_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "other.pt")
    with pytest.raises(SimSyncError, match=message):
        load_depth(tmp_path / "other.pt")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "Upgrade"),
        ({"weights": {}}, "cannot be rebuilt"),
        ({"family": "other"}, "cannot be rebuilt"),
        ({"description": {"size": 3}}, "cannot be rebuilt"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(path, change, message):
    torch.save({KEY: torch.load(path, weights_only=True)[KEY] | change}, path)
    with pytest.raises(SimSyncError, match=message):
        load_depth(path)
