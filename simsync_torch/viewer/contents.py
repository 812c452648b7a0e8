"""Read an output folder back. Only the report and the trajectory are needed; the rest may lack."""

import json
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.export import folder
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.formats.colmap import HALF_PIXEL
from simsync_torch.io.formats.nerfstudio import COEFFICIENTS, FISHEYE_COEFFICIENTS
from simsync_torch.io.formats.report import read_report
from simsync_torch.io.formats.trajectory import read_trajectory
from simsync_torch.io.orientation import Orientation, turn_poses
from simsync_torch.surface.mesh import Mesh

_DAMAGE = AttributeError, IndexError, KeyError, TypeError, ValueError, struct.error
_ANY_CAMERA = Camera(640, 480, 560.0, 560.0, 319.5, 239.5)


@dataclass(frozen=True)
class Shot:
    """A frame of the input. Without a pose it has a reason."""

    name: str
    reason: str | None
    position_std: float | None
    rotation_std_deg: float | None
    pose: NDArray[np.float64] | None = None  # [4, 4] camera to world
    camera: Camera = _ANY_CAMERA
    image: Path | None = None
    place_in_video: int | None = None  # if `image` is a video
    depth: Path | None = None
    turn: Orientation = field(default_factory=Orientation)  # from that map's pixels to upright


@dataclass(frozen=True)
class Reference:
    """What an evaluation found for M of the solved frames."""

    name: str
    rows: NDArray[np.int64]  # [M] their places in the trajectory
    positions: NDArray[np.float64]  # [M, 3] of the reference, in the result's world
    errors: NDArray[np.float64]  # [M] in the reference's unit
    doubts: list[str]


def _no_pairs() -> NDArray[np.int64]:
    return np.empty((0, 2), np.int64)


@dataclass
class Contents:
    """All that the viewer shows of a folder. Pairs are places in `shots`."""

    name: str
    shots: list[Shot]
    trusted: bool | None  # None if the report holds no verdict
    reasons: list[str]
    reprojection_error_px: float | None
    certified: bool
    trajectory: str  # the file with the poses that the cloud was stacked by
    notices: list[str]
    metric: bool
    pairs: NDArray[np.int64] = field(default_factory=_no_pairs)
    dropped_pairs: NDArray[np.int64] = field(default_factory=_no_pairs)
    points: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 3)))
    colours: NDArray[np.uint8] = field(default_factory=lambda: np.empty((0, 3), np.uint8))
    mesh: Mesh | None = None
    reference: Reference | None = None

    @property
    def unit(self) -> str:
        return "m" if self.metric else "units"

    @property
    def solved(self) -> list[int]:
        return [index for index, shot in enumerate(self.shots) if shot.reason is None]

    def add_reference(self, overlay: dict[str, Any]) -> None:
        """Take in what `simsync eval` left for the viewer."""
        rows = np.arange(len(self.solved))[overlay["rows"]]
        self.reference = Reference(
            str(overlay["name"]),
            rows,
            np.array(overlay["positions"], float).reshape(len(rows), 3),
            np.array(overlay["errors"], float).reshape(len(rows)),
            [str(doubt) for doubt in overlay["doubts"]],
        )

    @contextmanager
    def if_readable(self, name: str) -> Iterator[None]:
        """Turn a failure to read what `name` names into a notice."""
        try:
            yield
        except (OSError, SimSyncError, *_DAMAGE):
            self.notices.append(f"{name} is missing or damaged, so what it holds is not shown.")


def read_contents(path: Path) -> Contents:
    """Read what `simsync run` wrote, in this version or an earlier one."""
    if not (path / folder.REPORT).is_file():
        what = f"holds no {folder.REPORT}" if path.is_dir() else "is not a folder"
        raise SimSyncError(
            f"{path} {what}, so it is no result. Give the folder that `simsync run` wrote."
        )
    report = read_report(path / folder.REPORT)
    try:
        contents = _from_report(path, report)
    except _DAMAGE as error:
        raise SimSyncError(
            f"{path / folder.REPORT} is damaged, or is not a report of simsync. "
            "Repeat `simsync run`."
        ) from error
    if not (solved := contents.solved):
        return contents

    poses = read_trajectory(path / contents.trajectory).poses
    if len(poses) != len(solved):
        raise SimSyncError(
            f"{path / contents.trajectory} holds {len(poses)} poses, and {folder.REPORT} lists "
            f"{len(solved)} solved frames. Repeat `simsync run`."
        )
    for index, pose in zip(solved, poses, strict=True):
        contents.shots[index] = replace(contents.shots[index], pose=pose)
    with contents.if_readable(folder.TRANSFORMS):
        document = json.loads((path / folder.TRANSFORMS).read_bytes())
        has_images = report["model"]["image_folder"] is not None
        for index, pose, frame in zip(solved, poses, document["frames"], strict=True):
            turn = _turn_upright(np.array(frame["transform_matrix"]), pose)
            contents.shots[index] = replace(
                contents.shots[index],
                camera=turn.turn_camera(_camera(document | frame)),
                image=path / frame["file_path"] if has_images else None,
                depth=path / frame["depth_file_path"] if "depth_file_path" in frame else None,
                turn=turn,
            )
    with contents.if_readable(folder.CLOUD):
        contents.points, contents.colours = _read_cloud(path / folder.CLOUD)
    if (path / folder.MESH).exists():
        with contents.if_readable(folder.MESH):
            contents.mesh = _read_mesh(path / folder.MESH)
    if "pairs" not in report["graph"]:
        with contents.if_readable(folder.MODEL):
            contents.pairs = _pairs_from_tracks(path / folder.MODEL / "points3D.bin", solved)
            contents.notices.append(
                "This report lists no edges, so the graph is drawn from the tracks of its model."
            )
    return contents


