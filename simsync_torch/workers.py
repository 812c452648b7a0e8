"""Running single-core work on every core."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Result]:
    """Like `map`, in order. Little is queued ahead, so an error or an interrupt ends it soon."""
    if workers == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 4 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


_limiting = threading.Lock()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep NumPy's matrix products to one thread each, while workers fill the cores.

    The setting belongs to the process, and threadpoolctl lets only the thread that made it undo
    it. So one caller at a time holds the limit, and the others leave it alone.
    """
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


@cache
def _blas() -> ThreadpoolController:
    # An OpenBLAS built on OpenMP would pass the limit on to PyTorch.
    return ThreadpoolController().select(threading_layer="pthreads")


@cache
def keep_heap_warm() -> None:
    """Allocate and free one large block, which is never touched.

    glibc keeps freed memory up to twice the largest block that it has seen. Otherwise it hands
    each step's arrays back to the system, and page faults take a third of the time or more.
    """
    np.empty(31 << 20, np.uint8)
