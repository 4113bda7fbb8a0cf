"""Making Hydra take config files as people write them, and explaining its complaints."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import GrammarParseError, MissingMandatoryValue, OmegaConfBaseException

from simtorch.errors import InputError, suggestion
from simtorch.experiments.config.checking import unknown_key
from simtorch.experiments.config.defaults import defaults, refuse_other_group
from simtorch.experiments.config.own_schemes import marked_file
from simtorch.experiments.config.schema import open_config
from simtorch.experiments.sweep import point_name
from simtorch.files.text import decode_text
from simtorch.runs.identity import flattened

GROUPS = ("channel", "atom", "hydra/launcher")
WHERE_FROM = {
    "hydra/launcher": " Launchers come with the parallel and slurm extras.",
    "experiment": " For your own DIR/experiment/NAME.yaml, give --config-dir DIR experiment=NAME.",
}
WITH_DOTTED_KEYS = ("hydra.sweeper.params", "figure.only", "figure.labels")


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own would let a byte-order mark disable ``# @package``, and knows only UTF-8.

    It has to keep that name, or Hydra refuses to have both registered.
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
            overlay = header.get("package") == "_global_"
            config = OmegaConf.create(marked_file(_as_overlay(values) if overlay else values))
        return ConfigResult(
            config=config, path=self.full_path(), provider=self.provider, header=header
        )


def register() -> None:
    """Installs the schema, the config source and the resolver. Workers need them too."""
    ConfigStore.instance().store("schema", open_config())
    SourcesRegistry.instance().types["file"] = FileConfigSource
    OmegaConf.register_new_resolver("sweep_point", point_name, replace=True)


@contextmanager
def translated_errors() -> Iterator[None]:
    """Turns Hydra's and OmegaConf's complaints about a config into ``InputError``."""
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
            f"Choose from: {', '.join(error.options)}.{WHERE_FROM.get(group, '')}"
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


def _as_overlay(values: dict[Any, Any]) -> dict[Any, Any]:
    """An experiment's keys, which may be spelt as on the command line."""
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
    """With each dotted key as sections within sections."""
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
