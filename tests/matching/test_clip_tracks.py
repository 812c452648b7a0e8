"""Tracking short clips, with OpenCV and in PyTorch, against the rendered room's geometry."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import simsync_torch as ss
from benchmarks.speed.counting import count
from simsync_torch.matching import FrameMatcher, exact
from simsync_torch.matching.clip_tracks import link_tracks, track_batch, track_clip
from simsync_torch.matching.effort import LIGHT, choose_effort
from simsync_torch.metrics import ate
from simsync_torch.synthetic.room import render_room
from support.tracing import tf32

SIZE = 144, 192


@pytest.fixture(scope="module")
def rooms():
    rooms = [render_room(4, size=SIZE, step=0.08, seed=seed) for seed in (0, 1)]
    return [replace(room, images=room.images / 255) for room in rooms]


@pytest.fixture(params=["opencv", "pytorch"])
def tracker(request, monkeypatch):
    if request.param == "pytorch":  # as on any device but the CPU
        monkeypatch.setattr(exact, "_OPENCV_DEVICES", set())


@pytest.fixture
def no_sift(monkeypatch):
    monkeypatch.delattr(FrameMatcher, "detect")


def errors(room, matches):
    """In pixels, from where the true depth and poses take each match's first end."""
    edge, slot = matches.weights.nonzero().T
    (i, j), start = matches.edges[edge].T, matches.keypoints_i[edge, slot]
    z = room.depth[i, *start.round().long().flip(1).T]
    points = (
        z[:, None]
        * torch.cat([start, torch.ones_like(z)[:, None]], 1)
        @ room.intrinsics.inverse().T
    )
    motion = room.poses[j].inverse() @ room.poses[i]
    seen = ((motion[:, :3, :3] @ points[..., None])[..., 0] + motion[:, :3, 3]) @ room.intrinsics.T
    return (seen[:, :2] / seen[:, 2:] - matches.keypoints_j[edge, slot]).norm(dim=1)


def same(a, b):
    rows, columns = a.weights.shape
    return (
        a.weights.sum() == b.weights.sum()
        and torch.equal(a.edges, b.edges[:rows])
        and torch.equal(a.keypoints_j, b.keypoints_j[:rows, :columns])
    )


@pytest.mark.parametrize("adjust", [False, True])
def test_tracks_follow_the_true_motion_and_give_the_true_poses(rooms, tracker, no_sift, adjust):
    room, model = rooms[0], ss.SimSync(adjust=adjust)
    matches = model.match(room.images)
    assert matches.edges.tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]
    assert matches.weights.sum(1).min() > 100
    assert errors(room, matches).median() < 0.2
    assert errors(room, matches).quantile(0.9) < 1  # The rest lie on outlines.
    assert ate(model(room.images, room.intrinsics, matches, room.depth).poses, room.poses) < 0.003


def test_pytorch_finds_the_tracks_that_opencv_does(rooms):
    images, masks = rooms[0].images, torch.ones(4, 36, 48, dtype=torch.bool)
    masks[:, 20:, :15] = False
    ours = track_batch(images[None], [4], masks[None])[0]
    for (a, _), (b, _) in zip(ours, track_clip(list(zip(images, masks, strict=True))), strict=True):
        distances = np.linalg.norm(a[:, None] - b, axis=2)
        assert len(a) > 150
        assert min((distances.min(axis) < 0.1).mean() for axis in (0, 1)) > 0.85


def test_pytorch_launches_no_more_for_a_batch_and_waits_once(rooms):
    clips = (255 * torch.stack([room.images[:2] for room in rooms])).byte()
    one, two = (count(lambda n=n: track_batch(clips[:n], [2] * n, None)) for n in (1, 2))
    assert one.waits == two.waits == 1
    assert two.launches <= one.launches + 10


def test_pytorch_keeps_to_the_images_device_and_precision(rooms):
    images = rooms[0].images[None, :2]
    plain = track_batch(images, [2], None)[0][1][0]
    with torch.device("meta"), torch.autocast("cpu"), tf32():
        other = track_batch(images, [2], None)[0][1][0]
    assert (np.linalg.norm(plain[:, None] - other, axis=2).min(1) < 0.01).mean() > 0.95


