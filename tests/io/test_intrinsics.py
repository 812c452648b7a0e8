import json

import cv2
import numpy as np
import pytest
import torch

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.intrinsics import read_intrinsics
from support.inputs import TEXT_FORMS, picture, save

PINHOLE = (517.3, 516.5, 318.6, 255.3)
MATRIX = np.array([[517.3, 0, 318.6], [0, 516.5, 255.3], [0, 0, 1]])
PADDED = np.block([[MATRIX, np.zeros((3, 1))], [0, 0, 0, 1]])
LENS = (0.26, -0.95, -0.005, 0.003, 1.16)
KEYS = dict(zip(("fx", "fy", "cx", "cy"), PINHOLE, strict=True))
ROS = f"""image_width: 640
image_height: 480
camera_name: narrow
camera_matrix:
  rows: 3
  cols: 3
  data: {MATRIX.ravel().tolist()}
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: {list(LENS)}
projection_matrix:
  rows: 3
  cols: 4
  data: [500, 0, 300, 0, 0, 500, 250, 0, 0, 0, 1, 0]
"""
KALIBR = f"""cam0:
  camera_model: pinhole
  intrinsics: {list(PINHOLE)}
  distortion_model: radtan
  distortion_coeffs: {list(LENS)}
  resolution: [640, 480]
"""
ORB_SLAM = '%YAML:1.0\nCamera.type: "PinHole"\nCamera.width: 640\nCamera.height: 480\n' + "".join(
    f"Camera.{key}: {value}\n"
    for key, value in zip([*KEYS, "k1", "k2", "p1", "p2", "k3"], PINHOLE + LENS, strict=True)
)
OST = f"""# oST version 5.0 parameters
[image]
width
640
height
480
[narrow_stereo]
camera matrix
517.3 0 318.6
0 516.5 255.3
0 0 1
distortion
{" ".join(map(str, LENS))}

projection
500 0 300 0
0 500 250 0
0 0 1 0
"""
TYPED = [
    "517.3,516.5,318.6,255.3",
    " 517.3, 516.5, 318.6, 255.3 ",
    "517,3;516,5;318,6;255,3",
    "(517.3 516.5 318.6 255.3)",
    "fx=517.3,fy=516.5,cx=318.6,cy=255.3",
    "cx: 318.6, cy: 255.3, fx: 517.3, fy: 516.5",
    "[517.3 0 318.6; 0 516.5 255.3; 0 0 1]",
    "K = [517.3,0,318.6;0,516.5,255.3;0,0,1];",
    str(MATRIX.tolist()),
    json.dumps(KEYS),
]
PRINTED = [
    *(str(MATRIX), repr(MATRIX), repr(MATRIX.astype(np.float32)), str(MATRIX.T)),
    *(str(PADDED), str(PADDED.T), str(PADDED[:3]), str(list(MATRIX.ravel()))),
    repr(torch.tensor(MATRIX, requires_grad=True)[None]),
    "tensor([[517.3, 0., 318.6], [0., 516.5, 255.3], [0., 0., 1.]], device='cuda:0')",
    "K =\n\n   1.0e+03 *\n\n    0.5173  0  0.3186\n    0  0.5165  0.2553\n    0  0  0.0010\n",
    "517,3\n516,5\n318,6\n255,3\n",
    "# fx fy cx cy\n517.3 516.5 318.6 255.3",
    "Camera 2 (640x480)\nfx,cx,fy,cy\n517.3,318.6,516.5,255.3",
    "fx, fy, cx, cy = 517.3, 516.5, 318.6, 255.3",
    "fx = 517,3\nfy = 516,5\ncx = 318,6\ncy = 255,3\n",
    "fx,517.3\nfy,516.5\ncx,318.6\ncy,255.3\n",
    "Camera matrix:\n" + str(MATRIX),
    json.dumps({"camera": {"K": MATRIX.tolist()}}),
    json.dumps({"intrinsic_matrix": MATRIX.T.ravel().tolist()}),
    json.dumps({"fl_x": 517.3, "fl_y": 516.5, "cx": 319.1, "cy": 255.8, "frames": []}),
    str(KEYS),
]


