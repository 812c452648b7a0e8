import pickle
import struct
import zlib

import cv2
import numpy as np
import pytest
from PIL import Image, ImageFile, ImageOps

from simsync_torch.datasets.opening import open_recording, parse_frames
from simsync_torch.errors import SimSyncError
from simsync_torch.io import limits
from simsync_torch.scene.recording import FrameError
from support.inputs import K, picture, save, slanted_plane, write_images

RGB = picture()
GREY = np.repeat(RGB[..., :1], 3, axis=2)


def names_in(folder, **options):
    return [frame.name for frame in open_recording(folder, intrinsics=K, **options).frames]


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["2.png", "10.JPG", "011.Tiff"], [2, 10, 11]),
        (["1.25.png", "1.5.png", "1305031102.175304.png"], [1.25, 1.5, 1305031102.175304]),
        (["img_9.png", "IMG_10.png", "img_10 (2).png"], [0, 1, 2]),
        (["1.png", "2.png", "nan.png"], [0, 1, 2]),
        (["take1.9.png", "take1.10.png", "кадр [1] 图.png"], [0, 1, 2]),
    ],
)
def test_frames_come_in_natural_order_with_their_stems_as_times(tmp_path, names, times):
    recording = open_recording(write_images(tmp_path / "my [фото] *", names), intrinsics=K)
    assert [frame.name for frame in recording.frames] == names
    assert [frame.timestamp for frame in recording.frames] == times
    assert recording.image(2).shape == RGB.shape


def test_selected_frames_keep_their_index_and_their_reference_pose(tmp_path):
    write_images(tmp_path, [f"{letter}.png" for letter in "abcde"])
    poses = np.tile(np.eye(4), (5, 1, 1))
    poses[:, 0, 3] = range(5)
    np.savetxt(tmp_path / "poses.txt", poses.reshape(5, 16))
    recording = open_recording(tmp_path, intrinsics=K, frames="1::2")
    assert [frame.timestamp for frame in recording.frames] == [1, 3]
    assert recording.reference_poses()[:, 0, 3].tolist() == [1, 3]
    np.savetxt(tmp_path / "poses.txt", poses.reshape(5, 16)[:2])
    with pytest.raises(SimSyncError, match=r"2 poses .* 5 frames"):
        recording.reference_poses()


@pytest.mark.parametrize("text", ["5", "a:b", "::0", "::-1", "1:2:3:4", "", "1.5:"])
def test_a_bad_selection_names_the_flag(text):
    with pytest.raises(SimSyncError, match="`frames"):
        parse_frames(text)


def test_hidden_system_and_side_files_are_not_frames(tmp_path):
    write_images(tmp_path, ["a.png", "b.png", ".thumb.png", "a_mask.png", "@eaDir/a.png"])
    for name in ("._a.png", ".DS_Store", "Thumbs.db", "desktop.ini", "c.DNG"):
        (tmp_path / name).write_bytes(b"\0\5\x16\7")
    (tmp_path / "folder.png").mkdir()
    recording = open_recording(tmp_path, intrinsics=K)
    assert [frame.name for frame in recording.frames] == ["a.png", "b.png"]
    assert "c.DNG" in recording.notices[0] and "a_mask.png" in recording.notices[1]


@pytest.mark.parametrize(
    ("name", "stored", "expected"),
    [
        *((f"a.{suffix}", RGB, RGB) for suffix in ("png", "tif", "webp", "bmp", "ppm", "jpg")),
        ("grey.png", RGB[..., 0], GREY),
        ("grey_alpha.png", RGB[..., :2], GREY),
        ("alpha.png", np.dstack([RGB, RGB[..., 0]]), RGB),
        ("deep.png", RGB[..., 0].astype(np.uint16) * 257, GREY),
        ("deep.tif", RGB[..., 0].astype(np.uint16) * 257, GREY),
        ("twelve_bits.png", RGB[..., 0].astype(np.uint16) * 16, GREY),
        ("float.tif", RGB[..., 0].astype(np.float32) / 255, GREY),
    ],
)
def test_every_format_gives_the_same_rgb(tmp_path, name, stored, expected):
    save(
        tmp_path / name,
        stored,
        **{"jpg": {"quality": 100, "subsampling": 0}, "ebp": {"lossless": True}}.get(name[-3:], {}),
    )
    image = open_recording(tmp_path, intrinsics=K).image(0)
    assert image.dtype == np.uint8 and image.flags.writeable and image.flags.c_contiguous
    np.testing.assert_allclose(image.astype(int), expected, atol=4 if "jpg" in name else 1)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("factor", [16, 257])
def test_sixteen_bit_colour_keeps_its_range(tmp_path, suffix, factor):
    cv2.imwrite(str(tmp_path / f"a.{suffix}"), RGB[..., ::-1].astype(np.uint16) * factor)
    image = open_recording(tmp_path, intrinsics=K).image(0)
    np.testing.assert_allclose(image.astype(int), RGB, atol=1)


