import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.nn.functional import avg_pool2d, interpolate

import simsync_torch as ss
from simsync_torch.dense import frames
from simsync_torch.synthetic.room import render_room
from support.tracing import tf32
from support.walls import CAMERA, photograph, scores, walk

pytestmark = pytest.mark.filterwarnings("error::simsync_torch.SimSyncWarning")

K = torch.from_numpy(CAMERA.matrix)
POSES = torch.from_numpy(walk())
IMAGES, TRUTH = photograph(walk())


def dense(poses, prior=None, **scene):
    images, truth = photograph(poses, **scene)
    return ss.dense_depth(images, K, torch.from_numpy(poses), prior)[0], truth


@pytest.fixture(scope="module")
def plain():
    return ss.dense_depth(IMAGES, K, POSES)


def test_depth_is_right_and_confidence_says_where(plain):
    depth, confidence = plain
    cover, error = scores(depth, TRUTH)
    assert cover > 0.8 and error < 0.015
    assert depth.dtype == confidence.dtype == torch.float32
    assert torch.equal(confidence > 0, depth > 0) and confidence.max() <= 1
    errors, trust = (depth / TRUTH - 1).abs()[depth > 0], confidence[depth > 0]
    assert errors[trust > trust.median()].median() < errors[trust < trust.median()].median()


def test_large_images_give_smaller_maps_of_a_furnished_room():
    room = render_room(4, size=(330, 440))
    depth, _ = ss.dense_depth(room.images, room.intrinsics, room.poses)
    cover, error = scores(depth, room.depth)
    assert depth.shape == (4, 164, 220) and cover > 0.6 and error < 0.03


@pytest.mark.parametrize(
    "poses",
    [
        walk(step=(0, 0, 0.25), turn_deg=0),
        walk(step=(0.9, 0, 0), turn_deg=-13),
        walk()[[3, 0, 4, 1, 2]],
        walk()[[0, 1, *[2] * 5, 3, 4]],
        walk(16, step=(0.012, 0, 0), turn_deg=0),
    ],
    ids=["forward", "far apart", "shuffled", "a pause", "slow"],
)
def test_any_path_will_do(poses):
    cover, error = scores(*dense(poses))
    assert cover > 0.55 and error < 0.025


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_world_may_have_any_unit_and_origin(plain, unit):
    poses = POSES.clone()
    poses[:, :3, 3] = unit * (poses[:, :3, 3] + 5e6)
    depth, _ = ss.dense_depth(IMAGES, K, poses)
    assert torch.isclose(depth / unit, plain[0], rtol=5e-3).float().mean() > 0.97


def test_clips_of_a_batch_do_not_affect_each_other(plain, monkeypatch):
    other = walk(step=(0, 0.1, 0.05))
    images = torch.stack([photograph(other)[0], IMAGES]).div(255).requires_grad_()
    monkeypatch.setattr(frames, "CPU_PIXELS", 1 << 21)  # All at once, as on a GPU.
    with tf32(), torch.autocast("cpu"):
        depth, confidence = ss.dense_depth(images, K, torch.stack([torch.tensor(other), POSES]))
    assert depth.shape == confidence.shape == (2, 5, 96, 128) and not depth.requires_grad
    assert torch.isclose(depth[1], plain[0], rtol=1e-3).float().mean() > 0.99


def test_every_new_tensor_is_on_the_device_of_the_images(plain):
    with torch.device("meta"):
        depth, _ = ss.dense_depth(IMAGES, K, POSES)
        assert ss.dense_depth(IMAGES, K, POSES, TRUTH, TRUTH > 3)[0].is_cpu
    assert torch.equal(depth, plain[0])


def test_what_is_masked_has_no_depth_and_no_effect():
    masks = torch.ones(5, 12, 16, dtype=torch.bool)
    masks[:, 8:, :5] = False
    spoilt = IMAGES.clone()
    spoilt[..., 64:, :40] = 255 - spoilt[..., 64:, :40]
    depth, _ = ss.dense_depth(spoilt, K, POSES, masks=masks)
    assert not depth[:, 64:, :40].any() and scores(depth, TRUTH)[0] > 0.65
    assert torch.equal(depth, ss.dense_depth(IMAGES, K, POSES, masks=masks)[0])
    assert not ss.dense_depth(IMAGES, K, POSES, TRUTH, masks)[0][:, 64:, :40].any()


def test_a_frame_without_a_pose_gets_nothing():
    poses = POSES.clone()
    poses[1] = torch.nan
    depth, _ = ss.dense_depth(IMAGES, K, poses)
    assert not depth[1].any() and scores(depth[2:], TRUTH[2:])[0] > 0.7


