"""From the command line as people type it to what Hydra's parsers take."""

import os
import re

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.types import Quote, QuotedString

from simtorch.experiments.config.own_schemes import marked_overrides

MATRIX_KEYS = ("covariance", "transmit_correlation", "receive_correlation")  # of the channel
INPUT_KEYS = ("channel.file", *(f"channel.{key}" for key in MATRIX_KEYS), "atom.file")
PATH_KEYS = (*INPUT_KEYS, "run", "hydra.run.dir", "hydra.sweep.dir")
TEXT_KEYS = ("channel.variable", "figure.name")
FREE_TEXT = ("figure.labels.", "figure.colors.")
COLUMN_KEYS = ("atom.phase_column", "atom.amplitude_column")  # headers hold brackets and commas
_OPEN_KEY = re.compile(
    r"^\+?(?=receive\.hardware\.|figure\.(labels|colors)[.=])"
)  # they start empty
_SWEEP_FUNCTION = re.compile(r"((?:(?:choice|sort|shuffle)\()+)(.*?)(\)+)")
_LIST = re.compile(r"\[(.*?)\](?=,\[|$)")  # one of several, in a sweep
_ITEM = re.compile(r"""\s*('(?:\\.|[^'])*'|"(?:\\.|[^"])*")\s*(?:,|$)|([^,]+)""")


def for_hydra(arguments: list[str]) -> list[str]:
    """The overrides in one piece before the flags, with paths and names in quotes."""
    given = get_args_parser().parse_intermixed_args(arguments)
    flags = list(arguments)
    for override in given.overrides:
        flags.remove(override)
    sweeping = given.multirun or "hydra.mode=MULTIRUN" in given.overrides
    overrides = (_OPEN_KEY.sub("++", override) for override in marked_overrides(given.overrides))
    return [_quoted(override, sweeping) for override in overrides] + flags


def _quoted(override: str, sweeping: bool) -> str:
    key, _, value = override.partition("=")
    name = key.lstrip("+")
    if value in ("", "null") or (name not in PATH_KEYS and value[0] in "'\""):
        return override
    if name in TEXT_KEYS and not value.isascii() and value[0] != "[":
        return f"{key}={_in_quotes(value)}"
    if name in COLUMN_KEYS and not re.fullmatch(r"[\w,]+", value, re.ASCII):
        return f"{key}={_in_quotes(value)}"
    if name.startswith(FREE_TEXT):
        return f"{key}={_in_quotes(value)}"
    if name not in PATH_KEYS:
        return override
    if name == "atom.file" and value[0] + value[-1] == "[]" and not _exists(value):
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
        return f"{key}={_path(value)}"
    paths = (quoted or _path(bare.strip() if function else bare) for quoted, bare in items)
    return f"{key}={before}{','.join(paths)}{after}"


def _quoted_list(found: re.Match[str]) -> str:
    return (
        f"[{','.join(quoted or _path(bare.strip()) for quoted, bare in _ITEM.findall(found[1]))}]"
    )


def _exists(path: str) -> bool:
    return os.path.lexists(os.path.expanduser(path))  # noqa: PTH111 - Path's raises for ~unknown


def _path(text: str) -> str:
    return text if text == "null" else _in_quotes(os.path.expanduser(text))  # noqa: PTH111


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
