"""Telling whether an input or an option has changed, by its files' sizes and times alone."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from simsync_torch.io.calibration.intrinsics import INTRINSICS_FILES

_READ_BESIDE = frozenset(
    (*INTRINSICS_FILES, "calib.txt", "times.txt", "cam_params.json", "sensor.yaml")
) | {"masks", "mask", "depth", "depths", "disparity", "inverse_depth"}
"""What a layout may read from the folder that holds its input."""
_PATH_OPTIONS = "intrinsics", "masks", "depth", "graph", "matcher"


class Stamper:
    """Gives each input a digest of the options, and of all files that its run may read."""

    def __init__(self, options: dict[str, Any], out: Path) -> None:
        self._out = _identity(out.stat())
        self._beside: dict[Path, str] = {}
        settings = {name: value for name, value in options.items() if name != "device"}
        for name in settings.keys() & _PATH_OPTIONS:
            text = settings[name].removeprefix("hf:").removeprefix("xfeat:")
            if text != "none" and os.path.exists(path := Path(text).expanduser()):  # noqa: PTH110
                settings[name] = self._of_tree(path)  # However its path is spelled.
        self._options = json.dumps(settings, sort_keys=True)

    def __call__(self, source: Path) -> str:
        home = source.parent
        if home not in self._beside:  # Once, since a folder may hold a million videos.
            names = [entry.name for entry in _list(home) if entry.name.lower() in _READ_BESIDE]
            self._beside[home] = str([(name, self._of_tree(home / name)) for name in names])
        own = self._of_tree(home if source.suffix.lower() == ".json" else source)
        return _digest([self._options, self._beside[home], own])

    def _of_tree(self, path: Path) -> str:
        return _digest(self._describe(str(path), "", {self._out}))

    def _describe(self, path: str, name: str, seen: set[tuple[int, int]]) -> Iterator[str]:
        try:
            status = os.stat(path)  # noqa: PTH116
        except (OSError, ValueError):
            return
        if not os.path.isdir(path):  # noqa: PTH112
            yield f"{name} {status.st_size} {status.st_mtime_ns}"
        elif _identity(status) not in seen:  # Links may form a loop.
            seen.add(_identity(status))
            for entry in _list(path):
                yield from self._describe(entry.path, f"{name}/{entry.name}", seen)


def _list(folder: str | Path) -> list[os.DirEntry[str]]:
    with suppress(OSError, ValueError), os.scandir(folder) as entries:
        return sorted((e for e in entries if not e.name.startswith(".")), key=lambda e: e.name)
    return []


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


def _digest(lines: Iterable[str]) -> str:
    digest = hashlib.blake2b(digest_size=12)
    for line in lines:
        digest.update(line.encode(errors="backslashreplace") + b"\n")
    return digest.hexdigest()
