import os

import cv2
import numpy as np
import pytest

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.scene.recording import FrameError
from support.inputs import K, picture, save, slanted_plane, write_images, write_pfm

pytestmark = pytest.mark.filterwarnings("error::simsync_torch.errors.SimSyncWarning")

MILLIMETRES = slanted_plane()
METRES = MILLIMETRES.astype(np.float32) / 1000


@pytest.fixture
def scene(tmp_path):
    """One image `a.png`, and an empty depth folder."""
    write_images(tmp_path / "images", ["a.png"])
    (tmp_path / "K.txt").write_text(K)
    (tmp_path / "depth").mkdir()
    return tmp_path


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.png", lambda path: save(path, MILLIMETRES)),
        ("a.png", lambda path: cv2.imwrite(str(path), np.dstack([MILLIMETRES] * 3))),
        ("a.TIFF", lambda path: save(path, MILLIMETRES)),
        ("a.tif", lambda path: save(path, MILLIMETRES.astype(">u2"))),
        ("a.tif", lambda path: cv2.imwrite(str(path), METRES)),
        ("a.npy", lambda path: np.save(path, MILLIMETRES.astype(">i4"))),
        ("a.npy", lambda path: np.save(path, np.asfortranarray(METRES, float))),
        ("a.npy", lambda path: np.save(path, METRES[None, :, :, None])),
        ("a.npz", lambda path: np.savez(path, METRES)),
        ("a.npz", lambda path: np.savez_compressed(path, conf=METRES * 2, depth=METRES)),
        ("a.pfm", lambda path: cv2.imwrite(str(path), METRES)),
        ("a.pfm", lambda path: cv2.imwrite(str(path), np.dstack([METRES] * 3))),
        ("a.pfm", lambda path: write_pfm(path, METRES, ">")),
    ],
)
def test_every_format_gives_the_same_metres(scene, name, write):
    write(scene / "depth" / name)
    depth = open_recording(scene).depth(0)
    assert depth.dtype == np.float32 and depth.flags.c_contiguous
    np.testing.assert_allclose(depth, METRES, rtol=1e-6)


def test_the_depth_scale_applies_to_integers_and_floats(scene):
    for values in (MILLIMETRES, MILLIMETRES.astype(np.float32)):
        np.save(scene / "depth" / "a.npy", values)
        np.testing.assert_allclose(open_recording(scene, depth_scale=500).depth(0), 2 * METRES)
    with pytest.raises(SimSyncError, match="`depth_scale"):
        open_recording(scene, depth_scale=0)


@pytest.mark.parametrize(
    ("values", "holes"), [(MILLIMETRES, [0, 65535]), (METRES, [0, np.nan, np.inf, -np.inf, -1])]
)
def test_holes_become_zero(scene, values, holes):
    values, expected = values.copy(), METRES.copy()
    values[0, : len(holes)], expected[0, : len(holes)] = holes, 0
    np.save(scene / "depth" / "a.npy", values)
    np.testing.assert_allclose(open_recording(scene).depth(0), expected, rtol=1e-6)


def test_inverse_depth_is_kept_as_stored_with_nan_for_holes(scene):
    values = 1000 / METRES
    values[0, :3] = -5, 0, np.inf
    write_pfm(scene / "depth" / "a.pfm", values)
    values[0, 1:3] = np.nan
    np.testing.assert_array_equal(open_recording(scene, depth_kind="inverse").depth(0), values)


def test_a_lower_resolution_is_kept_and_another_aspect_ratio_is_refused(scene):
    save(scene / "depth" / "a.png", slanted_plane((16, 12)))
    assert open_recording(scene).depth(0).shape == (12, 16)
    for size in ((48, 48), (48, 64)):
        save(scene / "depth" / "a.png", slanted_plane(size))
        with pytest.raises(SimSyncError, match=f"{size[0]}x{size[1]} .* aspect ratio"):
            open_recording(scene)


@pytest.mark.parametrize(
    ("image", "depth"),
    [
        ("images/{}.jpg", "depth/{}-dpt_beit_large_512.png"),
        ("images/{}.jpg", "depth/{}.jpg.png"),
        ("images/IMG_{}.JPG", "depth/img_{}_depth.png"),
        ("rgb/{}.png", "depth/0000{}.png"),
        ("color/rgb_{}.png", "depth/depth_{}.png"),
        ("frame-{:06}.color.png", "frame-{:06}.depth.png"),
        ("frame{:06}.jpg", "depth{:06}.png"),
        ("{}.jpg", "{}.png"),
        ("{}.jpg", "depth/{}.png"),
        ("images/100.{}.jpg", "depth/100.{}01.png"),
    ],
)
def test_each_image_gets_the_map_of_its_name(tmp_path, image, depth):
    numbers = [1, 2, 10] if "100." not in image else [1, 2, 3]
    for number in numbers:
        save(tmp_path / image.format(number), picture())
        save(tmp_path / depth.format(number), MILLIMETRES + number)
    recording = open_recording(tmp_path, intrinsics=K)
    assert len(recording.frames) == 3
    for i, number in enumerate(numbers):
        np.testing.assert_allclose(recording.depth(i), METRES + number / 1000, rtol=1e-6)


@pytest.mark.parametrize("folder", ["depth", "images"])
def test_raw_values_are_preferred_to_the_picture_beside_them(scene, folder):
    (scene / "depth").rmdir()
    write_pfm(scene / folder / "a-large.pfm", METRES)
    save(scene / folder / "a-large.png", picture())
    np.save(scene / folder / "a_conf.npy", METRES * 2)
    recording = open_recording(scene)
    assert len(recording.frames) == 1
    np.testing.assert_array_equal(recording.depth(0), METRES)


