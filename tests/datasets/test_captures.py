"""Phones' and cameras' files: HEIC, EXR, anamorphic and HDR video, and panoramas."""

from contextlib import suppress
from fractions import Fraction

import cv2
import numpy as np
import OpenEXR
import pillow_heif
import pytest
from PIL import ExifTags, Image, ImageOps

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.io import limits
from simsync_torch.io.depth.arrays import read_array
from simsync_torch.io.images import read_alpha, read_header, read_samples
from simsync_torch.scene.recording import FrameError
from support.inputs import HEIGHT, WIDTH, K, picture, save, slanted_plane, write_images
from support.media import write_heic, write_video

RGB = picture()
METRES = (slanted_plane() / 1000).astype(np.float32)
TO_2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])


def difference(image, expected):
    return abs(image.astype(int) - expected).mean()


@pytest.mark.parametrize("turns", [0, 3])
def test_heic_is_read_upright(tmp_path, turns):
    write_heic(tmp_path / "IMG_1.HEIC", RGB, turns)
    recording = open_recording(tmp_path, intrinsics=K)
    assert difference(recording.image(0), np.rot90(RGB, turns)) < 4
    assert recording.frames[0].camera.fx == (61 if turns else 60)


@pytest.mark.parametrize("tag", range(1, 9))
@pytest.mark.parametrize("tile_size", [0, 64])
def test_libheifs_tiles_turns_mirrors_alpha_and_exif_are_read(tmp_path, tag, tile_size):
    image = Image.fromarray(RGB).resize((151, 101))  # Odd, so it is padded and then cropped.
    image.putalpha(Image.fromarray(np.tri(101, 151, dtype=np.uint8) * 255))
    exif = image.getexif()
    exif[ExifTags.Base.Orientation] = tag
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = 26
    stored = pillow_heif.from_bytes("RGBA", image.size, image.tobytes())
    stored.save(path := tmp_path / "a.heic", quality=90, exif=exif.tobytes(), tile_size=tile_size)

    upright = np.array(ImageOps.exif_transpose(image))
    assert difference(read_samples(path)[0], upright[..., :3]) < 3
    assert np.array_equal(read_alpha(path), upright[..., 3] > 0)
    header = read_header(path)
    assert header.stored_size == (151, 101)
    assert header.focal_length == pytest.approx(26 / 43.27 * np.hypot(151, 101), rel=1e-3)


def test_heic_in_hdr_is_tone_mapped(tmp_path):
    grey = np.full((64, 64, 3), 0.508 * 65535, np.uint16)  # 100 nits in PQ: half of diffuse white.
    pillow_heif.from_bytes("RGB;16", (64, 64), grey.tobytes()).save(
        tmp_path / "a.hif", transfer_characteristics=16, color_primaries=9, matrix_coefficients=9
    )
    assert difference(read_samples(tmp_path / "a.hif")[0], 255 * (100 / 203) ** (1 / 2.2)) < 3


