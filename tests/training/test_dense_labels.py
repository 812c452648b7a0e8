"""Dense labels and the photometric loss in `simsync-train fit`."""

import shutil

import pytest
import torch

from simsync_torch.errors import SimSyncError
from simsync_torch.losses import depth_loss
from simsync_torch.synthetic.files import write_room
from simsync_training import ClipDataModule
from simsync_training.cli import main
from simsync_training.clips import Batch
from simsync_training.tune import labels
from support.runs import logged


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    place = tmp_path_factory.mktemp("dense_labels")
    write_room(place / "sensor", 6, size=(120, 160), step=0.15)
    shutil.copytree(place / "sensor", place / "images", ignore=shutil.ignore_patterns("depth"))
    return place


def last_batch(place, name):
    options = {"mirror": True, "min_crop": 0.6, "clip_length": 6, "cache_dir": str(place / "cache")}
    data = ClipDataModule(train=[str(place / name)], dense_labels="reference", **options)
    data.prepare_data()
    data.setup("fit")
    torch.manual_seed(1)
    return Batch.collate([data.datasets["train"][-1]])


def test_labels_are_made_once_and_follow_a_mirrored_crop(place, monkeypatch):
    truth, found = last_batch(place, "sensor"), last_batch(place, "images")
    assert truth.depth_weights is None
    known = found.true_depth > 0
    assert known.float().mean() > 0.5
    assert (found.true_depth / truth.true_depth - 1)[known].abs().median() < 0.02
    assert torch.equal(found.depth_weights > 0, known)
    monkeypatch.setattr(labels, "label", None)
    assert torch.equal(last_batch(place, "images").true_depth, found.true_depth)


def test_labels_under_our_poses_and_warped_images_both_teach(command, place):
    options = [f"--data.{split}=[{place / 'images'}]" for split in ("train", "val")]
    options += ["--data.dense_labels=own", "--model.pose_weight=0", "--model.depth_weight=1"]
    options += ["--model.photometric_weight=1", "--model.learning_rate=0.005"]
    options += ["--trainer.max_steps=12", "--trainer.val_check_interval=2"]
    assert main(command("fit", *options, "--trainer.check_val_every_n_epoch=null")) == 0
    for name in ("depth", "photometric"):
        losses = logged(f"val/{name}_loss")
        assert 0 < losses[-1] < 0.9 * losses[0]


def test_a_weight_of_two_counts_as_two_pixels():
    depth, truth = torch.tensor([[1.0, 2, 4, 9]]), torch.ones(1, 4)
    weighted = depth_loss(depth, truth, weights=torch.tensor([[0.2, 0.1, 0.1, 0]]))
    torch.testing.assert_close(weighted, depth_loss(torch.tensor([[1.0, 1, 2, 4]]), truth))


def test_labels_need_a_cache_and_the_reference_that_they_name(place, tmp_path):
    with pytest.raises(SimSyncError, match="cache_dir"):
        ClipDataModule(train=[str(place / "images")], dense_labels="own", cache_dir=None)
    bare = shutil.copytree(place / "images", tmp_path / "bare", ignore=lambda *_: ["poses.txt"])
    data = ClipDataModule(train=[str(bare)], dense_labels="reference", cache_dir=str(tmp_path))
    with pytest.raises(SimSyncError, match="no reference poses"):
        data.prepare_data()