@pytest.mark.parametrize(("mode", "name"), [("P", "a.png"), ("CMYK", "a.jpg"), ("1", "a.tif")])
def test_other_colour_modes_are_converted(tmp_path, mode, name):
    Image.fromarray(RGB).convert(mode).save(tmp_path / name)
    with Image.open(tmp_path / name) as file:
        expected = np.array(file.convert("RGB"))
    np.testing.assert_array_equal(open_recording(tmp_path, intrinsics=K).image(0), expected)


@pytest.mark.parametrize("tag", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_exif_orientation_is_applied(tmp_path, suffix, tag):
    with Image.open(save(tmp_path / ".reference.png", RGB, tag)) as file:
        upright = np.array(ImageOps.exif_transpose(file))
    save(tmp_path / f"a.{suffix}", RGB, tag)
    recording = open_recording(tmp_path, intrinsics=K)
    assert recording.frames[0].rotated == (tag > 1)
    assert abs(recording.image(0).astype(int) - upright).mean() < 5


def test_a_corrupt_frame_is_reported_and_the_rest_are_read(tmp_path):
    write_images(tmp_path, ["0.png", "1.png", "2.jpg", "3.png", "4.png"])
    (tmp_path / "0.png").write_bytes(b"")
    (tmp_path / "1.png").write_text("<html>Not found</html>")
    for name in ("2.jpg", "3.png"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-150])
    recording = open_recording(tmp_path, intrinsics=K)
    for i, cause in enumerate(
        ["0.png is empty", "1.png is corrupt", "2.jpg is cor", "3.png is cor"]
    ):
        with pytest.raises(FrameError, match=cause):
            recording.image(i)
    np.testing.assert_array_equal(recording.image(4), picture(4))


def test_opening_decodes_no_image(tmp_path, monkeypatch):
    write_images(tmp_path, ["a.png", "b.jpg", "c.tif"])
    monkeypatch.delattr(ImageFile.ImageFile, "load_prepare")
    assert all(frame.camera for frame in open_recording(tmp_path, intrinsics=K).frames)


@pytest.mark.parametrize("given", [".", "images"])
def test_intrinsics_and_depth_are_found_beside_the_images(tmp_path, given):
    write_images(tmp_path / "images", ["a.png"])
    save(tmp_path / "Depth" / "a.png", slanted_plane())
    (tmp_path / "K.txt").write_text(K)
    recording = pickle.loads(pickle.dumps(open_recording(tmp_path / given)))
    assert recording.frames[0].camera.fy == 61
    assert recording.image_root / recording.frames[0].name == tmp_path / "images" / "a.png"
    np.testing.assert_allclose(recording.depth(0), slanted_plane() / 1000, rtol=1e-6)
    assert open_recording(tmp_path / given, intrinsics="50,50,31,24").frames[0].camera.fy == 50
    assert not open_recording(tmp_path / given, own_depth=False).has_depth


@pytest.mark.parametrize(
    ("file", "given", "cause"),
    [
        ("notes.txt", "gone", "does not exist"),
        ("notes.txt", ".", "holds no images"),
        ("notes.txt", "notes.txt", "is text"),
        ("notes.pdf", "notes.pdf", "not a video"),
        ("a.dng", ".", "convert them"),
        ("a.heic", ".", r"a\.heic is corrupt"),
        ("a.r3d", "a.r3d", "EXR . JPG"),
        ("clip.MOV", ".", "give the file itself"),
        ("a.png", "a.png", "folder of the images"),
        ("a.png", ".", r"No frame .* a\.png is corrupt|a\.png is corrupt"),
    ],
)
def test_an_input_without_frames_names_the_cause(tmp_path, file, given, cause):
    (tmp_path / file).write_text("text")
    with pytest.raises(SimSyncError, match=cause):
        open_recording(tmp_path / given, intrinsics=K)


def test_an_image_beyond_the_pixel_limit_is_refused_from_its_header(tmp_path):
    content = bytearray(save(tmp_path / "a.png", RGB).read_bytes())
    content[16:24] = struct.pack(">II", 40_000, 30_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "b.png").write_bytes(content)
    with pytest.raises(SimSyncError, match=r"b\.png has 40000x30000 pixels"):
        open_recording(tmp_path, intrinsics=K)


def test_too_many_frames_are_refused_unless_fewer_are_selected(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FRAMES", 2)
    with pytest.raises(SimSyncError, match=r"3 frames, above the limit .* `frames="):
        names_in(write_images(tmp_path))
    assert names_in(tmp_path, frames="::2") == ["0.png", "2.png"]
    with pytest.raises(SimSyncError, match="selects none of the 3"):
        names_in(tmp_path, frames="3:")
