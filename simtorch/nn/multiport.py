"""The model of a stack whose gaps are scattering matrices, which couple the atoms to each other.

Fields are rows, so the matrices here are the transposes of the gaps' blocks. With o_l and i_l the
waves that leave layer l outwards and inwards, those that arrive at its front and at its back are

    x_l = o_(l-1) B_l + i_l D_l,        y_l = o_l A_(l+1) + i_(l+1) C_(l+1).

A sweep from the last layer to the first finds what each layer sees behind it, by M x M solves. The
waves of any field then follow by substitution. So the result is exact, however strong the echoes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from simtorch.nn.constant import cache_of
from simtorch.nn.convolution import Dense, matrix_norm
from simtorch.nn.gaps import PASSIVE_UP_TO
from simtorch.nn.internals import wants_gradient
from simtorch.nn.reflections import BACK, FRONT, ROUNDING, Reflecting, Waves
from simtorch.nn.states import has_own_reflections

MOST_ATOMS_IN_LANES = 100  # beyond it the kernel's matrices leave the cache
MOST_ATOMS_BATCHED = 128  # with larger matrices and several threads, MKL's batched solve hangs
ENTRIES_AT_ONCE = 2**19
BISECTIONS = 12

Solve = Callable[[list[Tensor], dict[int, Tensor]], list[Waves]]


class Blocks(NamedTuple):
    """A, B, C and D of the gap in front of a layer. Of the first gap, only D is used."""

    at_backs: Tensor
    onward: Tensor
    back: Tensor
    at_fronts: Tensor


class Load(NamedTuple):
    """What a layer and all that lies behind it return, each ``[..., M, M]``.

    Attributes:
        inward: Gives i from the wave that is launched at the layer, o B.
        behind: Gives y from the wave that the atoms pass, t x.
    """

    inward: Tensor
    behind: Tensor


class Multiport(Reflecting):
    """Layers that may reflect, between gaps that may have a ``coupling``."""

    def available_feed(self, streams: int | None) -> Tensor:
        """Return f (1 - D^H D)^-1/2 for the feed f, since the layers can resonate with D."""
        mismatch = self._blocks(exact=True)[0].at_fronts
        _, values, right = torch.linalg.svd(mismatch)
        roots = (1 - values**2).clamp(min=ROUNDING).rsqrt()
        return super().available_feed(streams) @ (right.mH * roots) @ right

    def why_torch(self) -> str | None:
        if self.engine != "torch" and max(self._sizes) > MOST_ATOMS_IN_LANES:
            return f"the multiport gaps have over {MOST_ATOMS_IN_LANES} atoms a side"
        if max(self.gaps.norms, default=0) > PASSIVE_UP_TO:
            return "the gaps are not passive"
        return super().why_torch()

    def _solve(self, ports: list[Tensor], fields: dict[int, Tensor]) -> list[Waves]:
        gaps = self._blocks()
        reflects = self.return_loss_db is not None or any(map(has_own_reflections, self.layers))
        solve, batch = partial(_all_waves, gaps, reflects), ports[0].shape[:-2]
        shapes = (field.shape[:-2] for field in fields.values())
        if not batch.numel() or torch.broadcast_shapes(batch, *shapes) != batch:
            return solve(ports, fields)  # several fields share their phases, and so their solves
        rows = [each.reshape(-1, *each.shape[-2:]) for each in ports]
        lit = {s: f.expand(*batch, -1, -1).reshape(-1, *f.shape[-2:]) for s, f in fields.items()}
        if self.why_torch() or wants_gradient(*ports, *fields.values()):
            waves = _in_blocks(solve, rows, lit)
        else:
            waves = _compiled_waves(gaps, reflects, rows, lit)
        return [[[x.view(*batch, *x.shape[1:]) for x in side] for side in own] for own in waves]

    def _blocks(self, exact: bool = False) -> list[Blocks]:
        """Return each gap's blocks, in the stack's precision, or if ``exact`` as CPU doubles."""
        like, layers = self.gaps.feed.value, len(self.layers)

        def matrix(hop: Any) -> Tensor:
            if isinstance(hop, Dense) and not exact:
                return hop.operator.value
            return hop.matrix().T if exact else hop.matrix().T.to(like)

        zeros = (like.new_zeros(size, size) for size in (*self._sizes, *self._sizes[:-1]))
        first, *others = map(matrix, self.gaps.coupling) if self.gaps.coupling else zeros
        onward, back = map(matrix, self.gaps.onward), map(matrix, self.gaps.back)
        return [Blocks(*[first] * 4), *map(Blocks, others[layers - 1 :], onward, back, others)]

    def _peak_amplitude(self) -> float:
        """Return the most that the net flow of power can keep from layer to layer, as a root."""
        cached = cache_of(self.gaps.feed)
        if Multiport not in cached:
            first, *later = self._blocks(exact=True)
            is_passive = max(self.gaps.norms[0], matrix_norm(first.at_fronts)) <= 1 + ROUNDING
            cached[Multiport] = math.prod(map(_available_gain, later)) if is_passive else math.inf
        amplitude = cached[Multiport]
        for through, front, back, gain in map(self._peaks_of, range(len(self.layers))):
            amplitude *= math.inf if gain > 1 + ROUNDING else 1 if front or back else through
        return amplitude


def _in_blocks(solve: Solve, ports: list[Tensor], fields: dict[int, Tensor]) -> list[Waves]:
    """Solve for a few of the rows at a time, which bounds the memory of their matrices."""
    size = max(1, ENTRIES_AT_ONCE // sum(each.shape[-1] ** 2 for each in ports))
    blocks = (slice(first, first + size) for first in range(0, ports[0].shape[0], size))
    parts = [solve([p[b] for p in ports], {s: f[b] for s, f in fields.items()}) for b in blocks]
    return [
        [list(map(torch.cat, zip(*side, strict=True))) for side in zip(*own, strict=True)]
        for own in zip(*parts, strict=True)
    ]


def _all_waves(
    gaps: list[Blocks], reflects: bool, ports: list[Tensor], fields: dict[int, Tensor]
) -> list[Waves]:
    loads = _loads(gaps, ports, reflects)
    return [_waves(gaps, ports, loads, field, side) for side, field in fields.items()]


def _loads(gaps: list[Blocks], ports: list[Tensor], reflects: bool) -> list[Load]:
    """Return each layer's ``Load``. ``reflects`` is false if the atoms only transmit."""
    loads: list[Load] = []
    behind = torch.zeros_like(gaps[-1].at_fronts)
    for layer in reversed(range(len(ports))):
        (through, at_front, at_back), gap = ports[layer].unbind(-2), gaps[layer]
        if reflects and loads:
            behind = _with_echoes(behind * at_back[..., None, :], behind)
        inward = behind
        if reflects or loads:
            inward = through[..., None] * behind * through[..., None, :]
            inward = inward + at_front.diag_embed() if reflects else inward
            inward = _with_echoes(inward @ gap.at_fronts, inward)
        loads.append(Load(inward, behind))
        if layer:
            behind = gap.at_backs + gap.onward @ (inward @ gap.back)
    return loads[::-1]


