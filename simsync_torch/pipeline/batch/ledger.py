"""A batch's memory: which input has which folder, and what became of it.

The file has a line of JSON for its version, and then one for each change, of which an input's last
counts. Lines are only added, so a kill can cost no more than the one that is being written.
"""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TextIO

from simsync_torch.errors import SimSyncError
from simsync_torch.pipeline.batch.work import Outcome

FORMAT_VERSION = 1
LEDGER = "simsync-batch.jsonl"
PENDING = Outcome("pending")


@dataclass(slots=True)
class Entry:
    """One input of a batch.

    Attributes:
        input, source, nearby: its path as it was typed, absolute, and from the batch's folder.
        folder: the name of its output folder.
        outcome: what the last batch that was given it made of it.
        kept: the outcome of the last run that finished. A later one that failed left its files.
        stamp, report: that run's input and options, and its report.json, as digests.
    """

    input: str
    source: str
    nearby: str
    folder: str
    outcome: Outcome = PENDING
    kept: Outcome | None = None
    stamp: str = ""
    report: str = ""


def is_batch(folder: Path) -> bool:
    """Whether `simsync batch` has written to this folder."""
    return os.path.isfile(folder / LEDGER)  # noqa: PTH113


def read_batch(folder: Path) -> tuple[list[Path], list[str]]:
    """The output folders of the inputs that gave poses, and the names of the other inputs."""
    solved, others = [], []
    for entry in read_ledger(folder):
        if entry.outcome.status == "solved" and (folder / entry.folder).is_dir():
            solved.append(folder / entry.folder)
        else:
            others.append(entry.input)
    return solved, others


def read_ledger(folder: Path) -> list[Entry]:
    file, entries = folder / LEDGER, {}
    try:
        with file.open("rb") as lines:
            newer = json.loads(lines.readline())["format_version"] > FORMAT_VERSION
            for line in () if newer else lines:
                with suppress(json.JSONDecodeError):  # Cut short by a kill or a full disk.
                    entry = _parse(line)
                    entries[entry.folder] = entry
    except OSError as error:
        raise SimSyncError(
            f"Cannot read {file}: {error.strerror}. Give the folder that `simsync batch` wrote."
        ) from error
    except (ValueError, TypeError, KeyError) as error:
        raise SimSyncError(f"{file} is damaged. Remove it, and run the batch again.") from error
    if newer:
        raise SimSyncError(f"{folder} holds a batch of a newer simsync-torch. Upgrade it.")
    return list(entries.values())


def write_ledger(folder: Path, entries: Iterable[Entry]) -> None:
    with replacing(folder / LEDGER, "ascii") as file:
        file.write(json.dumps({"format_version": FORMAT_VERSION}) + "\n")
        file.writelines(map(_line, entries))


def add_to_ledger(folder: Path, entry: Entry) -> None:
    with (folder / LEDGER).open("a", encoding="ascii") as file:
        file.write(_line(entry))


@contextmanager
def replacing(path: Path, encoding: str) -> Iterator[TextIO]:
    """Write a file whole or not at all. The batch's lock keeps others from the temporary name."""
    temporary = path.with_name(f".{path.name}.new")
    try:
        with temporary.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _line(entry: Entry) -> str:
    return json.dumps(asdict(entry)) + "\n"


def _parse(line: bytes) -> Entry:
    fields = json.loads(line)
    outcome, kept = Outcome(**fields["outcome"]), fields["kept"] and Outcome(**fields["kept"])
    entry = Entry(**fields | {"outcome": outcome, "kept": outcome if kept == outcome else kept})
    if Path(entry.folder).name != entry.folder or entry.folder in ("", ".."):
        raise ValueError("an entry lies outside the folder")
    return entry
