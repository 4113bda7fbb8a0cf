"""The text format of Octave's plain ``save``, for which there is no maintained Python reader."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from simtorch.channels.files.common import Cells, decode_text

_NUMERIC = re.compile(r"(float )?(complex |u?int\d+ )?(matrix|scalar)")
_FIELD = re.compile(r"^# (\w+): (.*)\n?", re.MULTILINE)


def is_octave_text(head: bytes) -> bool:
    """Whether a file that starts with these bytes is in this format."""
    return re.search(r"^# name: .*\s+# type: ", decode_text(head, "replace"), re.M) is not None


def read_octave(path: Path) -> Any:
    """The file's variables: numeric arrays, structs and cells."""
    text = decode_text(path.read_bytes()).replace("\r\n", "\n")
    if not text.endswith("\n"):
        raise EOFError("it ends inside a line")
    blocks = iter(re.split(r"^# name: ", text, flags=re.MULTILINE)[1:])
    return dict(_variable(block, blocks) for block in blocks)


def _variable(block: str, following: Iterator[str]) -> tuple[str, Any]:
    """A block's name and value. A struct or cell takes its members from the following blocks."""
    name, _, rest = block.partition("\n")
    fields, words = dict(_FIELD.findall(rest)), _FIELD.sub("", rest).split()
    kind = fields["type"].removeprefix("global ")
    order: Literal["C", "F"]
    if "ndims" in fields:
        count = int(fields["ndims"])
        shape, words, order = tuple(map(int, words[:count])), words[count:], "F"
    else:
        shape, order = (int(fields.get("rows", 1)), int(fields.get("columns", 1))), "C"

    def members(count: int) -> list[tuple[str, Any]]:
        return [_variable(next(following), following) for _ in range(count)]

    if kind.endswith("struct"):
        return name, dict(members(int(fields["length"])))
    if kind == "cell":
        entries = [value for _, value in members(math.prod(shape))]
        places = np.arange(len(entries)).reshape(shape, order="F")
        return name, Cells([entries[place] for place in places.flat], shape)
    if not _NUMERIC.fullmatch(kind):
        return name, None
    if len(words) != math.prod(shape):
        raise EOFError(f"{name} has {len(words)} of its {math.prod(shape)} values")
    parts = re.sub(r"[(),]", " ", " ".join(words)).replace("NA", "NaN").split()
    numbers = np.array(parts, dtype=float)
    numbers = numbers.view(complex) if "complex" in kind else numbers
    return name, numbers.reshape(shape, order=order)
