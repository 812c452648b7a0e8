"""What is sent to a worker, and what comes back."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

Status = Literal["solved", "unsolved", "failed", "crashed", "hung", "pending"]

DEFAULT_TIMEOUT = 1800.0


@dataclass(frozen=True)
class Work:
    """What all inputs of a batch share.

    Attributes:
        options: keywords of `reconstruct`, without those that are at their default.
        directory: the folder from which relative paths in `options` start.
        timeout: the seconds without progress after which an input is given up.
        job: "module:function" that takes the options, and returns the function of one input.
    """

    options: dict[str, Any]
    directory: str
    timeout: float = DEFAULT_TIMEOUT
    job: str = "simsync_torch.pipeline.batch.job:prepare"

    @property
    def device(self) -> str:
        return self.options.get("device", "cpu")


@dataclass(frozen=True, slots=True)
class Task:
    """An input and its output folder, as absolute paths."""

    source: str
    folder: str


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of an input. Its fields are columns of summary.csv."""

    status: Status
    frames: int | None = None
    solved: int | None = None
    certified: bool | None = None
    trusted: bool | None = None
    seconds: float | None = None
    message: str = ""

    @property
    def finished(self) -> bool:
        """Whether the run came to its end, so that another would give the same."""
        return self.status in ("solved", "unsolved")


Finished = tuple[Task, Outcome, str]
"""The text is what a worker printed before it crashed or hung."""
Pool = Callable[[Sequence[Task], Work], Generator[Finished, None, None]]
"""Does the tasks, in any order. Closing the generator stops its workers."""
