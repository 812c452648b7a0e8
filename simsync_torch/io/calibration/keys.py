"""Intrinsics under the keys that OpenCV, ROS, Kalibr, ORB-SLAM, Open3D and Nerfstudio give them."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.values import (
    Calibration,
    Intrinsics,
    as_fisheye,
    from_entries,
    from_numbers,
    holds_many,
    names_fisheye,
    refuse_other_models,
    unsupported_model,
)
from simsync_torch.io.orientation import Size
from simsync_torch.io.text import shorten, to_number

# Keys are compared in lower case, without punctuation.
_PINHOLE = (
    ("fx", "flx", "fu"),
    ("fy", "fly", "fv"),
    ("cx", "ppx", "cu", "u0"),
    ("cy", "ppy", "cv", "v0"),
)
_MATRIX = (
    *("cameramatrix", "k", "intrinsicmatrix", "intrinsicsmatrix", "intrinsics", "intrinsic"),
    *("cameraintrinsics", "camk", "mtx", "matrix"),
)
_DISTORTION = (
    *("distortioncoefficients", "distortioncoeffs", "distortionparameters", "distortion"),
    *("distcoeffs", "distcoeff", "distcoefs", "dist", "d", "coeffs"),
)
_COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_MODEL = ("distortionmodel", "cameramodel", "model", "modeltype", "cameratype", "lensmodel", "type")
_PINHOLE_MODELS = re.compile(
    r"(distortion)?(|none|(simple)?(pinhole|radial)|perspective|rectified|(full)?opencv|plumbbob"
    r"|rationalpolynomial|radtan|radialtangential|(modified)?brown(conrady)?)"
)
_SIZE = (("width", "imagewidth", "w"), ("height", "imageheight", "h"))

Fields = dict[str, Any]


def from_document(origin: str, document: object) -> Intrinsics:
    """The camera in parsed JSON or YAML, each frame's in a list, or those of a Nerfstudio file."""
    if isinstance(document, list) and not any(isinstance(item, Mapping) for item in document):
        entries = [_numbers(origin, "the list", item) for item in document]
        if holds_many(entries):
            return from_entries(origin, entries)
        return from_numbers(origin, [number for entry in entries for number in entry])
    top = _fields(origin, document) if isinstance(document, Mapping) else {}
    frames = top.get("frames")
    if isinstance(frames, list) and any(isinstance(f, Mapping) and "fl_x" in f for f in frames):
        return {
            str(frame.get("file_path")): _camera(origin, top | _fields(origin, frame))
            for frame in frames
            if isinstance(frame, Mapping)
        }
    cameras = [(_camera(origin, fields), key) for key, fields in _cameras(origin, document, "", {})]
    found = dict(cameras)
    if isinstance(document, list) and len(document) == len(cameras) >= len(found) > 1:
        return [camera for camera, _ in cameras]
    if not found:
        raise SimSyncError(
            f"{origin} holds no intrinsics. Give them as fx, fy, cx and cy, or as camera_matrix."
        )
    if len(found) > 1:
        raise SimSyncError(
            f"{origin} holds several cameras ({', '.join(list(found.values())[:4])}). "
            "Keep the one that took the images."
        )
    return next(iter(found))


def from_fields(origin: str, fields: Mapping[str, str]) -> Calibration:
    """The camera in one row of a table, by its columns' names."""
    return _camera(origin, _fields(origin, fields))


def _plain(key: object) -> str:
    return re.sub(r"[^a-z0-9]", "", str(key).lower())


def _fields(origin: str, node: Mapping[Any, Any]) -> Fields:
    """Plain keys, with ORB-SLAM's "Camera.fx" as "fx"."""
    fields: Fields = {}
    for key, value in node.items():
        name = _plain(re.sub(r"^Camera1?\.", "", str(key)))
        if value in (None, "", "null", "~"):
            continue
        if fields.setdefault(name, value) is not value and fields[name] != value:
            raise SimSyncError(f"{origin} gives {key} twice, with different values. Keep one.")
    return fields


def _first(fields: Fields, names: tuple[str, ...]) -> str | None:
    return next((name for name in names if name in fields), None)


def _is_group(value: object) -> bool:
    """Whether a value is a section of named entries, as against OpenCV's {rows, cols, data}."""
    return isinstance(value, Mapping) and "data" not in value


def _matrix_key(fields: Fields) -> str | None:
    return next((key for key in _MATRIX if key in fields and not _is_group(fields[key])), None)


def _cameras(origin: str, node: object, name: str, outer: Fields) -> Iterator[tuple[str, Fields]]:
    """Each section that holds a camera, with what the sections around it say of size and lens."""
    children: Mapping[Any, Any] = dict(enumerate(node)) if isinstance(node, list) else {}
    if isinstance(node, Mapping):
        children = _fields(origin, node)
        if any(_first(children, names) for names in _PINHOLE[:2]) or _matrix_key(children):
            yield name, outer | children
            return
        outer = outer | children
    for key, child in children.items():
        yield from _cameras(origin, child, str(key), outer)


