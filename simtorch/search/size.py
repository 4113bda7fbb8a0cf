"""How many problems can be worked on at once."""

from collections.abc import Sequence

import torch

from simtorch.errors import check_memory
from simtorch.search.plan import ATOMS_IN_ALL_STARTS

LARGEST_CHUNK = 250
ENTRIES_IN_CHUNK = 2**21
FULL_VECTORS = 16  # rows that leave no lane of the kernels empty


def default_chunk_size(sizes: Sequence[int], streams: int, subcarriers: int = 1) -> int:
    """As many as keep the working memory to a few hundred megabytes, for layers of those sizes."""
    entries = max(ATOMS_IN_ALL_STARTS, len(sizes) * max(sizes)) * max(streams, 4) + 8 * streams**2
    size = max(1, min(LARGEST_CHUNK, ENTRIES_IN_CHUNK // entries))
    vectors = max(1, ENTRIES_IN_CHUNK // (entries * subcarriers * FULL_VECTORS))
    return size if subcarriers == 1 else min(size, vectors * FULL_VECTORS)


def check_working_memory(sizes: Sequence[int], streams: int, rows: int, dtype: torch.dtype) -> None:
    """Refuses to work on so many sets of phases at once that they clearly cannot fit."""
    check_memory(
        rows * len(sizes) * max(sizes) * (2 * streams + 24) * dtype.itemsize,
        f"Optimising {rows:,} sets of phases at once",
        "Lower chunk_size, starts or any subcarriers.",
    )
