import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple

import cv2
import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

from simsync_torch.errors import SimSyncError
from simsync_torch.matching import Features, FrameMatcher, SiftMatcher
from simsync_torch.matching.choices import build_matcher
from support.landmarks import Street, transfer_errors


def assert_same(a, b):
    for left, right in zip(astuple(a), astuple(b), strict=True):
        assert torch.equal(left, right)


@pytest.fixture(scope="module")
def expected(room):
    return FrameMatcher()(room.images[:3])


def test_matches_agree_with_the_true_geometry(room, expected):
    errors = transfer_errors(expected, room)
    assert expected.edges.tolist() == [[0, 1], [0, 2], [1, 2]]
    assert expected.weights.sum(dim=1).min() > 100
    assert errors.median() < 0.4
    assert (errors < 3).float().mean() > 0.95


def test_verification_removes_most_false_matches(room, expected):
    raw = FrameMatcher(verify=False)(room.images[:3])
    assert (transfer_errors(expected, room) > 10).sum() < (
        transfer_errors(raw, room) > 10
    ).sum() / 3


def test_the_cap_keeps_the_first_matches(room, expected):
    capped = FrameMatcher(max_matches=20)(room.images[:3])
    assert torch.equal(capped.keypoints_j, expected.keypoints_j[:, :20])


def test_each_clip_of_a_batch_is_matched_alone_and_padding_is_never_read(room, expected):
    batch = torch.stack([room.images[:3]] * 3) / 255
    batch[1, 2:] = batch[2, 1:] = torch.nan
    matches = FrameMatcher(graph=[(0, 1), (0, 2), (1, 2)])(batch, torch.tensor([3, 2, 1]))
    assert torch.equal(matches.keypoints_i[0], expected.keypoints_i)
    assert torch.equal(matches.keypoints_j[1, 0], expected.keypoints_j[0])
    assert matches.weights.any(dim=-1).tolist() == [[1, 1, 1], [1, 0, 0], [0, 0, 0]]


def test_blank_clips_have_no_edges():
    matches = FrameMatcher()(torch.zeros(2, 3, 3, 32, 32))
    assert matches.edges.shape == (2, 0, 2)


def test_modes_and_the_default_device_change_nothing(room, expected):
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        matches = FrameMatcher()(room.images[:3])
    assert_same(matches, expected)
    assert not matches.weights.is_inference()


def test_copies_in_several_threads_agree_and_leave_no_trace(room, expected):
    def state():
        pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return pools, cv2.getNumThreads(), torch.get_rng_state().tolist()

    matchers = [copy.deepcopy(FrameMatcher()), pickle.loads(pickle.dumps(FrameMatcher()))]
    before, threads = state(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(lambda matcher: matcher(room.images[:3]), matchers))
    finally:
        torch.set_num_threads(threads)
    for matches in results:
        assert_same(matches, expected)
    assert state() == before


def test_progress_sees_every_pair():
    seen = []

    def progress(items, description, total):
        seen.append(total)
        for item in items:
            seen.append("pair")
            yield item

    FrameMatcher().link(Street([0, 0.1, 0.2]).features, progress)
    assert seen == [3, "pair", "pair", "pair"]


def test_repr_is_stable_and_tells_all_settings_apart():
    def reprs():
        settings = [
            {},
            {"graph": "neighbours"},
            {"graph": [(0, 1)]},
            {"graph": [(0, 2)]},
            {"max_matches": 10},
            {"verify": False},
            {"matcher": SiftMatcher(ratio=0.7)},
            {"matcher": build_matcher("kornia-sift")},
        ]
        return [repr(FrameMatcher(**setting)) for setting in settings]

    assert reprs() == reprs()
    assert len(set(reprs())) == 8


class OrbMatcher:
    def detect(self, image):
        points, bits = cv2.ORB.create().detectAndCompute(image[1].numpy(), None)
        return Features(torch.tensor([point.pt for point in points]), torch.from_numpy(bits))

    def match(self, a, b):
        brute_force = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
        found = brute_force.match(a.descriptors.numpy(), b.descriptors.numpy())
        found = sorted(found, key=lambda match: match.distance)
        return torch.tensor([(match.queryIdx, match.trainIdx) for match in found])


def test_a_users_own_matcher_plugs_in(room):
    errors = transfer_errors(FrameMatcher(OrbMatcher())(room.images[:2]), room)
    assert len(errors) > 50
    assert errors.median() < 2


@pytest.mark.parametrize("result", [[[0, 10_000]], [[-1, 0]], [[0.0, 1.0]], [0, 1, 2]])
def test_a_matcher_that_returns_bad_indices_is_told_so(result):
    matcher = OrbMatcher()
    matcher.match = lambda a, b: torch.tensor(result)
    with pytest.raises(SimSyncError, match="match returned"):
        FrameMatcher(matcher).link(Street([0, 0.1]).features)


@pytest.mark.parametrize(
    ("images", "num_frames", "message"),
    [
        (np.zeros((2, 3, 8, 8)), None, "Pass a tensor"),
        (torch.zeros(2, 8, 8, 3), None, "channels first"),
        (torch.zeros(0, 3, 8, 8), None, "shape"),
        (torch.zeros(2, 3, 8, 8, dtype=torch.long), None, "dtype"),
        (torch.full((2, 3, 8, 8), 255.0), None, "Divide by 255"),
        (torch.full((2, 3, 8, 8), torch.nan), None, "nan"),
        (torch.zeros(2, 3, 8, 8), 3, "num_frames"),
        (torch.zeros(2, 2, 3, 8, 8), [1, 1, 1], "num_frames"),
    ],
)
def test_bad_images_are_refused(images, num_frames, message):
    with pytest.raises(SimSyncError, match=message):
        FrameMatcher()(images, num_frames)


@pytest.mark.parametrize(
    "setting",
    [{"matcher": "sift"}, {"matcher": SiftMatcher}, {"max_matches": 0}, {"rank_by": "vit"}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(SimSyncError, match=next(iter(setting))):
        FrameMatcher(**setting)


def test_real_frames_of_one_place_are_linked_and_of_two_places_are_not(data):
    folders = ["freiburg1_xyz/rgb", "freiburg3_notexture/rgb", "hololens/images"]
    paths = [path for folder in folders for path in sorted((data / folder).iterdir())[:3]]
    images = [cv2.cvtColor(cv2.imread(str(path)), cv2.COLOR_BGR2RGB) for path in paths]
    matcher = FrameMatcher()
    links = matcher.link([matcher.detect(torch.from_numpy(i).permute(2, 0, 1)) for i in images])
    assert links.edges.tolist() == [[i, j] for i in range(9) for j in range(i + 1, i // 3 * 3 + 3)]
