import tracemalloc
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

from simsync_torch.export.outputs import write_outputs
from simsync_torch.scene.recording import Recording
from simsync_torch.surface.cloud import scene_cloud
from simsync_torch.surface.points import Cloud, gather
from simsync_torch.surface.views import without_streaks
from simsync_torch.viewer.contents import read_contents
from simsync_torch.viewer.stage import Stage
from support.ball import BLUE, CAMERA, RED, WALL, arc, dense_scene, distance_to_surface, trace
from support.reconstructions import make_reconstruction, true_points

GREY = np.full((CAMERA.height, CAMERA.width, 3), 128, np.uint8)
LENSES = {
    "pinhole": CAMERA,
    "distorted": replace(CAMERA, distortion=(-0.2, 0.03, 0.0, 0.0)),
    "fisheye": replace(CAMERA, fx=120.0, fy=120.0, fisheye=True),
}


@pytest.mark.parametrize("lens", LENSES)
def test_the_cloud_lies_on_the_surfaces_in_their_colours(lens):
    cloud = scene_cloud(dense_scene(camera=LENSES[lens]))
    assert len(cloud) > 15_000
    assert np.quantile(distance_to_surface(cloud.points), 0.95) < 0.02
    expected = np.where(cloud.points[:, 2:] > WALL - 0.2, BLUE, RED)
    assert (abs(cloud.colours - expected).max(1) < 10).mean() > 0.99


def test_maps_that_disagree_a_little_give_one_wall_and_not_several():
    scene = dense_scene(spoil=lambda i, _, depth: depth * (1.01 if i % 2 else 0.99))
    points = scene_cloud(scene).points
    wall = points[(points[:, 2] > WALL - 0.2) & (abs(points[:, :2]) < 1.2).all(1)]
    assert np.median(abs(wall[:, 2] - WALL)) < 0.01  # Each map is 0.04 off.
    assert len(points) < 2.5 * CAMERA.width * CAMERA.height  # Of eight maps.


def test_what_passes_by_leaves_no_trail():
    def with_passer(index, pose, depth):
        passer, hit = trace(CAMERA, pose, np.array([0.25 * index - 0.9, 0.7, 2.6]), 0.15)
        return np.where(hit, passer, depth)

    assert distance_to_surface(scene_cloud(dense_scene(spoil=with_passer)).points).max() < 0.1


def test_blurred_edges_leave_no_streaks():
    scene = dense_scene(2, spoil=lambda _, __, depth: cv2.blur(depth, (3, 3)))
    assert distance_to_surface(scene_cloud(scene).points).max() < 0.1


@pytest.mark.parametrize(("above", "is_sky"), [((110, 180, 255), True), ((150, 160, 215), False)])
def test_sky_that_took_a_trees_depth_stays_out_and_a_shaded_wall_stays_in(above, is_sky):
    def picture(frame):
        image = np.full((CAMERA.height, CAMERA.width, 3), RED, np.uint8)
        image[:50, :40] = image[:30] = above
        image[35:45, 90:100] = BLUE  # A sign.
        return image

    scene = dense_scene(spoil=lambda _, __, depth: depth * (np.mgrid[:120, :160][1] >= 30))
    plain = scene_cloud(scene)
    recording = Recording(Path("a.mp4"), None, scene.frames, [], 8, None, picture, None)
    cloud = scene_cloud(replace(scene, recording=recording))
    assert (abs(cloud.colours - np.array(above)).max(1) < 10).any() != is_sky
    assert (cloud.colours[:, 2] > 100).any() and len(cloud) > (0.7 if is_sky else 0.99) * len(plain)


@pytest.mark.parametrize("sensor", [False, True])
def test_far_things_need_parallax_unless_a_sensor_measured_them(sensor):
    def with_far_wall(_, pose, depth):
        return np.where(
            trace(CAMERA, pose)[1], depth, depth * (60 - pose[2, 3]) / (WALL - pose[2, 3])
        )

    # The ball fills most of what is confirmed, and the cameras span 2° from the wall.
    scene = dense_scene(spoil=with_far_wall)
    rows = np.arange(CAMERA.height)[:, None]
    scene = replace(scene, read_confirmed=lambda i: (scene.depth_map(i) < WALL) | (rows < 5))
    if sensor:
        recording = Recording(Path("a"), None, scene.frames, [], 8, None, lambda _: GREY, np.ones)
        scene = replace(scene, recording=recording, settings={"depth_kind": "metric"})
    z = scene_cloud(scene).points[:, 2]
    assert (z < WALL).sum() > 1000 and (z > 50).any() == sensor


def test_one_step_aside_fills_the_spot_that_the_camera_moves_towards():
    poses = np.tile(np.eye(4), (25, 1, 1))
    poses[:24, 2, 3], poses[24, 0, 3] = 2.5 - np.geomspace(6, 1.2, 24), 0.8
    points = scene_cloud(dense_scene(25, poses=poses)).points
    assert (np.linalg.norm(points - [0, 0, 2.5], axis=1) < 0.1).sum() > 300


def test_depth_that_is_not_confirmed_stays_out():
    scene = dense_scene()
    scene = replace(scene, read_confirmed=lambda i: scene.depth_map(i) < 3)
    assert scene_cloud(scene).points[:, 2].max() < WALL - 0.2


def test_without_confirmed_depth_the_cloud_is_what_the_run_kept():
    cloud = scene_cloud(dense_scene(spoil=lambda _, __, depth: 0 * depth))
    assert KDTree(true_points()).query(cloud.points)[0].max() < 1e-4


def test_a_camera_that_only_turns_gives_no_points_unless_depth_was_given(tmp_path):
    def tracks(poses, depth):
        scene = make_reconstruction(poses=poses, count=len(poses))
        views = [replace(view, cloud=view.cloud[:0]) for view in scene.views]
        return replace(scene, views=views, settings={"depth": depth})

    turning = arc(4)
    turning[:, :3, 3] = 0
    assert len(scene_cloud(tracks(arc(4), "none"))) == len(true_points())
    assert len(scene_cloud(tracks(turning, "maps"))) == len(true_points())
    assert "points.ply is empty" in write_outputs(tracks(turning, "none"), tmp_path)[0]
    contents = read_contents(tmp_path)
    assert not len(contents.points) and not any("damaged" in text for text in contents.notices)
    assert np.isfinite(Stage.of(contents).whole_view().pose).all()


def test_gathering_covers_everything_in_bounded_memory():
    def strips(count):
        rng = np.random.default_rng(0)
        for x in range(count):
            points = rng.random((2000, 3)) * [1, 4, 0] + [x, 0, 0]
            yield Cloud(points, np.full((2000, 3), x, np.uint8), 0 * points, np.full(2000, 0.01))

    def peak(count):
        tracemalloc.start()
        try:
            return gather(strips(count), 5000), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    (_, short), (cloud, long) = peak(10), peak(100)
    assert long < 1.3 * short
    assert 2500 < len(cloud) <= 5000
    assert np.histogram(cloud.points[:, 0], 10, (0, 100))[0].min() > len(cloud) / 13
    assert abs(cloud.colours[:, 0] - cloud.points[:, 0] + 0.5).max() < 1


def test_a_noisy_road_is_not_taken_for_a_streak():
    camera = CAMERA.resized(480, 360)
    slopes = (np.arange(camera.height)[:, None] - camera.cy) / camera.fy
    road = np.where(slopes > 1 / 15, 1 / slopes.clip(0.01), 0)
    depth = np.float32(road * np.random.default_rng(0).normal(1, 0.002, (360, 480)))
    assert (without_streaks(depth, camera)[depth > 0] > 0).mean() > 0.99
