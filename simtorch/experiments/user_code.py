"""Importing the classes and functions that a config names, and hashing the user's among them.

A run folder stores the hashes, which show later whether that code has been edited.

The working folder may be a colleague's, and libraries import optional modules such as ``jax`` from
anywhere on ``sys.path``. So the working folder is kept off that path, and a finder of our own looks
there only for the modules that the user has named.
"""

import ast
import hashlib
import inspect
import logging
import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from simtorch.errors import InputError, check_options
from simtorch.experiments.config.defaults import PACKAGE, refuse_other_group
from simtorch.experiments.config.schema import CODE_KEYS, Config, TargetConfig, as_dict, is_ours
from simtorch.learning.scheme import Learned
from simtorch.runs.reuse import SCHEME, WEIGHTS, Code
from simtorch.solvers.scheme import Scheme

LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_DEFINITIONS = (ast.FunctionDef, ast.ClassDef)


class _WorkingFolderFinder:
    """Finds a module that the user named, or that a named one imports, in the user's folders.

    Those are the working folder, and then any that was given as ``--config-dir``.
    """

    def __init__(self) -> None:
        self.trusted: set[str] = set()
        self.config_dirs: list[str] = []

    @property
    def folders(self) -> list[str]:
        return [str(Path.cwd()), *self.config_dirs]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if path is not None or self.trusted.isdisjoint((name, _importing_package())):
            return None
        if spec := PathFinder.find_spec(name, self.folders):
            self.trusted.add(name)
        return spec


_FINDER = _WorkingFolderFinder()


def look_in(config_dirs: Iterable[str]) -> None:
    """Look for the modules that a config names in these folders too."""
    _FINDER.config_dirs = list(config_dirs)


def import_target(target: str) -> Any:
    """Return the object with the dotted name ``target``."""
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


def bind_target(
    place: str, section: TargetConfig, given: int = 0, defaults: Mapping[str, Any] | None = None
) -> Callable[..., Any]:
    """Return a section's target with the section's options bound to it.

    ``place`` is the section's key, and the caller will add ``given`` positional arguments. An
    option that has its value in ``defaults`` is dropped if this target does not take it.
    """
    name, options = str(section.target), dict(section.options)
    target = import_target(name)
    if not callable(target):
        raise InputError(f"{place}._target_ must name a class or a function, got {name!r}.")
    parameters = inspect.signature(target).parameters
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in options.keys() - parameters:
            if (key, options[key]) in (defaults or {}).items():
                del options[key]
            elif is_ours(name):
                refuse_other_group(f"{place}.{key}")
    check_options(place, target, options, given)
    return partial(target, **options)


def use_safe_path_in_subprocesses() -> None:
    """Keep the working folder off the ``sys.path`` of subprocesses, unless it is our clone."""
    if Path.cwd().resolve() != PACKAGE.resolve().parent:
        os.environ["PYTHONSAFEPATH"] = "1"


def _importing_package() -> str:
    """Return the top-level package whose code asked for the import that is under way."""
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module != __name__ and "importlib" not in module.partition(".")[0]:
            return module.partition(".")[0]
        frame = frame.f_back
    return ""


def code_hashes(config: Config, schemes: Mapping[str, Scheme], learning: bool = False) -> Code:
    """Return, by section, hashes of the user's code, and of the weights of learned schemes."""
    sections: dict[str, TargetConfig] = {"atom": config.atom}
    if config.run is None or not config.stores_channels:
        sections["channel"] = config.channel
    if learning:
        sections["learn.model"] = config.learn.model
    sections |= {SCHEME + name: config.solver(name) for name in schemes}
    code = {}
    for place, section in sections.items():
        names = map(as_dict(section).get, CODE_KEYS)
        if targets := [name for name in names if isinstance(name, str) and not is_ours(name)]:
            code[place] = "+".join(map(source_hash, targets))
    for name, scheme in schemes.items():
        if isinstance(scheme, Learned) and (weights := scheme.weights_hash()):
            code[SCHEME + name] = f"{code.get(SCHEME + name, '')}{WEIGHTS}{weights}"
    return code


def source_hash(target: str) -> str:
    """Hash the code that ``target`` uses in its own file, and the user's files that this imports.

    Comments and layout do not count. Nor do installed libraries, or data that the code reads.
    """
    named = dict(_source_files(target))
    pending, trees = dict(named), dict[str, ast.Module]()
    while pending:
        module, path = pending.popitem()
        trees[module] = tree = ast.parse(path.read_bytes())
        if module == max(named, key=len):
            tree.body = _reachable(tree.body, target.removeprefix(f"{module}.").partition(".")[0])
        package = module if path.stem == "__init__" else module.rpartition(".")[0]
        for other, file in (
            found for name in _imported_names(tree, package) for found in _source_files(name)
        ):
            beside = other.partition(".")[0] == target.partition(".")[0]
            if other not in trees and (beside or not any(map(file.is_relative_to, LIBRARIES))):
                pending[other] = file
    text = "\n".join(ast.unparse(trees[module]) for module in sorted(trees))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _source_files(dotted: str) -> Iterator[tuple[str, Path]]:
    """Yield the name and the file of each module along a dotted name, without importing any."""
    parts, folders = dotted.split("."), [*sys.path, *_FINDER.folders]
    for count, part in enumerate(parts if parts[0] != "simtorch" else [], start=1):
        module = ".".join(parts[:count])
        # A loaded module may have come through a finder of its own, as editable installs do.
        spec = getattr(sys.modules.get(module), "__spec__", None)
        if not (spec := spec or PathFinder.find_spec(part, folders)):
            return
        if spec.origin and spec.origin.endswith(".py"):
            yield module, Path(spec.origin)
        folders = list(spec.submodule_search_locations or ())


def _imported_names(tree: ast.Module, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else None
            yield from (".".join(filter(None, [above, node.module, a.name])) for a in node.names)


def _reachable(body: list[ast.stmt], name: str) -> list[ast.stmt]:
    """Return a module's statements without the functions and classes that ``name`` does not use.

    So editing a scheme does not change the hash of a channel model in the same file.
    """
    wanted, count = {name}, 0
    while len(wanted) > count:
        count = len(wanted)
        kept = [
            node
            for node in body
            if not isinstance(node, _DEFINITIONS) or node.name in wanted or node.decorator_list
        ]
        wanted |= {n.id for node in kept for n in ast.walk(node) if isinstance(n, ast.Name)}
    return body if wanted & {"globals", "eval"} else kept
