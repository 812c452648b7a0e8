"""The output, read by the rules of the Gaussian splatting trainers' own loaders."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.export.outputs import check_destination, write_outputs
from simsync_torch.export.views import centred_pinhole
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.orientation import Orientation
from simsync_torch.plots import overview
from support.inputs import picture, save
from support.media import write_heic
from support.reconstructions import CAMERA, make_reconstruction

pycolmap = pytest.importorskip("pycolmap")

OFF_CENTRE = replace(CAMERA, cx=149.3, cy=128.0)
BARREL = replace(OFF_CENTRE, distortion=(-0.3, 0.05, 0.002, -0.001, 0.03))
PINCUSHION = replace(OFF_CENTRE, distortion=(0.2, 0.0, 0.0, 0.0))
FISHEYE = replace(OFF_CENTRE, fx=200.0, fy=200.0, distortion=(0.02, 0.01, 0, 0.01), fisheye=True)


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr(overview, "draw_overview", lambda *_: None)


def dotted(folder, camera, tags=(1, 1, 1), names=("a/0.png", "a/1.png", "b/0.png")):
    """Grey photos with a white dot where each sees the one point of the scene."""
    scene = make_reconstruction(cameras=[camera] * 3, points=1)
    for view, tag, name in zip(scene.views, tags, names, strict=True):
        u, v = np.mgrid[: camera.height, : camera.width][::-1] - view.keypoints[0][:, None, None]
        upright = np.uint8(100 + 155 * np.exp(-(u * u + v * v) / 8))
        save(folder / name, Orientation.from_exif(tag).inverse().turn_array(upright), tag)
    # The cameras are the reconstruction's, as after adjustment, and not the recording's.
    recording = open_recording(folder, guess_intrinsics=True)
    frames = [replace(frame, camera=camera) for frame in recording.frames]
    return replace(scene, recording=recording, frames=frames)


def dot_in(path):
    weights = (np.asarray(Image.open(path).convert("L"), float) - 110).clip(min=0)
    return (np.mgrid[: len(weights), : weights.shape[1]][::-1] * weights).sum(
        (1, 2)
    ) / weights.sum()


@pytest.mark.parametrize("camera", [OFF_CENTRE, BARREL, PINCUSHION, FISHEYE])
def test_undistorted_images_fit_the_original_splatting_code(tmp_path, camera):
    """It takes only pinholes, knows only their fields of view, and drops a name's folder."""
    scene = dotted(tmp_path / "in", camera)
    assert "`undistort`" in write_outputs(scene, tmp_path / "plain")[-1]
    assert write_outputs(scene, tmp_path / "out", undistort=True) == []
    model = pycolmap.Reconstruction(tmp_path / "out/sparse/0")
    assert model.num_reg_images() == 3
    for image in model.images.values():
        path = tmp_path / "out/images" / image.name.split("/")[-1]
        pixels, size = np.asarray(Image.open(path)), np.array(Image.open(path).size)
        assert image.camera.model.name == "PINHOLE"
        assert size.tolist() == [image.camera.width, image.camera.height]
        assert pixels.min() >= 99 and size.prod() > 0.7 * camera.width * camera.height
        x, y, z = image.cam_from_world() * model.points3D[1].xyz
        expected = image.camera.params[:2] * [x / z, y / z] + (size - 1) / 2
        assert dot_in(path) == pytest.approx(expected, abs=0.1)
        assert image.points2D[0].xy - 0.5 == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("lens", [{"fisheye": True}, {"distortion": (-0.6, 0, 0, 0)}])
def test_a_lens_whose_rim_has_no_rays_still_gets_a_full_pinhole_image(lens):
    camera = Camera(200, 200, *[60.0 if "fisheye" in lens else 150.0] * 2, 99.0, 101.0, **lens)
    pinhole = centred_pinhole(camera)
    assert 100 < pinhole.width < 250
    assert camera.undistort_map(np.full((200, 200), 9, np.uint8), False, pinhole).min() == 9


def test_a_fisheye_keeps_its_model_for_colmap_and_nerfstudio(tmp_path):
    write_outputs(dotted(tmp_path / "in", FISHEYE), tmp_path / "out")
    model = pycolmap.Reconstruction(tmp_path / "out/sparse/0")
    model.update_point_3d_errors()
    assert model.cameras[1].model.name == "OPENCV_FISHEYE" and model.points3D[1].error < 1e-3
    camera = open_recording(tmp_path / "out").frames[0].camera
    assert replace(camera, cx=round(camera.cx, 6)) == FISHEYE


