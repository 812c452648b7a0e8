"""Sequences in the layout of the TUM RGB-D benchmark: `rgb.txt`, and perhaps `depth.txt`."""

import re
from itertools import dropwhile
from pathlib import Path

from simsync_torch.datasets.depth_folder import (
    DEPTH_SUFFIXES,
    TUM_UNITS_PER_METRE,
    list_depth,
    pair_by_time,
)
from simsync_torch.datasets.listing import Listing, name_frames
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.values import Calibration
from simsync_torch.io.names import absolute, find, list_folder, locate, to_seconds
from simsync_torch.io.text import (
    TIME_COLUMN,
    Row,
    checking_decimal_marks,
    named_columns,
    read_preamble,
    read_rows,
    shorten,
)

# fx, fy, cx, cy of the colour cameras. No distortion is applied, as the depth maps are
# registered to the images as they are.
_FREIBURG = {
    "1": (517.3, 516.5, 318.6, 255.3),
    "2": (520.9, 521.0, 325.1, 249.7),
    "3": (535.4, 539.2, 320.1, 247.6),
}
_FREIBURG_NAME = re.compile(r"(?<![a-z])(?:freiburg|fr)[-_ ]?([123])(?!\d)", re.IGNORECASE)


def recognises(source: Path) -> bool:
    return source.is_dir() and _find_index(source) is not None


def index_of(source: Path) -> Path:
    """The `rgb.txt` of a folder that is recognised."""
    return _find_index(source) or source / "rgb.txt"


def _find_index(folder: Path) -> Path | None:
    """The `rgb.txt` of the sequence that this folder is, or is the `rgb` folder of."""
    index = find(list_folder(folder)[0], ["rgb.txt"])
    if index is None and folder.resolve().name == "rgb":
        beside = folder.resolve().with_name("rgb.txt")
        return beside if beside.is_file() else None
    return index


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    """List the frames of `rgb.txt`, each with the depth map nearest in time."""
    index = index_of(source)
    folder = index.parent
    rows, times, paths = read_index(index, folder)
    frames, root = name_frames(paths, times, folder)
    depth = None
    if own_depth and (depth_index := find(list_folder(folder)[0], ["depth.txt"])):
        _, depth_times, depth_paths = read_index(depth_index, folder)
        depth = pair_by_time(times, depth_times, depth_paths, depth_index)
    elif own_depth and (maps := find(list_folder(folder)[1], ["depth"])):
        depth = list_depth(maps, frames)
    camera = freiburg_camera(folder, *read_preamble(rows[0]))
    return Listing(
        frames, root, [folder], depth, lambda: camera, units_per_metre=TUM_UNITS_PER_METRE
    )


def freiburg_camera(folder: Path, *comments: str) -> Calibration | None:
    """The camera that a folder's name gives: `freiburg1_xyz`, `fr1_xyz` or `fr1/xyz`.

    Failing that, the name of the recording in the index's comments gives it.
    """
    given = absolute(folder)
    matches = [
        _FREIBURG_NAME.search(given.name),
        _FREIBURG_NAME.search(folder.resolve().name),
        _FREIBURG_NAME.fullmatch(given.parent.name),
        *(_FREIBURG_NAME.search(line) for line in comments if "rgbd_dataset_" in line),
    ]
    number = next((match[1] for match in matches if match), None)
    if number is None:
        return None
    return Calibration(f"the TUM freiburg{number} camera", *_FREIBURG[number], size=(640, 480))


def read_index(
    index: Path, folder: Path, nanoseconds: bool = False
) -> tuple[list[Row], list[float], list[Path]]:
    """The rows of a list of times and files in `folder`, with the seconds and path of each."""
    rows = list(dropwhile(_is_heading, read_rows(index)))
    if not rows:
        raise SimSyncError(f"{index} lists no files. Write a timestamp and a path on each line.")
    columns = named_columns(rows[0], (TIME_COLUMN, "(file|path|name|image|img|rgb|depth).*"))
    width = len(rows[0].fields)
    lines: dict[float, int] = {}
    paths = []
    for row in checking_decimal_marks(rows):
        if columns and len(row.fields) == width:
            time, name = row.number(columns[0]), row.fields[columns[1]]
        else:
            time, name = row.number(0), row.joined(1) if len(row.fields) > 1 else ""
        if not name.lower().endswith(DEPTH_SUFFIXES):
            raise row.error(
                f"{shorten(row.text.strip())} is not a timestamp and the path of an image. "
                "Correct or remove the line."
            )
        time = time / 1e9 if nanoseconds else to_seconds(time)
        if lines.setdefault(time, row.line) != row.line:
            raise row.error(
                f"the timestamp {time:.6f} is on line {lines[time]} too. Give each frame its own; "
                "a spreadsheet may have rounded them."
            )
        paths.append(locate(folder, name))
    return rows, list(lines), paths


def _is_heading(row: Row) -> bool:
    return row.is_heading and not any(f.lower().endswith(DEPTH_SUFFIXES) for f in row.fields)
