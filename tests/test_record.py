"""What PyTorch's users do to a result without thinking."""

import subprocess
import sys
from dataclasses import dataclass, replace

import pytest
import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_leaves, tree_map
from torch.utils.data import DataLoader, default_collate
from torch.utils.data._utils.pin_memory import pin_memory

import simsync_torch as ss
from simsync_torch.record import Record
from simsync_torch.synthetic.room import render_room


@dataclass(frozen=True)
class Verdict(Record):
    good: Tensor
    reasons: list
    absent: Tensor | None = None


@pytest.fixture(scope="module")
def rooms():
    return [render_room(3, size=(120, 160), seed=seed) for seed in (0, 1)]


@pytest.fixture(scope="module")
def alone(rooms):
    return [ss.SimSync()(room.images, room.intrinsics, depth=room.depth) for room in rooms]


@pytest.fixture(scope="module")
def out(rooms, alone):
    items = [
        (room.images, room.depth, each.matches) for room, each in zip(rooms, alone, strict=True)
    ]
    images, depth, matches = next(iter(DataLoader(items, batch_size=2)))
    return ss.SimSync()(images, rooms[0].intrinsics, matches, depth.requires_grad_())


def test_collated_matches_of_unequal_size_give_each_clip_its_own_poses(out, alone):
    assert alone[0].matches.weights.shape != alone[1].matches.weights.shape
    for item, expected in zip(out, alone, strict=True):
        assert type(item) is ss.Estimate
        assert item.certificate.certified.shape == ()
        assert item.matches.weights.sum() == expected.matches.weights.sum()
        torch.testing.assert_close(item.poses, expected.poses, atol=1e-4, rtol=0)


@pytest.mark.parametrize("index", [slice(1, None), [1], torch.tensor([False, True])])
def test_a_part_of_a_batch_is_a_batch(out, index):
    assert torch.equal(out[index].poses, out.poses[1:])
    verdict = Verdict(torch.tensor([True, False]), [(), ("blurred",)])
    assert verdict[index].reasons == [("blurred",)]


def test_plain_values_are_collated_and_indexed_with_their_clips():
    verdicts = [Verdict(torch.tensor(True), ()), Verdict(torch.tensor(False), ("blurred",))]
    batch = default_collate(verdicts)
    assert batch.absent is None
    assert list(batch) == verdicts


def test_clips_that_share_their_edges_each_keep_them_all(out):
    assert torch.equal(
        replace(out.matches, edges=out.matches.edges[0])[1].edges, out[0].matches.edges
    )


def test_a_single_clip_is_not_indexed_by_frame_in_silence(alone):
    for result in (alone[0], alone[0].matches, alone[0].certificate):
        with pytest.raises(ss.SimSyncError, match="no batch"):
            result[0]


def test_results_of_unequal_shape_are_not_stacked(alone):
    with pytest.raises(ss.SimSyncError, match="differs in shape"):
        default_collate(alone)


def test_detach_reaches_every_tensor(out):
    assert out.certificate.cost.requires_grad
    assert not any(leaf.requires_grad for leaf in tree_leaves(out.detach()))


def test_to_moves_everything_and_casts_only_floats(out):
    like = torch.empty(0, dtype=torch.float64, device="meta")
    for moved in (
        out.to("meta", like.dtype),
        out.to(like),
        out.to(dtype=like.dtype).to("meta", True),
    ):
        assert all(leaf.is_meta for leaf in tree_leaves(moved))
        assert moved.certificate.cost.dtype == moved.matches.weights.dtype == torch.float64
        assert (moved.solved.dtype, moved.matches.edges.dtype) == (torch.bool, torch.long)


def test_a_loader_pins_every_tensor_of_the_matches(out, monkeypatch):
    # Page-locking needs an accelerator, so a move to another device stands for it.
    monkeypatch.setattr(Tensor, "pin_memory", lambda tensor, *_: tensor.to("meta"))
    pinned = pin_memory({"matches": out.matches})["matches"]
    assert [leaf.is_meta for leaf in tree_leaves(pinned)] == [True] * 4


def test_results_are_pytrees_of_tensors(out):
    named = {keystr(path): leaf for path, leaf in tree_flatten_with_path(out)[0]}
    assert named[".certificate.gap"] is out.certificate.gap
    assert torch.equal(tree_map(lambda leaf: leaf.flip(0), out)[0].poses, out[1].poses)


@pytest.mark.parametrize("imports", ["simsync_torch, torch", "torch, simsync_torch"])
def test_another_process_loads_results_with_default_arguments(out, tmp_path, imports):
    torch.save(list(out.certificate.detach()), tmp_path / "out.pt")
    program = f"import {imports}; print(torch.load('{tmp_path}/out.pt')[1].cost.item())"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert float(printed) == out.certificate.cost[1].item()


def test_a_whole_estimate_loads_with_default_arguments(out, tmp_path):
    torch.save(out, tmp_path / "out.pt")
    torch.testing.assert_close(tree_leaves(torch.load(tmp_path / "out.pt")), tree_leaves(out))


@pytest.mark.filterwarnings("ignore")
def test_lightning_takes_matches_in_a_batch_and_an_estimate_from_predict_step(rooms, alone, out):
    from lightning.pytorch import LightningModule, Trainer

    class Predictor(LightningModule):
        def predict_step(self, batch):
            return ss.SimSync()(*batch)

    items = [
        (r.images, r.intrinsics[None], a.matches, r.depth)
        for r, a in zip(rooms, alone, strict=True)
    ]
    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (predicted,) = trainer.predict(Predictor(), DataLoader(items, batch_size=2))
    torch.testing.assert_close(predicted.poses, out.poses)
