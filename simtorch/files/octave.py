"""The text format of Octave's plain ``save``, for which there is no maintained Python reader."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.sparse import coo_array

from simtorch.files.content import MAX_TEXT_BYTES, Cells, Content, Skipped, check_size
from simtorch.files.matlab import dense
from simtorch.files.text import decode_text

_NUMERIC = re.compile(r"(float |sparse )?(complex |u?int\d+ )?(diagonal |null_)?(matrix|scalar)")
_NOT_DATA = re.compile("string|bool|function")
_FIELD = re.compile(r"^# (\w+): (.*)\n?", re.MULTILINE)


def is_octave_text(head: bytes) -> bool:
    """Whether a file that starts with these bytes is in this format."""
    return re.search(r"^# name: .*\s+# type: ", decode_text(head, "replace"), re.M) is not None


def read_octave(path: Path) -> Content:
    """The file's variables: numeric arrays of any storage, structs and cells."""
    check_size(path.stat().st_size, MAX_TEXT_BYTES)
    text = decode_text(path.read_bytes())
    if not text.endswith("\n"):
        raise EOFError("it ends inside a line")
    blocks = iter(re.split(r"^# name: (?=.*\s+# type: )", text, flags=re.MULTILINE)[1:])
    return Content.of(dict(_variable(block, blocks) for block in blocks), from_matlab=True)


def _variable(block: str, following: Iterator[str]) -> tuple[str, Any]:
    """A block's name and value. A struct or cell takes its members from the following blocks."""
    name, _, rest = block.partition("\n")
    fields, words = dict(_FIELD.findall(rest)), re.sub(r"(?m)^#.*", "", rest).split()
    kind = fields["type"].removeprefix("global ")
    order: Literal["C", "F"]
    if "ndims" in fields:
        count = int(fields["ndims"])
        shape, words, order = tuple(map(int, words[:count])), words[count:], "F"
    else:
        shape, order = (int(fields.get("rows", 1)), int(fields.get("columns", 1))), "C"

    def members(count: int) -> list[tuple[str, Any]]:
        return [_variable(next(following), following) for _ in range(count)]

    def numbers(words: list[str], count: int) -> np.ndarray:
        if len(words) != count:
            raise EOFError(f"{name} has {len(words)} of its {count} values")
        parts = re.sub(r"[(),]", " ", " ".join(words)).replace("NA", "NaN").split()
        return np.array(parts, dtype=float).view(complex if "complex" in kind else float)

    if kind.endswith("struct"):
        return name, dict(members(int(fields["length"])))
    if kind == "cell":
        entries = [value for _, value in members(math.prod(shape))]
        places = np.arange(len(entries)).reshape(shape, order="F")
        return name, Cells([entries[place] for place in places.flat], shape)
    if kind == "lazy_index":
        return name, members(1)[0][1]
    if kind in ("range", "double_range"):
        return name, _range(*numbers(words[:3], 3))
    if not _NUMERIC.fullmatch(kind):
        reason = f"has the type {kind}, which is not read. Save it as a full matrix."
        return name, None if _NOT_DATA.search(kind) else Skipped(reason, may_be_data=False)
    if "diagonal" in kind:
        return name, _written_out(numbers(words, min(shape)), [np.arange(min(shape))] * 2, shape)
    if "sparse" in kind:
        places = np.array([words[0::3], words[1::3]], dtype=int) - 1
        return name, _written_out(numbers(words[2::3], int(fields["nnz"])), places, shape)
    return name, numbers(words, math.prod(shape)).reshape(shape, order=order)


def _range(first: float, limit: float, step: float) -> np.ndarray:
    count = max(0, math.floor((limit - first) / step + 1e-9) + 1) if step else 0
    check_size(8 * count)
    return first + step * np.arange(count)[None]


def _written_out(values: np.ndarray, places: Any, shape: tuple[int, ...]) -> np.ndarray:
    return dense(coo_array((values, tuple(places)), shape=shape))