def _from_report(path: Path, report: dict[str, Any]) -> Contents:
    shots = [
        Shot(
            str(frame["name"]),
            None if frame["solved"] else str(frame["reason"]),
            _number(frame.get("position_std")),
            _number(frame.get("rotation_std_deg")),
        )
        for frame in report["frames"]
    ]
    if not shots:
        raise ValueError("no frames")
    if (source := _source(path, report)) is not None:
        for place, (shot, frame) in enumerate(zip(shots, report["frames"], strict=True)):
            if shot.reason is not None and source.is_file():
                shots[place] = replace(shot, image=source, place_in_video=int(frame["index"]))
            elif shot.reason is not None:
                shots[place] = replace(shot, image=source / shot.name)
    quality, model = report.get("quality") or {}, report.get("model") or {}
    polished = model.get("trajectory") == folder.POLISHED_TRAJECTORY
    places = {shot.name: index for index, shot in enumerate(shots)}
    dropped = [[places[first], places[second]] for first, second in report["dropped_edges"]]
    return Contents(
        name=path.resolve().name,
        shots=shots,
        trusted=quality["trusted"] is True if quality else None,
        reasons=[str(reason) for reason in quality.get("reasons", ())],
        reprojection_error_px=_number((quality or model).get("median_reprojection_error_px")),
        certified=report["certificate"]["certified"] is True,
        trajectory=folder.POLISHED_TRAJECTORY if polished else folder.TRAJECTORY,
        notices=[str(notice) for notice in report["notices"]],
        metric=report.get("settings", {}).get("depth_kind") == "metric",
        pairs=_take(range(len(shots)), report["graph"].get("pairs", ())),
        dropped_pairs=_take(range(len(shots)), dropped),
    )


def _source(path: Path, report: dict[str, Any]) -> Path | None:
    """The input's video, or the folder of its images. Earlier reports have only hints at it."""
    if "source" in report:
        return report["source"] and path / report["source"]
    images = (report.get("model") or {}).get("image_folder")
    if images not in (None, folder.IMAGES):
        return path / images
    given = report.get("settings", {}).get("input")
    return None if given is None else Path(given)


def _turn_upright(matrix: NDArray[np.float64], pose: NDArray[np.float64]) -> Orientation:
    """A frame of transforms.json may lie on its side, where the trajectory's is upright."""
    turned = turn_poses(np.tile(matrix * [1, -1, -1, 1], (4, 1, 1)), range(4))
    return Orientation.from_exif((1, 6, 3, 8)[np.argmax(turned[:, :3, 0] @ pose[:3, 0])])


def _camera(frame: dict[str, Any]) -> Camera:
    width, height, fx, fy = (float(frame[key]) for key in ("w", "h", "fl_x", "fl_y"))
    if not all(0 < value < np.inf for value in (width, height, fx, fy)):
        raise ValueError("not a camera")
    fisheye = frame["camera_model"] == "OPENCV_FISHEYE"
    lens = tuple(frame.get(k, 0) for k in (FISHEYE_COEFFICIENTS if fisheye else COEFFICIENTS))
    cx, cy = frame["cx"] - HALF_PIXEL, frame["cy"] - HALF_PIXEL
    return Camera(int(width), int(height), fx, fy, cx, cy, lens, fisheye)


def _read_cloud(path: Path) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
    points, colours, _ = _read_ply(path)
    finite = np.isfinite(points).all(1)
    return points[finite], colours[finite]


def _read_mesh(path: Path) -> Mesh:
    vertices, colours, faces = _read_ply(path)
    if faces.shape[1:] != (3,) or not np.isfinite(vertices[faces]).all():
        raise ValueError("not a mesh of triangles")
    return Mesh(np.nan_to_num(vertices), colours, faces)


def _read_ply(path: Path) -> tuple[NDArray[np.float64], NDArray[np.uint8], NDArray[np.int64]]:
    from trimesh.exchange.ply import load_ply

    with path.open("rb") as stream:
        found = load_ply(stream, skip_materials=True)
    points = np.asarray(found.get("vertices", ()), np.float64).reshape(-1, 3)
    colours = np.asarray(found.get("vertex_colors", np.full(points.shape, 128)), np.uint8)
    return points, colours[:, :3], np.asarray(found.get("faces", ()), np.int64)


def _pairs_from_tracks(path: Path, solved: Sequence[int]) -> NDArray[np.int64]:
    """The frames that follow one another in some track of COLMAP's points3D.bin."""
    content, offset = path.read_bytes(), 8
    header = struct.Struct("<43xQ")  # After the point's identifier, position, colour and error.
    pairs: set[tuple[int, int]] = set()
    for _ in range(*struct.unpack_from("<Q", content)):
        (length,) = header.unpack_from(content, offset)
        images = struct.unpack_from(f"<{2 * length}I", content, offset + header.size)[::2]
        pairs.update(pairwise(sorted(image - 1 for image in images)))
        offset += header.size + 8 * length
    return _take(solved, sorted(pairs))


def _take(places: Sequence[int], pairs: Sequence[Sequence[int]]) -> NDArray[np.int64]:
    return np.asarray(places, np.int64)[np.asarray(pairs, np.int64).reshape(-1, 2)]


def _number(value: Any) -> float | None:
    return None if value is None or not np.isfinite(value) else float(value)
