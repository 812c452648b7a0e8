import cv2
import numpy as np
import pytest
import torch

from simsync_torch.errors import SimSyncError
from simsync_torch.matching import Features, KorniaSiftMatcher, SiftMatcher
from simsync_torch.matching.descriptors import mutual_matches, unit_rows


def as_image(grey):
    return torch.from_numpy(np.rint(grey).clip(0, 255).astype(np.uint8)).expand(3, -1, -1)


def texture(size, contrast):
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=size), (0, 0), 2.5)
    return 128 + contrast * noise / noise.std()


@pytest.mark.parametrize(
    ("matcher", "size"),
    [
        (SiftMatcher(), (120, 160)),
        (SiftMatcher(), (480, 640)),
        (SiftMatcher(), (701, 333)),
        (SiftMatcher(max_size=200), (900, 1201)),
        (KorniaSiftMatcher(max_size=160, max_features=64), (480, 640)),
    ],
)
def test_blobs_are_found_at_their_centres_in_the_original_pixels(matcher, size):
    y, x = np.indices(size)
    centres = (
        np.array([[0.231, 0.263], [0.742, 0.314], [0.283, 0.725], [0.774, 0.766]]) * size[::-1]
    )
    radius = max(size) / 64
    blobs = sum(np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (2 * radius**2)) for cx, cy in centres)
    keypoints = matcher.detect(as_image(20 + 220 * blobs)).keypoints.numpy()
    nearest = keypoints[np.linalg.norm(keypoints - centres[:, None], axis=-1).argmin(axis=1)]
    offsets = (nearest - centres)[np.linalg.norm(nearest - centres, axis=1) < 3]
    assert len(offsets) >= 3
    # A wrong convention would shift all of them by a quarter of a pixel or more.
    assert np.abs(offsets.mean(axis=0)).max() < 0.12


@pytest.mark.parametrize("count", [1, 40])
def test_fewer_features_are_the_first_of_more(count):
    image = as_image(texture((200, 260), 40))
    few, many = (SiftMatcher(max_features=n).detect(image) for n in (count, 5000))
    assert len(few) == count < len(many)
    assert torch.equal(few.keypoints, many.keypoints[:count])
    assert torch.equal(few.descriptors, many.descriptors[:count])


def test_float_and_uint8_images_in_any_layout_give_the_same_features(room):
    image = room.images[0]
    expected = SiftMatcher().detect(image)
    channels_last = image.permute(1, 2, 0).contiguous().permute(2, 0, 1)
    for same in ((image / 255).requires_grad_(), image.double() / 255, channels_last):
        found = SiftMatcher().detect(same)
        assert torch.equal(found.keypoints, expected.keypoints)
        assert torch.equal(found.descriptors, expected.descriptors)
    assert expected.descriptors.dtype == torch.uint8


def test_a_nearly_blank_wall_is_matched():
    wall = texture((130, 170), contrast=1.5)
    a, b = (SiftMatcher().detect(as_image(crop)) for crop in (wall[:120, :160], wall[7:127, 4:164]))
    i, j = SiftMatcher().match(a, b).T
    errors = (a.keypoints[i] - b.keypoints[j] - torch.tensor([4, 7])).norm(dim=1)
    assert (errors < 1).sum() > 50


def test_capped_features_cover_the_faint_half_of_the_image_too():
    image = texture((240, 320), contrast=40)
    image[:, 160:] = texture((240, 160), contrast=8)
    keypoints = SiftMatcher(max_features=100).detect(as_image(image)).keypoints
    assert len(keypoints) == 100
    assert 35 <= (keypoints[:, 0] > 160).sum() <= 65


@pytest.mark.parametrize("size", [(1, 1), (3, 500), (64, 64)])
@pytest.mark.parametrize("matcher", [SiftMatcher, KorniaSiftMatcher])
def test_blank_and_tiny_images_have_no_features_and_no_matches(matcher, size):
    features = matcher().detect(torch.full((3, *size), 0.5))
    assert features.keypoints.shape == (0, 2)
    assert matcher().match(features, features).shape == (0, 2)


def test_mutual_matches_agree_with_opencvs_brute_force_matcher():
    random = np.random.default_rng(0)
    a, b = (unit_rows(random.normal(size=(n, 6)).astype(np.float32)) for n in (200, 150))
    mutual = {(m.queryIdx, m.trainIdx) for m in cv2.BFMatcher(crossCheck=True).match(a, b)}
    ranked = sorted(
        (first.distance / second.distance, first.queryIdx, first.trainIdx)
        for first, second in cv2.BFMatcher().knnMatch(a, b, k=2)
    )
    expected = [[i, j] for ratio, i, j in ranked if ratio < 0.8 and (i, j) in mutual]
    assert len(expected) > 20
    assert mutual_matches(a, b, 0.8).tolist() == expected


def test_a_feature_with_two_equal_candidates_is_not_matched():
    axes = np.eye(3, dtype=np.float32)
    assert mutual_matches(axes[[0, 1]], axes[[0, 0, 1]], 0.9).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "setting", [{"max_features": 0}, {"max_size": 2.5}, {"ratio": 1.5}, {"contrast_threshold": -1}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(SimSyncError, match=next(iter(setting))):
        SiftMatcher(**setting)


def test_features_of_unequal_length_are_refused():
    with pytest.raises(SimSyncError, match="one row for each"):
        Features(torch.zeros(5, 2), torch.zeros(4, 128))
