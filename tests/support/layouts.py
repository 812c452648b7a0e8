"""One rendered clip, written as each data set and scanner app lays it out.

A writer returns what a user would give as the input, and as the reference.
"""

import json
import zlib  # noqa: F401  # Before pycolmap, whose own copy would otherwise be mixed with it.
from dataclasses import dataclass
from functools import cache

import numpy as np
import OpenEXR
import pycolmap
from scipy.spatial.transform import Rotation

from simsync_torch.synthetic.room import RoomWalk
from support.inputs import save
from support.media import write_video

OPENGL = np.diag([1.0, -1, -1, 1])
SIZE = {"w": 160, "h": 120}
LAYOUTS = {}


@dataclass(frozen=True)
class Clip:
    images: list
    depths: list
    poses: np.ndarray
    matrix: np.ndarray

    @property
    def pinhole(self):
        return self.matrix[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()

    def save_images(self, folder, pattern):
        for index, image in enumerate(self.images):
            save(folder / pattern.format(index), image, quality=98)

    def save_depths(self, folder, pattern, per_metre=1000):
        for index, depth in enumerate(self.depths):
            save(folder / pattern.format(index), np.rint(depth * per_metre).astype(np.uint16))


@cache
def rendered_clip():
    walk = RoomWalk(4, size=(SIZE["h"], SIZE["w"]))
    images, depths = zip(*(walk[i] for i in range(4)), strict=True)
    world = np.eye(4)  # In which no pose is the identity.
    world[:3] = np.c_[Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(), [1, 2, 3]]
    return Clip(
        [image.permute(1, 2, 0).numpy().copy() for image in images],
        [depth.numpy() for depth in depths],
        world @ walk.poses.double().numpy(),
        walk.intrinsics.double().numpy(),
    )


def write(path, rows, separator=" ", header=""):
    """Text, JSON, or rows of fields."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(rows, dict):
        rows = json.dumps(rows)
    if not isinstance(rows, str):
        rows = "".join(separator.join(map(str, row)) + "\n" for row in rows)
    path.write_text(header + rows)
    return path


def quaternion(pose):
    return Rotation.from_matrix(pose[:3, :3]).as_quat().tolist()


def layout(writer):
    LAYOUTS[writer.__name__] = writer
    return writer


@layout
def replica(out, clip):
    clip.save_images(out / "office0/results", "frame{:06}.jpg")
    clip.save_depths(out / "office0/results", "depth{:06}.png", 4000)
    camera = dict(zip(("fx", "fy", "cx", "cy"), clip.pinhole, strict=True))
    write(out / "cam_params.json", {"camera": {**SIZE, **camera, "scale": 4000}})
    return out / "office0", write(out / "office0/traj.txt", clip.poses.reshape(-1, 16))


@layout
def scannet(out, clip):
    clip.save_images(out / "color", "{}0.jpg")
    clip.save_depths(out / "depth", "{}0.png")
    for sensor in "color", "depth":
        write(
            out / f"intrinsic/intrinsic_{sensor}.txt",
            np.pad(clip.matrix, (0, 1)) + np.diag([0, 0, 0, 1]),
        )
    for index, pose in enumerate(clip.poses):
        write(out / f"pose/{index}0.txt", pose)
    write(out / "pose/5.txt", np.full((4, 4), -np.inf))
    return out, out / "pose"


@layout
def seven_scenes(out, clip):
    """With intrinsics of its own, as 3DMatch passes it on."""
    clip.save_images(out / "seq-01", "frame-{:06}.color.png")
    clip.save_depths(out / "seq-01", "frame-{:06}.depth.png")
    for index, pose in enumerate(clip.poses):
        write(out / f"seq-01/frame-{index:06}.pose.txt", pose, "\t")
    write(out / "camera-intrinsics.txt", clip.matrix)
    return out / "seq-01", out / "seq-01"


@layout
def eth3d(out, clip):
    times = [f"11784.{index}" for index in range(len(clip.poses))]
    clip.save_images(out / "rgb", "11784.{}.png")
    clip.save_depths(out / "depth", "11784.{}.png", 5000)
    for name in "rgb", "depth":
        write(out / f"{name}.txt", [(time, f"{name}/{time}.png") for time in times])
    write(out / "calibration.txt", [clip.pinhole])
    rows = [(t, *p[:3, 3], *quaternion(p)) for t, p in zip(times, clip.poses, strict=True)]
    return out, write(out / "groundtruth.txt", rows)


@layout
def kitti(out, clip):
    """The colour camera, which is not the one that the reference is for."""
    sequence, camera_from_first = out / "sequences/04", np.eye(4)
    camera_from_first[:3, 3] = 0.06, -0.001, 0.003
    clip.save_images(sequence / "image_2", "{:06}.png")
    projections = {"P0:": np.eye(4), "P2:": camera_from_first}
    rows = [(name, *(clip.matrix @ pose[:3]).ravel()) for name, pose in projections.items()]
    write(sequence / "calib.txt", [*rows, ("Tr:", *np.eye(4)[:3].ravel())])
    write(sequence / "times.txt", [[f"{index / 10:e}"] for index in range(len(clip.poses))])
    poses = (clip.poses @ camera_from_first)[:, :3]
    return sequence, write(out / "poses/04.txt", poses.reshape(-1, 12))


@layout
def euroc(out, clip):
    camera, body_from_camera = out / "mav0/cam0", np.eye(4)[[1, 2, 0, 3]]
    body_from_camera[:3, 3] = -0.02, -0.06, 0.01
    times = [f"1403636579{index}00000000" for index in range(len(clip.poses))]
    clip.save_images(camera / "data", "1403636579{}00000000.png")
    write(
        camera / "data.csv", [(t, f"{t}.png") for t in times], ",", "#timestamp [ns],filename\r\n"
    )
    write(
        camera / "sensor.yaml",
        f"%YAML:1.0\nsensor_type: camera\nT_BS:\n  cols: 4\n  rows: 4\n"
        f"  data: {body_from_camera.ravel().tolist()}\nresolution: {list(SIZE.values())}\n"
        f"camera_model: pinhole\nintrinsics: {clip.pinhole} #fu, fv, cu, cv\n"
        "distortion_model: radial-tangential\ndistortion_coefficients: [0, 0, 0, 0]\n",
    )
    header = (
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
        "q_RS_z [], v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1]\n"
    )
    rows = [
        (time, *pose[:3, 3], *np.roll(quaternion(pose), 1), 7, 8, 9)
        for time, pose in zip(times, clip.poses @ np.linalg.inv(body_from_camera), strict=True)
    ]
    return out, write(out / "mav0/state_groundtruth_estimate0/data.csv", rows, ",", header)


@layout
def stray_scanner(out, clip):
    clip.save_depths(out / "depth", "{:06}.png")
    write_video(out / "rgb.mp4", clip.images)
    for index, depth in enumerate(clip.depths):
        save(out / f"confidence/{index:06}.png", np.full(depth.shape, 1 + index % 2, np.uint8))
    write(out / "camera_matrix.csv", clip.matrix + np.diag([5, 5, 0]), ", ")  # The last frame's.
    header = (
        "timestamp, frame, x, y, z, qx, qy, qz, qw, fx, fy, cx, cy, distortion_center_x, "
        "distortion_center_y\n"
    )
    rows = [
        (8641.5 + index / 10, f"{index:06}", *pose[:3, 3], *quaternion(pose), *clip.pinhole, "", "")
        for index, pose in enumerate(clip.poses)
    ]
    return out, write(out / "odometry.csv", rows, ", ", header)


@layout
def record3d(out, clip):
    clip.save_images(out / "rgb", "{}.jpg")
    (out / "depth").mkdir()
    for index, depth in enumerate(clip.depths):
        channels = {
            "R": depth.astype(np.float16),
            **dict.fromkeys("GB", np.zeros_like(depth, np.float16)),
        }
        OpenEXR.File({}, channels).write(str(out / f"depth/{index}.exr"))
    poses = [[*quaternion(pose), *pose[:3, 3]] for pose in clip.poses @ OPENGL]
    metadata = {**SIZE, "K": clip.matrix.T.ravel().tolist(), "fps": 10, "poses": poses}
    return out, write(out / "metadata.json", metadata)


@layout
def nerfstudio(out, clip):
    clip.save_images(out / "images", "frame_{:05}.png")
    clip.save_depths(out / "lidar", "d{}.png")
    frames = [
        {
            "file_path": f"./images/frame_{index:05}.png",
            "depth_file_path": f"lidar/d{index}.png",
            "transform_matrix": pose.tolist(),
        }
        for index, pose in enumerate(clip.poses @ OPENGL)
    ]
    fx, fy, cx, cy = clip.pinhole
    camera = {"camera_model": "OPENCV", "fl_x": fx, "fl_y": fy, "cx": cx + 0.5, "cy": cy + 0.5}
    return out, write(out / "transforms.json", {**camera, **SIZE, "frames": frames[::-1]})


def _colmap_model(out, clip):
    clip.save_images(out / "images", "my photo {}.png")
    model, parameters = pycolmap.Reconstruction(), np.add(clip.pinhole, [0, 0, 0.5, 0.5])
    model.add_camera_with_trivial_rig(
        pycolmap.Camera(
            camera_id=1, model="PINHOLE", width=SIZE["w"], height=SIZE["h"], params=parameters
        )
    )
    for index, pose in enumerate(np.linalg.inv(clip.poses)):
        keypoints = np.full((4 * (index % 2), 2), 3.0)
        image = pycolmap.Image(f"my photo {index}.png", keypoints, 1, 9 - index)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(pose[:3]))
    (out / "sparse/0").mkdir(parents=True)
    return model


@layout
def colmap_binary(out, clip):
    _colmap_model(out, clip).write_binary(out / "sparse/0")
    return out, out / "sparse/0/images.bin"


@layout
def colmap_text(out, clip):
    _colmap_model(out, clip).write_text(out / "sparse/0")
    return out, out / "sparse/0/images.txt"


@layout
def takes(out, clip):
    for index, (image, depth) in enumerate(zip(clip.images, clip.depths, strict=True)):
        name = f"take {9 + index // 2}/{index % 2}.png"
        save(out / "images" / name, image)
        save(out / "depth" / name, np.rint(1000 * depth).astype(np.uint16))
    write(out / "K.txt", clip.matrix)
    return out, write(out / "poses.txt", clip.poses.reshape(-1, 16))