def _with_echoes(round_trip: Tensor, direct: Tensor) -> Tensor:
    """Return (1 - round_trip)^-1 direct. A singular matrix spoils only its own result."""
    size, direct = direct.shape[-1], direct.expand_as(round_trip)
    system = torch.eye(size, device=direct.device, dtype=direct.dtype) - round_trip
    if size <= MOST_ATOMS_BATCHED or not system.numel():
        return torch.linalg.solve_ex(system, direct).result
    pairs = zip(system.reshape(-1, size, size), direct.reshape(-1, size, size), strict=True)
    return torch.stack([torch.linalg.solve_ex(*pair).result for pair in pairs]).view_as(system)


def _waves(
    gaps: list[Blocks], ports: list[Tensor], loads: list[Load], field: Tensor, side: int
) -> Waves:
    """Return each x_l and y_l, for a field ``[..., R, M]`` that falls on one side of the stack."""
    # What the field alone makes each layer send inwards, and what it brings to the layer's back.
    sources: list[tuple[Any, Any]] = [(0, 0)] * len(ports)
    if side == BACK:
        for layer in reversed(range(len(ports))):
            (through, _, at_back), load = ports[layer].split(1, -2), loads[layer]
            at_rear = field + (field * at_back) @ load.behind
            sent = through * at_rear
            sent = sent + sent @ gaps[layer].at_fronts @ load.inward
            sources[layer] = sent, at_rear
            field = sent @ gaps[layer].back if layer else torch.zeros_like(sent)
    fronts, backs = [], []
    for layer, (gap, load, (sent, at_rear)) in enumerate(zip(gaps, loads, sources, strict=True)):
        through, _, at_back = ports[layer].split(1, -2)
        field = field @ gap.onward if layer else field
        front = field + (field @ load.inward + sent) @ gap.at_fronts
        passed = through * front
        backs.append(passed @ load.behind + at_rear)
        fronts.append(front.expand_as(passed))
        field = passed + at_back * backs[-1]
    return [fronts, backs]


def _compiled_waves(
    gaps: list[Blocks], reflects: bool, ports: list[Tensor], fields: dict[int, Tensor]
) -> list[Waves]:
    """Do what ``_all_waves`` does for one batch axis, by its kernel. Any ``FRONT`` comes first."""
    from simtorch.kernels import calls

    blocks = torch.stack([torch.stack(gap) for gap in gaps])
    counts = [field.shape[1] for field in fields.values()]
    joined = blocks, torch.stack(ports, 1), torch.cat(list(fields.values()), 1)
    matrices, own, given = (each.contiguous().numpy(force=True) for each in joined)
    solved = calls.multiport_waves(matrices, own, given, counts[0] * (FRONT in fields), reflects)
    parts = torch.from_numpy(solved).split(counts, -2)
    return [[list(side.unbind(1)) for side in part.unbind(1)] for part in parts]


def _available_gain(gap: Blocks) -> float:
    """Return the root of the largest ratio g of the net power that leaves a gap to what enters.

    That is the least g for which the gap stays passive with B / sqrt(g) and C sqrt(g).
    """

    def norm(root: float) -> float:
        halves = (gap.at_backs, gap.onward / root), (gap.back * root, gap.at_fronts)
        return matrix_norm(torch.cat([torch.cat(half, 1) for half in halves]))

    low, high = min(matrix_norm(gap.onward), 1), 1.0
    if norm(high) > 1 + ROUNDING:
        return math.inf
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if norm(middle) <= 1 else (middle, high)
    return high
