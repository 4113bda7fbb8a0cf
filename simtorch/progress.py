"""Showing progress: a bar in a terminal or notebook, and a few lines in a log file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial

from tqdm import tqdm

from simtorch.errors import InputError

BAR_FORMAT = "{desc:18}{percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}"
LINE_FORMAT = "{desc:18}{percentage:3.0f}% after {elapsed}, {remaining} to go"
SECONDS_BETWEEN_LINES, MOST_LINES = 5.0, 20

Progress = Callable[[float], None]  # called with the share of the work that is done
Meter = Callable[[str, float], None]  # called with the current part's name, and the share done

_JOB = ContextVar("job", default="")


def meter(done: float = 0.0) -> AbstractContextManager[Meter]:
    """Show progress on standard error. ``done`` is the share that an earlier process did."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _bar(done) if interactive and not _JOB.get() else _lines(done)


@contextmanager
def among_others(job: str) -> Iterator[None]:
    """Write lines prefixed by ``job``, since parallel jobs would draw over each other's bars."""
    before = _JOB.set(f"{job}: ")
    try:
        yield
    finally:
        _JOB.reset(before)


@contextmanager
def asked_for(progress: bool | Progress, name: str) -> Iterator[Progress]:
    """Turn a user's ``progress`` argument (True, False or a function) into a callback."""
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool):
        raise InputError(
            f"progress must be True, False or a function of the share done, got {progress!r}."
        )
    elif progress:
        with meter() as show:
            yield partial(show, name)
    else:
        yield lambda share: None


def part_of(progress: Progress, part: range, total: int) -> Progress:
    """Return a callback for the work on ``part`` of ``total`` items, which reports to the whole."""
    return lambda share: progress((part.start + share * len(part)) / total)


@contextmanager
def _bar(done: float) -> Iterator[Meter]:
    with tqdm(total=1, initial=done, bar_format=BAR_FORMAT, mininterval=0.2, miniters=0) as bar:

        def show(name: str, share: float) -> None:
            bar.set_description_str(name, refresh=name != bar.desc)
            bar.update(min(share, 1) - bar.n)

        yield show
        show("done", 1)


@contextmanager
def _lines(done: float) -> Iterator[Meter]:
    start = last_time = time.monotonic()
    last_share = done
    format_line = partial(tqdm.format_meter, bar_format=LINE_FORMAT, initial=done)

    def show(name: str, share: float) -> None:
        nonlocal last_time, last_share
        now = time.monotonic()
        due = now - last_time >= SECONDS_BETWEEN_LINES and share - last_share >= 1 / MOST_LINES
        if due and share < 1:
            last_time, last_share = now, share
            _write(format_line(share, 1, now - start, prefix=name))

    yield show
    elapsed = tqdm.format_interval(time.monotonic() - start)
    _write(f"{'done':18}100% after {elapsed}")


def _write(line: str) -> None:
    # In one piece, so that another job's line cannot get in before the line's end.
    print(f"{_JOB.get()}{line}\n", end="", file=sys.stderr, flush=True)
