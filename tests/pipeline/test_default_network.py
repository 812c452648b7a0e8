"""When a run that was given no depth loads the default network, and how often it runs it."""

import errno

import numpy as np
import pytest
import torch
from torch import nn

import simsync_torch as ss
from simsync_torch.depth import hub
from simsync_torch.pipeline import network_depth
from simsync_torch.pipeline.batch.job import prepare
from simsync_torch.progress import silent
from simsync_torch.synthetic.files import write_room
from support.views import poster

STEPS = np.linspace(0, 1, 4)[:, None]


class Counting(nn.Module):
    """Gives a tilted plane, and counts what it is asked."""

    loads = frames = 0

    def forward(self, images):
        self.frames += len(images)
        return torch.linspace(3, 3.01, 16).expand(len(images), 12, 16)


@pytest.fixture
def network(monkeypatch):
    def load(name):
        assert name == f"hf:{hub.DEFAULT_MODEL}"
        network.loads += 1
        return network

    network = Counting()
    monkeypatch.setattr(hub, "model_folder", lambda name: name)
    monkeypatch.setattr(network_depth, "load_depth", load)
    return network


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    room = write_room(folder, 4, size=(120, 160), step=0.2)
    return {"input": torch.stack([room[n][0] for n in range(4)]), "intrinsics": room.intrinsics}


@pytest.fixture(scope="module")
def pan(tmp_path_factory):
    folder = poster(STEPS * [0, 0.2, 0.05], STEPS * [0, 0, 0]).write(tmp_path_factory.mktemp("pan"))
    for maps in folder.glob("depth/*"):
        maps.unlink()
    (folder / "depth").rmdir()
    return folder


def test_images_that_determine_depth_need_no_network(walk, network):
    result = ss.reconstruct(**walk)
    assert result.quality.trusted and len(result.points) > 100
    assert network.loads == 0


@pytest.mark.parametrize("asked", [{"dense": "full"}, {"adjust": False}], ids=str)
def test_full_maps_and_the_layer_alone_get_it_once_a_frame(walk, network, asked, tmp_path):
    result = ss.reconstruct(**walk, **asked, save_depth=True)
    result.save(tmp_path)
    assert all(depth.any() for depth in result.depth)
    assert network.frames == 4


def test_a_camera_that_only_turns_gets_it_and_is_then_trusted(pan, network):
    result = ss.reconstruct(pan)
    assert result.quality.trusted and len(result.points) > 100
    assert network.frames == 4
    assert not ss.reconstruct(pan, depth="none").quality.trusted


def test_on_a_full_disk_the_maps_are_predicted_again(walk, network, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    expected = ss.reconstruct(**walk, adjust=False, dense="none").depth[1]
    monkeypatch.setattr(network_depth.Spill, "__setitem__", full)
    assert torch.equal(ss.reconstruct(**walk, adjust=False, dense="none").depth[1], expected)


def test_a_worker_loads_it_once(pan, network, tmp_path):
    run = prepare({"dense": "none"})
    assert all(run(pan, tmp_path / name, silent).trusted for name in "ab")
    assert network.loads == 1


def test_a_worker_learns_once_that_the_hub_is_out_of_reach(pan, monkeypatch, tmp_path):
    def refuse(name):
        asked.append(name)
        raise ss.SimSyncError("No connection.")

    asked, run = [], prepare({"dense": "none"})
    monkeypatch.setattr(hub, "model_folder", refuse)
    for name in "ab":
        assert run(pan, tmp_path / name, silent).solved == 4
        assert "could not be downloaded" in (tmp_path / name / "report.json").read_text()
    assert len(asked) == 1
