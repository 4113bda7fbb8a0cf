"""The library's one exception, and the argument checks that raise it."""

import functools
import inspect
import math
import os
import pickle
import re
import tokenize
import traceback
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

# What reading a stored JSON, NumPy or PyTorch file raises if it is cut short or has a wrong bit.
DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError, RuntimeError, SyntaxError, OSError),
    *(EOFError, pickle.UnpicklingError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the fix."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the line from which the user called simtorch."""
    frames = traceback.walk_stack(inspect.currentframe())
    names = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    is_ours = [name.startswith(("simtorch.", "torch.")) for name in names]  # with its decorators
    warnings.warn(message, category, stacklevel=[*is_ours, False].index(False) + 1)


def check_integer(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """Return ``value`` as an ``int``. Refuse all but whole numbers from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(
            f"{name} must be a whole number{_range_in_words(low, high)}, got {value!r}."
        )
    return int(value)


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return ``value`` as a ``float``. Refuse all but finite numbers from ``low`` to ``high``."""
    value = as_numbers(name, value) if isinstance(value, Tensor) else value
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and low <= number <= high):
        fix = " Write it with a decimal point." if re.fullmatch(r"-?\d+,\d+", str(value)) else ""
        raise InputError(
            f"{name} must be a finite number{_range_in_words(low, high)}, got {value!r}.{fix}"
        )
    return number


def check_positive(name: str, value: object) -> float:
    """Return ``value`` as a ``float``. Refuse all but finite numbers above zero."""
    number = check_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, got {value!r}.")
    return number


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value``, or refuse it if it is not one of ``choices``."""
    known = list(choices)
    if value not in known:
        hint = suggestion(str(value), known)
        raise InputError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(known)}.")
    return str(value)


def as_tensor(name: str, value: object, fix: str = "") -> Tensor:
    """Return a tensor unchanged, and copy an array or lists of numbers into a tensor."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError):  # ragged lists, or tensors with gradients inside them
        array = np.array(None)
    if array.dtype.kind not in "iufc":
        raise InputError(
            f"{name} must be a tensor or an array of numbers, got {type(value).__name__}.{fix}"
        )
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def warn_of_gradient(name: str, value: object) -> None:
    """Warn that no gradient will reach ``value``, if it is a tensor that requires one."""
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        warn(
            f"There is no gradient in {name}: simtorch takes it as a constant here. If you mean "
            "that, pass it detached."
        )


def without_gradient(function: Function) -> Function:
    """Decorate a non-differentiable function to warn of arguments that require a gradient."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def warning(*arguments: Any, **options: Any) -> Any:
        for name, value in (dict(zip(names, arguments, strict=False)) | options).items():
            if name in names:
                warn_of_gradient(f"{name} of {function.__name__}", value)
        return function(*arguments, **options)

    return cast(Function, warning)


def as_numbers(name: str, value: Any) -> Any:
    """Return ``value`` with tensors and arrays as numbers or lists, also inside of lists."""
    warn_of_gradient(name, value)
    if isinstance(value, list | tuple):
        return [as_numbers(name, entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def check_options(
    name: str, function: Callable[..., object], options: Mapping[str, object], given: int = 0
) -> None:
    """Refuse keyword ``options`` that ``function`` cannot take after ``given`` positional ones."""
    signature = inspect.signature(function)
    try:
        signature.bind(*[None] * given, **options)
    except TypeError as error:
        known = list(signature.parameters)[given:]
        hints = "".join(suggestion(option, known) for option in options if option not in known)
        listed = ", ".join(known) or "none"
        raise InputError(f"{name}: {error}.{hints} Its options: {listed}.") from None


def check_memory(size_bytes: float, what: str, fix: str) -> None:
    """Refuse a task that needs more than the machine's physical memory."""
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:  # Windows
        import psutil

        total = psutil.virtual_memory().total
    if size_bytes > total:
        raise InputError(
            f"{what} would take about {size_bytes / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:.0f} GB. {fix}"
        )


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the known word nearest to ``word``, or "" if none is."""
    spellings = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def per_item(name: str, value: object, count: int, item: str) -> list[float]:
    """Return a finite number for each of ``count`` items, from a list or one number for all."""
    values = as_numbers(name, value)
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [check_number(name, values)] * count
    entries = list(values)
    nested = any(isinstance(entry, list | tuple) for entry in entries)
    if nested or len(entries) != count:
        raise InputError(
            f"{name} needs a plain number, or a list with one for each {item} ({count}), got "
            f"{'more than one axis' if nested else f'a list of {len(entries)}'}."
        )
    return [check_number(name, entry) for entry in entries]


def _range_in_words(low: float, high: float) -> str:
    if high < math.inf:
        return f" from {low:g} to {high:g}"
    return f" of at least {low:g}" if low > -math.inf else ""
