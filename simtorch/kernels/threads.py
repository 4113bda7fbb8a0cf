"""Running kernels on several threads, while the caller reports progress and can be interrupted.

These are Python threads, and the kernels release the interpreter lock. Numba's own pool would not
survive ``fork`` beside torch's.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch

STOP, DONE = 0, 8  # in a worker's control array: the caller's flag, and the kernel's step count
SECONDS_BETWEEN_REPORTS = 0.2

Worker = Callable[[Iterator[int], np.ndarray], None]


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


def share(
    worker: Worker, tasks: Sequence[int], report: Callable[[int], None] = lambda _: None
) -> None:
    """Run ``worker(tasks, control)`` on each thread. All workers take from one iterator of tasks.

    ``report`` is called with the steps done so far. If it raises, or on Ctrl-C, the workers stop.
    """
    if not tasks:
        return
    controls, remaining = np.zeros((min(count(), len(tasks)), 2 * DONE), np.int64), iter(tasks)
    with ThreadPoolExecutor(len(controls)) as pool:
        try:
            running = {pool.submit(worker, remaining, control) for control in controls}
            while running:
                finished, running = wait(running, SECONDS_BETWEEN_REPORTS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                report(int(controls[:, DONE].sum()))
        finally:
            controls[:, STOP] = 1
            for _ in remaining:
                pass
