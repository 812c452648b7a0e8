"""Reading `intrinsics`: numbers, or a file whose content tells its format."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io import limits
from simsync_torch.io.calibration import table
from simsync_torch.io.calibration.colmap import is_camera_row, read_colmap_cameras
from simsync_torch.io.calibration.keys import from_document
from simsync_torch.io.calibration.ros import is_ost, read_ost
from simsync_torch.io.calibration.values import (
    TYPED,
    Intrinsics,
    as_fisheye,
    from_entries,
    from_numbers,
    holds_many,
    names_fisheye,
    refuse_other_models,
)
from simsync_torch.io.decoding import read_text
from simsync_torch.io.depth.arrays import read_array
from simsync_torch.io.documents import load_json, load_yaml, too_deep, unique
from simsync_torch.io.names import exists
from simsync_torch.io.text import Row, below_headings, checking_decimal_marks, split_rows, to_number
from simsync_torch.scene.recording import FrameError

INTRINSICS_FILES = (  # Found beside the images without being named.
    *("k.txt", "intrinsics.txt", "camera-intrinsics.txt"),
    *("intrinsics.json", "intrinsics.yaml", "intrinsics.yml", "ost.yaml", "ost.txt"),
)

# What numpy, torch, OpenCV and LaTeX print around the numbers of a matrix.
_DECORATION = re.compile(
    r"\b(?:dtype|device|grad_fn|requires_grad|shape)\s*=\s*(?:\([^)]*\)|[^\s,)]+)"
    r"|\\(?:begin|end)\{\w+\}|(?<![\w.])[A-Za-z_][\w.]*(?=\()|[\[\](){}&\\]"
)
_PATH_LIKE = re.compile(r"[/\\]|\.[A-Za-z]{2,4}$|^[A-Za-z][\w-]*$")
_UNPRINTABLE = re.compile("[\x80-\xa0\u202f]")  # No-break spaces, and remains of a code page.
_LABEL = re.compile(r"^[^#%\n]*[=:]", re.MULTILINE)
_NAMED_NUMBER = re.compile(
    r"(?<![\w.])([A-Za-z][\w.]*+)\s*+[=:]?\s*+([-+−]?[\d.][^\s;]*?)(?=,?(?:[\s;)]|$)|,[A-Za-z])"
)
_YAML_SECTION = re.compile(
    r"^%YAML|^[ \t]*(?:data|K|intrinsics|camera_matrix)\s*:\s*(?:\[|\n\s*-|!!)",
    re.MULTILINE | re.IGNORECASE,
)


def read_intrinsics(given: str | Path) -> Intrinsics:
    """Read intrinsics typed on the command line, or from a file or a COLMAP model's folder."""
    text = str(given)
    if not exists(text):
        if _PATH_LIKE.search(text) or not re.search(r"\d", text):
            raise SimSyncError(
                f"`intrinsics={text}` is neither a file nor numbers. Give fx,fy,cx,cy or the "
                "path of a calibration file."
            )
        return _parse(text, Path(TYPED))
    path = Path(text)
    if path.is_dir():
        models = (
            path / sub / f"cameras.{end}" for sub in ("", "0", "sparse/0") for end in ("bin", "txt")
        )
        if (cameras := next((model for model in models if model.is_file()), None)) is None:
            raise SimSyncError(
                f"`intrinsics={path}` is a folder without COLMAP cameras. Give a file."
            )
        return read_colmap_cameras(cameras)
    if path.suffix.lower() == ".bin":
        return read_colmap_cameras(path)
    if path.suffix.lower() == ".npy":
        try:
            return _from_array(path, read_array(path).squeeze().astype(float))
        except FrameError as error:
            raise SimSyncError(str(error)) from error
    return _parse(read_text(path, limits.MAX_CALIBRATION_BYTES), path)