def test_damage_anywhere_in_a_heic_file_costs_only_that_frame(tmp_path):
    content = write_heic(path := tmp_path / "a.heic", RGB).read_bytes()
    for end in range(0, len(content), len(content) // 20):
        path.write_bytes(content[:end])
        with pytest.raises(FrameError, match=r"a\.heic is"):
            read_samples(path)
    for place in range(0, content.index(b"mdat"), 3):
        path.write_bytes(content[:place] + b"\xff" + content[place + 1 :])
        with suppress(SimSyncError):
            assert read_samples(path)[0].shape == (*read_header(path).size[::-1], 3)
    path.write_bytes(content.replace(b"hvc1", b"av01"))
    with pytest.raises(FrameError, match="not a photo coded as HEVC"):
        read_header(path)


def test_a_photo_that_is_there_as_heic_and_jpeg_counts_once(tmp_path):
    write_heic(write_images(tmp_path, ["a.jpg"]) / "a.heic", RGB)
    assert [frame.name for frame in open_recording(tmp_path, intrinsics=K).frames] == ["a.jpg"]


@pytest.mark.parametrize(
    "channels",
    [
        {"Y": METRES},
        dict.fromkeys("RGB", METRES) | {"A": np.ones_like(METRES)},
        {"R": METRES + 1, "ViewLayer.Depth.Z": METRES},
    ],
)
def test_exr_depth_is_found_among_the_channels(tmp_path, channels):
    OpenEXR.File({}, dict(channels)).write(str(write_images(tmp_path, ["a.png"]) / "a.exr"))
    assert np.array_equal(open_recording(tmp_path, intrinsics=K).depth(0), METRES)


def test_exr_that_is_a_picture_or_truncated_or_too_large_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "a.exr"
    OpenEXR.File({}, {"R": METRES, "G": METRES + 1}).write(str(path))
    with pytest.raises(FrameError, match="not clear which is depth"):
        read_array(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(FrameError, match="corrupt"):
        read_array(path)
    monkeypatch.setattr(limits, "MAX_PIXELS", 1000)
    with pytest.raises(SimSyncError, match="above the limit"):
        read_array(path)


@pytest.mark.parametrize("intrinsics", [K, "45,61,23.125,24"], ids=["as shown", "as stored"])
def test_video_with_wide_pixels_is_read_as_it_is_shown(tmp_path, intrinsics):
    narrow = cv2.resize(RGB, (48, HEIGHT), interpolation=cv2.INTER_AREA)
    path = write_video(tmp_path / "a.mp4", [narrow] * 2, sample_aspect_ratio=Fraction(4, 3))
    recording = open_recording(path, intrinsics=intrinsics)
    assert difference(recording.image(1), RGB) < 4
    camera = recording.frames[1].camera
    assert (camera.width, camera.fx, camera.cx) == pytest.approx((WIDTH, 60, 31))


def pq(light):
    power = (light * 203 / 10_000) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375


def hlg(light):
    shown = light * 203 / 1000
    scene = shown * (shown @ [0.2627, 0.678, 0.0593])[..., None] ** (-0.2 / 1.2)
    bright = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), bright)


@pytest.mark.parametrize(("number", "curve"), [(16, pq), (18, hlg)])
def test_hdr_video_looks_like_the_ordinary_picture(tmp_path, number, curve):
    signal = np.rint(65535 * curve((RGB / 255) ** 2.2 @ TO_2020.T)).astype(np.uint16)
    tags = {"color_trc": number, "color_primaries": 9, "colorspace": 9, "color_range": 1}
    path = write_video(tmp_path / "a.mov", [signal], pixels="yuv444p10le", source="rgb48le", **tags)
    recording = open_recording(path, intrinsics=K)
    assert difference(recording.image(0), RGB) < 3 < difference(signal >> 8, RGB) / 4
    assert "tone-mapped" in recording.notices[0]


def test_colours_that_cannot_be_converted_are_refused(tmp_path):
    ictcp = 14
    with pytest.raises(SimSyncError, match="cannot be converted to RGB"):
        open_recording(write_video(tmp_path / "a.mp4", [RGB], colorspace=ictcp), intrinsics=K)


def texture(wraps):
    """A 2:1 image with fine detail, which may continue from its right edge into its left."""
    noise = np.random.default_rng(0).integers(0, 256, (32, 64, 3), np.uint8)
    wide = np.tile(noise, (1, 3, 1)) if wraps else np.pad(noise, ((0, 0), (64, 64), (0, 0)), "edge")
    return cv2.resize(wide, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)[:, 256:512].copy()


def test_a_panorama_is_refused_by_its_tag_or_its_seam(tmp_path):
    save(tmp_path / "seam/a.jpg", texture(wraps=True))
    save(tmp_path / "tag/a.jpg", RGB, xmp=b'<x GPano:ProjectionType="equirectangular"/>')
    write_video(tmp_path / "a.mp4", [texture(wraps=True)] * 2)
    for name in "seam", "tag", "a.mp4":
        with pytest.raises(SimSyncError, match="360° panorama"):
            open_recording(tmp_path / name, guess_intrinsics=True)


@pytest.mark.parametrize("border", [0, 8])
def test_an_ordinary_wide_picture_is_no_panorama(tmp_path, border):
    image = texture(wraps=False)
    image[:, :border] = image[:, 256 - border :] = 0
    save(tmp_path / "a.jpg", image)
    assert open_recording(tmp_path, guess_intrinsics=True).frames[0].problem is None
