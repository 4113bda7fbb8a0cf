"""Running kernels on several threads, while the caller can be interrupted.

These are Python threads, and the kernels release the interpreter lock. Numba's own pool would not
survive ``fork`` beside torch's.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_LIMIT: ContextVar[int | None] = ContextVar("threads", default=None)


def count() -> int:
    """Return the number of threads for the kernels: torch's, unless ``using`` overrides it."""
    return _LIMIT.get() or torch.get_num_threads()


@contextmanager
def using(threads: int) -> Iterator[None]:
    """Give the kernels this many threads inside the context, whatever number torch has."""
    token = _LIMIT.set(threads)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def share(worker: Callable[[int, Iterator[int]], None], tasks: Sequence[int], threads: int) -> None:
    """Run ``worker(number, tasks)`` on each thread, of which the caller's is number 0.

    All take from one iterator of tasks. After an error or Ctrl-C, none starts another task.
    """
    remaining = iter(tasks)
    if threads == 1:
        return worker(0, remaining)
    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            others = [pool.submit(worker, number, remaining) for number in range(1, threads)]
            worker(0, remaining)
            for future in others:
                future.result()
        finally:
            for _ in remaining:
                pass
    return None
