import cv2
import numpy as np
import pytest

from simsync_torch.matching.verification import verify

DIAGONAL = 800


def scatter(random, count):
    return random.uniform(0, (640, 480), (count, 2)).astype(np.float32)


def moved(pixels, depth, rotation, translation):
    points = np.c_[(pixels - (320, 240)) / 500, np.ones(len(pixels))] * depth[:, None]
    points = points @ cv2.Rodrigues(np.array(rotation, float))[0].T + translation
    return 500 * points[:, :2] / points[:, 2:] + (320, 240)


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize(
    ("depths", "rotation", "translation"),
    [
        pytest.param((1, 5), (0.02, 0.1, 0), (0.3, 0, 0.1), id="general"),
        pytest.param((1, 5), (0, 0, 0), (0, 0, -0.3), id="forward"),
        pytest.param((2, 2), (0.02, 0.1, 0), (0.3, 0, 0.1), id="plane"),
        pytest.param((1, 5), (0.05, 0.1, 0.3), (0, 0, 0), id="rotation"),
        pytest.param((1, 5), (0, 0, 0), (0, 0, 0), id="still"),
    ],
)
def test_true_matches_stay_and_false_ones_go(depths, rotation, translation, noise):
    random = np.random.default_rng(0)
    a = scatter(random, 200)
    b = moved(a, random.uniform(*depths, 200), rotation, translation)
    b = (b + noise * random.normal(size=b.shape)).astype(np.float32)
    false = random.random(200) < 0.3
    b[false] = scatter(random, false.sum())
    kept = verify(a, b, DIAGONAL)
    assert (~false[kept]).sum() >= 0.95 * (~false).sum()
    # Without parallax the epipole is free, and settles where it explains a few false matches.
    assert false[kept].sum() <= 0.15 * false.sum()


def test_identical_images_keep_every_match():
    pixels = scatter(np.random.default_rng(0), 100)
    assert verify(pixels, pixels, DIAGONAL).tolist() == list(range(100))


def test_points_off_a_dominant_plane_stay():
    random = np.random.default_rng(0)
    a = scatter(random, 200)
    depth = np.r_[np.full(170, 3.0), random.uniform(1, 2, 30)]
    b = moved(a, depth, (0, 0.1, 0), (0.3, 0, 0)) + 0.3 * random.normal(size=a.shape)
    assert (verify(a, b.astype(np.float32), DIAGONAL) >= 170).sum() >= 27


@pytest.mark.parametrize("count", [0, 5, 12, 30, 100, 400])
@pytest.mark.parametrize("spread", [1, 0.1])
def test_chance_matches_never_make_a_pair(count, spread):
    random = np.random.default_rng(count)
    for _ in range(10):
        a, b = spread * scatter(random, count), spread * scatter(random, count)
        assert len(verify(a, b, DIAGONAL)) == 0


def test_a_few_matches_repeated_are_not_many():
    random = np.random.default_rng(0)
    a, b = (np.tile(scatter(random, 7), (10, 1)) for _ in range(2))
    assert len(verify(a, b, DIAGONAL)) == 0
