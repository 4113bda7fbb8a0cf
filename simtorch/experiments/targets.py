"""The objects that a config names with ``_target_``."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from hydra.utils import get_object

from simtorch.errors import InputError, check_options


def located(target: str) -> Any:
    """The object with that dotted name."""
    logging.getLogger("hydra.utils").disabled = True  # it would log the error a second time
    try:
        return get_object(target)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"Cannot import {target!r} ({error.__cause__ or error}). Check the name, and put its "
            "folder on PYTHONPATH."
        ) from None


def from_target(section: str, values: dict[str, Any], given: int = 0) -> Callable[..., Any]:
    """A section's ``_target_`` with its other keys, to be called with ``given`` more arguments."""
    options = dict(values)
    target = located(str(options.pop("_target_", "")))
    check_options(section, target, options, given)
    return partial(target, **options)
