"""Turn a reconstruction into the files of the output folder."""

import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from simsync_torch.errors import SimSyncError
from simsync_torch.export import folder
from simsync_torch.export.depth_maps import save_depth_maps
from simsync_torch.export.images import Placed, needs_export, place_images
from simsync_torch.export.polish import PolishError, bundle_adjust
from simsync_torch.export.report import describe, describe_model
from simsync_torch.export.surfaces import build_surfaces
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.formats.colmap import write_colmap
from simsync_torch.io.formats.nerfstudio import COEFFICIENTS, write_transforms
from simsync_torch.io.formats.ply import write_ply
from simsync_torch.io.formats.report import write_report
from simsync_torch.io.formats.trajectory import write_trajectory
from simsync_torch.progress import Progress, silent
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.recording import Recording
from simsync_torch.scene.sparse import SparseModel
from simsync_torch.scene.tracks import build_model
from simsync_torch.surface.cloud import scene_cloud
from simsync_torch.surface.points import Cloud

_NOTICED_OFFSET = 0.005  # Of the longer side: at a usual focal length, a third of a degree.


def check_options(
    out: Path | None, has_images: bool, *, undistort: bool, save_depth: bool, mesh: bool = False
) -> None:
    """Refuse, before the work, further outputs that cannot be written."""
    wanted = {"undistort": f"{folder.IMAGES}/"} if undistort else {}
    wanted |= {"save_depth": f"{folder.DEPTH}/"} if save_depth else {}
    wanted |= {"mesh": folder.MESH} if mesh else {}
    if wanted and not has_images:
        raise SimSyncError(f"`{min(wanted)}` needs images, and a BAL file has none. Leave it out.")
    if wanted and out is not None:
        folder.check_output_folder(out, wanted.values())


def check_destination(recording: Recording | None, out: Path) -> None:
    """Refuse, before the work, a folder that this recording's result cannot go to."""
    images = [f"{folder.IMAGES}/"] if needs_export(recording, out) else []
    folder.check_output_folder(out, [*folder.RESULT_FILES, *images])
    if recording is None:
        return
    inputs = [path for path in (recording.source, recording.image_root) if path is not None]
    if out.exists() and any(out.samefile(path) for path in inputs):
        raise SimSyncError(
            f"`out={out}` is the input folder, where the result would mix with your files. "
            f"Choose a folder of its own, such as {out.resolve()}_result."
        )
    exported = (out / folder.IMAGES).resolve()
    if folder.holds_output(out, folder.IMAGES) and any(
        path.resolve().is_relative_to(exported) for path in inputs
    ):
        raise SimSyncError(
            f"The input {recording.source} is part of the earlier result in {out}, which this "
            "run would replace. Choose another `out`."
        )


def write_outputs(
    reconstruction: Reconstruction,
    out: Path,
    *,
    polish: bool = False,
    undistort: bool = False,
    save_depth: bool = False,
    mesh: bool = False,
    progress: Progress = silent,
) -> list[str]:
    """Write every output, or none, and return what the user should be told about them."""
    from simsync_torch.plots.overview import draw_overview

    has_images = reconstruction.recording is not None
    check_options(out, has_images, undistort=undistort, save_depth=save_depth, mesh=mesh)
    if not reconstruction.solved.any():
        return _write_unsolved(reconstruction, out)

    start, seconds = time.perf_counter(), dict(reconstruction.seconds)
    notices: list[str] = []
    model, polished = build_model(reconstruction), False
    if polish:
        model, polished = _try_polish(model, _has_sensor_depth(reconstruction), notices, progress)
        seconds["polish"] = time.perf_counter() - start
        start += seconds["polish"]

    surfaces = build_surfaces(reconstruction, model, mesh, progress)
    cloud, notices = surfaces.cloud, notices + surfaces.notices
    solved = np.flatnonzero(reconstruction.solved).tolist()
    timestamps = np.array([reconstruction.frames[i].timestamp for i in solved])
    with folder.staged_output(out) as stage:
        write_trajectory(stage / folder.TRAJECTORY, timestamps, reconstruction.poses[solved])
        if polished:
            write_trajectory(stage / folder.POLISHED_TRAJECTORY, timestamps, model.poses)
        placed = place_images(reconstruction, model, stage, out, undistort, progress)
        write_colmap(stage / folder.MODEL, placed.model)
        write_ply(stage / folder.CLOUD, cloud.points, cloud.colours)
        if (shape := surfaces.mesh) is not None:
            write_ply(stage / folder.MESH, shape.vertices, shape.colours, shape.faces)
        maps = save_depth_maps(reconstruction, placed, stage, progress) if save_depth else []
        if maps and reconstruction.read_depth is None:
            notices.append("This run had no dense depth, so the saved maps hold only its points.")
        write_transforms(
            stage / folder.TRANSFORMS, placed.model, placed.folder or Path(), folder.CLOUD, maps
        )
        if polished:  # The picture bears the certificate, so it shows the certified poses.
            cloud = scene_cloud(reconstruction)
        draw_overview(stage / folder.OVERVIEW, reconstruction, cloud)
        notices += _camera_notices(placed, has_images)
        seconds["export"] = time.perf_counter() - start
        report = describe(replace(reconstruction, seconds=seconds), notices)
        report["model"] = describe_model(placed.model, placed.folder, polished)
        write_report(stage / folder.REPORT, report)
    return notices


