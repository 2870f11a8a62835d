"""Work on the host, spread over the cores."""

import collections
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import threadpoolctl

from jaxsens import _machine

S = TypeVar("S")
T = TypeVar("T")

# Rows at a time. With fewer, NumPy buffers its loops and the threads wait for the interpreter.
_PIECE = 32768
_MOST_NUMBERS = 2**18  # of a matrix, unless that leaves very few rows
_blas_lock = threading.Lock()


def in_threads(run: Callable[[S], T], slices: Iterable[S], workers: int) -> Iterator[T]:
    """Yield results in order. Few slices are queued, so an error or Ctrl-C stops the run soon."""
    pending: collections.deque[Future[T]] = collections.deque()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxsens")
    try:
        for numbers in slices:
            pending.append(pool.submit(run, numbers))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def pieces(count: int, columns: int = 1) -> list[slice]:
    """Runs of rows that stay in a processor's cache."""
    size = min(_PIECE, max(_MOST_NUMBERS // max(columns, 1), 2048))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def map_rows(function: Callable[[slice], T], count: int, columns: int = 1) -> list[T]:
    """Apply a NumPy function to each of the `pieces`, in order."""
    if count <= _PIECE:
        return list(map(function, pieces(count, columns)))
    # BLAS's own threads would fight ours. The limit is global, so one block has it at a time.
    with _blas_lock, _libraries().limit(limits=1, user_api="blas"):
        return list(in_threads(function, pieces(count, columns), _machine.cores()))


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