def read(folder, content, name="camera.txt"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_intrinsics(folder / name)


def assert_pinhole(calibration, distortion=(), size=None):
    found = calibration.fx, calibration.fy, calibration.cx, calibration.cy
    assert found == pytest.approx(PINHOLE)
    assert (calibration.distortion, calibration.size) == (distortion, size)


@pytest.mark.parametrize("text", TYPED)
def test_intrinsics_may_be_typed_in_many_ways(text):
    assert_pinhole(read_intrinsics(text))


@pytest.mark.parametrize("text", TYPED + PRINTED)
def test_a_file_may_hold_them_as_any_program_prints_them(tmp_path, text):
    assert_pinhole(read(tmp_path, text))


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_a_matrix_reads_the_same_however_it_was_saved(tmp_path, form):
    assert_pinhole(read(tmp_path, TEXT_FORMS[form]("517.3 0 318.6\n0 516.5 255.3\n0 0 1\n")))


def test_a_matrix_may_be_a_numpy_file(tmp_path):
    np.save(tmp_path / "K.npy", MATRIX)
    assert_pinhole(read_intrinsics(tmp_path / "K.npy"))


def test_distortion_may_follow_the_numbers(tmp_path):
    assert_pinhole(read_intrinsics(",".join(map(str, PINHOLE + LENS))), LENS)
    assert_pinhole(read(tmp_path, f"Matrix:\n{MATRIX}\nDistortion\n{list(LENS)}"), LENS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        *(("ros.yaml", ROS), ("ros.txt", ROS), ("kalibr.yml", KALIBR), ("orb.yaml", ORB_SLAM)),
        ("a.json", json.dumps({**KEYS, "dist": [LENS], "width": 640, "height": 480})),
        ("b.json", json.dumps({"w": 640, "h": 480, "intrinsics": KEYS, "distCoeffs": LENS})),
    ],
    ids=lambda value: value[:10],
)
def test_calibration_files_give_lens_and_size(tmp_path, name, text, encoding):
    content = text.replace("\n", "\r\n").encode(encoding)
    assert_pinhole(read(tmp_path, content, name), LENS, (640, 480))


@pytest.mark.parametrize("name", ["opencv.yml", "opencv.json"])
def test_what_opencv_writes_is_read(tmp_path, name):
    storage = cv2.FileStorage(str(tmp_path / name), cv2.FILE_STORAGE_WRITE)
    storage.write("image_width", 640)
    storage.write("image_height", 480)
    storage.write("fisheye_model", 0)
    storage.write("camera_matrix", MATRIX)
    storage.write("distortion_coefficients", np.array([LENS]).T)
    storage.release()
    assert_pinhole(read_intrinsics(tmp_path / name), LENS, (640, 480))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("K.txt", "517.3 516.5 318.6", "holds 3 numbers"),
        ("K.txt", "517.3 0 318.6\n0 5l6.5 255.3\n0 0 1", "line 2: '5l6.5' is not a number"),
        ("K.txt", "517.3 40 318.6\n0 516.5 255.3\n0 0 1", "skew"),
        ("K.txt", "517.3 0 318.6\n0 516.5 255.3\n0 1 0", "not a camera matrix"),
        ("K.txt", "517.3 0 318.6 40\n0 516.5 255.3 0\n0 0 1 0", "translation"),
        ("K.txt", "517.3 516.5 318.6 255.3 " * 2, "one camera"),
        ("K.txt", "517,3,516,5,318,6,255,3", "K.txt"),
        ("K.txt", "-517.3 516.5 318.6 255.3", "positive"),
        ("K.txt", "517.3 516.5 nan 255.3", "line 1: .* finite"),
        ("K.txt", "fx=517 fy=516 cx=318 cy=255\ndist = 0.1 0.2 0 0", "line 2"),
        ("K.txt", "# equisolid fisheye\n517 516 318 255 0.1 0.01 0 0", "lens model"),
        ("a.yaml", ROS.replace("plumb_bob", "equidistant"), "more than k1 to k4"),
        ("a.yaml", KALIBR.replace("pinhole", "omni"), "lens model"),
        ("a.yaml", KALIBR + KALIBR.replace("cam0", "cam1").replace("517", "518"), "cam0, cam1"),
        ("a.yaml", ORB_SLAM.replace("PinHole", "KannalaBrandt8"), "lens model"),
        ("a.yaml", ROS + "fisheye_model: 1\n", "fisheye"),
        ("a.yaml", ROS + "image_width: 320\n", "image_width twice"),
        ("a.yaml", "a: 1\nK: [1, 2\nb: 3", "line 3: this is not valid YAML"),
        ("a.yaml", "a: &a [1, 2]\nK: [*a, *a]", "aliases"),
        ("a.json", json.dumps({**KEYS, "k1": 0.1, "k2": 0, "k3": 0, "k4": 0.1}), "fisheye"),
        ("a.json", json.dumps({**KEYS, "RadialDistortion": [0.1, 0.2]}), "radialdistortion"),
        ("a.json", json.dumps({**KEYS, "cy": None}), "gives no cy"),
        ("a.json", '{\n"fx": 517,3, "fy": 516,5}', "line 2: this is not valid JSON"),
        ("a.json", '{"name": "camera"}', "holds no intrinsics"),
        ("a.json", "[" * 20_000, "nested too deeply"),
        ("cameras.txt", "1 THIN_PRISM_FISHEYE 640 480 500 500 320 240 0 0", "THIN_PRISM_FISHEYE"),
        ("a.json", json.dumps({**KEYS, "camera_model": "EQUIRECTANGULAR"}), "360° panorama"),
        ("ost.txt", OST * 2, "line 21: a second camera"),
        ("ost.txt", OST.replace("480", ""), "'height' is followed by 0"),
        ("cameras.txt", "# list\n1 PINHOLE 640 480 500 500 320", "line 2: PINHOLE has 4"),
        ("cameras.txt", "1 PINHOLE 64 48 50 50 32 24\n2 PINHOLE 64 48 60 60 32 24", "images.txt"),
        ("cameras.bin", "\x01\0\0\0\0\0\0\0\x01", "truncated"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_what_would_be_misread_is_refused(tmp_path, name, text, cause):
    with pytest.raises(SimSyncError, match=cause):
        read(tmp_path, text, name)


@pytest.mark.parametrize("form", ["clean", "crlf", "utf-16", "tabs", "comments"])
def test_ros_text_gives_the_camera_of_the_raw_images(tmp_path, form):
    (tmp_path / "ost.txt").write_bytes(TEXT_FORMS[form](OST))
    found = read_intrinsics(tmp_path / "ost.txt")
    assert (found.fx, found.fy, found.cx, found.cy) == PINHOLE
    assert (found.distortion, found.size, found.fisheye) == (LENS, (640, 480), False)


WIDE = (0.1, -0.02, 0.003, 0.001)
WIDE_KEYS = {**KEYS, **dict(zip(("k1", "k2", "k3", "k4"), WIDE, strict=True))}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "a.yaml",
            ROS.replace("plumb_bob", "equidistant").replace(str(list(LENS)), str(list(WIDE))),
        ),
        ("a.yaml", KALIBR.replace("radtan", "equi").replace(str(list(LENS)), str(list(WIDE)))),
        (
            "a.yaml",
            "Camera.type: KannalaBrandt8\n"
            + "".join(f"Camera1.{k}: {v}\n" for k, v in WIDE_KEYS.items()),
        ),
        ("a.json", json.dumps({**WIDE_KEYS, "camera_model": "OPENCV_FISHEYE", "p1": 0})),
        ("a.json", json.dumps({**WIDE_KEYS, "is_fisheye": True})),
        ("a.json", json.dumps({"camera_type": "kb4", "intrinsics": WIDE_KEYS})),
        ("K.txt", "# fisheye\n" + " ".join(map(str, PINHOLE + WIDE))),
        ("K.txt", "model: equidistant\n" + "".join(f"{k} = {v}\n" for k, v in WIDE_KEYS.items())),
        ("ost.txt", OST.replace(" ".join(map(str, LENS)), " ".join(map(str, WIDE)))),
        ("cameras.txt", "1 OPENCV_FISHEYE 640 480 517.3 516.5 319.1 255.8 0.1 -0.02 0.003 0.001"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_fisheye_is_read_wherever_it_is_named(tmp_path, name, text):
    found = read(tmp_path, text, name)
    assert found.fisheye and found.distortion == WIDE
    assert (found.fx, found.fy, found.cx, found.cy) == pytest.approx(PINHOLE)


def test_yaml_cannot_run_code(tmp_path):
    with pytest.raises(SimSyncError, match="Python objects"):
        read(tmp_path, f"K: !!python/object/apply:os.mkdir ['{tmp_path}/ran']", "a.yaml")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["K.txt", "calib_2024_01_02_3.yaml", "run1/K", ""])
