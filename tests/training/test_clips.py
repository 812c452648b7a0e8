"""Clips from recordings: their geometry, their windows and their flaws."""

import pickle
from dataclasses import replace

import av
import numpy as np
import pytest
import torch
from PIL import Image

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.synthetic.files import write_room
from simsync_training import ClipDataModule, Source
from simsync_training.augmentation import crop
from simsync_training.clips import Batch, sliding_windows, tiling_windows
from simsync_training.views import fit_view


def training_set(*sources, **options):
    data = ClipDataModule(train=list(sources), **{"cache_dir": None, "clip_length": 3} | options)
    data.setup("fit")
    return data.datasets["train"]


def world_points(clip, frame, pixels):
    """Lift by hand, with the clip's own depth, intrinsics and reference poses."""
    view, pose = clip.views[frame], clip.true_poses[frame]
    x, y = pixels.round().long().T
    rays = torch.cat([pixels, torch.ones(len(pixels), 1)], dim=1) @ view.intrinsics.inverse().T
    return (rays * view.depth[y, x, None]) @ pose[:3, :3].T + pose[:3, 3]


@pytest.mark.parametrize("mirrored", [False, True])
def test_matches_depth_intrinsics_and_poses_of_a_resized_clip_agree(tmp_path, mirrored):
    write_room(tmp_path, 3)
    clip = training_set(str(tmp_path), image_size=(180, 200), mirror=True)[int(mirrored)]
    assert clip.views[0].image.shape == (3, 180, 200)
    assert clip.matches.edges.tolist() == [[0, 1], [0, 2], [1, 2]]
    real = clip.matches.weights[1] > 0
    first = world_points(clip, 0, clip.matches.keypoints_i[1, real])
    last = world_points(clip, 2, clip.matches.keypoints_j[1, real])
    assert len(first) > 30
    assert (first - last).norm(dim=1).median() < 0.015
    torch.testing.assert_close(clip.true_poses.det(), torch.ones(3))


def test_cached_matches_cameras_and_poses_follow_every_augmentation(home, monkeypatch):
    options = {"mirror": True, "cache_dir": str(home / "matches")}
    plain = training_set(str(home / "room"), **options)[0]
    monkeypatch.delattr("simsync_training.match_cache.MatchCache._match")
    dataset = training_set(str(home / "room"), colour_jitter=0.4, min_crop=0.6, **options)
    torch.manual_seed(0)
    for clip in (dataset[0], dataset[2], dataset[2]):
        kept = clip.matches.weights[1] > 0
        assert 10 < kept.sum() < plain.matches.weights[1].sum()
        assert clip.views[0].intrinsics[0, 0] > plain.views[0].intrinsics[0, 0]
        first = world_points(clip, 0, clip.matches.keypoints_i[1, kept])
        last = world_points(clip, 2, clip.matches.keypoints_j[1, kept])
        assert (first - last).norm(dim=1).median() < 0.02


def test_a_spot_stays_on_its_ray_through_a_random_crop(home):
    y, x = np.mgrid[:90, :120]
    spot = (255 * np.exp(-((x - 66) ** 2 + (y - 40) ** 2) / 18)).round().astype(np.uint8)
    intrinsics = np.array([[100.0, 0, 56], [0, 110, 51], [0, 0, 1]])
    view = fit_view(spot[..., None].repeat(3, -1), None, intrinsics, (90, 120), x < 80)
    (seen,) = crop(replace(training_set(str(home / "room"))[0], views=[view]), 7, 30, 62, 80).views
    centroid = [np.average(axis, weights=seen.image[0].numpy()) for axis in (x, y)]
    np.testing.assert_allclose(centroid, (seen.intrinsics.numpy() @ [0.1, -0.1, 1])[:2], atol=0.03)
    assert np.array_equal(seen.mask, x < (80 - 30) * 120 / 80)


def test_colours_vary_among_as_many_variants_as_asked(home):
    dataset = training_set(str(home / "room"), colour_jitter=0.4, variants=3)
    torch.manual_seed(0)
    clips = [dataset[0] for _ in range(20)]
    digests = {clip.views[0].digest for clip in clips}
    assert len(digests) == 3
    assert dataset.clip(0, [0]).views[0].digest in digests
    assert all(
        torch.equal(clip.matches.keypoints_i, clips[0].matches.keypoints_i) for clip in clips
    )


def test_a_mask_leaves_no_matches_and_no_depth_also_where_matches_were_cached(home, tmp_path):
    mask = Image.new("L", (80, 60), 255)
    mask.paste(0, (0, 0, 30, 60))
    mask.save(tmp_path / "mask.png")
    sources = str(home / "room"), Source(str(home / "room"), masks=str(tmp_path / "mask.png"))
    dataset = training_set(*sources, clip_length=4, mirror=True, cache_dir=str(tmp_path))
    batch = Batch.collate([dataset[0], dataset[1], dataset[3]])
    plain, masked, mirrored = (m.keypoints_i[m.weights > 0][:, 0] for m in batch.matches)
    assert plain.min() < 60 < masked.min()
    assert mirrored.max() < 100
    assert batch.masks[:, 0, 0].sum(-1).tolist() == [160, 100, 100]
    assert torch.equal(batch.true_depth > 0, batch.masks)


