"""One bundle adjustment by pycolmap's Ceres, with depth as a measurement.

COLMAP knows only reprojection errors. A depth becomes one through a virtual second camera, fixed
a baseline b to the right of each frame, that sees the keypoint shifted by the disparity f b / z.
Without it the scale would be free wherever the camera only turns, or no track outlasts two frames.

Frame i is COLMAP's frame i, with the real image 2i and the virtual image 2i + 1.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pycolmap
import torch

from simsync_torch.geometry.camera import Camera
from simsync_torch.scene.sparse import SparseModel

_MAX_ITERATIONS = 50
_COST_TOLERANCE = 1e-4


def adjust(
    model: SparseModel, fixed_frames: Iterable[int], baseline: float, loss_scale_px: float
) -> SparseModel | None:
    """Move poses and points, not intrinsics, under Cauchy's loss. None if Ceres fails."""
    options = pycolmap.BundleAdjustmentOptions(
        refine_focal_length=False,
        refine_extra_params=False,
        refine_sensor_from_rig=False,
        print_summary=False,
    )
    options.ceres.loss_function_type = pycolmap.LossFunctionType.CAUCHY
    options.ceres.loss_function_scale = loss_scale_px
    options.ceres.max_num_images_direct_sparse_cpu_solver *= 2  # Virtual images add no unknowns.
    options.ceres.solver_options.max_num_iterations = _MAX_ITERATIONS
    options.ceres.solver_options.function_tolerance = _COST_TOLERANCE
    options.ceres.solver_options.num_threads = torch.get_num_threads()

    scene = _to_colmap(model, baseline)
    config = pycolmap.BundleAdjustmentConfig()
    for image_id in scene.images:
        config.add_image(image_id)
    for frame in fixed_frames:
        config.set_constant_rig_from_world_pose(frame)
    summary = pycolmap.create_default_bundle_adjuster(options, config, scene).solve()

    inverses = np.tile(np.eye(4), (len(model.poses), 1, 1))
    inverses[:, :3] = [scene.frame(i).rig_from_world.matrix() for i in range(len(inverses))]
    points = np.array([scene.point3D(i + 1).xyz for i in range(len(model.points))])
    if not (summary.is_solution_usable() and np.isfinite(inverses).all()):
        return None
    return replace(model, poses=np.linalg.inv(inverses).astype(np.float64), points=points)


def _to_colmap(model: SparseModel, baseline: float) -> pycolmap.Reconstruction:
    scene = pycolmap.Reconstruction()
    rig_ids = {camera: i for i, camera in enumerate(dict.fromkeys(model.cameras))}
    for camera, rig_id in rig_ids.items():
        _add_rig(scene, rig_id, camera, baseline)

    place = np.empty(len(model.frame), np.int64)  # Of each observation in its image's list.
    for i, seen in enumerate(model.observations_by_frame()):
        camera, place[seen] = model.cameras[i], np.arange(len(seen))
        left = camera.undistort(model.pixels[seen])
        right = left - np.outer(camera.fx * baseline / model.depth[seen], [1, 0])
        frame = pycolmap.Frame(frame_id=i, rig_id=rig_ids[camera])
        frame.rig_from_world = pycolmap.Rigid3d(np.linalg.inv(model.poses[i])[:3])
        images = [
            pycolmap.Image(str(2 * i + side), pixels, 2 * frame.rig_id + side, 2 * i + side)
            for side, pixels in enumerate((left, right))
        ]
        for image in images:
            image.frame_id = i
            frame.add_data_id(image.data_id)
        scene.add_frame(frame)
        for image in images:
            scene.add_image(image)

    entries = np.column_stack([2 * model.frame, place])[np.argsort(model.point, kind="stable")]
    tracks = np.split(entries, np.bincount(model.point).cumsum()[:-1])
    for point, track in zip(model.points, tracks, strict=True):
        real = [pycolmap.TrackElement(i, k) for i, k in track.tolist()]
        # Only the two ends give a depth. Those between would mostly repeat their error, and a
        # track costs the square of its length.
        virtual = [pycolmap.TrackElement(i + 1, k) for i, k in track[[0, -1]].tolist()]
        scene.add_point3D(point, pycolmap.Track(real + virtual))
    return scene


def _add_rig(scene: pycolmap.Reconstruction, rig_id: int, camera: Camera, baseline: float) -> None:
    left, right = (
        pycolmap.Camera(
            camera_id=2 * rig_id + side,
            model="PINHOLE",
            width=camera.width,
            height=camera.height,
            params=[camera.fx, camera.fy, camera.cx, camera.cy],
        )
        for side in (0, 1)
    )
    scene.add_camera(left)
    scene.add_camera(right)
    rig = pycolmap.Rig(rig_id=rig_id)
    rig.add_ref_sensor(left.sensor_id)
    right_from_left = np.column_stack([np.eye(3), [-baseline, 0, 0]])
    rig.add_sensor(right.sensor_id, pycolmap.Rigid3d(right_from_left))
    scene.add_rig(rig)