def test_a_missing_file_is_not_taken_for_numbers(name):
    with pytest.raises(SimSyncError, match="neither a file nor numbers"):
        read_intrinsics(name)


@pytest.mark.parametrize("form", ["text", "binary"])
def test_colmap_cameras_project_as_in_colmap_less_half_a_pixel(tmp_path, form):
    pycolmap = pytest.importorskip("pycolmap")
    models = {
        "SIMPLE_PINHOLE": [60, 32, 24],
        "PINHOLE": [60, 61, 33, 25],
        "SIMPLE_RADIAL": [60, 32, 24, 0.1],
        "RADIAL": [60, 32, 24, 0.1, -0.2],
        "OPENCV": [60, 61, 33, 25, 0.1, -0.2, 0.01, 0.02],
        "FULL_OPENCV": [60, 61, 33, 25, 0.1, -0.2, 0.01, 0.02, 0.3, 0.1, 0.2, 0.05],
    }
    model = pycolmap.Reconstruction()
    for i, (name, params) in enumerate(models.items(), 1):
        size = 60 + i, 48
        save(tmp_path / "images" / f"{i}.png", picture(i, size))
        camera = pycolmap.Camera(model=name, width=size[0], height=48, params=params, camera_id=i)
        model.add_camera_with_trivial_rig(camera)
        keypoints = np.ones((i - 1, 2)) * 1.5
        image = pycolmap.Image(name=f"{i}.png", keypoints=keypoints, camera_id=i, image_id=i)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d())
    getattr(model, f"write_{form}")(tmp_path)
    save(tmp_path / "images" / "7.png", picture())

    *frames, unknown = open_recording(tmp_path, intrinsics=tmp_path).frames
    ray = np.array([[0.3, -0.2, 1.0]])
    for i, frame in enumerate(frames, 1):
        ours = frame.camera.distort((ray @ frame.camera.matrix.T)[:, :2])
        np.testing.assert_allclose(ours, model.cameras[i].img_from_cam(ray) - 0.5)
    assert "no camera for it" in unknown.problem
