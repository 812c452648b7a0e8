"""The output folder: results appear whole or not at all, and other files are never touched.

A name does not tell whose a file is: `sparse/0/images.bin` may be a week of the user's work.
So the folder carries an inventory with the checksum of everything that we put there, and a file
is replaced or removed only while it still matches its entry.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path, PurePosixPath

from simsync_torch.errors import SimSyncError
from simsync_torch.export.turns import sigterm_as_interrupt, turn_at
from simsync_torch.io.formats.report import INVENTORY

FORMAT_VERSION = 1

TRAJECTORY = "trajectory.txt"
POLISHED_TRAJECTORY = "trajectory_polished.txt"
REPORT = "report.json"
UNSOLVED_REPORT = "report_unsolved.json"
CLOUD = "points.ply"
MESH = "mesh.ply"
OVERVIEW = "overview.png"
MODEL = "sparse/0"
TRANSFORMS = "transforms.json"
IMAGES = "images"
DEPTH = "depth_maps"  # Not "depth", which a later run beside the images would take for its input.
MASKS, MASKS_ASIDE = "masks", "simsync/masks"  # Brush needs a folder of this name, at any depth.
_WORK = ".simsync-"

# Readers of a COLMAP model also pick up files that we do not write, and would mix them with
# ours: rigs and frames, the text form, and the cloud that Gaussian splatting caches there.
_MODEL_FILES = [
    f"{part}.{form}"
    for part in ("cameras", "images", "points3D", "rigs", "frames")
    for form in ("bin", "txt")
] + ["points3D.ply"]

RESULT_FILES = (
    *(TRAJECTORY, POLISHED_TRAJECTORY, REPORT, CLOUD, OVERVIEW, TRANSFORMS),
    *(f"{MODEL}/{name}" for name in _MODEL_FILES),
)


def check_output_folder(path: Path, names: Iterable[str] = RESULT_FILES) -> None:
    """Refuse a folder that `names` cannot be written to. Nothing is created.

    It waits for another writer to finish, and repairs what one that was killed has left.

    Args:
        path: the output folder, which need not exist.
        names: files relative to it. A name that ends in "/" claims a whole folder.
    """
    path = Path(path)
    with _explained(path):
        nearest = next(p for p in (path, *path.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise SimSyncError(
                f"Cannot use {path} as the output folder: {nearest} is not a folder. "
                "Choose another `out`."
            )
        path.exists()  # Raises for a name that the file system cannot hold.
        # Permission bits do not show a read-only mount or a full disk; an attempt does.
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\0")
        if nearest == path:
            with sigterm_as_interrupt(), turn_at(path):
                _clear_work(path)
                _refuse_foreign(path, names, _read_inventory(path))


def holds_output(path: Path, name: str) -> bool:
    """Whether an earlier result in `path` includes the file or folder `name`."""
    return any(
        PurePosixPath(entry).is_relative_to(name) and (path / entry).exists()
        for entry in _read_inventory(path)
    )


@contextmanager
def staged_output(path: Path, *, replace: bool = True) -> Iterator[Path]:
    """Yield an empty folder whose files move to `path` together when the block ends.

    If the block or the move fails, `path` is left as it was. Writers to one folder take turns.

    Args:
        replace: remove what is left of the earlier result, instead of adding to it.
    """
    path = Path(path)
    check_output_folder(path, ())
    created = [p for p in (path, *path.absolute().parents) if not p.exists()]
    with sigterm_as_interrupt(), _explained(path):
        try:
            with turn_at(path):
                _clear_work(path)
                try:
                    # Inside `path`, so that every move is a rename within one file system.
                    work = Path(tempfile.mkdtemp(prefix=_WORK, dir=path))
                    (work / "new").mkdir()
                    yield work / "new"
                    _commit(path, work / "new", work / "old", replace)
                finally:
                    _clear_work(path)
        finally:
            _remove_if_empty(created)


def _clear_work(path: Path) -> None:
    """Remove the work folders, after taking from them whatever the result in `path` lacks.

    The inventory says which result that is: the earlier one if its writer was stopped before the
    new inventory arrived, and else the new one.
    """
    for work in path.glob(f"{_WORK}????????"):
        if work.is_symlink() or not work.is_dir():
            continue
        if not {part.name for part in work.iterdir()} <= {"old", "new"}:
            continue
        if (work / "old" / INVENTORY).is_file() and not os.path.lexists(path / INVENTORY):
            (work / "old" / INVENTORY).rename(path / INVENTORY)
        inventory = _read_inventory(path)
        for name, side in product(inventory, (work / "old", work / "new")):
            lacking = not os.path.lexists(path / name) and not _blocked_parent(path, name)
            if lacking and _is_ours(side, name, inventory):
                _move_all([(side / name, path / name)])
        emptied = _folders_of(_files_under(work / "old", work / "old"))
        shutil.rmtree(work, ignore_errors=True)
        _remove_if_empty(path / folder for folder in emptied)


def _commit(path: Path, new: Path, old: Path, replace: bool) -> None:
    earlier = _read_inventory(path)
    written = {name: _checksum(new / name) for name in _files_under(new, new)}
    _refuse_foreign(path, written, earlier)
    kept = {} if replace else {name: earlier[name] for name in earlier.keys() - written.keys()}
    inventory = {"format_version": FORMAT_VERSION, "sha256": dict(sorted((kept | written).items()))}
    (new / INVENTORY).write_text(json.dumps(inventory, indent=1) + "\n", encoding="ascii")

    leaving = [name for name in earlier if name not in kept and _is_ours(path, name, earlier)]
    if (path / INVENTORY).exists():
        leaving.append(INVENTORY)
    # The inventory leaves last and arrives first. Even a process that is killed outright then
    # leaves no mixture of two results, and no file that the next run would take for the user's.
    moves = [(path / name, old / name) for name in leaving]
    moves += [(new / name, path / name) for name in (INVENTORY, *written)]
    try:
        _move_all(moves)
    finally:
        _remove_if_empty(path / folder for folder in _folders_of([*leaving, *written]))


def _folders_of(names: Iterable[str]) -> list[Path]:
    """The innermost first."""
    return sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename every source to its target, or none."""
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))  # First, since Ctrl-C may come just after the rename.
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.rename(source)
        raise


