"""The caches give what would have been computed, and compute it once."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import pytest
import torch
from lightning.pytorch import Trainer

import simsync_torch as ss
from simsync_torch.errors import SimSyncWarning
from simsync_torch.matching import FrameMatcher
from simsync_torch.synthetic.room import render_room
from simsync_training import ClipDataModule, SimSyncModule
from simsync_training.clips import Batch
from simsync_training.feature_cache import FeatureCache
from simsync_training.match_cache import MatchCache
from simsync_training.views import View
from support.networks import Shallow


class CountingMatcher(FrameMatcher):
    calls = 0

    def link(self, features):
        self.calls += 1
        return super().link(features)


@pytest.fixture(scope="module")
def views():
    room = render_room(2, size=(120, 160))
    return [View(room.images[n], room.depth[n], room.intrinsics) for n in range(2)]


def look_up(folder, views, **settings):
    """The matches from a new cache on the folder, and whether it had to compute them."""
    matcher = CountingMatcher(**settings)
    return MatchCache(matcher, folder).pair(*views), matcher.calls > 0


def test_a_later_run_reads_what_the_matcher_would_give(tmp_path, views):
    direct = FrameMatcher()(torch.stack([view.image for view in views]))
    assert look_up(tmp_path, views)[1]
    pixels, computed = look_up(tmp_path, views)
    assert not computed
    assert len(pixels) > 20
    assert torch.equal(pixels, torch.cat([direct.keypoints_i[0], direct.keypoints_j[0]], dim=1))


def test_another_setting_or_one_other_pixel_is_never_served_old_matches(tmp_path, views):
    look_up(tmp_path, views)
    assert len(look_up(tmp_path, views, max_matches=10)[0]) == 10
    image = views[1].image.clone()
    image[0, 0, 0] ^= 1
    assert look_up(tmp_path, [views[0], replace(views[1], image=image)])[1]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-40], lambda b: b[:700] + b"oops" + b[704:]]
)
def test_a_damaged_entry_is_computed_again_and_repaired(tmp_path, views, damage):
    expected, _ = look_up(tmp_path, views)
    (entry,) = tmp_path.rglob("*.npz")
    entry.write_bytes(damage(entry.read_bytes()))
    pixels, computed = look_up(tmp_path, views)
    assert computed
    assert torch.equal(pixels, expected)
    assert not look_up(tmp_path, views)[1]


def test_a_pair_without_matches_is_remembered_too(tmp_path, views):
    blank = [replace(view, image=0 * view.image) for view in views]
    look_up(tmp_path, blank)
    pixels, computed = look_up(tmp_path, blank)
    assert (pixels.shape, computed) == ((0, 4), False)


def test_writers_that_race_leave_one_whole_entry(tmp_path, views):
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda _: look_up(tmp_path, views)[0], range(6)))
    assert all(torch.equal(result, results[0]) for result in results)
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == 1
    assert not look_up(tmp_path, views)[1]


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path, views):
    (tmp_path / "file").touch()
    with pytest.warns(SimSyncWarning, match="cache_dir"):
        assert len(look_up(tmp_path / "file", views)[0]) > 20


@pytest.mark.parametrize(("megabytes", "encoded"), [(1, [2, 1]), (30e-6, [2, 2]), (0, [2, 3])])
def test_features_are_reused_as_far_as_memory_allows(megabytes, encoded):
    images, cache, counts = torch.rand(3, 3, 1, 1), FeatureCache(megabytes), []

    def encode(batch):
        counts.append(len(batch))
        return [2 * batch, -batch]

    for order in ([0, 1, 0], [2, 1, 0]):
        doubled, negated = cache(encode, images[order], [str(n) for n in order])
        assert torch.equal(doubled, 2 * images[order])
        assert torch.equal(negated, -images[order])
    assert counts == encoded


def test_a_run_that_adjusts_gets_the_keypoints_that_the_model_would_align(home, tmp_path):
    def first_clip(adjust):
        data = ClipDataModule(val=[str(home / "room")], clip_length=3, cache_dir=str(tmp_path))
        module = SimSyncModule(Shallow(), adjust=adjust)
        module.trainer = Trainer(logger=False, accelerator="cpu")
        module.trainer.datamodule = data
        data.setup("validate")
        module.setup("validate")
        return Batch.collate([data.datasets["val"][0]])

    plain, aligned = first_clip(False), first_clip(True)
    model = ss.SimSync(matcher=FrameMatcher(graph="exhaustive"), adjust=True)
    expected = model.match(plain.images)
    assert not torch.equal(plain.matches.keypoints_j, expected.keypoints_j)
    torch.testing.assert_close(vars(aligned.matches), vars(expected))
    with mock.patch("simsync_training.match_cache.align_matches", None):
        torch.testing.assert_close(vars(first_clip(True).matches), vars(expected))
