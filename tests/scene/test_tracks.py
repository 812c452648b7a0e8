from dataclasses import replace

import numpy as np

from simsync_torch.scene.tracks import build_model
from simsync_torch.surface import stacking
from support.reconstructions import make_reconstruction, true_points


def sorted_by_x(points):
    return points[points[:, 0].argsort()]


def test_chains_of_matches_become_one_track_for_each_point():
    model = build_model(make_reconstruction())
    np.testing.assert_allclose(sorted_by_x(model.points), sorted_by_x(true_points()), atol=1e-5)
    assert (np.bincount(model.point) == 6).all()


def test_points_that_a_wrong_match_joins_are_parted_again():
    reconstruction = make_reconstruction()
    reconstruction.matches[2, [0, 1], 1] = [1, 2]
    model = build_model(reconstruction)
    np.testing.assert_allclose(sorted_by_x(model.points), sorted_by_x(true_points()), atol=1e-3)
    assert (np.bincount(model.point) == 6).all()


def test_a_track_that_visits_a_frame_twice_keeps_the_better_keypoint():
    reconstruction = make_reconstruction()
    view = reconstruction.views[5]
    view.keypoints[1], view.depth[1] = view.keypoints[0] + 1.5, view.depth[0]
    reconstruction.inliers[:, 1] = False
    reconstruction.matches[-1, 0, 1] = 1
    model = build_model(reconstruction)
    assert len(model.frame) == 59 * 6
    assert model.reprojection_errors().max() < 1


def test_a_stray_keypoint_is_dropped_and_does_not_move_its_point():
    reconstruction = make_reconstruction()
    reconstruction.views[0].keypoints[7] += 30
    model = build_model(reconstruction)
    assert len(model.frame) == 60 * 6 - 1
    assert model.reprojection_errors().max() < 0.1


def test_only_inliers_of_true_edges_between_solved_frames_count():
    reconstruction = make_reconstruction()
    reconstruction.solved[0] = False
    reconstruction.false_edges[reconstruction.edges[:, 1] == 5] = True
    reconstruction.inliers[:, 10:] = False
    model = build_model(reconstruction)
    assert len(model.points) == 10
    assert np.bincount(model.frame, minlength=5).tolist() == [10, 10, 10, 10, 0]


def test_a_still_camera_places_its_points_by_depth():
    model = build_model(make_reconstruction(poses=np.tile(np.eye(4), (6, 1, 1)), noise=0.3))
    np.testing.assert_allclose(np.sort(model.points[:, 2]), np.sort(true_points()[:, 2]), rtol=0.01)


def test_clouds_are_stacked_with_their_scales_and_thinned(monkeypatch):
    reconstruction = make_reconstruction()
    model = build_model(reconstruction)
    stacked = stacking.stack_clouds(reconstruction, model)
    np.testing.assert_allclose(stacked.points, true_points(), atol=1e-5)
    monkeypatch.setattr(stacking, "MAX_POINTS", 25)
    assert len(stacking.stack_clouds(reconstruction, model).points) == 25


def test_without_depth_maps_the_cloud_is_the_models_points():
    reconstruction = make_reconstruction()
    views = [replace(view, cloud=view.cloud[:0]) for view in reconstruction.views]
    model = build_model(reconstruction)
    assert len(stacking.stack_clouds(replace(reconstruction, views=views), model).points) == 60
