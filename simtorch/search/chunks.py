"""Working through many problems in chunks that fit into memory."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import check_integer, check_memory
from simtorch.nn.topology import Topology
from simtorch.progress import Progress, part_of
from simtorch.search.plan import ATOMS_IN_ALL_STARTS

LARGEST_CHUNK = 250
ENTRIES_IN_CHUNK = 2**21
FULL_VECTORS = 16  # rows that leave no vector lane of the kernels empty
COPIES_OF_CHANNELS = 6  # as given, scaled, in both precisions, and for each start


class Chunk(NamedTuple):
    """Some consecutive problems: their random numbers, their rows among all, and their progress."""

    draws: Draws
    rows: slice
    progress: Progress


def in_chunks(
    indices: range, size: int, seed: int, progress: Progress = lambda share: None
) -> Iterator[Chunk]:
    """Yield the problems with these indices, cut at the multiples of ``size``."""
    first = indices.start
    for start in range(first - first % check_integer("chunk_size", size), indices.stop, size):
        own = range(max(start, first), min(start + size, indices.stop))
        rows = range(own.start - first, own.stop - first)
        report = part_of(progress, rows, len(indices))
        yield Chunk(Draws(seed, own), slice(rows.start, rows.stop), report)
        report(1.0)


def concatenated(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Return the chunks' named tensors, each joined along its first axis."""
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def default_chunk_size(topology: Topology, streams: int | None = None) -> int:
    """Return how many problems keep the working memory to a few hundred megabytes."""
    sizes, subcarriers = topology.sizes, topology.subcarriers
    streams = topology.users if streams is None else streams
    if topology.receive:  # the channel between two stacks takes as much room as so many fields
        streams += topology.channel_shape[-2] // len(sizes)
    entries = max(ATOMS_IN_ALL_STARTS, len(sizes) * max(sizes)) * max(streams, 4) + 8 * streams**2
    entries += sum(each.dense_entries for each in topology.propagations)
    size = max(1, min(LARGEST_CHUNK, ENTRIES_IN_CHUNK // entries))
    vectors = max(1, ENTRIES_IN_CHUNK // (entries * subcarriers * FULL_VECTORS))
    return size if subcarriers == 1 else min(size, vectors * FULL_VECTORS)


def check_search_memory(topology: Topology, fields: int, rows: int) -> None:
    """Refuse a search on ``rows`` sets of phases, with so many fields each, if it cannot fit."""
    atoms = len(topology.sizes) * max(topology.sizes)
    dense = 8 * topology.subcarriers * sum(each.dense_entries for each in topology.propagations)
    check_memory(
        rows * (atoms * (2 * fields + 24) + dense) * topology.propagation.dtype.itemsize,
        f"Optimising {rows:,} sets of phases at once",
        "Lower chunk_size, starts or any subcarriers.",
    )


def check_chunk_memory(topology: Topology, streams: int, size: int, starts: int = 1) -> None:
    """Refuse a chunk of ``size`` realisations if its search, channels or band cannot fit."""
    check_search_memory(topology, streams, size * starts)
    check_memory(
        16 * COPIES_OF_CHANNELS * size * topology.channel_entries,
        f"Working on {size:,} channels of shape {list(topology.channel_shape)} at once",
        "Lower chunk_size.",
    )
    for propagation in set(topology.propagations):
        propagation.check_memory()
