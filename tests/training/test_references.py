"""A reference in another convention is noticed before anything is learnt from it."""

import shutil
import warnings

import numpy as np
import pytest
import torch

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.conventions import Convention
from simsync_torch.synthetic.files import write_room
from simsync_training import ClipDataModule, Source
from simsync_training.cli import main
from simsync_training.references import check_references, typical_depth


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("references")
    return folder, write_room(folder / "room", 9, size=(120, 160), depth=False)


def stored_as(room, tmp_path, poses, **options):
    folder = shutil.copytree(room[0] / "room", tmp_path / "walk", dirs_exist_ok=True)
    np.savetxt(folder / "poses.txt", poses.flatten(1).numpy())
    source = Source(str(folder), **options)
    data = ClipDataModule(train=[source], clip_length=3, cache_dir=str(room[0] / "matches"))
    data.setup("fit")
    return data.datasets["train"]


@pytest.mark.parametrize("name", ["world-to-camera", "opengl", "forward-right-down"])
def test_a_wrong_convention_is_named_and_the_named_one_mends_it(room, tmp_path, name):
    truth = room[1].poses.double()
    stored = Convention.parse(name).store(truth)
    with pytest.raises(SimSyncError, match=f"walk.*truth_convention={name}`"):
        check_references(stored_as(room, tmp_path, stored), "train")
    with pytest.warns(SimSyncWarning, match=name):
        check_references(stored_as(room, tmp_path, stored, truth_convention="opencv"), "train")

    mended = stored_as(room, tmp_path, stored, truth_convention=name)
    with warnings.catch_warnings(action="error", category=SimSyncWarning):
        check_references(mended, "train")
    torch.testing.assert_close(mended.footage[0].poses, truth, atol=1e-5, rtol=0)


def test_the_command_refuses_a_wrong_convention(room, tmp_path, command, capsys):
    stored_as(room, tmp_path, room[1].poses.inverse())
    assert main(command("fit", "--data.train=[walk]")) == 2
    assert "truth_convention=world-to-camera" in capsys.readouterr().err


def test_a_reference_that_float32_has_rounded_is_named(room, tmp_path):
    poses = room[1].poses.clone()
    poses[:, :3, 3] += 5e6
    with pytest.warns(SimSyncWarning, match="float32"):
        check_references(stored_as(room, tmp_path, poses.double()), "train")


def test_the_typical_depth_is_in_the_references_unit(room, tmp_path):
    poses = room[1].poses.clone()
    poses[:, :3, 3] *= 100
    expected = 100 * room[1][4][1].median().item()
    assert typical_depth(stored_as(room, tmp_path, poses)) == pytest.approx(expected, rel=0.3)


def test_an_inverted_reference_is_named_in_a_short_and_jerky_real_clip(data, tmp_path):
    frames, truth = slice(0, 32, 2), np.loadtxt(data / "hololens/poses.txt").reshape(-1, 4, 4)
    (tmp_path / "images").mkdir()
    for image in sorted((data / "hololens/images").iterdir())[frames]:
        shutil.copy(image, tmp_path / "images")
    shutil.copy(data / "hololens/K.txt", tmp_path)

    def check(poses):
        np.savetxt(tmp_path / "poses.txt", poses.reshape(-1, 16))
        clips = ClipDataModule(train=[str(tmp_path)], cache_dir=str(tmp_path / "matches"))
        clips.setup("fit")
        check_references(clips.datasets["train"], "train")

    check(truth[frames])
    with pytest.raises(SimSyncError, match="truth_convention=world-to-camera"):
        check(np.linalg.inv(truth[frames]))
