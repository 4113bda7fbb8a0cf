"""The objects that a config names with ``_target_``, and where they may be looked for.

The working folder may be a colleague's, and libraries import optional modules such as ``jax`` from
anywhere on ``sys.path``. So it is kept off that path.
"""

import inspect
import logging
import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from simtorch.errors import InputError, check_options
from simtorch.experiments.config.defaults import PACKAGE, refuse_other_group


class _WorkingFolder:
    """Finds a module there if the user named it, or if such a module asks for it."""

    def __init__(self) -> None:
        self.trusted: set[str] = set()

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if path is not None or self.trusted.isdisjoint((name, _importer())):
            return None
        if spec := PathFinder.find_spec(name, [str(Path.cwd())]):
            self.trusted.add(name)
        return spec


_FINDER = _WorkingFolder()


def located(target: str) -> Any:
    """The object with that dotted name."""
    if not is_ours(target):
        _FINDER.trusted.add(target.partition(".")[0])
        if _FINDER not in sys.meta_path:
            sys.meta_path.append(_FINDER)
    logging.getLogger("hydra.utils").disabled = True  # it would log the error a second time
    try:
        return get_object(target)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"Cannot import {target!r} ({error.__cause__ or error}). Check the name, and put its "
            "folder on PYTHONPATH."
        ) from None


def is_ours(target: object) -> bool:
    """Whether that dotted name lies in this package."""
    return str(target).startswith("simtorch.")


def from_target(
    section: str, values: dict[str, Any], given: int = 0, usual: Mapping[str, Any] | None = None
) -> Callable[..., Any]:
    """A section's ``_target_`` with its other keys, to be called with ``given`` more arguments.

    Keys that still have the ``usual`` target's values go only to a target that takes them.
    """
    options = dict(values)
    name = str(options.pop("_target_", ""))
    target = located(name)
    if not callable(target):
        raise InputError(f"{section}._target_ must name a class or a function, got {name!r}.")
    parameters = inspect.signature(target).parameters
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in options.keys() - parameters:
            if (key, options[key]) in (usual or {}).items():
                del options[key]
            elif is_ours(name):
                refuse_other_group(f"{section}.{key}")
    check_options(section, target, options, given)
    return partial(target, **options)


def keep_children_out() -> None:
    """Keeps it off the path of processes that start with ``python -m``, unless it is our clone."""
    if Path.cwd().resolve() != PACKAGE.resolve().parent:
        os.environ["PYTHONSAFEPATH"] = "1"


def _importer() -> str:
    """The top-level package whose code asked for the import that is under way."""
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module != __name__ and "importlib" not in module.partition(".")[0]:
            return module.partition(".")[0]
        frame = frame.f_back
    return ""
