"""The cameras of a COLMAP model, text or binary."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.values import Calibration, unsupported_model
from simsync_torch.io.formats.colmap_images import read_images, unpack, unreadable
from simsync_torch.io.text import Row, below_headings, read_rows

# By COLMAP's model id. Its distortion parameters are already in OpenCV's order.
_MODELS = {
    0: ("SIMPLE_PINHOLE", 3),
    1: ("PINHOLE", 4),
    2: ("SIMPLE_RADIAL", 4),
    3: ("RADIAL", 5),
    4: ("OPENCV", 8),
    6: ("FULL_OPENCV", 12),
    5: ("OPENCV_FISHEYE", 8),
    8: ("SIMPLE_RADIAL_FISHEYE", 4),
    9: ("RADIAL_FISHEYE", 5),
    14: ("SIMPLE_FISHEYE", 3),
    15: ("FISHEYE", 4),
}
_PANORAMA = 17
_ONE_FOCAL_LENGTH = ("SIMPLE_", "RADIAL")


def is_camera_row(row: Row) -> bool:
    """Whether a row starts like `1 PINHOLE 640 480`."""
    fields = row.fields
    return (
        len(fields) > 3 and fields[0].isdigit() and fields[1].isidentifier() and fields[2].isdigit()
    )


def read_colmap_cameras(path: Path) -> Calibration | dict[str, Calibration]:
    """The one camera in `cameras.txt` or `cameras.bin`, or else each image's, by its name."""
    binary = path.suffix.lower() == ".bin"
    images = path.with_name("images.bin" if binary else "images.txt")
    try:
        cameras = dict(_binary_cameras(path) if binary else _text_cameras(path))
        if len(set(cameras.values())) == 1:
            return next(iter(cameras.values()))
        if not cameras or not images.is_file():
            raise SimSyncError(
                f"{path} holds {len(cameras)} cameras. Keep one, or put the model's {images.name} "
                "beside it to say which image has which."
            )
        used = {image.name: image.camera for image in read_images(images)}
    except (OSError, struct.error, OverflowError, ValueError) as error:
        raise unreadable(path, error) from error
    if unknown := set(used.values()) - set(cameras):
        raise SimSyncError(
            f"{images} uses camera {min(unknown)}, which {path.name} lacks. Export the model again."
        )
    return {name: cameras[camera] for name, camera in used.items()}


def _calibration(path: Path, model: str, size: Sequence[float], values: list[float]) -> Calibration:
    one_focal_length = model.startswith(_ONE_FOCAL_LENGTH)
    fx, fy, cx, cy, *distortion = [values[0], *values] if one_focal_length else values
    # COLMAP puts the centre of the first pixel at (0.5, 0.5), and does not apply EXIF orientation.
    return Calibration(
        str(path),
        fx,
        fy,
        cx - 0.5,
        cy - 0.5,
        tuple(distortion),
        (int(size[0]), int(size[1])),
        ignores_orientation=True,
        fisheye="FISHEYE" in model,
    )


def _text_cameras(path: Path) -> Iterator[tuple[int, Calibration]]:
    counts = dict(_MODELS.values())
    seen = set()
    for row in below_headings(read_rows(path)):
        if not is_camera_row(row):
            raise row.error("this is not `CAMERA_ID MODEL WIDTH HEIGHT PARAMS`. Correct the line.")
        model = row.fields[1].upper()
        if model not in counts:
            raise unsupported_model(f"{path}, line {row.line}", model)
        width, height, *values = (row.number(column) for column in range(2, len(row.fields)))
        if len(values) != counts[model]:
            raise row.error(
                f"{model} has {counts[model]} parameters, not {len(values)}. Correct it."
            )
        if row.fields[0] in seen:
            raise row.error(f"camera {row.fields[0]} is listed twice. Keep one.")
        seen.add(row.fields[0])
        yield int(row.number(0)), _calibration(path, model, (width, height), values)


def _binary_cameras(path: Path) -> Iterator[tuple[int, Calibration]]:
    with path.open("rb") as file:
        for _ in range(unpack(file, "Q")[0]):
            camera, model_id, *size = unpack(file, "IiQQ")
            if not 0 <= model_id < 64:
                raise ValueError("it is not a list of cameras")
            if model_id not in _MODELS:
                other = f"COLMAP's model {model_id}, for wide lenses"
                raise unsupported_model(
                    str(path), "EQUIRECTANGULAR" if model_id == _PANORAMA else other
                )
            model, count = _MODELS[model_id]
            yield camera, _calibration(path, model, size, list(unpack(file, f"{count}d")))
