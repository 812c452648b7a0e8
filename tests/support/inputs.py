"""Small inputs for the readers' tests, written by other libraries than the readers use."""

import cv2
import numpy as np
from PIL import Image

WIDTH, HEIGHT = 64, 48
K = "60,61,31,24"


def picture(seed=0, size=(WIDTH, HEIGHT)):
    """A smooth RGB image with no symmetry."""
    coarse = np.random.default_rng(seed).integers(0, 256, (3, 4, 3), np.uint8)
    return cv2.resize(coarse, size, interpolation=cv2.INTER_LINEAR)


def slanted_plane(size=(WIDTH, HEIGHT)):
    """The depth of a floor, in whole millimetres, from about 0.7 to 4 metres."""
    v, u = np.mgrid[0 : 1 : size[1] * 1j, 0 : 1 : size[0] * 1j]
    return np.rint(1000 / (0.25 + v + 0.2 * u)).astype(np.uint16)


def save(path, array, orientation=None, **options):
    """Write an image with Pillow, making its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if orientation is not None:
        options["exif"] = Image.Exif()
        options["exif"][0x0112] = orientation
    Image.fromarray(array).save(path, **options)
    return path


def write_images(folder, names=("0.png", "1.png", "2.png"), size=(WIDTH, HEIGHT)):
    for seed, name in enumerate(names):
        save(folder / name, picture(seed, size))
    return folder


def write_pfm(path, values, byte_order="<"):
    path.parent.mkdir(parents=True, exist_ok=True)
    height, width = values.shape
    header = f"Pf\n{width} {height}\n{-1.0 if byte_order == '<' else 1.0}\n"
    path.write_bytes(header.encode() + values[::-1].astype(byte_order + "f4").tobytes())


def _separated(text, separator, decimal="."):
    def field(value):
        return value.replace(".", decimal) if value.lstrip("-")[:1].isdigit() else value

    return "".join(separator.join(map(field, line.split())) + "\n" for line in text.splitlines())


# Each turns a clean table, separated by spaces, into the bytes of the same table saved otherwise.
TEXT_FORMS = {
    "clean": str.encode,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: ("# Größe… in µm\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "tabs": lambda text: _separated(text, "\t").encode(),
    "commas": lambda text: _separated(text, ",").encode(),
    "commas and spaces": lambda text: _separated(text, ", ").encode(),
    "semicolons": lambda text: _separated(text, ";", ",").encode(),
    "tabs and decimal commas": lambda text: _separated(text, "\t", ",").encode(),
    "quoted": lambda text: "".join(
        f'"{line}"\n' for line in _separated(text, '","').splitlines()
    ).encode(),
    "comments": lambda text: ("% a\n// b 1\n" + text.replace("\n", " # c 2\n")).encode(),
    "header": lambda text: ("Export of run 7\nfirst second\n" + text).encode(),
    "code fence": lambda text: f"```text\n{text}```\n".encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n \n,,\n;;\n")).encode(),
}
