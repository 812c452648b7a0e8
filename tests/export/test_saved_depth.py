"""What `save_depth` writes comes back as it went, when it is given as `depth`."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.export.outputs import write_outputs
from simsync_torch.plots import overview
from simsync_torch.synthetic.files import write_room_video
from support.inputs import K, picture, save, slanted_plane, write_images
from support.reconstructions import make_reconstruction

PLANE = slanted_plane().astype(np.float32) / 1000
# 16 bits of thousandths hold the first map, and not the second.
MAPS = [PLANE * 10, PLANE * 20, PLANE * 12]
NAMES = ("0.png", "1.png", "2.png")

pytestmark = pytest.mark.filterwarnings("ignore:.*orientation tag")


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr(overview, "draw_overview", lambda *_: None)


def saved(source, out, maps=MAPS, frames=None, **options):
    recording = open_recording(source, intrinsics=K, frames=frames)
    scene = replace(make_reconstruction(recording=recording), read_depth=maps.__getitem__)
    write_outputs(scene, out, save_depth=True, **options)
    return out / "depth_maps"


def assert_reads_back(source, depth, maps=MAPS, **options):
    recording = open_recording(source, intrinsics=K, depth=depth, **options)
    for index, expected in enumerate(maps):
        np.testing.assert_allclose(recording.depth(index), expected, rtol=2e-3)


@pytest.mark.parametrize(("maps", "suffix"), [(MAPS, ".npy"), ([PLANE] * 3, ".png")])
def test_a_folder_has_one_format_and_takes_its_unit_along(tmp_path, maps, suffix):
    folder = saved(write_images(tmp_path / "in"), tmp_path / "out", maps)
    assert [path.suffix for path in folder.glob("[0-9]*")] == [suffix] * 3
    assert_reads_back(tmp_path / "in", shutil.move(folder, tmp_path / "elsewhere"), maps)


def test_our_unit_holds_beside_a_data_set_that_has_another(tmp_path):
    names = [f"1305031102.{i}75304.png" for i in range(3)]
    source = write_images(tmp_path / "freiburg1_xyz", names)
    assert_reads_back(source, saved(source, tmp_path / "out", [PLANE] * 3), [PLANE] * 3)


def test_the_maps_of_some_of_a_videos_frames_find_them_again(tmp_path):
    write_room_video(video := tmp_path / "walk.mp4", 6, size=PLANE.shape)
    assert_reads_back(video, saved(video, tmp_path / "out", frames="1::2"), frames="1::2")


def test_maps_beside_photos_that_are_stored_upside_down_come_back_upright(tmp_path):
    for name in NAMES:
        save(tmp_path / "images" / name, picture(), orientation=3)
    assert_reads_back(tmp_path / "images", saved(tmp_path / "images", tmp_path))


def as_released(folder):
    """The folder as 0b0c884 wrote it: no record, and a PNG wherever that holds the range."""
    (folder / "simsync-depth.json").unlink(missing_ok=True)
    for path in folder.glob("*.depth.png"):
        path.rename(folder / path.name.replace(".depth", ""))
    for path in folder.glob("*.npy"):
        if (values := np.load(path)).max() < 65535:
            save(path.with_suffix(".png"), np.rint(values).astype(np.uint16))
            path.unlink()
    return folder


@pytest.mark.parametrize("moved", [False, True])
def test_a_released_folder_of_two_formats_is_read_in_one_unit(tmp_path, moved):
    folder = as_released(saved(write_images(tmp_path / "in"), tmp_path / "out"))
    assert sorted(path.name for path in folder.iterdir()) == ["0.png", "1.npy", "2.png"]
    assert_reads_back(tmp_path / "in", shutil.move(folder, tmp_path / "a") if moved else folder)


def test_a_released_folder_of_arrays_gets_its_unit_from_the_result(tmp_path):
    maps = [PLANE * 20] * 3
    folder = as_released(saved(write_images(tmp_path / "in"), tmp_path / "out", maps))
    assert_reads_back(tmp_path / "in", folder, maps)


def test_anyone_elses_arrays_among_millimetres_stay_metres(tmp_path):
    for name in NAMES[:2]:
        save(tmp_path / "maps" / name, slanted_plane())
    np.save(tmp_path / "maps/2.npy", PLANE)
    assert_reads_back(write_images(tmp_path / "in"), tmp_path / "maps", [PLANE] * 3)


@pytest.mark.parametrize("released", [False, True])
def test_undistorted_maps_are_taken_only_with_their_own_images(tmp_path, released):
    folder = saved(write_images(tmp_path / "in"), tmp_path / "out", undistort=True)
    if released:
        (folder / "simsync-depth.json").unlink()
    with pytest.raises(SimSyncError, match="undistorted, so they do not lie over"):
        open_recording(tmp_path / "in", intrinsics=K, depth=folder)
    depth = open_recording(tmp_path / "out", depth=folder).depth(1)
    assert np.median(depth) == pytest.approx(np.median(MAPS[1]), rel=0.05)


@pytest.mark.parametrize("change", [{"units_per_metre": "mm"}, {"format_version": 2}])
def test_a_record_that_cannot_be_read_is_named(tmp_path, change):
    record = saved(write_images(tmp_path / "in"), tmp_path / "out") / "simsync-depth.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    with pytest.raises(SimSyncError, match=r"simsync-depth\.json"):
        open_recording(tmp_path / "in", intrinsics=K, depth=record.parent)
