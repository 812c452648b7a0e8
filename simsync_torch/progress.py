"""How a long loop shows its progress without knowing of terminals, and how it is timed."""

import time
from collections.abc import Iterable
from typing import Protocol, TypeVar

T = TypeVar("T")


class Progress(Protocol):
    """Wraps the items of a loop, as tqdm does."""

    def __call__(self, items: Iterable[T], description: str, total: int) -> Iterable[T]: ...


def silent(items: Iterable[T], description: str, total: int) -> Iterable[T]:
    """Show nothing."""
    return items


class Stopwatch(dict[str, float]):
    """The seconds that each stage took."""

    def __init__(self) -> None:
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        """Give the time since the last lap to `stage`."""
        start, self._last = self._last, time.perf_counter()
        self[stage] = self.get(stage, 0) + self._last - start