@pytest.mark.parametrize(
    ("maps", "cause"),
    [
        ([], "holds no depth maps"),
        (["x.png"], "has the name of an image"),
        (["1-small.png", "1-large.png"], "Both .* may be the depth map of 1.png"),
        (["0.png", "1.png", "2.png"], "numbered from one higher or lower"),
    ],
)
def test_maps_that_cannot_be_paired_are_refused(tmp_path, maps, cause):
    write_images(tmp_path / "images", ["1.png", "2.png", "3.png"])
    (tmp_path / "maps").mkdir()
    for name in maps:
        save(tmp_path / "maps" / name, MILLIMETRES)
    with pytest.raises(SimSyncError, match=cause):
        open_recording(tmp_path, intrinsics=K, depth=tmp_path / "maps")


def test_a_missing_or_corrupt_map_spoils_its_frame_only(scene):
    write_images(scene / "images", ["b.png", "c.png"])
    write_pfm(scene / "depth" / "c.pfm", METRES)
    (scene / "depth" / "a.pfm").write_bytes((scene / "depth" / "c.pfm").read_bytes()[:-4])
    recording = open_recording(scene)
    with pytest.raises(FrameError, match=r"a\.pfm is corrupt .*truncated"):
        recording.depth(0)
    assert "no depth map" in recording.frames[1].problem
    np.testing.assert_array_equal(recording.depth(2), METRES)


@pytest.mark.parametrize("values", [picture(), picture()[..., 0]], ids=["colour", "grey"])
def test_a_picture_of_depth_is_refused_as_such(scene, values):
    save(scene / "depth" / "a.png", values)
    with pytest.raises(SimSyncError, match=r"a\.png has 8 bits .* picture of a depth map") as error:
        open_recording(scene)
    assert not isinstance(error.value, FrameError)


@pytest.mark.parametrize("write", [np.save, np.savez])
def test_a_pickle_is_never_loaded(scene, write):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(scene / "ran"),)

    write(scene / "depth" / "a", np.array([Payload()]))
    with pytest.raises(SimSyncError, match="pickled"):
        open_recording(scene)
    assert not (scene / "ran").exists()


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((10**6, 10**6), "above the limit"), ((900, 48, 64), "shape"), ((9000, 12000), "truncated")],
)
def test_an_arrays_header_is_checked_before_memory_is_taken(scene, shape, cause):
    with (scene / "depth" / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(SimSyncError, match=cause):
        open_recording(scene)


def test_an_archive_of_unknown_arrays_is_refused(scene):
    np.savez(scene / "depth" / "a.npz", left=METRES, right=METRES)
    with pytest.raises(SimSyncError, match="left"):
        open_recording(scene)


@pytest.mark.parametrize("stored", [True, False])
def test_maps_beside_turned_images_come_out_upright(tmp_path, stored):
    upright = {"a": np.rot90(MILLIMETRES, -1), "b": np.rot90(MILLIMETRES, 2)}
    for (name, turned), tag in zip(upright.items(), (6, 3), strict=True):
        save(tmp_path / "images" / f"{name}.jpg", picture(), tag)
        save(tmp_path / "depth" / f"{name}.png", MILLIMETRES if stored else turned)
    recording = open_recording(tmp_path, intrinsics=K)
    for i, turned in enumerate(upright.values()):
        np.testing.assert_allclose(recording.depth(i), turned / 1000, rtol=1e-6)


def test_a_half_turn_that_the_shape_cannot_tell_is_warned_of(scene):
    save(scene / "images" / "a.png", picture(), 3)
    save(scene / "depth" / "a.png", MILLIMETRES)
    with pytest.warns(SimSyncWarning, match="taken to be upright"):
        np.testing.assert_allclose(open_recording(scene).depth(0), METRES, rtol=1e-6)
    save(scene / "depth" / "a.png", MILLIMETRES, 3)
    np.testing.assert_allclose(open_recording(scene).depth(0), METRES[::-1, ::-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "kind", "flag"),
    [
        (1 / METRES, None, "`depth_kind='inverse'`"),
        ((40_000 / METRES).astype(np.uint16), "relative", "`depth_kind='inverse'`"),
        (METRES, "inverse", "`depth_kind='metric'`"),
        (METRES * 1000, None, "`depth_scale"),
    ],
)
def test_maps_of_another_kind_or_unit_get_a_warning_with_the_flag(scene, values, kind, flag):
    np.save(scene / "depth" / "a.npy", values)
    with pytest.warns(SimSyncWarning, match=flag):
        open_recording(scene, depth_kind=kind)


def test_real_midas_maps_are_doubted_as_depth_but_not_as_inverse_depth(data, tmp_path):
    source = data / "freiburg1_xyz_midas"
    for path in (source / "disparity").iterdir():  # Under names that give nothing away.
        (tmp_path / f"{path.name.split('-')[0]}.pfm").symlink_to(path)
    for frames in (None, ":3"):
        with pytest.warns(SimSyncWarning, match="looks like inverse .* `depth_kind='inverse'`"):
            open_recording(source, depth=tmp_path, frames=frames)
    recording = open_recording(source, depth_kind="inverse")
    expected = cv2.imread(str(min((source / "disparity").iterdir())), cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(recording.depth(0), expected)
