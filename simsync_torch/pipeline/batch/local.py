"""A pool of workers on this machine."""

import threading
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import closing
from queue import SimpleQueue

from simsync_torch.pipeline.batch.shares import Share, share_machine
from simsync_torch.pipeline.batch.work import Finished, Task, Work
from simsync_torch.pipeline.batch.worker import Worker


def run_locally(
    tasks: Sequence[Task], work: Work, *, workers: int | None = None
) -> Generator[Finished, None, None]:
    """A thread watches each worker, and gives it the next task as soon as it is free."""
    waiting, stop = deque(tasks), threading.Event()
    finished: SimpleQueue[Finished | BaseException] = SimpleQueue()

    def watch(share: Share) -> None:
        with closing(Worker(work, share, stop)) as worker:
            try:
                while task := _take(waiting):
                    finished.put(worker.run(task))
            except BaseException as error:
                finished.put(error)

    shares = share_machine(workers, len(tasks), work.device)
    threads = [threading.Thread(target=watch, args=[share], daemon=True) for share in shares]
    for thread in threads:
        thread.start()
    try:
        for _ in tasks:
            if isinstance(item := finished.get(), BaseException):
                raise item
            yield item
    finally:
        waiting.clear()
        stop.set()
        for thread in threads:
            thread.join()


def _take(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
