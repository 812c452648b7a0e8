"""File names: which count, in what order, and which depth map belongs to which image."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from decimal import Decimal
from pathlib import Path, PurePath, PurePosixPath

from simsync_torch.errors import SimSyncError
from simsync_torch.io.decoding import spellings
from simsync_torch.io.depth.arrays import ARRAY_SUFFIXES
from simsync_torch.io.images import IMAGE_SUFFIXES

DEPTH_WORDS = frozenset({"depth", "depthmap", "disp", "disparity"})
SIDE_WORDS = frozenset({"conf", "confidence", "mask", "normal", "normals", "vis", "preview"})
_ROLE_WORDS = DEPTH_WORDS | {"color", "colour", "rgb", "image", "img", "frame"}
IMAGE_FOLDERS = ("images", "image", "rgb", "color", "colour", "frames", "imgs")
_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
# Inside a name, only a Unix time is a fraction: "take1.10" follows "take1.9".
_NUMBER_IN_NAME = re.compile(r"([0-9]{9,}\.[0-9]+|[0-9]+)")


def absolute(path: Path) -> Path:
    """A whole path without "..", that keeps the names of its links."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def parent_of(path: Path) -> Path:
    """The folder above, also of "." and "..", and in the terms in which `path` was given."""
    return Path(os.path.normpath(path / ".."))


def exists(path: str | Path) -> bool:
    """Like `Path.exists`, but false for text that is too long to be a path."""
    return os.path.exists(path)  # noqa: PTH110


