"""Making Hydra take what people type and save: any path, and config files from Windows."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from simtorch.errors import InputError, suggestion
from simtorch.experiments.config import defaults, flattened, unknown_key
from simtorch.experiments.sweep import point_name
from simtorch.files.text import decode_text

PATH_KEYS = (
    "channel.file",
    "channel.covariance",
    "atom.file",
    "run",
    "hydra.run.dir",
    "hydra.sweep.dir",
)
TEXT_KEYS = ("channel.variable", "figure.name")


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
        return ConfigResult(
            config=config, path=self.full_path(), provider=self.provider, header=header
        )


def register() -> None:
    """Installs the config source and the resolver. Worker processes need them too."""
    SourcesRegistry.instance().types["file"] = FileConfigSource
    OmegaConf.register_new_resolver("sweep_point", point_name, replace=True)


def quoted(argument: str, sweeping: bool) -> str:
    """A command-line argument, with a path in the quotes that Hydra's grammar needs."""
    key, _, value = argument.partition("=")
    name = key.lstrip("+")
    if name in TEXT_KEYS and not value.isascii() and value[0] not in "'\"[":
        return f"{key}={_in_quotes(value)}"
    if (
        name not in PATH_KEYS
        or value in ("", "null")
        or (value[0] == value[-1] and value[0] in "'\"")
    ):
        return argument
    several = sweeping and not name.startswith("hydra.") and not os.path.lexists(value)
    paths = value.split(",") if several else [value]
    return f"{key}={','.join(_in_quotes(os.path.expanduser(path)) for path in paths)}"  # noqa: PTH111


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
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        extra = " Launchers come with the parallel and slurm extras." if "launcher" in group else ""
        return InputError(
            f"Unknown {group} {name!r}.{suggestion(name, error.options)} "
            f"Choose from: {', '.join(error.options)}.{extra}"
        )
    if match := re.match(r"Could not override '([^']*)'", text):
        return unknown_key(match[1], [*flattened(defaults()), "channel", "atom", "experiment"])
    if match := re.match(r"Ambiguous value for argument '(.*)'", text):
        return InputError(
            f"{match[1]} has several values. Add -m to sweep them, or write a list as [a,b]."
        )
    cause = f" {str(error.__cause__).splitlines()[0]}" if str(error.__cause__ or "") else ""
    return InputError(text.splitlines()[0] + cause)


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