def _write_unsolved(reconstruction: Reconstruction, out: Path) -> list[str]:
    from simsync_torch.plots.overview import draw_overview

    earlier = folder.holds_output(out, folder.TRAJECTORY)
    with folder.staged_output(out, replace=not earlier) as stage:
        name = folder.UNSOLVED_REPORT if earlier else folder.REPORT
        write_report(stage / name, describe(reconstruction, []))
        if not earlier:
            draw_overview(stage / folder.OVERVIEW, reconstruction, Cloud.empty())
    return [f"The earlier result in {out} was kept. This run's report is {name}."] * earlier


def _has_sensor_depth(reconstruction: Reconstruction) -> bool:
    recording, kind = reconstruction.recording, reconstruction.settings.get("depth_kind")
    return recording is not None and recording.has_depth and kind == "metric"


def _try_polish(
    model: SparseModel, sensor_depth: bool, notices: list[str], progress: Progress
) -> tuple[SparseModel, bool]:
    """The model, and whether it is polished: a failure must not cost the user their result."""
    try:
        for start in progress([model], "Polishing", 1):
            model = bundle_adjust(start, sensor_depth=sensor_depth)
    except PolishError as error:
        notices.append(f"`polish` was given up: {error}. Every file holds the unpolished poses.")
        return model, False
    notices.append(
        f"The certificate is for {folder.TRAJECTORY}. The polished poses have none; they are in "
        f"{folder.POLISHED_TRAJECTORY}, {folder.MODEL} and {folder.TRANSFORMS}."
    )
    return model, True


def _camera_notices(placed: Placed, has_images: bool) -> list[str]:
    """What other programs will not take from these cameras."""
    cameras, notices = set(placed.model.cameras), []
    if any(any(camera.distortion[len(COEFFICIENTS) :]) for camera in cameras):
        notices.append(
            f"{folder.TRANSFORMS} holds only {', '.join(COEFFICIENTS)} of the lens distortion: "
            "Nerfstudio has no rational model."
        )
    if len({camera.fisheye for camera in cameras}) > 1:
        notices.append(
            f"{folder.TRANSFORMS} has one lens model for all, but only some are fisheyes."
        )
    if has_images and (limit := _splatting_limit(cameras)):
        notices.append(f"{limit}. For that, pass `undistort`.")
    if placed.turns:
        notices.append(
            f"{folder.MODEL} and {folder.TRANSFORMS} describe the photos as trainers read them, "
            f"without their EXIF rotation. {folder.TRAJECTORY} is for the upright photos."
        )
    return notices


def _splatting_limit(cameras: set[Camera]) -> str | None:
    if any(len(camera.distortion) > 4 for camera in cameras):
        return "Neither gsplat nor the original Gaussian splatting code takes this lens model"
    if any(camera.distortion for camera in cameras):
        return "The original Gaussian splatting code takes no lens distortion"
    offset, side = max(
        (math.hypot(c.cx - (c.width - 1) / 2, c.cy - (c.height - 1) / 2), max(c.width, c.height))
        for c in cameras
    )
    if offset > _NOTICED_OFFSET * side:
        return (
            "The original Gaussian splatting code ignores the principal point, which is "
            f"{offset:.0f} pixels off centre"
        )
    return None
