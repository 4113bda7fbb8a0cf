"""Making Hydra take command lines and config files as people write them, and explaining its errors.

This is the only file that uses Hydra's private interfaces and its override parser.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import get_args_parser
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import GrammarParseError, MissingMandatoryValue, OmegaConfBaseException

from simtorch.errors import InputError, suggestion
from simtorch.experiments.config.checking import unknown_key
from simtorch.experiments.config.defaults import defaults, refuse_other_group
from simtorch.experiments.config.schema import INPUT_KEYS, LISTS_OF_FILES, UNSET, Keys, base_config
from simtorch.files.text import decode_text
from simtorch.runs.identity import flattened

GROUPS = ("channel", "atom", "hydra/launcher")
GROUP_HINTS = {
    "hydra/launcher": " Launchers come with the parallel and slurm extras.",
    "experiment": " For your own DIR/experiment/NAME.yaml, give --config-dir DIR experiment=NAME.",
}
WITH_DOTTED_KEYS = ("hydra.sweeper.params", "figure.only", "figure.labels")
# Since the first release, a user's scheme with one of these names gets these built-in options.
HANDED_ON = {
    "joint": ("effort", "starts", "weights"),
    "sum_rate": ("effort", "starts"),
    "maximize": ("effort", "starts", "objective"),
    "exact": ("effort", "starts"),
    "gp_gda": ("rounds", "steps", "shrink", "slope", "tau"),
    "gp_gd": ("rounds", "steps", "shrink", "slope"),
    "exhaustive": ("search_bits",),
}

PATH_KEYS = (*INPUT_KEYS, "run", "hydra.run.dir", "hydra.sweep.dir")
TEXT_KEYS = ("channel.variable", "figure.name")
FREE_TEXT = ("figure.labels.", "figure.colors.")
COLUMN_KEYS = ("atom.phase_column", "atom.amplitude_column")  # headers hold brackets and commas
# These keys get "++", which adds a key or replaces it: those of sections that start empty, and
# options added to a user's scheme, since a built-in scheme of that name may have them already.
_ADD_OR_REPLACE = re.compile(
    r"^\+?(?=receive\.hardware\.|figure\.(labels|colors)[.=])|^\+(?=solvers\.\w+\.)"
)
_SWEEP_FUNCTION = re.compile(r"((?:(?:choice|sort|shuffle)\()+)(.*?)(\)+)")
_LIST = re.compile(r"\[(.*?)\](?=,\[|$)")  # one of several, in a sweep
_ITEM = re.compile(r"""\s*('(?:\\.|[^'])*'|"(?:\\.|[^"])*")\s*(?:,|$)|([^,]+)""")