def test_a_frame_with_a_wrong_pose_gets_nothing():
    images, truth = photograph(poses := walk(9))
    poses[4, :3, :3] = Rotation.from_euler("xy", [3, 3], degrees=True).as_matrix()
    with pytest.warns(ss.SimSyncWarning, match="1 of 9 .* do not confirm"):
        depth, _ = ss.dense_depth(images, K, torch.from_numpy(poses))
    assert not depth[4].any() and scores(depth, truth)[1] < 0.02


@pytest.mark.parametrize("turn_deg", [0, 3])
@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_a_camera_that_stands_or_turns_gives_holes_and_says_why(turn_deg, jitter):
    poses = walk(step=(0, 0, 0), turn_deg=turn_deg)
    images, truth = photograph(poses)
    poses[:, :3, 3] += np.random.default_rng(0).normal(0, jitter, (5, 3))
    with pytest.warns(ss.SimSyncWarning, match="stands still or only turns"):
        depth, confidence = ss.dense_depth(images, K, torch.from_numpy(poses))
    assert not depth.any() and not confidence.any()
    with pytest.warns(ss.SimSyncWarning, match="only the given depth"):
        depth, _ = ss.dense_depth(images, K, torch.from_numpy(poses), truth)
    torch.testing.assert_close(depth, truth)


def test_a_bare_wall_stays_a_hole():
    with pytest.warns(ss.SimSyncWarning, match="no texture"):
        depth, truth = dense(walk(), bare=True)
    wall = truth > 3
    assert (depth[wall] > 0).float().mean() < 0.03
    cover, error = scores(depth, truth * ~wall)
    assert cover > 0.7 and error < 0.02


def test_the_sky_stays_a_hole():
    depth, truth = dense(walk(), sky=True)
    assert (depth[truth == 0] > 0).float().mean() < 0.005 and scores(depth, truth)[0] > 0.75


def test_what_moves_across_the_path_gets_no_depth():
    depth, truth = dense(walk(), box_step=0.12)
    assert (depth[truth < 3] > 0).float().mean() < 0.25


def test_two_frames_give_what_both_see():
    with pytest.warns(ss.SimSyncWarning, match="two frames"):
        cover, error = scores(*dense(walk(2, step=(0.3, 0, 0))))
    assert 0.6 < cover < 0.95 and error < 0.02


@pytest.mark.parametrize("shape", [(1, 3, 96, 128), (3, 3, 5, 7), (2, 3, 1, 1)])
def test_one_frame_or_tiny_ones_give_holes(shape):
    with pytest.warns(ss.SimSyncWarning):
        depth, _ = ss.dense_depth(torch.full(shape, 0.5), K, POSES[: shape[0]])
    assert len(depth) == shape[0] and not depth.any()


def test_a_sensor_stays_as_good_and_loses_its_holes():
    sensor = TRUTH * (1 + 0.003 * torch.randn(TRUTH.shape, generator=torch.Generator()))
    sensor[:, 10:30, 40:90], sensor[:, 0, :3] = 0, torch.tensor([torch.nan, torch.inf, -1])
    depth, _ = ss.dense_depth(IMAGES, K, POSES, sensor)
    measured = (sensor > 0) & sensor.isfinite()
    torch.testing.assert_close(depth[measured], sensor[measured], rtol=1e-3, atol=0)
    cover, error = scores(depth, TRUTH * ~measured)
    assert cover > 0.9 and error < 0.02 and depth.isfinite().all()


def test_a_network_gains_detail_and_fills_in_the_rest(plain):
    blurred = avg_pool2d(interpolate(TRUTH[None], (12, 16), mode="area")[0], 3, 1, 1, False, False)
    guess = blurred * torch.linspace(1.05, 1.3, 16)
    depth, confidence = ss.dense_depth(IMAGES, K, POSES, guess)
    cover, error = scores(depth, TRUTH)
    assert cover == 1 and error < 0.03 < 0.15 < scores(guess, TRUTH)[1]
    unseen = plain[0] == 0
    assert scores(depth, TRUTH * unseen)[1] < 0.5 * scores(guess, TRUTH * unseen)[1]
    assert confidence[unseen].mean() < 0.2 * confidence[~unseen].mean()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": IMAGES.numpy()}, "images is a ndarray"),
        ({"images": IMAGES.permute(0, 2, 3, 1)}, "channels first"),
        ({"images": IMAGES.float()}, r"floats in \[0, 1\]"),
        ({"images": IMAGES * torch.nan}, r"floats in \[0, 1\]"),
        ({"intrinsics": None}, "intrinsics is None"),
        ({"intrinsics": K.T}, "transpose"),
        ({"poses": POSES[:4]}, r"must be \[5, 4, 4\]"),
        ({"poses": POSES.mT}, "transpose"),
        ({"poses": 2 * POSES}, "scale"),
        ({"prior": TRUTH[0]}, "prior has shape"),
        ({"masks": TRUTH[:2] > 0}, "masks has shape"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ss.SimSyncError, match=message):
        ss.dense_depth(**{"images": IMAGES, "intrinsics": K, "poses": POSES} | change)
