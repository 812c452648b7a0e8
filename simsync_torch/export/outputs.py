"""Turn a reconstruction into the files of the output folder."""

import errno
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from simsync_torch.errors import SimSyncError
from simsync_torch.export import folder
from simsync_torch.export.depth_maps import save_depth_maps
from simsync_torch.export.images import needs_export, place_images
from simsync_torch.export.masks import mask_folder, save_masks
from simsync_torch.export.polish import PolishError, bundle_adjust
from simsync_torch.export.report import describe, describe_model, describe_source
from simsync_torch.export.surfaces import Surfaces, build_surfaces
from simsync_torch.export.trainers import camera_notices
from simsync_torch.io.formats.colmap import write_colmap
from simsync_torch.io.formats.nerfstudio import write_transforms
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
from simsync_torch.surface.views import has_sensor_depth

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_FEW_POINTS = 20_000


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
    masks = [f"{mask_folder(recording, out)}/"] if recording and recording.has_masks else []
    folder.check_output_folder(out, [*folder.RESULT_FILES, *images, *masks])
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
    """Write every output, or none, and return what the user should be told about them.

    A disk that has room only for the poses gets those.
    """
    has_images = reconstruction.recording is not None
    check_options(out, has_images, undistort=undistort, save_depth=save_depth, mesh=mesh)
    if not reconstruction.solved.any():
        return _write_unsolved(reconstruction, out)

    start, notices = time.perf_counter(), list[str]()
    model, polished = build_model(reconstruction), False
    if polish:
        model, polished = _try_polish(model, has_sensor_depth(reconstruction), notices, progress)
        seconds = reconstruction.seconds | {"polish": time.perf_counter() - start}
        reconstruction, start = replace(reconstruction, seconds=seconds), time.perf_counter()

    writer = _Writer(reconstruction, model, polished, undistort, out, progress, start)
    surfaces = build_surfaces(reconstruction, model, mesh, progress)
    try:
        return writer.write(surfaces, save_depth, notices)
    except SimSyncError as error:
        if getattr(error.__cause__, "errno", None) not in _NO_ROOM:
            raise
    few = surfaces.cloud[:: len(surfaces.cloud) // _FEW_POINTS + 1]
    notice = "The disk is full, so the result has few points, no mesh and no depth maps."
    return writer.write(Surfaces(few, notices=[notice]), False, notices)


@dataclass(frozen=True)
class _Writer:
    scene: Reconstruction
    model: SparseModel
    polished: bool
    undistort: bool
    out: Path
    progress: Progress
    start: float

    def write(self, surfaces: Surfaces, save_depth: bool, notices: list[str]) -> list[str]:
        from simsync_torch.plots.overview import draw_overview

        scene, cloud, notices = self.scene, surfaces.cloud, notices + surfaces.notices
        with folder.staged_output(self.out) as stage:
            self._write_trajectories(stage)
            placed = place_images(scene, self.model, stage, self.out, self.undistort, self.progress)
            write_colmap(stage / folder.MODEL, placed.model)
            write_ply(stage / folder.CLOUD, cloud.points, cloud.colours)
            if (mesh := surfaces.mesh) is not None:
                write_ply(stage / folder.MESH, mesh.vertices, mesh.colours, mesh.faces)
            maps = save_depth_maps(scene, placed, stage, self.progress) if save_depth else []
            if maps and scene.read_depth is None:
                notices.append("This run had no dense depth, so its maps hold only its points.")
            masks = save_masks(scene, placed, stage, self.out, self.progress)
            files = placed.folder or Path(), folder.CLOUD, maps, masks
            write_transforms(stage / folder.TRANSFORMS, placed.model, *files)
            # The picture bears the certificate, so it shows the certified poses.
            shown = scene_cloud(scene) if self.polished else cloud
            draw_overview(stage / folder.OVERVIEW, scene, shown)
            notices += camera_notices(placed)
            seconds = scene.seconds | {"export": time.perf_counter() - self.start}
            report = describe(replace(scene, seconds=seconds), notices)
            report |= describe_source(scene.recording, self.out)
            report["model"] = describe_model(placed.model, placed.folder, self.polished)
            write_report(stage / folder.REPORT, report)
        return notices

    def _write_trajectories(self, stage: Path) -> None:
        scene = self.scene
        timestamps = np.array([frame.timestamp for frame in scene.frames])[scene.solved]
        write_trajectory(stage / folder.TRAJECTORY, timestamps, scene.poses[scene.solved])
        if self.polished:
            write_trajectory(stage / folder.POLISHED_TRAJECTORY, timestamps, self.model.poses)


def _write_unsolved(reconstruction: Reconstruction, out: Path) -> list[str]:
    from simsync_torch.plots.overview import draw_overview

    earlier = folder.holds_output(out, folder.TRAJECTORY)
    with folder.staged_output(out, replace=not earlier) as stage:
        name = folder.UNSOLVED_REPORT if earlier else folder.REPORT
        report = describe(reconstruction, []) | describe_source(reconstruction.recording, out)
        write_report(stage / name, report)
        if not earlier:
            draw_overview(stage / folder.OVERVIEW, reconstruction, Cloud.empty())
    return [f"The earlier result in {out} was kept. This run's report is {name}."] * earlier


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