def test_turned_photos_beside_the_result_are_described_as_they_are_stored(tmp_path):
    scene = dotted(tmp_path / "images", BARREL, tags=(6, 3, 8))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.png")}
    check_destination(scene.recording, tmp_path)
    assert "EXIF rotation" in write_outputs(scene, tmp_path)[-1]
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.png")}
    model = pycolmap.Reconstruction(tmp_path / "sparse/0")
    for image in model.images.values():
        dot = dot_in(tmp_path / "images" / image.name)
        assert image.project_point(model.points3D[1].xyz) - 0.5 == pytest.approx(dot, abs=0.1)
        assert image.points2D[0].xy - 0.5 == pytest.approx(dot, abs=0.1)
    # The estimate is not taken for a calibration when the project is run again.
    assert open_recording(tmp_path, guess_intrinsics=True).frames[0].camera_origin == "guess"


def test_new_images_never_ask_the_user_to_move_their_own(tmp_path):
    scene = dotted(tmp_path / "images", BARREL)
    with pytest.raises(SimSyncError, match=r"result\. The result needs images/ .* such as"):
        write_outputs(scene, tmp_path, undistort=True)


def test_heic_photos_are_saved_as_jpeg(tmp_path):
    (tmp_path / "in").mkdir()
    for name in "ab":
        write_heic(tmp_path / f"in/{name}.HEIC", picture())
    recording = open_recording(tmp_path / "in", guess_intrinsics=True)
    write_outputs(make_reconstruction(recording=recording), tmp_path / "out")
    saved = cv2.imread(str(tmp_path / "out/images/b.jpg"))[..., ::-1]
    assert abs(saved.astype(int) - picture()).mean() < 5


def with_depth(scene, unit):
    """Half-size maps of a plane, with a hole at the top."""
    camera = scene.frames[0].camera.resized(160, 120)
    x, y, _ = camera.lift(np.mgrid[:160, :120].T, 1).transpose(2, 0, 1)
    depth = np.float32(unit * 2 / (1 - 0.4 * x - 0.3 * y)) * (np.arange(120) > 20)[:, None]
    return replace(scene, read_depth=lambda _: depth)


@pytest.mark.parametrize(
    ("unit", "suffix", "undistort", "out"),
    [(1, ".png", True, "out"), (50, ".npy", False, "out"), (0.01, ".npy", False, ".")],
)
def test_saved_depth_lies_over_its_image_as_nerfstudio_reads_it(
    tmp_path, unit, suffix, undistort, out
):
    scene = with_depth(dotted(tmp_path / "images", BARREL, tags=(1, 6, 3)), unit)
    write_outputs(scene, tmp_path / out, undistort=undistort, save_depth=True)
    document = json.loads((tmp_path / out / "transforms.json").read_text())
    for frame, pose in zip(document["frames"], scene.poses, strict=True):
        frame, path = document | frame, tmp_path / out / frame["depth_file_path"]
        assert path.suffix == suffix
        depth = 1e-3 * (
            np.load(path) if suffix == ".npy" else cv2.imread(str(path), cv2.IMREAD_ANYDEPTH)
        )
        assert depth.shape[::-1] == Image.open(tmp_path / out / frame["file_path"]).size
        assert 0.7 < (depth > 0).mean() < 0.9
        rows, columns = (indices[::97] for indices in np.nonzero(depth))
        matrix = np.array(
            [[frame["fl_x"], 0, frame["cx"]], [0, frame["fl_y"], frame["cy"]], [0, 0, 1]]
        )
        lens = np.array([frame.get(key, 0.0) for key in ("k1", "k2", "p1", "p2", "k3")])
        rays = cv2.undistortPoints(np.c_[columns, rows][None] + 0.5, matrix, lens).reshape(-1, 2)
        local = np.c_[rays, np.ones(len(rays))] * [1, -1, -1] * depth[rows, columns, None] / unit
        x, y, z = pose[:3, :3].T @ np.array(frame["transform_matrix"])[:3, :3] @ local.T
        assert abs(z - 0.4 * x - 0.3 * y - 2).max() < 0.015


def test_without_dense_depth_the_points_depth_is_saved(tmp_path):
    scene = dotted(tmp_path / "in", CAMERA)
    assert "only its points" in write_outputs(scene, tmp_path / "out", save_depth=True)[0]
    depth, view = np.asarray(Image.open(tmp_path / "out/depth_maps/b/0.depth.png")), scene.views[2]
    assert np.argwhere(depth).tolist() == [np.rint(view.keypoints[0, ::-1]).tolist()]
    assert depth.max() == pytest.approx(1000 * view.depth[0] * scene.scales[2], abs=1)


