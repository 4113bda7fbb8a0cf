"""Layers of real atoms, which have a set of states and no others."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor, nn

from simtorch.errors import InputError, warn
from simtorch.nn.atom import Atom, varies_with_frequency
from simtorch.nn.constant import Constant, cache_of, ordinary_tensors
from simtorch.nn.internals import shallow_copy
from simtorch.nn.layer import MetasurfaceLayer, phasor, responds_like
from simtorch.nn.quantizer import TURN, check_bits, nearest_level
from simtorch.physics.band import MAX_SUBCARRIERS

SAME_PHASE = math.radians(0.2)  # more than two cells of the kernels' table
SAME_STATE = 0.01
NEARBY, CLEARLY_WEAKER = math.radians(15), 0.98


class StateLayer(MetasurfaceLayer):
    """A sheet of atoms that can only be in the states of ``atom``. Solvers choose among those.

    A state is named by the phase of its transmission, and there the response is the state's own.
    In between it is interpolated, which gives a gradient. So train a network through ``quantize``.

    A state is never chosen if stronger ones lie within 15 degrees on both sides of it, as where a
    sweep covers more than a turn.

    Args:
        elements: Atoms in the layer.
        atom: Their states. The stack takes them at its ``frequency_hz``. Across a band, each
            keeps the name that it has there, and responds as the data say.

    Attributes:
        reflects: Whether the states have reflections, which the stack then follows.
    """

    def __init__(self, elements: int, atom: Atom) -> None:
        super().__init__(elements)
        if not isinstance(atom, Atom):
            raise InputError(
                f"atom must be an Atom, such as load_atom gives, got {type(atom).__name__}."
            )
        self.atom, self.reflects = atom, atom.reflects
        if not varies_with_frequency(atom):
            self._set_ports(atom.ports())

    def tune(self, frequency_hz: float) -> None:
        """Take the states at that frequency. A stack does so for the layers that it makes."""
        self._set_ports(self.atom.ports(frequency_hz))

    def response(self, phase: Tensor) -> Tensor:
        return self._interpolated(phase, slice(0, 1))[..., 0] * phasor(phase)

    def reflections(self, phase: Tensor) -> Tensor:
        """Return the front and back reflections ``[..., 2, M]``, for ``phase [..., M]``."""
        return self._interpolated(phase, slice(1, 3)).mT * phasor(phase)[..., None, :]

    def levels(self, bits: int | None = None) -> Tensor:
        """Return the phases of the usable states, rising in [0, 2 pi), as doubles on the CPU.

        If ``bits`` cannot address them all, they are those that best stand in for even steps.
        """
        phases, amplitudes = self._usable_states.phases, self._usable_states.amplitudes
        if (bits := check_bits(bits)) is None or len(phases) <= 2**bits:
            return torch.from_numpy(phases)
        step = TURN / 2**bits
        wanted = step * (np.arange(2**bits) + np.arange(32)[:, None] / 32)
        chosen = nearest_level(torch.from_numpy(wanted), torch.from_numpy(phases)).numpy()
        merit = (amplitudes[chosen] * np.cos(phases[chosen] - wanted)).sum(1)
        return torch.from_numpy(phases[np.unique(chosen[merit.argmax()])])

    def quantize(self, phase: Tensor, bits: int | None = None) -> Tensor:
        """Return the nearest of ``levels``. The gradient passes straight through."""
        levels = self.levels(bits).to(phase)
        return levels[nearest_level(phase.detach(), levels)] + (phase - phase.detach())

    def states(self, phase: Tensor) -> Tensor:
        """Return the nearest state's number, from 0, in the atom's own order."""
        numbers = torch.from_numpy(self._usable_states.numbers).to(phase.device)
        return numbers[nearest_level(phase.detach(), self.levels().to(phase))]

    def is_like(self, other: nn.Module) -> bool:
        """True if the other layer has the same states."""
        return (
            isinstance(other, StateLayer)
            and all(map(np.array_equal, self._usable_states, other._usable_states))
            and torch.equal(self.pieces.exact, other.pieces.exact)
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, states={len(self.atom)}"

    @property
    def _usable_states(self) -> "_Usable":
        if not hasattr(self, "_usable"):
            raise InputError(
                "This atom has several frequencies. Call layer.tune(frequency_hz), or let the "
                "stack make the layer: SIMStack(layer=partial(StateLayer, atom=atom))."
            )
        return self._usable

    def _set_ports(self, ports: np.ndarray) -> None:
        self._usable = _usable(ports[0])
        self.knots, self.pieces = _cubics(self._usable, ports)
        for constant in self.knots, self.pieces:
            constant.place(self.phase.device, self.phase.dtype)

    def _at(self, frequency_hz: float) -> Self:
        """Return the layer at another frequency. Each state is still named by its carrier phase."""
        if not varies_with_frequency(self.atom):
            return self
        usable, cached = self._usable_states, cache_of(self.pieces)
        if frequency_hz not in cached:
            if len(cached) >= MAX_SUBCARRIERS:
                del cached[next(iter(cached))]
            with ordinary_tensors():
                cached[frequency_hz] = _cubics(usable, self.atom.ports(frequency_hz))[1]
        twin = shallow_copy(self)
        twin.pieces = cached[frequency_hz]
        twin.pieces.place(self.pieces.pairs.device, self.pieces.pairs.dtype)
        return twin

    def _interpolated(self, phase: Tensor, columns: slice) -> Tensor:
        """Return those ports ``[..., M, columns]`` over exp(j phase), by monotone cubics."""
        _ = self._usable_states
        knots, wrapped = self.knots.value.real.contiguous(), phase % TURN
        piece = torch.searchsorted(knots[1:], wrapped.detach().contiguous(), right=True)
        offset = (wrapped - knots[piece])[..., None]
        a, b, c, d = self.pieces.value[..., columns][:, piece]
        return ((a * offset + b) * offset + c) * offset + d


def has_own_reflections(layer: nn.Module) -> bool:
    """True if the layer has states that reflect."""
    return isinstance(layer, StateLayer) and layer.reflects


def have_same_states(layers: Sequence[nn.Module]) -> bool:
    """True if all the layers have one set of states, which the kernels can then look up."""
    return all(
        isinstance(each, StateLayer) and responds_like(each, StateLayer) and each.is_like(layers[0])
        for each in layers
    )


class _Usable(NamedTuple):
    """The states that a solver may choose, sorted by phase. ``numbers`` are the atom's own."""

    numbers: np.ndarray
    phases: np.ndarray
    amplitudes: np.ndarray