def test_a_clip_has_the_same_matches_alone_and_in_any_batch(rooms, tracker):
    cut = torch.cat([rooms[0].images[:2], rooms[1].images[2:].flip(2)])
    clips, model = [rooms[0].images[:3], cut, rooms[1].images, rooms[1].images[:1]], ss.SimSync()
    padded = torch.nn.utils.rnn.pad_sequence(clips, batch_first=True, padding_value=torch.nan)
    together = model.match(padded, list(map(len, clips)))
    assert all(same(model.match(clip), together[b]) for b, clip in enumerate(clips))


def test_a_jerk_with_a_roll_and_a_change_of_exposure_is_followed(rooms, tracker, no_sift):
    first = rooms[0].images[:1]
    motion = torch.tensor([[[0.98, -0.2 * 3 / 4, 0.5], [0.2 * 4 / 3, 0.98, 0.2]]])
    grid = torch.nn.functional.affine_grid(motion, list(first.shape), align_corners=False)
    second = 0.5 * torch.nn.functional.grid_sample(first, grid, align_corners=False)
    matches = ss.SimSync().match(torch.cat([first, second]))
    column, row = matches.keypoints_j[0].round().long().T
    source = (grid[0, row, column] + 1) * torch.tensor(SIZE[::-1]) / 2 - 0.5
    assert len(source) > 80
    assert ((source - matches.keypoints_i[0]).norm(dim=1) < 1.5).float().mean() > 0.95


def test_frames_that_cannot_be_tracked_are_matched_by_sift(rooms, tracker):
    images = rooms[0].images.clone()
    images[2:] = images[2:].flip(2, 3)  # upside down
    matches = ss.SimSync().match(images)
    assert same(matches, FrameMatcher()(images))
    assert [1, 2] in matches.edges.tolist()


def test_unrelated_and_blank_frames_share_no_tracks(rooms):
    first = rooms[0].images[0]
    for other in first.flip(2), rooms[1].images[3].flip(1), torch.zeros_like(first):
        for pair in (first, other), (other, first):
            assert link_tracks(track_clip([(image, None) for image in pair]), SIZE) is None


def test_what_a_mask_hides_has_no_say(rooms, tracker, no_sift):
    images, masks = rooms[0].images, torch.ones(4, *SIZE, dtype=torch.bool)
    masks[:, 90:, :80] = False
    noise = torch.rand(images.shape, generator=torch.Generator().manual_seed(0))
    plain, noisy = (
        ss.SimSync().match(each, masks=masks)
        for each in (images, images.where(masks[:, None], noise))
    )
    assert same(plain, noisy)
    x, y = torch.cat([plain.keypoints_i, plain.keypoints_j])[plain.weights.repeat(2, 1) > 0].T
    assert not ((x < 82) & (y > 88)).any()


def test_a_caption_gives_no_tracks(rooms, no_sift):
    images = rooms[0].images.clone()
    images[..., 115:, :] = rooms[1].images[0, :, 40:69]
    matches = ss.SimSync().match(images)
    assert (matches.keypoints_i[matches.weights > 0][:, 1] > 120).sum() < 5


def test_images_out_of_range_are_refused(rooms, tracker):
    with pytest.raises(ss.SimSyncError, match="Divide by 255"):
        ss.SimSync().match(255 * rooms[0].images)


def test_a_matcher_that_is_given_matches_every_clip(rooms):
    images = rooms[0].images
    assert same(ss.SimSync(matcher=FrameMatcher()).match(images), FrameMatcher()(images))


def test_many_close_frames_get_light_sift_and_many_unrelated_ones_do_not(rooms):
    close, unrelated = rooms[0].images[:2], [rooms[0].images[0], rooms[1].images[3].flip(1)]
    assert choose_effort(lambda index: (close[index % 2], None), 50) is LIGHT
    assert choose_effort(lambda index: (unrelated[index % 2], None), 50) is not LIGHT
    assert choose_effort(lambda index: None, 50) is not LIGHT


def test_a_long_video_to_adjust_is_tracked_and_closes_its_loop(rooms, monkeypatch):
    monkeypatch.setattr(exact, "can_be_tracked", lambda read, count: True)
    images = rooms[0].images[[0, 1, 2, 3, 2, 1] * 2 + [0]]
    edges = ss.SimSync(adjust=True).match(images).edges.tolist()
    assert [0, 12] in edges and all([i, i + 1] in edges for i in range(12))
