from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.two_view.focal import scan_focal_length
from simsync_torch.geometry.two_view.pairs import relative_poses
from simsync_torch.geometry.two_view.planar import resolve_planar_ambiguity
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.depth_from_views import depth_from_views
from simsync_torch.stages.fill_holes import fill_holes
from simsync_torch.stages.guess_lens import guess_lens
from support.views import FOCAL, driving, seen_from, wandering


def test_depth_from_views_is_the_true_depth_up_to_each_frames_scale():
    matched = seen_from(wandering(5))
    found = depth_from_views(Scene(replace(matched, depth=torch.zeros_like(matched.depth)), None))
    ratios = (found.depth / matched.depth).view(5, -1)
    assert not found.selection.false_edges.any()
    assert (ratios / ratios.median(1, keepdim=True).values - 1).abs().quantile(0.9) < 0.02


def test_a_pair_that_agrees_with_itself_and_no_other_is_false():
    """Frame 3 is matched with a twin of the scene, which it would see from elsewhere."""
    matched, twin = seen_from(wandering(6)), seen_from(wandering(6, seed=5))
    edge = matched.edges[0].tolist().index([0, 3])
    ends = matched.ends.clone()
    ends[0, edge, :, 1] += len(matched.pixels)
    both = {
        name: torch.cat([getattr(matched, name), getattr(twin, name)])
        for name in ("pixels", "depth", "frames")
    }
    found = depth_from_views(Scene(replace(matched, ends=ends, **both), None)).selection
    assert found.false_edges[0].nonzero().tolist() == [[edge]]
    assert not found.weights[0, edge].any()


@pytest.mark.parametrize("stated", [250.0, 900.0])
def test_the_scan_finds_the_focal_length(stated):
    matched = seen_from(wandering(5), stated_focal=stated)
    logs = guess_lens(Scene(matched, None, torch.zeros(1, 5, dtype=torch.long))).lens[:, 0]
    assert (stated * logs.exp()).tolist() == pytest.approx([FOCAL] * 5, rel=0.03)
    assert not guess_lens(Scene(matched, None, torch.full((1, 5), -1))).lens.any()


def test_straight_driving_keeps_the_stated_focal_length():
    matched = seen_from(driving(5), stated_focal=700.0)
    assert not scan_focal_length(matched.view_pairs())


def test_depth_at_one_end_of_a_match_gives_that_at_the_other():
    matched = seen_from(wandering(2), points=40)
    holes = np.r_[0:5, 40:80]  # Five points have none at either end.
    given = matched.depth.index_fill(0, torch.from_numpy(holes), 0)
    filled = fill_holes(Scene(replace(matched, depth=given), "metric")).depth
    assert torch.equal(filled[:45], given[:45])
    torch.testing.assert_close(filled[45:], matched.depth[45:], rtol=0.002, atol=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_third_view_tells_which_of_a_planes_two_poses_is_true(seed):
    poses = wandering(5, seed)
    pairs = seen_from(poses, flat=True, noise=0.05).view_pairs()
    first, second = poses[pairs.frames.T, :3, :3]
    found = resolve_planar_ambiguity(pairs, relative_poses(pairs)).rotations
    assert Rotation.from_matrix(found.mT @ second.mT @ first).magnitude().max() < np.radians(4)