class FileConfigSource(file_config_source.FileConfigSource):
    """Reads config files in any encoding, and experiment files with dotted keys.

    Hydra's own class knows only UTF-8, and lets a byte-order mark disable ``# @package``. This one
    must have the same name, or Hydra refuses to have both registered.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path) / self._normalize_file_name(config_path)
        if not path.exists():
            raise ConfigLoadError(f"Config not found: {path}")
        try:
            text = decode_text(path.read_bytes())
            config = OmegaConf.create(text)
        except (yaml.YAMLError, UnicodeError) as error:
            raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
        header = self._get_header_dict(text)
        if path.parent.name == "experiment" and not header.get("package"):
            header["package"] = "_global_"
        if isinstance(config, DictConfig):
            values = cast(dict[Any, Any], OmegaConf.to_container(config))
            is_global = header.get("package") == "_global_"
            values = _experiment_keys(values) if is_global else values
            config = OmegaConf.create(_without_builtin_options(values))
        return ConfigResult(
            config=config, path=self.full_path(), provider=self.provider, header=header
        )


def register() -> None:
    """Give Hydra the schema and the reader of config files."""
    ConfigStore.instance().store("schema", base_config())
    SourcesRegistry.instance().types["file"] = FileConfigSource


def swept_keys(config: DictConfig) -> list[str]:
    """Return the keys that a sweep varies, on the command line or in its experiment file."""
    from_file = OmegaConf.select(config, "hydra.sweeper.params") or {}
    given = [*(f"{key}={value}" for key, value in from_file.items()), *config.hydra.overrides.task]
    overrides = OverridesParser.create().parse_overrides(given)
    return sorted({override.key_or_group for override in overrides if override.is_sweep_override()})


def for_hydra(arguments: list[str]) -> list[str]:
    """Return the arguments as Hydra parses them: first all the overrides, and then the flags."""
    given = get_args_parser().parse_intermixed_args(arguments)
    flags = list(arguments)
    for override in given.overrides:
        flags.remove(override)
    sweeping = given.multirun or "hydra.mode=MULTIRUN" in given.overrides
    overrides = _unsetting_overrides(given.overrides)
    overrides += [_ADD_OR_REPLACE.sub("++", override) for override in given.overrides]
    return [_quoted(override, sweeping) for override in overrides] + flags


def _quoted(override: str, sweeping: bool) -> str:
    """Return the override with its paths and free text in quotes, which Hydra's grammar needs."""
    key, _, value = override.partition("=")
    name = key.lstrip("+")
    is_path = name in PATH_KEYS or re.fullmatch(r"solvers\.\w+\.folder", name)
    if value in ("", "null") or (not is_path and value[0] in "'\""):
        return override
    if (
        (name in TEXT_KEYS and not value.isascii() and value[0] != "[")
        or (name in COLUMN_KEYS and not re.fullmatch(r"[\w,]+", value, re.ASCII))
        or name.startswith(FREE_TEXT)
    ):
        return f"{key}={_in_quotes(value)}"
    if not is_path:
        return override
    if name in LISTS_OF_FILES and value[0] + value[-1] == "[]" and not _exists(value):
        return f"{key}={_LIST.sub(_quoted_list, value)}"
    before, listed, after = "", value, ""
    if function := _SWEEP_FUNCTION.fullmatch(value):
        before, listed, after = function.groups()
    items = _ITEM.findall(listed)
    # An experiment file can start a sweep too, which shows here only in that the files exist.
    several = sweeping or function or any(quoted or _exists(bare) for quoted, bare in items)
    if (
        _exists(value)
        or not items
        or not several
        or (name.startswith("hydra.") and not items[0][0])
    ):
        return f"{key}={_quoted_path(value)}"
    paths = (quoted or _quoted_path(bare.strip() if function else bare) for quoted, bare in items)
    return f"{key}={before}{','.join(paths)}{after}"


def _quoted_list(found: re.Match[str]) -> str:
    paths = (quoted or _quoted_path(bare.strip()) for quoted, bare in _ITEM.findall(found[1]))
    return f"[{','.join(paths)}]"


def _exists(path: str) -> bool:
    return os.path.lexists(os.path.expanduser(path))  # noqa: PTH111 - Path's raises for ~unknown


def _quoted_path(text: str) -> str:
    return text if text == "null" else _in_quotes(os.path.expanduser(text))  # noqa: PTH111


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _unset_options(scheme: str) -> Keys:
    """Return ``UNSET`` for each built-in option that a user's scheme of that name must not get.

    These values go in before the user's keys, so an option that the user sets is kept.
    """
    builtin = base_config()["solvers"].get(scheme)
    keys = builtin if isinstance(builtin, dict) else ()
    return {key: UNSET for key in keys if key not in HANDED_ON.get(scheme, ())}


def _unsetting_overrides(overrides: list[str]) -> list[str]:
    """Return overrides that unset the built-in options of each scheme that is given a target."""
    found = (re.match(r"\+{1,2}solvers\.(\w+)(\._target_=|=\{.*_target_)", o) for o in overrides)
    schemes = [match[1] for match in found if match]
    return [f"solvers.{name}.{key}={UNSET}" for name in schemes for key in _unset_options(name)]


