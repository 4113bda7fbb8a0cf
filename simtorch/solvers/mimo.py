"""A stack at each end: stream s goes from transmitting antenna s to receiving antenna s."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from simtorch.errors import InputError, check_integer
from simtorch.metrics.instantaneous import rates
from simtorch.metrics.under_errors import Moments
from simtorch.metrics.water_filling import water_filling
from simtorch.nn.grid import Grid
from simtorch.nn.setting import copied
from simtorch.nn.stack import SIMStack
from simtorch.physics.units import intensity
from simtorch.search import given
from simtorch.search.course import warm_phases
from simtorch.search.fitting import FITTING, best_factor, fit_objective, nmse
from simtorch.search.views import Beams, Facing, FacingGains, Fields
from simtorch.solvers.job import Job
from simtorch.solvers.problem import Problem, steerable_power, zero_unless
from simtorch.solvers.scheme import Searching
from simtorch.solvers.solution import Solution


@dataclass(frozen=True, repr=False)
class MimoSolution(Solution):
    """A ``Solution`` whose users are the S streams, and whose ``phases`` are the transmitter's.

    Attributes:
        receive_phases: ``[..., L_rx, M_rx]``, with the layer next to the antennas first.
        receive_states: Likewise, for atoms with states.
        nmse: ``[...]``, from ``fit``: of alpha H against the diagonal of G's singular values.
        free_gain_db: ``[...]``, from ``fit``: that alpha, which no passive stack has.
        rates_with_free_gain: ``[..., S]``, from ``fit``: if alpha raised only the signal.
    """

    receive_phases: Tensor | None = None
    receive_states: Tensor | None = None
    nmse: Tensor | None = None
    free_gain_db: Tensor | None = None
    rates_with_free_gain: Tensor | None = None

    def under_errors(self, *arguments: Any, **options: Any) -> NoReturn:
        """Is refused."""
        raise InputError("under_errors is not supported with a stack at each end.")


@dataclass(frozen=True, kw_only=True)
class MimoProblem(Problem):
    """Its ``channels`` are G ``[B, M_rx, M_tx]``. In phases, the receiver's layers come last."""

    receive: SIMStack
    streams: int

    @property
    def users(self) -> int:
        return self.streams

    @cached_property
    def job(self) -> Job:
        return Job(self.stack, self.streams, receive=self.receive)

    @cached_property
    def served(self) -> Tensor:
        return (self.channels != 0).flatten(1).any(1, keepdim=True).expand(-1, self.streams)

    @cached_property
    def modes(self) -> Tensor:
        """``[B, S]``, G's largest singular values."""
        values = torch.linalg.svdvals(self.channels)
        return torch.nn.functional.pad(values, (0, self.streams))[:, : self.streams]

    @cached_property
    def grid(self) -> Grid:
        return self._exact.grid(self.bits)

    def zero_phases(self) -> Tensor:
        sizes = self.job.sizes
        return super().zero_phases().new_zeros(len(self.draws), len(sizes), max(sizes))

    def received(self, phases: Tensor) -> Tensor:
        """V_rx^T G V_tx, ``[B, S, S]`` in double precision."""
        return self._exact.received(phases, self.channels)

    def gains(self, phases: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return self.view(False).seen(phases, self.working_channels[rows])[0]

    def exact_gains(self, phases: Tensor) -> Tensor:
        return intensity(self.received(phases))

    def view(self, precoded: bool, errors: Moments | None = None, exact: bool = False) -> Fields:
        stacks = self._exact.stacks if exact else self.job.stacks
        channels = self.channels if exact else self.working_channels
        return (Facing if precoded else FacingGains)(stacks[0], stacks[1], self.streams, channels)

    def bound(self, precoder: str | None) -> None:
        return None

    def perfect_gains(self, phases: Tensor) -> Tensor:
        ends = zip(self._exact.all_optics, self._exact.split(phases), strict=True)
        sent, heard = (steerable_power(optics.beams(own, self.streams)) for optics, own in ends)
        return self.modes**2 * sent * heard

    def handed_over(self, solution: Solution) -> Solution:
        phases, states = self._exact.split(solution.phases), []
        for optics, own in zip(self._exact.all_optics, phases, strict=True):
            states.append(optics.grid(self.bits).states(own))
        split = {"phases": phases[0], "states": states[0]}
        return _widened(solution, **split, receive_phases=phases[1], receive_states=states[1])

    @cached_property
    def _exact(self) -> Facing:
        return Facing(self.exact_stack, copied(self.receive).double(), self.streams, self.channels)


@dataclass(frozen=True, kw_only=True)
class FitModes(Searching):
    """An et al.'s goal (arXiv:2305.08079): alpha H fits G's singular values, for any complex alpha.

    The powers are theirs too: water-filling on those values.
    """

    plan = FITTING

    def __call__(self, problem: MimoProblem) -> Solution:
        target, shares = (
            problem.modes.diag_embed(),
            water_filling(problem.modes**2) * problem.served,
        )
        found = self.search(problem, fit_objective(problem.view(precoded=True), target))
        solution = problem.solution(found.phases, shares, found.history, found.settled)
        with torch.no_grad():
            received = problem.received(solution.phases)
        factor = best_factor(received, target)
        boosted = rates(intensity(factor[:, None, None] * received), shares, 1.0)
        return _widened(
            solution,
            nmse=nmse(received, target),
            free_gain_db=zero_unless(factor != 0, 20 * factor.abs().log10()),
            rates_with_free_gain=boosted,
        )


def checked_streams(transmit: SIMStack, receive: SIMStack, streams: int | None) -> int:
    """S, which needs an antenna at each end."""
    antennas = transmit.geometry.antennas, receive.geometry.antennas
    if check_integer("streams", min(antennas) if streams is None else streams) > min(antennas):
        raise InputError(
            f"{streams} streams need an antenna each at both ends, and the stacks have "
            f"{antennas[0]} and {antennas[1]}. Add antennas, or send fewer streams."
        )
    return streams or min(antennas)


def joined_warm_start(warm: Any, job: Job, batch: torch.Size) -> Any:
    """An earlier solution, or a pair of phases, with both stacks' layers in one tensor."""
    pair = (warm.phases, warm.receive_phases) if isinstance(warm, MimoSolution) else warm
    batch = warm.min_rate.shape if isinstance(warm, MimoSolution) else batch
    if isinstance(pair, list | tuple):
        pair = [warm_phases(each) for each in pair]
        pair = [each.flatten(0, -3) if each.ndim > 2 else each for each in pair]
    else:
        pair = []
    joined: Any = given.warm_start(pair, batch.numel(), Beams(job.stacks))
    joined = joined.view(batch + joined.shape[1:])
    return replace(warm, phases=joined) if isinstance(warm, MimoSolution) else joined


def _widened(solution: Solution, **changes: Any) -> MimoSolution:
    values = {each.name: getattr(solution, each.name) for each in fields(solution)}
    return replace(MimoSolution(**values), **changes)