def _cubics(usable: _Usable, ports: np.ndarray) -> tuple[Constant, Constant]:
    """Return the knots over one turn, and the cubics between them of each port / exp(j phase)."""
    turns = (usable.phases + TURN * np.arange(-1, 2)[:, None]).ravel()
    relative = np.tile((ports[:, usable.numbers] * np.exp(-1j * usable.phases)).T, (3, 1))
    real, imag = (PchipInterpolator(turns, part).c for part in (relative.real, relative.imag))
    own = slice(len(usable.phases) - 1, 2 * len(usable.phases))
    pieces = (real + 1j * imag)[:, own]
    return Constant(torch.from_numpy(turns[own])), Constant(torch.from_numpy(pieces))


def _usable(transmission: np.ndarray) -> _Usable:
    """Drop states that share a stronger one's phase, or lie closely between two stronger."""
    phases, amplitudes = np.angle(transmission) % TURN % TURN, abs(transmission)
    apart = (phases - phases[:, None] + math.pi) % TURN - math.pi
    stronger = (CLEARLY_WEAKER * amplitudes > amplitudes[:, None]) & (abs(apart) < NEARBY)
    between = (stronger & (apart > 0)).any(1) & (stronger & (apart < 0)).any(1)
    rank = np.argsort(np.argsort(-amplitudes, kind="stable"))
    doubled = ((abs(apart) < SAME_PHASE) & (rank < rank[:, None])).any(1)
    numbers = np.flatnonzero(~between & ~doubled)
    if len(numbers) < 2:
        raise InputError(
            "The atom's states all have the same phase, and solvers tell them apart by that. "
            "Check that the phases are in the data, and in the unit that is stated."
        )
    # A state that only repeats a chosen one is no loss.
    chosen = transmission[numbers]
    if lost := int((abs(transmission[:, None] - chosen).min(1) > SAME_STATE).sum()):
        warn(
            f"{lost} of the atom's {len(phases)} states are never chosen, since stronger ones have "
            "their phase, or lie within 15 degrees on both sides of it. Solvers set an atom's "
            "phase, and cannot also choose its amplitude."
        )
    numbers = numbers[phases[numbers].argsort()]
    return _Usable(numbers, phases[numbers], amplitudes[numbers])
