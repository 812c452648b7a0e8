import errno
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

import simsync_torch as ss
from simsync_torch.dense.spill import Spill
from simsync_torch.pipeline import densify as stage
from simsync_torch.pipeline.depth_maps import DepthMaps
from simsync_torch.pipeline.reconstruct import check_products
from simsync_torch.synthetic.files import write_room
from support.walls import scores

COUNT = 8


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    walk = write_room(folder, COUNT, size=(180, 240), step=0.06)
    for path in (folder / "depth").iterdir():
        holed = np.array(Image.open(path))
        holed[70:110, 90:150] = 0
        Image.fromarray(holed).save(path)
    return folder, walk.poses, torch.stack([walk[i][1] for i in range(COUNT)])


@pytest.fixture(scope="module")
def full(room):
    return ss.reconstruct(room[0], depth="none", dense="full")


@pytest.fixture(scope="module")
def sensor(room):
    return ss.reconstruct(room[0], dense="none")._scene


def test_every_frame_gets_depth_in_the_unit_of_the_poses(room, full):
    _, poses, truth = room
    unit = poses[-1, :3, 3].norm() / full.poses[-1, :3, 3].norm()
    cover, error = scores(torch.stack(list(full.depth)) * unit, truth)
    assert cover > 0.7 and error < 0.04
    assert len(full.depth) == COUNT and torch.equal(full.depth[-2:][1], full.depth[COUNT - 1])
    assert np.array_equal(full._scene.confirmed(3), full.depth[3] > 0)


def test_a_pickled_result_keeps_its_maps(full):
    assert torch.equal(pickle.loads(pickle.dumps(full)).depth[3], full.depth[3])


def test_quick_maps_key_frames_and_the_others_keep_their_given_depth(room, sensor):
    bars = []

    def progress(items, description, total):
        bars.append(description)
        return items

    scene = stage.densify(sensor, "quick", progress)
    assert 2 < len(scene.dense_frames) < COUNT and "Matching pixels" in bars
    for i, depth in enumerate(DepthMaps(scene)):
        given = torch.from_numpy(sensor.depth_map(i))
        torch.testing.assert_close(depth[given > 0], given[given > 0], rtol=2e-3, atol=0)
        cover, error = scores(depth[None], (room[2][i] * (given == 0))[None])
        assert (cover > 0.6 and error < 0.04) if i in scene.dense_frames else cover == 0
    assert scene.confirmed(scene.dense_frames[1]).mean() > 0.85


def test_a_network_is_confirmed_only_where_the_images_agree(room, sensor):
    scene = stage.densify(replace(sensor, read_depth=lambda i: np.full((9, 12), 2.0, "f")), "quick")
    key = scene.dense_frames[1]
    depth = torch.from_numpy(scene.depth_map(key))[None]
    cover, error = scores(depth * torch.from_numpy(scene.confirmed(key)), room[2][key, None])
    assert depth.all() and cover > 0.5 and error < 0.04


def test_saving_depth_or_a_mesh_makes_full_the_default():
    assert check_products(False, False, False, None) == "quick"
    assert check_products(False, True, False, None) == "full"
    assert check_products(False, False, True, None) == "full"
    assert check_products(False, True, True, "quick") == "quick"
    with pytest.raises(ss.SimSyncError, match="none, quick, full"):
        check_products(False, False, False, "best")


@pytest.mark.parametrize(
    ("error", "words"),
    [(OSError(errno.ENOSPC, "No space"), "TMPDIR"), (RuntimeError("out of memory"), "of memory")],
)
def test_a_failure_costs_only_the_dense_depth(sensor, monkeypatch, error, words):
    def fail(*_):
        raise error

    monkeypatch.setattr(Spill, "__setitem__", fail)
    scene = stage.densify(sensor, "full")
    assert scene.poses is sensor.poses and not scene.dense_frames
    assert words in scene.notices[-1] and scene.depth_map(0).any()
