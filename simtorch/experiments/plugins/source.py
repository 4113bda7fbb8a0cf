"""A hash of the user's own code behind a dotted name, which shows when it has been edited."""

import ast
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from importlib.machinery import PathFinder
from pathlib import Path

from simtorch.experiments.config.schema import NAMING_CODE, Config
from simtorch.experiments.plugins.targets import is_ours
from simtorch.runs.reuse import SCHEME, Code

LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_DEFINITIONS = (ast.FunctionDef, ast.ClassDef)


def code_of(config: Config, schemes: Sequence[str], learning: bool = False) -> Code:
    """The hashes for the hardware, the channels, those schemes, and the network."""
    sections = {"atom": config.atom}
    if config.run is None or (config.mode == "statistical" and config.channel["file"] is None):
        sections["channel"] = config.channel
    if learning:
        sections["learn.model"] = config.learn.model
    sections |= {SCHEME + name: config.solvers.get(name, {}) for name in schemes}
    code = {}
    for section, values in sections.items():
        names = (values.get(key) for key in NAMING_CODE)
        if targets := [name for name in names if isinstance(name, str) and not is_ours(name)]:
            code[section] = "+".join(map(source_hash, targets))
    return code


def source_hash(target: str) -> str:
    """Of what the target uses of its own file, and of the user's files that this imports.

    Comments and layout do not count. Nor do installed libraries, or data that the code reads.
    """
    named = dict(_sources(target))
    pending, trees = dict(named), dict[str, ast.Module]()
    while pending:
        module, path = pending.popitem()
        trees[module] = tree = ast.parse(path.read_bytes())
        if module == max(named, key=len):
            tree.body = _used(tree.body, target.removeprefix(f"{module}.").partition(".")[0])
        package = module if path.stem == "__init__" else module.rpartition(".")[0]
        for other, file in (found for name in _imported(tree, package) for found in _sources(name)):
            beside = other.partition(".")[0] == target.partition(".")[0]
            if other not in trees and (beside or not any(map(file.is_relative_to, LIBRARIES))):
                pending[other] = file
    text = "\n".join(ast.unparse(trees[module]) for module in sorted(trees))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _sources(dotted: str) -> Iterator[tuple[str, Path]]:
    """The module and file of each part of the name that is one, without importing anything."""
    parts, folders = dotted.split("."), [*sys.path, str(Path.cwd())]
    for count, part in enumerate(parts if parts[0] != "simtorch" else [], start=1):
        module = ".".join(parts[:count])
        # A loaded module may have come through a finder of its own, as editable installs do.
        spec = getattr(sys.modules.get(module), "__spec__", None)
        if not (spec := spec or PathFinder.find_spec(part, folders)):
            return
        if spec.origin and spec.origin.endswith(".py"):
            yield module, Path(spec.origin)
        folders = list(spec.submodule_search_locations or ())


def _imported(tree: ast.Module, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else None
            yield from (".".join(filter(None, [above, node.module, a.name])) for a in node.names)


def _used(body: list[ast.stmt], name: str) -> list[ast.stmt]:
    """Without the functions and classes that nothing leads to from that name.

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