def list_folder(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's files and subfolders in natural order, without hidden and system ones."""
    try:
        with os.scandir(folder) as entries:
            visible = [e for e in entries if not e.name.startswith((".", "~$", "@", "__MACOSX"))]
            kinds = [(folder / entry.name, entry.is_dir()) for entry in visible]
    except OSError as error:
        raise SimSyncError(
            f"{folder} cannot be listed: {error.strerror}. Check the path."
        ) from error
    kinds.sort(key=lambda kind: natural_key(kind[0]))
    return [p for p, is_dir in kinds if not is_dir], [p for p, is_dir in kinds if is_dir]


def find(paths: Iterable[Path], names: Sequence[str]) -> Path | None:
    """The path with the earliest of the lower-case `names`, in any letter case."""
    by_name = {path.name.lower(): path for path in paths}
    return next((by_name[name] for name in names if name in by_name), None)


def find_in(folders: Iterable[Path], names: Sequence[str]) -> Path | None:
    """The file with the earliest of `names` in the first of `folders` that has one."""
    found = (find(list_folder(folder)[0], names) for folder in folders if folder.is_dir())
    return next(filter(None, found), None)


def to_seconds(time: float) -> float:
    """A time as it is, unless it is a Unix time in nanoseconds, between 1998 and 2096."""
    return time / 1e9 if 9e17 <= time < 4e18 else time


def stem_times(paths: Sequence[PurePath]) -> list[float] | None:
    """The stems as numbers, if every stem is one and no two are the same."""
    times = [to_seconds(float(path.stem)) for path in paths if _NUMBER.fullmatch(path.stem)]
    return times if len(set(times)) == len(paths) else None


def words(path: PurePath) -> set[str]:
    """The words in a file's stem, in lower case."""
    return set(re.findall(r"[^\W\d_]+", _fold(path.stem)))


def pair_in_folder(
    images: Sequence[PurePath], folder: Path, suffixes: Sequence[str], role: str = "depth map"
) -> list[Path | None]:
    """`pair_by_name` with a folder's files, in the subfolder that an image's name has, if any."""
    unique = len({image.name for image in images}) == len(images)
    groups = defaultdict(list)
    nested = {parent: (folder / parent).is_dir() for parent in {image.parent for image in images}}
    for index, image in enumerate(images):
        if nested[image.parent] or unique:
            groups[folder / image.parent if nested[image.parent] else folder].append(index)
    paired: dict[int, Path | None] = {}
    for home, indices in groups.items():
        files = [path for path in list_folder(home)[0] if path.suffix.lower() in suffixes]
        found = pair_by_name([images[index] for index in indices], files, role)
        paired.update(zip(indices, found, strict=True))
    return [paired.get(index) for index in range(len(images))]


def pair_by_name(
    images: Sequence[PurePath], maps: Sequence[Path], role: str = "depth map"
) -> list[Path | None]:
    """The depth map or other `role` of each image, by the first of these rules that finds one.

    1. The same stem, or the image's whole name as the stem: `a.png` or `a.jpg.npy` for `a.jpg`.
    2. The same but for words like "color" and "depth" and for leading zeros:
       `frame-000001.depth.png` for `frame-000001.color.png`.
    3. The image's stem and a suffix that starts with a letter: `a-dpt_beit_large_512.pfm`.
    """
    paired: list[Path | None] = [None] * len(images)
    rules: list[tuple[Callable[[PurePath], Hashable], Callable[[Path], Iterable[Hashable]]]] = [
        (lambda image: _fold(image.name), lambda path: [_fold(path.stem)]),
        (lambda image: _fold(image.stem), lambda path: [_fold(path.stem)]),
        (lambda image: _essence(image, role), lambda path: [_essence(path, role)]),
        (lambda image: _fold(image.stem), _prefixes),
    ]
    for image_key, map_keys in rules:
        owners = defaultdict(list)
        for index, image in enumerate(images):
            owners[image_key(image)].append(index)
        claims, unclaimed = defaultdict(list), []
        for path in maps:
            key = next((key for key in map_keys(path) if key in owners), None)
            if key is not None and len({images[i].stem for i in owners[key]}) == 1:
                claims[key].append(path)
            else:
                unclaimed.append(path)
        for key, candidates in claims.items():
            for index in owners[key]:
                paired[index] = paired[index] or _choose(images[index], candidates, role)
        maps = unclaimed
    return paired


def match_names(ours: Sequence[str], theirs: Sequence[str]) -> dict[int, int]:
    """For each of our frames' names, the index of the one of `theirs` that means the same image.

    Either may leave out leading folders. File names are compared whole; if none agree, without
    their suffixes; and then without leading zeros and words like "frame" and "pose".
    """
    mine, others = ([PurePosixPath(n.replace("\\", "/")) for n in ns] for ns in (ours, theirs))
    keys: list[Callable[[PurePath], Hashable]] = [
        lambda path: _fold(path.name),
        lambda path: _fold(path.stem),
    ]
    if all(path.suffix for path in mine):  # Tools count a video's frames in different ways.
        keys.append(lambda path: _essence(path, "pose"))
    for key in keys:
        candidates = defaultdict(list)
        for index, path in enumerate(others):
            candidates[key(path)].append(index)
        found = {}
        for index, path in enumerate(mine):
            fitting = [i for i in candidates[key(path)] if _same_folder(path, others[i])]
            fitting = [i for i in fitting if others[i].parent == path.parent] or fitting
            if len(fitting) == 1:
                found[index] = fitting[0]
        uses = Counter(found.values())
        if found := {index: other for index, other in found.items() if uses[other] == 1}:
            return found
    return {}


def locate(folder: Path, name: str) -> Path:
    """The file that a data set's own text names, whatever system and encoding wrote it."""
    return folder / next((s for s in spellings(name) if exists(folder / s)), name)


def _same_folder(a: PurePath, b: PurePath) -> bool:
    inner = (
        [part for part in map(_fold, path.parent.parts[::-1]) if part not in IMAGE_FOLDERS]
        for path in (a, b)
    )
    return all(x == y for x, y in zip(*inner, strict=False))


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def natural_key(path: PurePath) -> tuple[list[str | Decimal], str]:
    """Sorts `2.png` before `10.png`."""
    stem = _fold(path.stem)
    parts = ["", stem, ""] if _NUMBER.fullmatch(stem) else _NUMBER_IN_NAME.split(stem)
    return [Decimal(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def _essence(path: PurePath, role: str) -> tuple[str | Decimal, ...]:
    parts = re.findall(rf"{_NUMBER.pattern}|[^\W0-9_]+", _fold(path.stem))
    parts = [part for part in parts if part not in _ROLE_WORDS and part != role]
    return tuple(Decimal(part) if _NUMBER.fullmatch(part) else part for part in parts)


def _prefixes(path: Path) -> list[str]:
    """What is left of a stem without each suffix that it may have, the longest first."""
    stem = _fold(path.stem)
    cuts = [match.start() for match in re.finditer(r"[-_. ](?=[^\W\d_])", stem)]
    return [stem[:cut] for cut in reversed(cuts) if not SIDE_WORDS & words(Path(stem[cut:] + ".x"))]


def _choose(image: PurePath, candidates: list[Path], role: str) -> Path:
    """Raw arrays come first: MiDaS and others write a picture beside each."""
    order = (*ARRAY_SUFFIXES, ".tif", ".tiff", ".png", ".pgm", *IMAGE_SUFFIXES)
    best, *others = sorted(candidates, key=lambda path: order.index(path.suffix.lower()))
    for other in others:
        if other.suffix.lower() == best.suffix.lower():
            raise SimSyncError(
                f"Both {best} and {other.name} may be the {role} of {image.name}. "
                "Keep one set in a folder."
            )
    return best