def _from_array(path: Path, array: NDArray[np.float64]) -> Intrinsics:
    entries = array.reshape(len(array), -1)[:, :100] if array.ndim and array.size else array[None]
    if entries.ndim == 2 and holds_many(entries[:2].tolist()):
        limits.check_frames(path, len(entries))
        return from_entries(str(path), entries.tolist())
    return from_numbers(str(path), array.ravel()[:100].tolist())


def _parse(text: str, path: Path) -> Intrinsics:
    text = _UNPRINTABLE.sub(" ", text)
    start, suffix = text.lstrip()[:1], path.suffix.lower()
    if not start:
        raise SimSyncError(f"{path} is empty. Write fx, fy, cx and cy, or a 3x3 matrix, in it.")
    if start == "<":
        raise SimSyncError(
            f"{path} is XML, which is not read. Save the calibration as YAML or JSON."
        )
    try:
        if suffix == ".json" or (start == "{" and _has_keys(text)):
            return from_document(str(path), load_json(text, path))
        if suffix in (".yaml", ".yml") or _YAML_SECTION.search(text):
            return from_document(str(path), load_yaml(text, path))
    except RecursionError:
        raise too_deep(path) from None
    rows = list(checking_decimal_marks(split_rows(text, path, single_column=True)))
    first = next(below_headings(rows), None)
    if first is not None and is_camera_row(first) and path != Path(TYPED):
        return read_colmap_cameras(path)
    if is_ost(text):
        return read_ost(rows, path)
    refuse_other_models(str(path), text)
    data, fisheye = list(below_headings(rows)), names_fisheye(text)
    names = table.column_names(text, data[0]) if data else None
    if names and table.is_table(data):
        return table.read_cameras(data, names, fisheye)
    one_row = names and len(data) == 1 and dict(zip(names, data[0].fields, strict=True))
    if named := one_row or _named_numbers(rows, path):
        return from_document(str(path), named | {"is_fisheye": str(fisheye)})
    return _bare_numbers(text, path, fisheye)


def _has_keys(text: str) -> bool:
    return re.search(r"""["']\s*:""", text) is not None


def _named_numbers(rows: list[Row], path: Path) -> dict[str, str] | None:
    """Numbers that follow their names, as in `fx = 517.3`."""
    pairs = [pair for row in rows for pair in _NAMED_NUMBER.findall(_name_value(row))]
    names = [name for name, _ in pairs]
    if not any(map(table.FX.search, names)):
        return None
    for row in rows:
        # Numbers that follow one name in a list must not be dropped: "distortion = 0.1 0.2 0 0".
        rest, named = _NAMED_NUMBER.subn("", _name_value(row))
        if re.search(r"(?<![\w.])\d" if named else r"\[\s*-?\d", rest):
            raise row.error("each number needs its own name here, as in `k1 = 0.1`. Correct it.")
    return unique(pairs, path)


def _name_value(row: Row) -> str:
    is_pair = len(row.fields) == 2 and to_number(row.fields[1]) is not None
    return " ".join(row.fields) if is_pair else row.text


def _bare_numbers(text: str, path: Path, fisheye: bool) -> Intrinsics:
    """One camera's numbers in any rows; a row for each frame; or matrices one below the other."""
    bare = _LABEL.sub("", _DECORATION.sub(" ", text))
    rows = list(below_headings(split_rows(bare, path, single_column=True)))
    if table.is_table(rows):
        return table.read_cameras(rows, None, fisheye)
    numbers: list[float] = []
    factor = 1.0
    for row in rows:
        if row.fields[1:] == ("*",):  # MATLAB prints a common factor first: "1.0e+03 *".
            factor = row.number(0)
        elif not row.is_heading or re.search(r"\d", row.text):
            numbers += [factor * number for number in row.numbers()]
    side = len(rows[0].fields) if rows else 0
    if side in (3, 4) and len(numbers) == side * len(rows) > side**2 and not len(rows) % side:
        return from_entries(str(path), np.reshape(numbers, (-1, side**2)).tolist())
    camera = from_numbers(str(path), numbers)
    return as_fisheye(camera, camera.distortion) if fisheye else camera