@pytest.mark.parametrize("size", [(45, 60), (60, 40), (150, 260)])
def test_a_spot_stays_on_its_ray_through_scaling_cropping_and_mirroring(size):
    y, x = np.mgrid[:90, :120]
    spot = 255 * np.exp(-((x - 66) ** 2 + (y - 40) ** 2) / 18)
    intrinsics = np.array([[100.0, 0, 56], [0, 110, 51], [0, 0, 1]])
    view = fit_view(spot.round().astype(np.uint8)[..., None].repeat(3, -1), None, intrinsics, size)
    for seen, ray in [(view, [0.1, -0.1, 1]), (view.mirrored(), [-0.1, -0.1, 1])]:
        y, x = np.mgrid[: size[0], : size[1]]
        centroid = [np.average(axis, weights=seen.image[0].numpy()) for axis in (x, y)]
        np.testing.assert_allclose(centroid, (seen.intrinsics.numpy() @ ray)[:2], atol=0.02)


def test_training_windows_slide_at_each_step():
    assert [list(run) for run in sliding_windows(5, 3, [2, 1])] == [
        [0, 2, 4], [0, 1, 2], [1, 2, 3], [2, 3, 4]
    ]  # fmt: skip
    assert [list(run) for run in sliding_windows(2, 1, [2, 1])] == [[0], [1]]
    assert [list(run) for run in sliding_windows(2, 5, [3, 1])] == [[0, 1]]


def test_other_windows_cover_every_frame_and_every_motion():
    assert [list(run) for run in tiling_windows(6, 3, 1)] == [[0, 1, 2], [2, 3, 4], [4, 5]]
    assert [list(run) for run in tiling_windows(5, 3, 2)] == [[0, 2, 4]]
    assert [list(run) for run in tiling_windows(2, 1, 1)] == [[0], [1]]
    assert [list(run) for run in tiling_windows(1, 4, 1)] == [[0]]


def test_a_damaged_frame_is_left_out_and_its_clip_padded(tmp_path):
    write_room(tmp_path, 4, size=(48, 64))
    damaged = tmp_path / "images" / "000000.png"
    damaged.write_bytes(damaged.read_bytes()[:300])
    dataset = pickle.loads(pickle.dumps(training_set(str(tmp_path))))
    with pytest.warns(SimSyncWarning, match="000000.png"):
        batch = Batch.collate([dataset[0], dataset[1]])
    assert batch.timestamps == [[1, 2], [1, 2, 3]]
    assert batch.present.tolist() == [[True, True, False], [True, True, True]]
    assert batch.true_poses[0, 2].isnan().all()
    assert torch.equal(batch.images[0, :2], batch.images[1, :2])


def test_a_clip_with_no_readable_frame_has_nothing_to_learn_from(tmp_path):
    write_room(tmp_path, 2, size=(48, 64))
    dataset = training_set(str(tmp_path), clip_length=1)
    (tmp_path / "images" / "000001.png").unlink()
    with pytest.warns(SimSyncWarning):
        batch = Batch.collate([dataset[1]])
    assert batch.true_poses.isnan().all()
    assert not batch.true_depth.any()
    assert not batch.matches.weights.any()


def test_a_video_gives_its_frames_in_any_order(tmp_path):
    with av.open(tmp_path / "walk.mp4", "w") as video:
        stream = video.add_stream("mpeg4", rate=10, width=64, height=48)
        for grey in range(0, 240, 40):
            frame = av.VideoFrame.from_ndarray(np.full((48, 64, 3), grey, np.uint8))
            video.mux(stream.encode(frame))
        video.mux(stream.encode())
    dataset = training_set(Source(str(tmp_path / "walk.mp4"), intrinsics="60,60,31.5,23.5"))
    for start in (3, 0):
        greys = [view.image.float().mean().item() for view in dataset[start].views]
        assert greys == pytest.approx([40 * (start + n) for n in range(3)], abs=5)
    assert dataset[0].true_poses.isnan().all()


def test_a_source_takes_the_options_of_the_run_command(tmp_path):
    write_room(tmp_path, 5, size=(48, 64))
    source = Source(str(tmp_path), frames="::2", intrinsics="70,71,31,23", own_depth=False)
    (clip,) = training_set(source)
    assert clip.timestamps == [0, 2, 4]
    assert clip.views[0].intrinsics.tolist() == [[70, 0, 31], [0, 71, 23], [0, 0, 1]]
    assert not clip.views[0].depth.any()


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("room:x", {}, "room:SEED"),
        (Source("room:0", frames="900:"), {}, "selects none"),
        ("no/such/folder", {}, "no/such/folder"),
        ("room:0", {"frame_steps": [2, 0]}, "data.frame_steps"),
        ("room:0", {"batch_size": 0}, "data.batch_size"),
        ("room:0", {"min_crop": 0}, "data.min_crop"),
        ("room:0", {"colour_jitter": 2}, "data.colour_jitter"),
        ("room:0", {"variants": 0}, "data.variants"),
        ("room:0", {"matcher": "orb"}, "matcher"),
    ],
)
def test_bad_settings_are_named(source, options, message):
    with pytest.raises(SimSyncError, match=message):
        training_set(source, **options)


def test_a_source_without_intrinsics_is_calibrated_from_its_images(tmp_path):
    walk = write_room(tmp_path, 8, size=(150, 200), step=0.3, depth=False)
    (tmp_path / "K.txt").unlink()
    found = training_set(str(tmp_path))[0].views[0].intrinsics
    torch.testing.assert_close(found, walk.intrinsics, rtol=0.04, atol=0)


def test_a_source_whose_motion_gives_no_focal_length_says_so(tmp_path):
    write_room(tmp_path, 1, size=(96, 128), depth=False)
    for name in ("K.txt", "poses.txt"):
        (tmp_path / name).unlink()
    (tmp_path / "images/000001.png").write_bytes((tmp_path / "images/000000.png").read_bytes())
    with pytest.warns(SimSyncWarning, match="does not determine them"):
        assert len(training_set(str(tmp_path))[0].views) == 2
