"""The camera that each frame gets: intrinsics held against the images, and EXIF."""

import numpy as np
import pytest
from PIL import Image

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.camera import Camera
from support.inputs import K, picture, save, write_images


@pytest.mark.parametrize(
    ("intrinsics", "cause"),
    [
        ("120,120,64,48", "for another size"),
        ("30,30,16,12", "for another size"),
        ("60,60,24,32", "for another size"),
        ("4.2,4.2,32,24", "millimetres"),
        ('{"K": [60, 60, 32, 18], "width": 64, "height": 36}', "is 64x48, but .* 64x36"),
    ],
)
def test_intrinsics_that_do_not_fit_the_images_are_refused(tmp_path, intrinsics, cause):
    with pytest.raises(SimSyncError, match=cause):
        open_recording(write_images(tmp_path), intrinsics=intrinsics)


def test_a_principal_point_somewhat_off_centre_is_doubted(tmp_path):
    with pytest.warns(SimSyncWarning, match="for another size"):
        open_recording(write_images(tmp_path), intrinsics="60,60,38,24")


def test_a_stated_size_admits_a_crop_with_a_warning(tmp_path):
    given = '{"K": [60, 60, 10, 24], "width": 64, "height": 48}'
    with pytest.warns(SimSyncWarning, match="crop"):
        assert open_recording(write_images(tmp_path), intrinsics=given).frames[0].camera.cx == 10


def test_intrinsics_for_a_stated_size_are_scaled_with_a_notice(tmp_path):
    given = '{"K": [120, 122, 62.5, 48.5], "width": 128, "height": 96}'
    recording = open_recording(write_images(tmp_path), intrinsics=given)
    assert recording.frames[0].camera == Camera(64, 48, 60, 61, 31, 24)
    assert "scaled from 128x96" in " ".join(recording.notices)


def test_a_resized_image_gets_scaled_intrinsics_and_a_cropped_one_is_left_out(tmp_path):
    write_images(tmp_path)
    write_images(tmp_path, ["3.png"], (128, 96))
    write_images(tmp_path, ["4.png"], (64, 36))
    recording = open_recording(tmp_path, intrinsics=K)
    assert recording.frames[0].camera == Camera(64, 48, 60, 61, 31, 24)
    assert recording.frames[3].camera == Camera(128, 96, 120, 122, 62.5, 48.5)
    assert "64x36" in recording.frames[4].problem
    assert "128x96" in " ".join(recording.notices)


@pytest.mark.parametrize(
    ("tags", "given", "expected"),
    [
        ((6, 6), "61,60,23,31", (48, 64, 61, 60, 23, 31)),
        ((6, 6), K, (48, 64, 61, 60, 23, 31)),
        ((3, 3), K, (64, 48, 60, 61, 31, 24)),
        ((3, 1), K, (64, 48, 60, 61, 31, 24)),
        ((3, 6), K, (64, 48, 60, 61, 32, 23)),
    ],
    ids=["upright", "stored", "half turn", "half turn among upright", "half turn among stored"],
)
def test_intrinsics_may_be_for_upright_or_stored_pixels(tmp_path, tags, given, expected):
    for i, tag in enumerate(tags):
        save(tmp_path / f"{i}.jpg", picture(), tag)
    recording = open_recording(tmp_path, intrinsics=given)
    assert recording.frames[0].camera == Camera(*expected)
    assert "turned upright" in " ".join(recording.notices)


@pytest.mark.parametrize(
    "tags",
    [{0xA405: 26}, {0x920A: 5.2, 0xA20E: 924.5, 0xA210: 3, 0xA002: 640, 0xA003: 480}],
    ids=["35 mm equivalent", "sensor resolution"],
)
def test_the_focal_length_comes_from_exif_with_a_notice(tmp_path, tags):
    exif = Image.Exif()
    exif[0x0112] = 6
    exif.get_ifd(0x8769).update(tags)
    save(tmp_path / "a.jpg", picture(), exif=exif)
    recording = open_recording(tmp_path)
    camera = recording.frames[0].camera
    assert (camera.fx, camera.cx, camera.cy) == pytest.approx((48.07, 23.5, 31.5), abs=0.01)
    assert "EXIF" in " ".join(recording.notices)


@pytest.mark.parametrize(
    ("focal_mm", "pixel_mm", "believed"),
    [(18, 0.0056, False), (200, 0.022, True), (25, 0.006, False), (5.5, 0.0062, True)],
)
def test_exif_that_kept_its_resolution_through_a_resize_is_not_believed(
    tmp_path, focal_mm, pixel_mm, believed
):
    exif = Image.Exif()
    exif.get_ifd(0x8769).update({0x920A: focal_mm, 0xA20E: 25.4 / pixel_mm, 0xA002: 1000})
    save(tmp_path / "a.jpg", picture(size=(1000, 20)), exif=exif)
    recording = open_recording(tmp_path, guess_intrinsics=True)
    frame = recording.frames[0]
    expected = ("exif", pytest.approx(focal_mm / pixel_mm)) if believed else ("guess", 850)
    assert (frame.camera_origin, frame.camera.fx) == expected
    assert ("resizing" in recording.notices[0]) != believed


@pytest.mark.parametrize("landscapes", [0, 2])
def test_a_photo_that_was_turned_without_a_tag_gets_the_camera_of_one_with_it(tmp_path, landscapes):
    save(tmp_path / "tagged/a.png", picture(), orientation=6)
    write_images(tmp_path / "bare", ["b.png", "c.png"][:landscapes])
    save(tmp_path / "bare/a.png", np.rot90(picture(), -1))
    np.savetxt(tmp_path / "bare/poses.txt", np.tile(np.eye(4).ravel(), (landscapes + 1, 1)))
    tagged, bare = (open_recording(tmp_path / name, intrinsics=K) for name in ("tagged", "bare"))
    assert bare.frames[0].camera == tagged.frames[0].camera
    assert "taken to have been turned" in bare.notices[0]
    # A point is seen where the turn took its pixel: (u, v) becomes (47 - v, u).
    point = np.array([0.3, 0.1, 1])
    u, v, _ = np.array([[60, 0, 31], [0, 61, 24], [0, 0, 1]]) @ point
    seen = bare.frames[0].camera.matrix @ bare.reference_poses()[0, :3, :3].T @ point
    assert seen == pytest.approx([47 - v, u, 1])


def test_missing_intrinsics_name_the_flag(tmp_path):
    with pytest.raises(SimSyncError, match="`intrinsics"):
        open_recording(write_images(tmp_path))