def _camera(origin: str, fields: Fields) -> Calibration:
    for part in (*_DISTORTION, "resolution", "imagesize", "size"):
        if _is_group(fields.get(part)):
            fields = {k: v for k, v in fields.items() if k != part} | _fields(origin, fields[part])
    if key := _matrix_key(fields):
        _check_model(origin, fields, has_distortion=False)
        camera = from_numbers(origin, _numbers(origin, key, fields[key]))
    else:
        keys = [_first(fields, names) for names in _PINHOLE]
        if None in keys:
            missing = _PINHOLE[keys.index(None)][0]
            raise SimSyncError(f"{origin} gives no {missing}. Give fx, fy, cx and cy.")
        fx, fy, cx, cy = (_number(origin, key, fields[key]) for key in keys if key)
        shift = 0.5 if "flx" in fields else 0.0  # Nerfstudio's pixel centres are COLMAP's.
        camera = Calibration(origin, fx, fy, cx - shift, cy - shift)
    camera = replace(camera, size=_size(origin, fields))
    if _is_fisheye(fields):
        _check_model(origin, fields, has_distortion=True)
        return as_fisheye(camera, _fisheye_coefficients(origin, fields) or camera.distortion)
    distortion = _distortion(origin, fields) or camera.distortion
    _check_model(origin, fields, has_distortion=any(distortion))
    return replace(camera, distortion=distortion)


def _is_fisheye(fields: Fields) -> bool:
    return any(
        names_fisheye(str(value))
        if key in _MODEL
        else "fisheye" in key and str(value).lower() in ("1", "1.0", "true", "yes")
        for key, value in fields.items()
    )


def _fisheye_coefficients(origin: str, fields: Fields) -> tuple[float, ...]:
    if key := _first(fields, _DISTORTION):
        return tuple(_numbers(origin, key, fields[key]))
    if not _first(fields, _COEFFICIENTS):
        return _distortion(origin, fields)  # Which refuses coefficients under unknown names.
    names = "k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2"
    return tuple(_number(origin, name, fields.get(name, 0)) for name in names)


def _check_model(origin: str, fields: Fields, has_distortion: bool) -> None:
    for key, value in fields.items():
        is_flag = str(value).lower() in ("0", "0.0", "false", "no", "1", "1.0", "true", "yes")
        if "fisheye" in key and not is_flag and key != "fisheyecropradius":
            raise unsupported_model(origin, key)
        if key == "xi" and to_number(str(value)):
            raise unsupported_model(origin, "omnidirectional")
        if (
            key not in _MODEL
            or _PINHOLE_MODELS.fullmatch(_plain(value))
            or names_fisheye(str(value))
        ):
            continue
        # RealSense names this model for its colour stream, nearly always with zero coefficients.
        if "inversebrown" in _plain(value) and not has_distortion:
            continue
        if key == "distortionmodel" or (key not in ("model", "type") and has_distortion):
            raise unsupported_model(origin, str(value))
        refuse_other_models(origin, str(value))


def _distortion(origin: str, fields: Fields) -> tuple[float, ...]:
    if key := _first(fields, _DISTORTION):
        coefficients = _numbers(origin, key, fields[key])
        if any(coefficients) and len(coefficients) not in (4, 5, 8, 12, 14):
            raise SimSyncError(
                f"{origin}: {key} has {len(coefficients)} numbers. Give 4, 5 or 8, in OpenCV's "
                "order: k1, k2, p1, p2, k3, k4, k5, k6."
            )
        return tuple(coefficients)
    if _first(fields, _COEFFICIENTS):
        values = {name: _number(origin, name, fields.get(name, 0)) for name in _COEFFICIENTS}
        if values["k4"] and "k5" not in fields:  # OpenCV's k4 comes with k5 and k6.
            raise SimSyncError(
                f"{origin} gives k1 to k4 and no lens model. For an equidistant lens, add "
                '"model": "fisheye".'
            )
        return tuple(values.values())[: 8 if "k5" in fields else 5]
    for key, value in fields.items():
        is_lens = re.search("distort|distco|^kc$", key) and key not in _MODEL
        if is_lens and re.search("[1-9]", str(value)):
            raise SimSyncError(
                f"{origin}: the order of the coefficients in {key} is not known. Give them as "
                "distortion_coefficients, in OpenCV's order: k1, k2, p1, p2, k3."
            )
    return ()


def _size(origin: str, fields: Fields) -> Size | None:
    width, height = (_first(fields, names) for names in _SIZE)
    if width and height:
        size = [_number(origin, key, fields[key]) for key in (width, height)]
    elif key := _first(fields, ("resolution", "imagesize")):
        size = [float(side) for side in re.findall(r"\d+(?:\.\d*)?", str(fields[key]))]
    else:
        return None
    return (round(size[0]), round(size[1])) if len(size) == 2 and max(size) < 1e9 else None


def _number(origin: str, key: str, value: object) -> float:
    number = to_number(str(value))
    if number is None or not math.isfinite(number):
        raise SimSyncError(
            f"{origin}: {shorten(str(value))} in {key} is not a finite number. Correct it."
        )
    return number


def _numbers(origin: str, key: str, value: object) -> list[float]:
    if isinstance(value, Mapping) and "data" in value:
        return _numbers(origin, key, value["data"])
    if isinstance(value, list):
        return [number for item in value for number in _numbers(origin, key, item)]
    if isinstance(value, str) and to_number(value) is None:
        return [_number(origin, key, part) for part in re.findall(r"[^\s,;\[\]()]+", value)]
    return [_number(origin, key, value)]
