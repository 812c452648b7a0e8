"""The matcher that stays on the device, against known geometry and the check on the CPU."""

import numpy as np
import pytest
import torch

import simsync_torch as ss
from benchmarks.speed.counting import count
from simsync_torch import metrics
from simsync_torch.geometry.lifting import project, sample_depth, unproject
from simsync_torch.matching import BatchMatcher, batch_matcher
from simsync_torch.matching.batch_verification import verify_pairs
from simsync_torch.matching.verification import verify
from simsync_torch.synthetic.room import render_room
from support.tracing import tf32

SIZE = 120, 160
MATCHER = BatchMatcher(max_gap=2, max_features=300, max_matches=200)


@pytest.fixture(scope="module")
def room():
    return render_room(4, size=SIZE, step=0.15)


@pytest.fixture(scope="module")
def matches(room):
    return MATCHER(room.images)


def test_matches_agree_with_the_true_geometry(room, matches):
    (i, j), used = matches.edges.T, matches.weights > 0
    assert matches.edges.tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]
    assert used.sum(1).min() > 40
    depth = sample_depth(room.depth[None], j[None], matches.keypoints_j[None], SIZE[::-1])[0]
    i_from_j = room.poses[i].inverse() @ room.poses[j]
    points = unproject(matches.keypoints_j, depth, room.intrinsics)
    landed = project(points @ i_from_j[:, :3, :3].mT + i_from_j[:, None, :3, 3], room.intrinsics)
    errors = (landed - matches.keypoints_i).norm(dim=-1)[used]
    assert errors.median() < 0.3
    assert (errors < 2).float().mean() > 0.95


def test_a_turned_image_is_matched_with_pixel_centres_at_integers(room):
    image = room.images[0, :, :, 20:140]
    found = MATCHER(torch.stack([image, image.rot90(1, (1, 2))]))
    (x, y), turned = (k[found.weights > 0].T for k in (found.keypoints_i, found.keypoints_j))
    assert len(x) > 80
    assert (torch.stack([y, 119 - x]) - turned).abs().median(1).values.max() < 0.05


def test_a_still_camera_is_matched(room):
    found = MATCHER(room.images[[0, 0]])
    assert found.weights.sum() > 100
    assert torch.equal(found.keypoints_i, found.keypoints_j)


def test_a_clip_is_matched_alike_in_any_company(room, matches, monkeypatch):
    monkeypatch.setitem(batch_matcher._AT_ONCE, "cpu", (5, 7))  # as on a GPU
    short = room.images.flip(0) / 255
    short[2:] = torch.nan
    together = MATCHER(torch.stack([short, room.images / 255]), [2, 4])
    assert (together.weights[0].sum(1) > 0).tolist() == [True, False, False, False, False]
    distances = torch.cdist(matches.keypoints_i, together.keypoints_i[1]).amin(2)
    assert (distances[matches.weights > 0] < 0.1).float().mean() > 0.98


def test_the_hosts_waits_do_not_grow_with_the_batch(room, monkeypatch):
    monkeypatch.setitem(batch_matcher._AT_ONCE, "cpu", batch_matcher._AT_ONCE["accelerator"])
    model = ss.SimSync(matcher=MATCHER)

    def batch(clips):
        return (x[:3].expand(clips, *x[:3].shape) for x in (room.images, room.depth))

    def from_images_to_poses(clips):
        images, depth = batch(clips)
        return count(lambda: model(images, room.intrinsics, depth=depth))

    one, three = (count(lambda n=n: MATCHER(next(batch(n)))) for n in (1, 3))
    assert one.waits == three.waits == 0
    assert three.launches <= 1.02 * one.launches
    assert from_images_to_poses(3).waits <= from_images_to_poses(1).waits <= 25


def test_a_model_gets_certified_poses_and_gradients_from_it(room):
    depth = room.depth.clone().requires_grad_()
    model = ss.SimSync(matcher=MATCHER)
    with torch.inference_mode():
        matches = model.match(room.images)
    out = model(room.images, room.intrinsics, matches, depth)
    ss.losses.reprojection_loss(out).backward()
    assert out.certificate.certified
    assert metrics.ate(out.poses, room.poses) < 0.01
    assert depth.grad.any()


def test_what_a_mask_hides_changes_nothing(room):
    mask = torch.ones(SIZE, dtype=torch.bool)
    mask[:, :60] = False
    model = ss.SimSync(matcher=MATCHER)
    plain, painted = (
        model.match(images, masks=mask) for images in (room.images[:2], room.images[:2] * mask)
    )
    assert plain.weights.sum() > 20
    assert plain.keypoints_i[plain.weights > 0][:, 0].min() > 60
    torch.testing.assert_close(vars(plain), vars(painted))


@pytest.mark.parametrize(
    "mode", [lambda: torch.device("meta"), lambda: torch.autocast("cpu"), tf32]
)
def test_the_matches_are_the_same_in_any_mode(room, matches, mode):
    with mode():
        found = MATCHER(room.images[:2])
    assert (found.weights.sum() / matches.weights[0].sum() - 1).abs() < 0.03


@pytest.mark.parametrize("shape", [(2, 3, 64, 64), (1, 3, 64, 64), (2, 3, 5, 200), (2, 3, 1, 1)])
def test_noise_blanks_and_slivers_give_no_matches(shape):
    noise = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    found = MATCHER(torch.stack([noise, 0 * noise]))
    assert not found.weights.any()
    assert found.keypoints_i.isfinite().all()


def test_bad_input_is_refused(room):
    with pytest.raises(ss.SimSyncError, match="Divide by 255"):
        MATCHER(room.images.float())
    with pytest.raises(ss.SimSyncError, match="max_gap"):
        BatchMatcher(max_gap=0)


def test_the_check_keeps_what_the_one_on_the_cpu_keeps():
    rng, camera = np.random.default_rng(0), np.array([320, 240])
    points = rng.uniform([-2, -1.5, 3], [2, 1.5, 7], (4, 200, 3))
    points[1, :, 2] = 4  # a plane
    a, b = (500 * p[..., :2] / p[..., 2:] + camera for p in (points, points + np.r_[0.4, 0.1, 0.2]))
    b += rng.normal(0, 0.4, b.shape)
    wrong = rng.random((4, 200)) < np.linspace(0.1, 0.7, 200)
    wrong[2] = True
    b[wrong] = rng.uniform(0, 2 * camera, (wrong.sum(), 2))
    a, b, valid = a.astype(np.float32), b.astype(np.float32), np.ones((4, 200), bool)
    valid[3, 30:], b[3, 30:] = False, np.nan
    kept = verify_pairs(*map(torch.from_numpy, (a, b, valid)), 800).numpy()
    assert not kept[2].any()
    assert not kept[~valid].any()
    assert (kept & wrong).sum(1).max() <= 6
    for pair, rows in enumerate(valid):
        theirs = verify(a[pair, rows], b[pair, rows], 800)
        assert (kept & ~wrong)[pair].sum() >= 0.97 * (~wrong[pair, theirs]).sum()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_cuda_finds_as_many_matches(room, matches):
    found = MATCHER(room.images.cuda())
    assert found.weights.is_cuda
    torch.testing.assert_close(found.weights.sum(1).cpu(), matches.weights.sum(1), atol=0, rtol=0.1)
