import cv2
import numpy as np
import pytest

from simsync_torch.matching.alignment import align_tracks
from simsync_torch.matching.patches import prepare

COUNT = 80
WARP = np.array([[0.95, -0.5, 70.3], [0.5, 0.95, -60.6]])
EDGES = np.array([[0, 1]])


@pytest.fixture
def pair():
    """Two images, the first one's keypoints, and their true and their detected partners."""
    random = np.random.default_rng(0)
    coarse = random.integers(0, 256, (60, 80, 3), np.uint8)
    first = cv2.resize(coarse, (320, 240), interpolation=cv2.INTER_CUBIC)
    second = cv2.warpAffine(first, WARP, (320, 240), flags=cv2.INTER_LANCZOS4) // 2 + 40
    own = random.uniform((110, 80), (210, 160), (COUNT, 2)).astype(np.float32)
    true = own @ WARP[:, :2].T + WARP[:, 2]
    return [first, second], own, true, (true + random.normal(0, 0.5, true.shape)).astype(np.float32)


def align(images, keypoints, count=COUNT, mask=None):
    matches = np.arange(count, dtype=np.int32).repeat(2).reshape(1, -1, 2)
    return align_tracks(keypoints, EDGES, matches, [prepare(image, mask) for image in images])


def test_keypoints_become_exact_in_a_turned_and_dimmer_view(pair):
    images, own, true, detected = pair
    (first, second), matches = align(images, [own, detected])
    kept = matches[0, :, 1]
    assert np.array_equal(first, own) and len(kept) > 0.9 * COUNT
    assert np.linalg.norm(second - true, axis=1)[kept].max() < 0.15


def test_a_wrong_match_goes_unless_its_edge_has_few(pair):
    images, own, _, detected = pair
    detected[3] += 9
    (_, second), matches = align(images, [own, detected])
    assert 3 not in matches and np.array_equal(second[3], detected[3])
    assert 3 in align(images, [own, detected], count=20)[1]


def test_masked_pixels_change_nothing(pair):
    images, own, _, detected = pair
    mask = np.indices((240, 320))[1] < 180
    found = [
        align([np.where(mask[..., None], i, grey) for i in images], [own, detected], mask=mask)
        for grey in (0, 255)
    ]
    assert np.array_equal(found[0][0], found[1][0]) and np.array_equal(found[0][1], found[1][1])
    assert 30 <= found[0][1].shape[1] < COUNT


def test_frames_without_matches_stay_as_they_are(pair):
    images, own, _, _ = pair
    nothing = np.empty((0, 1, 2), np.int32)
    keypoints, matches = align_tracks(
        [own, own[:0]], EDGES[:0], nothing, [prepare(images[0], None), None]
    )
    assert np.array_equal(keypoints[0], own) and matches.shape == nothing.shape