@pytest.mark.parametrize(
    "camera", [replace(CAMERA, cx=165.0), replace(CAMERA, distortion=(0.06, -0.08, 0, 0))]
)
def test_an_ordinary_calibration_gets_no_notice(tmp_path, camera):
    assert write_outputs(dotted(tmp_path / "in", camera), tmp_path / "out") == []


def as_brush_finds(out, name):
    """It searches its folder: for the first file of an image's name that is no mask, and a mask."""
    files = sorted(path.relative_to(out) for path in out.rglob("*") if path.is_file())
    image = next((f for f in files if f.match(name) and "masks" not in f.parts), None)
    masks = [
        file
        for file in files
        if image and "masks" in file.parts and file.stem in (image.name, image.stem)
        if image.match("/".join([*file.parts[file.parts.index("masks") + 1 : -1], "*"]))
    ]
    return image, masks


@pytest.mark.parametrize("out", ["out", "."])
def test_brush_takes_no_depth_map_for_an_image(tmp_path, out):
    scene = with_depth(dotted(tmp_path / "images", CAMERA), 1)
    write_outputs(scene, tmp_path / out, save_depth=True)
    for image in pycolmap.Reconstruction(tmp_path / out / "sparse/0").images.values():
        found = as_brush_finds(tmp_path / out, image.name)[0]
        assert found is None if out == "out" else found.as_posix() == f"images/{image.name}"


def masked(tmp_path, tags=(1, 1, 1)):
    """The dotted photos. The first two have a half-size mask that hides all but the dot's patch."""
    scene = dotted(tmp_path / "images", BARREL, tags)
    for frame, view in zip(scene.frames[:2], scene.views, strict=False):
        near = abs(2 * np.mgrid[:160, :120].T + 0.5 - view.keypoints[0]).max(-1) < 15
        save(tmp_path / "masks" / frame.name, near * np.uint8(255))
    return replace(scene, recording=open_recording(tmp_path / "images", guess_intrinsics=True))


@pytest.mark.parametrize(("out", "undistort"), [("out", False), ("out", True), (".", False)])
def test_every_image_has_a_mask_that_lies_over_it(tmp_path, out, undistort):
    scene, out = masked(tmp_path, tags=(6, 1, 3)), tmp_path / out
    theirs = {path: path.read_bytes() for path in tmp_path.glob("masks/*/*")}
    for _ in range(2):
        check_destination(scene.recording, out)
        write_outputs(scene, out, undistort=undistort)
    frames = json.loads((out / "transforms.json").read_text())["frames"]
    masks = [np.asarray(Image.open(out / frame["mask_path"])) for frame in frames]
    for frame, mask in zip(frames, masks, strict=True):
        assert mask.shape[::-1] == Image.open(out / frame["file_path"]).size
        found = as_brush_finds(out, frame["file_path"].removeprefix("images/"))[1]
        assert frame["mask_path"] in [path.as_posix() for path in found]
    for frame, mask in zip(frames[:2], masks, strict=False):
        dot = dot_in(out / frame["file_path"])
        assert np.argwhere(mask).mean(0)[::-1] == pytest.approx(dot, abs=1.5)
    assert masks[2].min() == 255
    assert theirs == {path: path.read_bytes() for path in tmp_path.glob("masks/*/*")}


def test_saved_masks_are_not_taken_for_the_next_runs_input(tmp_path):
    write_outputs(masked(tmp_path), tmp_path)
    shutil.rmtree(tmp_path / "masks")
    assert not open_recording(tmp_path / "images", guess_intrinsics=True).has_masks


def test_opensplat_which_applies_exif_sees_the_dot_where_the_camera_puts_it(tmp_path):
    scene = dotted(tmp_path / "in", CAMERA, (6, 1, 3), ("0.jpg", "1.jpg", "2.jpg"))
    write_outputs(scene, tmp_path / "out")
    document = json.loads((tmp_path / "out/transforms.json").read_text())
    for frame, view in zip(document["frames"], scene.views, strict=True):
        image = cv2.imread(str(tmp_path / "out" / frame["file_path"]))
        assert image.shape[:2] == (document["h"], document["w"])
        assert np.argwhere(image[..., 0] > 200).mean(0)[::-1] == pytest.approx(
            view.keypoints[0], abs=1
        )