def _without_builtin_options(values: Keys) -> Keys:
    """Return a file's keys, with the built-in options unset for each scheme that has a target."""
    if not isinstance(solvers := values.get("solvers"), dict):
        return values
    own = {
        name: _unset_options(name) | keys
        for name, keys in solvers.items()
        if isinstance(keys, dict) and "_target_" in keys
    }
    return values | {"solvers": solvers | own}


@contextmanager
def translated_errors() -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors about a config into ``InputError``."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _translated(error) from None


def _translated(error: Exception) -> InputError:
    text = str(error).strip()
    if isinstance(error, MissingMandatoryValue):
        return InputError(
            f"This choice needs a value for {error.full_key}. Add {error.full_key}=..."
        )
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Cannot parse {error.override!r}. Write key=value with no spaces, a list as [a,b], "
            "and other text in inner quotes: key=\"'a b'\"."
        )
    if "${" in text and isinstance(error.__cause__, GrammarParseError):
        return InputError(
            f"{text.splitlines()[0]}: ${{ begins a reference to another key, such as ${{L}}. In "
            "mathematics, put a space between $ and {."
        )
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return InputError(
            f"Unknown {group} {name!r}.{suggestion(name, error.options)} "
            f"Choose from: {', '.join(error.options)}.{GROUP_HINTS.get(group, '')}"
        )
    if match := re.match(r"Could not override '([^']*)'", text):
        refuse_other_group(match[1])
        whole = "channel", "atom", "experiment", "figure.labels", "figure.colors"
        return unknown_key(match[1], [*flattened(defaults()), *whole])
    if match := re.match(r"Ambiguous value for argument '(.*)'", text):
        decimal = re.fullmatch(r"(.*=-?\d+),(\d[\de+-]*)", match[1])
        point = f" A decimal takes a point: {decimal[1]}.{decimal[2]}." if decimal else ""
        return InputError(
            f"{match[1]} has several values.{point} Add -m to sweep them, or write a list as [a,b]."
        )
    cause = f" {str(error.__cause__).splitlines()[0]}" if str(error.__cause__ or "") else ""
    return InputError(text.splitlines()[0] + cause)


def _experiment_keys(values: dict[Any, Any]) -> dict[Any, Any]:
    """Return an experiment's keys in Hydra's form. They may be spelt as on the command line."""
    chosen = {key: values[key] for key in GROUPS if isinstance(values.get(key), str)}
    nested = _nested({key: value for key, value in values.items() if key not in chosen})
    if chosen:
        listed = nested.get("defaults", [])
        own = [] if "_self_" in listed else ["_self_"]
        # Hydra wants overrides at the end of the list.
        first = [entry for entry in listed if "override" not in str(entry)]
        last = [entry for entry in listed if entry not in first]
        last += [{f"override /{group}": name} for group, name in chosen.items()]
        nested["defaults"] = [*first, *own, *last]
    return nested


def _nested(values: dict[Any, Any], prefix: str = "") -> dict[Any, Any]:
    """Return the keys with each dotted key turned into sections within sections."""
    nested: dict[Any, Any] = {}
    for key, value in values.items():
        if isinstance(key, str) and "." in key:
            key, _, rest = key.partition(".")
            value = {rest: value}
        earlier = nested.get(key, {})
        sections = isinstance(value, dict) and isinstance(earlier, dict)
        if key in nested and not (sections and earlier.keys().isdisjoint(value)):
            raise InputError(f"The experiment file sets a key of {prefix}{key} twice. Keep one.")
        nested[key] = earlier | value if sections else value
    for key, value in nested.items():
        if isinstance(value, dict) and f"{prefix}{key}" not in WITH_DOTTED_KEYS:
            nested[key] = _nested(value, f"{prefix}{key}.")
    return nested
