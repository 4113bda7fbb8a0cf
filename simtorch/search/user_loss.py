"""A user's loss as an objective, with checks for the usual mistakes in one."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simtorch.errors import InputError, check_integer
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.units import intensity
from simtorch.search.objective import (
    Objective,
    Observed,
    Slopes,
    Variables,
    gradients,
    rows_of,
    signed_log,
    with_gradients,
)
from simtorch.search.plan import HOLDING_VARIABLES, Plan
from simtorch.search.selection import LEFT_OUT, channel_gains, headroom_db, own_power, sets_to_try

GRID_NOISE = 0.25  # below the schemes', since annealing by tried moves makes fewer of them


class Powers:
    """A variable of ``optimize``: shares of a budget of 1, none of them negative.

    They start equal, and stay so until the beams have formed. Free from the start, they would all
    go to the first good beam.

    Args:
        *shape: K for one share for each stream, or (F, K) in a band. All of them add up to 1.
    """

    def __init__(self, *shape: int) -> None:
        if len(shape) == 1 and isinstance(shape[0], tuple | list):
            shape = tuple(shape[0])
        self.shape = tuple(check_integer("The size of Powers", size) for size in shape or [0])

    def __repr__(self) -> str:
        return f"Powers({', '.join(map(str, self.shape))})"


@dataclass(frozen=True)
class Signature:
    """A user's function, and the form in which it takes its arguments.

    Attributes:
        several: True if it takes V as a tuple.
        takes_noise: True if it takes the factor on the noise power.
        powers: The names of the variables that it takes as the softmax of those that are searched.
    """

    function: Callable[..., Tensor]
    several: bool
    takes_noise: bool
    powers: Collection[str]


class UserLoss(Objective):
    """The loss of ``simtorch.optimize``, for some consecutive problems.

    With receivers it sees Y. Without, it sees each stack's V, and then the factor on the noise.

    Args:
        signature: The user's loss.
        topology: The stacks and the frequencies.
        receivers: ``[B, F, R, M]``, or None.
        initial: Where the user's variables start, real or complex.
        headroom_db: ``[B]``, if the user has given it.
        first: The user's index of the first of these problems.

    Attributes:
        usable: ``[B]``, where the loss and its gradient are finite at the start.
        flat_value: ``[B]``, the loss at the start if its gradient is zero there, and otherwise NaN.
    """

    may_have_kinks = True

    def __init__(
        self,
        signature: Signature,
        topology: Topology,
        receivers: Tensor | None,
        initial: Variables,
        headroom_db: Tensor | None,
        first: int,
    ) -> None:
        super().__init__(topology, None, None if receivers is None else Channels(receivers))
        self.signature, self.initial = signature, initial
        self.headroom, self.first = headroom_db, first
        self.variables = {
            name: torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
            for name, values in initial.items()
        }

    def calibrate(self, phases: Tensor) -> None:
        """Check the loss at these phases, and set its scale and the attributes."""
        count = len(phases)
        # One row more than there are problems, so that a loss which ignores rows fails at once.
        rows = torch.arange(count + 1, device=phases.device) % count
        point = self._at_true_noise(phases[rows], rows), rows, rows_of(self.variables, rows)
        values, slopes = self._slopes(slice(count), *point)
        if self.channels is not None:
            # Also off the start, where a precoder of the user's is often diagonal.
            elsewhere = {name: _shifted(each) for name, each in point[2].items()}
            self.has_model = self._is_of_gains(*point) and self._is_of_gains(*point[:2], elsewhere)
        # Both ways, since a minimum over all rows passes its gradient to one of them only.
        _, from_last = self._slopes(slice(count, None), *point)
        if (slopes[count] > 0).any() or (from_last[:count] > 0).any():
            raise InputError(
                "A row's loss depends on other rows. Give each sum, norm or minimum its axes, as "
                "in .sum((-2, -1)) or .amin(-1), so that it leaves the first one alone."
            )
        self.usable = values.isfinite() & slopes[:count].isfinite().all(1)
        self.flat_value = values.where((slopes[:count] == 0).all(1), math.nan)
        self.scale = values.abs().where(self.usable & (values != 0), 1)

    def plan(self, usual: Plan) -> Plan:
        raised = self.headroom is not None or self.channels is not None
        if self.has_model and self.topology.suits_newton:
            plan = replace(usual, starts_at_high_snr=0.5)
            plan = plan.for_unknown_loss(self.topology.subcarriers)
            return plan.for_layers(len(self.topology.sizes)).longer(3)
        plan = HOLDING_VARIABLES if raised and self.variables else usual
        return replace(plan, grid_noise=GRID_NOISE * raised)

    def observe(self, phases: Tensor, channels: Channels | None) -> Observed:
        return (
            self.topology.beams(phases) if channels is None else super().observe(phases, channels)
        )

    def seen(self, observed: Observed, noises: Tensor | None = None) -> Observed:
        if self.channels is not None:
            return super().seen(observed, noises)
        factor = observed[0].real.new_ones(len(observed[0])) if noises is None else noises[:, 0]
        return *observed, factor

    def loss(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        return signed_log(self._value(seen, rows, variables) / self.scale[rows])

    @torch.enable_grad()
    def slopes(
        self, observed: Observed, rows: Tensor, variables: Variables, noises: Tensor
    ) -> Slopes:
        """Return the derivatives in the gains, of which ``calibrate`` found the loss a function."""
        seen, moving = self.seen(observed, noises)[0].requires_grad_(), with_gradients(variables)
        loss = self.loss([seen], rows, moving)
        gradient, of_variables = gradients(loss, seen, moving)
        along = (torch.view_as_real(gradient) * torch.view_as_real(seen.detach())).sum(-1)
        gains = intensity(observed[0])
        weights = along / (2 * gains.masked_fill(gains == 0, math.inf))
        return Slopes(loss.detach(), observed[0], weights, of_variables)

    def curves(self, seen: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        return {"loss": self._value(seen, rows, variables)}

    def starts(self, phases: Tensor, count: int) -> tuple[Tensor, Variables]:
        """Return the starts' headroom and variables. Some turn a few streams' ``Powers`` down.

        Those are picked by the loss of perfect beams, from stream k to receiver k.
        """
        headroom, variables = super().starts(phases, count)
        if self.channels is not None:
            topology, streams = replace(self.topology, users=self.streams), self.streams
            gains = channel_gains(topology, self.channels.strengths().double(), phases)
            sets = gains.new_ones(len(phases), count, streams, dtype=torch.bool)
            power = own_power(topology, sets[0], False)
            if self._stream_powers and count > 1:
                value = self._value_of_sets
                sets, power = sets_to_try(topology, gains[:, :streams], False, value, count)
                variables |= self._variables_for(sets)
            mean_power = power.sum(-1, keepdim=True) / sets.sum(-1, keepdim=True)
            headroom = headroom_db(gains[:, None] * mean_power)
        if self.headroom is not None:
            headroom = self.headroom[:, None, None].to(phases).expand(-1, count, -1)
        return headroom, variables

    @property
    def _stream_powers(self) -> list[str]:
        """The names of the ``Powers`` that have a share for each stream, if each has a receiver."""
        if not self.has_model or self.topology.users < self.streams:
            return []
        return [n for n in self.signature.powers if self.variables[n].shape[-1] == self.streams]

    def _variables_for(self, sets: Tensor) -> Variables:
        """Return those ``[B, C, ...]``, with next to nothing outside the ``sets [B, C, S]``."""
        logs, variables = torch.where(sets, 0, math.log(LEFT_OUT)), {}
        for name in self._stream_powers:
            first = self.variables[name][:, None]
            variables[name] = first + logs.view(*sets.shape[:2], *[1] * (first.ndim - 3), -1)
        return variables

    def _value_of_sets(self, snrs: Tensor, sets: Tensor) -> Tensor:
        """Return minus the loss ``[B, C]``, if equal powers in the sets give those SNRs alone."""
        assert self.channels is not None
        rows = torch.arange(len(sets), device=sets.device).repeat_interleave(sets.shape[1])
        own = {name: values.flatten(0, 1) for name, values in self._variables_for(sets).items()}
        (_, band, receivers, _), sizes = self.channels.behind.shape, sets.sum(-1, keepdim=True)
        gains = (band * sizes * snrs).where(sets, 1).flatten(0, 1)
        received = gains.sqrt()[:, None, None] * torch.eye(receivers, self.streams).to(gains)
        seen = [received.to(self.channels.behind).expand(-1, band, -1, -1).contiguous()]
        return -self._value(seen, rows, rows_of(self.variables, rows) | own).view(len(sets), -1)

    @torch.no_grad()
    def value_at(self, phases: Tensor, variables: Variables) -> Tensor:
        """Return the user's loss ``[B]`` at one point of each problem."""
        rows = torch.arange(len(phases), device=phases.device)
        return self._value(self._at_true_noise(phases, rows), rows, variables).double()

    def as_given(self, variables: Variables) -> Variables:
        """Return the variables as the user has them. The search holds real pairs and logarithms."""
        given = dict(variables)
        for name, values in variables.items():
            if name in self.signature.powers:
                given[name] = values.flatten(1).softmax(-1).view_as(values)
            elif self.initial[name].is_complex():
                given[name] = torch.complex(*values.unbind(-1))
        return given

    def _at_true_noise(self, phases: Tensor, rows: Tensor) -> Observed:
        return self.seen(
            self.observe(phases, None if self.channels is None else self.channels[rows])
        )

    def _is_of_gains(self, seen: Observed, rows: Tensor, variables: Variables) -> bool:
        """True if no row's loss changes with the phase of any entry of Y."""
        (gradient,) = torch.autograd.grad(self._value(seen, rows, variables).sum(), seen)
        parts = (gradient.conj() * seen[0].detach()).flatten(1)
        return not (parts.imag.norm(dim=1) > 1e-3 * parts.real.norm(dim=1)).any()

    def _value(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        """Call the user's function, and check what it returns."""
        beams = [
            each if self.topology.frequencies_hz else each.squeeze(1) for each in self._fields(seen)
        ]
        keywords = self.as_given(variables) | (
            {"noise": seen[-1]} if self.signature.takes_noise else {}
        )
        function, several = self.signature.function, self.signature.several
        rows = rows + self.first
        try:
            value = function(tuple(beams) if several else beams[0], rows, **keywords)
        except (TypeError, RuntimeError, IndexError, ValueError) as error:
            raise InputError(self._failure(error, beams, list(keywords))) from error
        if not isinstance(value, Tensor) or value.shape != rows.shape or value.is_complex():
            kind = (
                f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value)
            )
            raise InputError(
                f"The loss must return a real tensor [n] = [{len(rows)}], a value for each row of "
                f"{self._name}, got {kind}. Index your data with rows, and reduce over the "
                "other axes only."
            )
        return value

    def _slopes(
        self, part: slice, seen: Observed, rows: Tensor, variables: Variables
    ) -> tuple[Tensor, Tensor]:
        """Return the losses of that part of the rows, and their gradient's sizes ``[n, ...]``."""
        beams = self._fields(seen)
        inputs = [tensor.requires_grad_() for tensor in (*beams, *variables.values())]
        values = self._value(seen, rows, variables)[part]
        names = (
            [f"V[{index}]" for index in range(len(beams))]
            if self.signature.several
            else [self._name]
        )
        names += [f"the variable {name}" for name in variables]
        slopes = _gradients(values, inputs)
        for name, slope in zip(names, slopes, strict=True):
            if slope is None:
                raise InputError(
                    f"The loss has no gradient in {name}. Compute it from that with torch "
                    "operations, and without .detach(), .item(), NumPy or no_grad."
                )
        sizes = [slope.reshape(len(rows), -1).abs() for slope in slopes if slope is not None]
        return values.detach().double(), torch.cat(sizes, dim=1)

    @property
    def _name(self) -> str:
        return "V" if self.channels is None else "Y"

    def _fields(self, seen: Observed) -> Observed:
        return seen[:-1] if self.channels is None else seen

    def _failure(self, error: Exception, beams: list[Tensor], keywords: list[str]) -> str:
        name, shapes = self._name, ", ".join(str(list(each.shape)) for each in beams)
        axes = "n, " + "F, " * bool(self.topology.frequencies_hz) + ("M" if name == "V" else "R")
        call = ", ".join([name, "rows", *(f"{each}=..." for each in keywords)])
        example = "H[rows] @ V" if name == "V" else "weights[rows]"
        fix = (
            f"{name} is {beams[0].dtype} [{axes}, N] = {shapes}, where n is not the number of "
            f"problems. Index your data with rows, as in {example}, and keep it in "
            f"{name}'s precision."
        )
        never_entered = error.__traceback__ is not None and error.__traceback__.tb_next is None
        if never_entered:
            noise = "and noise if headroom_db is set" if name == "V" else "and no noise"
            fix = f"It gets {name}, rows, each of the variables by name, {noise}."
        return f"loss({call}) failed: {str(error).rstrip('.')}. {fix}"


def _shifted(values: Tensor) -> Tensor:
    """Return ``values [n, ...]`` plus one irregular pattern, the same for each row."""
    pattern = torch.arange(values[0].numel()).to(values).square().add(1).sin()
    return values.detach() + 0.3 * pattern.view(values.shape[1:])


def _gradients(values: Tensor, inputs: list[Tensor]) -> tuple[Tensor | None, ...]:
    if not values.requires_grad:
        return (None,) * len(inputs)
    return torch.autograd.grad(values, inputs, torch.ones_like(values), allow_unused=True)
