"""A batch's folder: what is still to be done in it, and keeping the record while that is done."""

import json
import os
import threading
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.export.folder import REPORT
from simsync_torch.export.turns import turn_at
from simsync_torch.io.formats.report import INVENTORY
from simsync_torch.io.names import absolute, exists
from simsync_torch.pipeline.batch import ledger
from simsync_torch.pipeline.batch.ledger import LEDGER, PENDING, Entry
from simsync_torch.pipeline.batch.naming import name_folders
from simsync_torch.pipeline.batch.stamps import Stamper
from simsync_torch.pipeline.batch.summary import SUMMARY, check_summary, write_summary
from simsync_torch.pipeline.batch.work import Outcome, Pool, Task, Work

LOGS = "simsync-logs"
_NOTICE_SECONDS = 1.0
_SUMMARY_SECONDS, _SUMMARY_SHARE = 5.0, 0.01
"""The summary is written at most this often, and in at most this share of the time."""


class Batch:
    """The inputs of one call, held against what earlier calls left in `out`.

    Attributes:
        entries: one for each distinct input, in their order.
        waiting: the stamp of each input that has no result for it, by its folder's name.
    """

    def __init__(self, inputs: Sequence[str], out: Path, work: Work) -> None:
        self._out, self._work, self._summary_due = absolute(out), work, 0.0
        check_summary(out)
        earlier = ledger.read_ledger(out) if ledger.is_batch(out) else []
        self.entries = _enter(inputs, earlier, self._out)
        given = {entry.folder for entry in self.entries}
        self._others = [e for e in earlier if e.folder not in given and exists(out / e.folder)]
        self.waiting: dict[str, str] = {}
        stamper = Stamper(work.options, out)
        for entry in self.entries:
            stamp = stamper(Path(entry.source))
            if entry.kept and (entry.stamp, entry.report) == (stamp, self._report(entry)):
                entry.outcome = entry.kept
            else:
                self.waiting[entry.folder] = stamp

    def run(self, pool: Pool) -> Generator[Entry, None, None]:
        """Do what is waiting, and yield each input's entry once it is on record."""
        entries = {entry.source: entry for entry in self.entries if entry.folder in self.waiting}
        before = [entry.outcome for entry in entries.values()]
        for entry in entries.values():
            entry.outcome = PENDING
        self._write_all()
        if not entries:
            return
        tasks = [Task(source, str(self._out / entry.folder)) for source, entry in entries.items()]
        try:
            with closing(pool(tasks, self._work)) as results:
                for task, outcome, printed in results:
                    self._record(entries[task.source], outcome, printed)
                    yield entries[task.source]
        except SimSyncError:  # A mistyped flag or address says nothing about earlier results.
            for entry, outcome in zip(entries.values(), before, strict=True):
                if entry.folder in self.waiting:
                    entry.outcome = outcome
            raise
        finally:
            self._write_all()

    def _record(self, entry: Entry, outcome: Outcome, printed: str) -> None:
        entry.outcome, stamp = outcome, self.waiting.pop(entry.folder)
        if outcome.finished:
            entry.kept, entry.stamp, entry.report = outcome, stamp, self._report(entry) or ""
        ledger.add_to_ledger(self._out, entry)
        self._keep_log(entry, printed)
        if time.monotonic() > self._summary_due:
            with suppress(PermissionError):  # On Windows, while a spreadsheet has it open.
                self._write_all()

    def _write_all(self) -> None:
        start = time.monotonic()
        ledger.write_ledger(self._out, self.entries + self._others)
        write_summary(self._out, self.entries + self._others)
        took = time.monotonic() - start
        self._summary_due = start + max(_SUMMARY_SECONDS, took / _SUMMARY_SHARE)

    def _report(self, entry: Entry) -> str | None:
        """The checksum of a result's report, which tells one run from another, if it is whole."""
        folder = self._out / entry.folder
        with suppress(OSError, ValueError, TypeError, KeyError):
            checksums = json.loads((folder / INVENTORY).read_bytes())["sha256"]
            if all(exists(folder / name) for name in checksums):
                return checksums[REPORT]
        return None

    def _keep_log(self, entry: Entry, printed: str) -> None:
        file = self._out / LOGS / f"{entry.folder}.txt"
        if printed:
            file.parent.mkdir(exist_ok=True)
            file.write_text(printed, encoding="utf-8")
            return
        with suppress(OSError):
            file.unlink()
            file.parent.rmdir()


@contextmanager
def open_batch(inputs: Sequence[str], out: Path, work: Work) -> Iterator[Batch]:
    """Hold `out` for one batch. A second one waits for its turn."""
    message = f"Another batch is writing to {out}. Waiting for it to end."
    notice = threading.Timer(_NOTICE_SECONDS, warnings.warn, [message, SimSyncWarning])
    notice.start()
    try:
        with turn_at(out):
            notice.cancel()
            yield Batch(inputs, out, work)
    except OSError as error:
        raise SimSyncError(
            f"Cannot write to {error.filename or out}: {error.strerror or error}. Put that "
            "right, or choose another `out`. The same command then goes on where it stopped."
        ) from error
    finally:
        notice.cancel()


def _enter(inputs: Sequence[str], earlier: list[Entry], out: Path) -> list[Entry]:
    """Each input keeps its entry, also if it has moved together with the batch's folder."""
    typed = {str(absolute(Path(text))): text for text in inputs}
    by_source = {entry.source: entry for entry in earlier}
    moved = {entry.nearby: entry for entry in earlier if entry.source not in typed}
    entries = []
    for source, text in typed.items():
        nearby = source
        with suppress(ValueError):  # On another of Windows' drives.
            nearby = os.path.relpath(source, out)
        entry = by_source.get(source) or moved.get(nearby) or Entry("", "", "", "")
        entry.input, entry.source, entry.nearby = text, source, nearby
        entries.append(entry)
    new = [entry for entry in entries if not entry.folder]
    taken = [LEDGER, LOGS, SUMMARY, *(entry.folder for entry in earlier)]
    for entry, name in zip(new, name_folders([Path(e.source) for e in new], taken), strict=True):
        entry.folder = name
    return entries
