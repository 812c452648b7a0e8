import cv2
import numpy as np
import pytest

from simsync_torch.geometry.camera import Camera
from simsync_torch.io.orientation import Orientation

LENSES = [
    (-0.28, 0.07),
    (0.26, -0.95, -0.005, 0.003, 1.16),
    (0.5, -0.1, 0.001, -0.002, 0.01, 0.85, -0.02, 0.03),
]
RAYS = np.c_[np.random.default_rng(0).uniform(-0.6, 0.6, (200, 2)), np.ones(200)]


def camera_with(distortion):
    return Camera(64, 48, 50.0, 52.0, 30.0, 25.0, distortion)


def opencv_pixels(camera, rays):
    lens = np.array(camera.distortion)
    return cv2.projectPoints(rays, np.zeros(3), np.zeros(3), camera.matrix, lens)[0][:, 0]


@pytest.mark.parametrize("lens", LENSES)
def test_distortion_is_opencvs_and_is_undone(lens):
    camera = camera_with(lens)
    pinhole, seen = (RAYS @ camera.matrix.T)[:, :2], opencv_pixels(camera, RAYS)
    np.testing.assert_allclose(camera.distort(pinhole), seen, atol=1e-9)
    np.testing.assert_allclose(camera.undistort(seen), pinhole, atol=1e-6)


def test_a_pixel_that_no_ray_reaches_is_nan():
    # r (1 - r²) is at most 0.385, which is 19 pixels.
    pixels = camera_with((-1.0,)).undistort([[40.0, 25.0], [63.0, 25.0], [55.0, 45.0]])
    assert np.isnan(pixels).all(axis=1).tolist() == [False, True, True]


def test_zero_coefficients_are_no_distortion():
    assert {camera_with((0.0,) * 5)} == {camera_with(())}


def test_a_map_at_half_resolution_is_undistorted_like_its_pixels():
    camera = camera_with((0.3, 0.0))
    v, u = np.mgrid[:24, :32].astype(np.float32) * 2 + 0.5
    expected = camera.distort(np.stack([u, v], axis=-1))[..., 0]
    result = camera.undistort_map(u, nearest=True)
    assert np.isnan(result[0, 0]) and np.isfinite(result[4:-4, 4:-4]).all()
    assert np.nanmax(abs(result - expected)) <= 1 + 1e-4
    assert np.isin(result[np.isfinite(result)], u).all()


@pytest.mark.parametrize("tag", range(1, 9))
def test_a_turned_camera_sees_a_ray_where_the_turned_image_shows_it(tag):
    stored, orientation = camera_with((0.2, -0.1, 0.02, -0.03)), Orientation.from_exif(tag)
    v, u = np.mgrid[:48, :64].astype(float)
    rays = (stored.undistort(np.stack([u, v], axis=-1)) - [30, 25]) / [50, 52]
    rays = orientation.turn_array(rays)[..., :: -1 if orientation.transpose else 1]
    rays = rays * [-1 if orientation.flip_x else 1, -1 if orientation.flip_y else 1]
    upright = orientation.turn_camera(stored)
    pixels = opencv_pixels(upright, np.c_[rays.reshape(-1, 2), np.ones(64 * 48)])
    v, u = np.mgrid[: upright.height, : upright.width]
    np.testing.assert_allclose(pixels, np.c_[u.ravel(), v.ravel()], atol=1e-6)


@pytest.mark.parametrize("lens", [(), (0.05, -0.02, 0.004, -0.001)])
def test_a_fisheye_agrees_with_opencv_and_has_no_ray_towards_its_rim(lens):
    camera = Camera(512, 512, 160.0, 161.0, 254.0, 257.0, lens, fisheye=True)
    rays = np.random.default_rng(0).uniform(-3, 3, (200, 2)) * np.r_[0, np.ones(199)][:, None]
    pinhole = rays * [160, 161] + [254, 257]
    seen = cv2.fisheye.distortPoints(rays[None], camera.matrix, np.array(camera.distortion))[0]
    np.testing.assert_allclose(camera.distort(pinhole), seen, atol=1e-8)
    np.testing.assert_allclose(camera.undistort(seen), pinhole, atol=1e-4)
    assert np.isnan(camera.undistort([[0, 0], [254, 0]])).all()
    columns = np.tile(np.arange(512, dtype=np.float32), (512, 1))
    straight = camera.undistort_map(columns, nearest=False)
    assert straight[100, 400] == pytest.approx(camera.distort([400, 100])[0], abs=0.05)