def _refuse_foreign(path: Path, names: Iterable[str], inventory: dict[str, str]) -> None:
    for name in names:
        folder = path / name
        whole = name.endswith("/") and folder.is_dir() and not folder.is_symlink()
        for file in _files_under(folder, path) if whole else [name]:
            if whole and Path(file).name in (".DS_Store", "Thumbs.db", "desktop.ini"):
                continue
            obstacle = _blocked_parent(path, file)
            if not obstacle and os.path.lexists(path / file):
                obstacle = None if _is_ours(path, file, inventory) else path / file
            if obstacle:
                why = (
                    "has been changed since simsync wrote it"
                    if file in inventory and obstacle == path / file
                    else "was not written by simsync"
                )
                remedy = (
                    f"The result needs {name} for itself: choose another `out`, such as "
                    f"{path / 'result'}."
                    if whole and file not in inventory
                    else "Move it away, or choose another `out`."
                )
                raise SimSyncError(f"{obstacle} {why}, and is in the way of the result. {remedy}")


def _blocked_parent(path: Path, name: str) -> Path | None:
    """A file or a link that stands where `name` needs a folder."""
    parents = (path / parent for parent in Path(name).parents[:-1])
    return next((p for p in parents if p.is_symlink() or p.is_file()), None)


def _is_ours(path: Path, name: str, inventory: dict[str, str]) -> bool:
    file = path / name
    if name not in inventory or file.is_symlink() or _blocked_parent(path, name):
        return False
    return file.is_file() and _checksum(file) == inventory[name]


def _read_inventory(path: Path) -> dict[str, str]:
    file = path / INVENTORY
    if not os.path.lexists(file):
        return {}
    try:
        inventory = json.loads(file.read_bytes())
        if inventory["format_version"] > FORMAT_VERSION:
            raise SimSyncError(
                f"{path} holds a result of a newer simsync-torch. Upgrade, or choose another `out`."
            )
        checksums = dict(inventory["sha256"])
        if any(Path(name).anchor or ".." in Path(name).parts for name in checksums):
            raise ValueError("an entry lies outside the folder")
    except (ValueError, TypeError, KeyError) as error:
        raise SimSyncError(
            f"{file} is damaged, so the earlier result cannot be told from your own files. "
            "Move the folder's content away, or choose another `out`."
        ) from error
    return checksums


def _files_under(folder: Path, root: Path) -> list[str]:
    return sorted(p.relative_to(root).as_posix() for p in folder.rglob("*") if not p.is_dir())


def _checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SimSyncError(
            f"Cannot write to {path}: {error.strerror or error}. Nothing in it was changed. "
            "Choose a folder that you may write to and that has free space."
        ) from error
