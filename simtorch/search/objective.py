"""What the search minimises: a loss of the end-to-end channel, and of variables such as powers.

Shapes use F for subcarriers, L for layers and M for a layer's atoms. The search starts with the
noise raised, which smooths the loss, and lowers it to the true one.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from simtorch.nn.topology import Channels, End, Topology, side_by_side
from simtorch.optim import BatchedLBFGS
from simtorch.physics.units import intensity
from simtorch.search.plan import Plan

Variables = dict[str, Tensor]
Observed = Sequence[Tensor]


class Precoding(NamedTuple):
    """A precoder of MMSE receivers, and their uplink. It adapts to every change of Y.

    Attributes:
        beams: ``[n, F, S, K]``.
        powers: ``[n, F, K]``, that uplink's, over the noise.
        sinrs: ``[n, F, K]``, in that uplink.
    """

    beams: Tensor
    powers: Tensor
    sinrs: Tensor


class Slopes(NamedTuple):
    """A loss ``[n]``, and its derivatives at one point.

    Attributes:
        received: ``[n, F, R, S]``, Y. Behind a precoder it is ``[n, F, K, K]``, Y times the beams.
        weights: The derivatives in the gains |received|^2. A gain with a positive one is a leak,
            and one with a negative one is wanted.
        variables: Those in the variables.
        mixing: In a network, the weights ``[n, A, S, K]`` of its antennas. Y is then the ``mixed``
            one, and any precoder comes before these.
    """

    loss: Tensor
    received: Tensor
    weights: Tensor
    variables: Variables
    precoding: Precoding | None = None
    mixing: Tensor | None = None

    @property
    def basis(self) -> Tensor | None:
        """``[n, F, S, K]``, with which the antennas send the streams, unless each has its own."""
        beams = self.precoding and self.precoding.beams
        if beams is None or self.mixing is None:
            return self.mixing if beams is None else beams
        return self.mixing @ beams

    @property
    def of_leakage(self) -> Tensor:
        """The derivatives in ``Objective.leakage``, which adds to the other streams' gains."""
        leaks = self.weights * (1 - torch.eye(self.weights.shape[-1]).to(self.weights))
        if (basis := self.basis) is None:
            return leaks
        return (basis[:, :, None] * leaks[..., None, :]) @ basis[:, :, None].mH


class Objective(ABC):
    """A loss for each of B problems, evaluated on n rows of phases ``[n, L, M]`` at once.

    ``rows [n]`` says which problem each row belongs to. ``observe`` gives what the phases decide:

    - The end-to-end channel Y ``[n, F, R, S]`` for R receivers and S streams, at a noise of 1.
      Without ``channels``, Y is the beamformer V itself.
    - With ``error_variances``, also the mean leakage that the errors cause: see ``leakage``.

    The loss gets those through ``seen``, which raises the noise by scaling them down.

    Args:
        topology: The stacks and the frequencies.
        streams: S, how many of the central antennas send. None is all.
        channels: As ``topology.received`` takes them for B problems, in the stacks' precision.

    Attributes:
        variables: Where the real variables beside the phases start, each ``[B, ...]``.
        warm_variables: A warm start's own variables. They are scored with its phases, but the
            search still starts from ``variables``.
        never_held: The variables that Gauss-Newton moves even while the plan holds the others.
        error_variances: The relative variances of random errors in each atom's response, and in
            each entry of the channels.
        channel_errors: ``[R, M, M]``, the covariance of a further error in each receiver's channel.
        sees_gains: True if the loss takes |Y|^2 in place of Y.
        has_model: True if the loss has ``slopes`` in the gains, as Gauss-Newton steps need.
        precoded: True if those are the gains behind a precoder.
        may_have_kinks: True if the slopes can change abruptly, as those of a minimum do.
        max_min_ratios: ``[K]``, if the loss is max-min fairness with SINRs in these ratios, for
            which there is a kernel.
    """

    warm_variables: Variables | None = None
    never_held: Collection[str] = ()
    error_variances: tuple[float, float] = (0, 0)
    channel_errors: Tensor | None = None
    max_min_ratios: np.ndarray | None = None
    sees_gains = has_model = precoded = may_have_kinks = False

    def __init__(
        self, topology: Topology, streams: int | None = None, channels: Channels | None = None
    ) -> None:
        self.topology, self.channels = topology, channels
        self.streams = streams or max(stack.geometry.antennas for stack in topology.senders)
        self.variables: Variables = {}

    @abstractmethod
    def loss(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        """Return ``[n]``, on a logarithmic scale, since the search's tolerances are absolute."""

    def plan(self, usual: Plan) -> Plan:
        """Return the schedule for this loss, given the method's usual one."""
        return usual

    def softened(self) -> "Objective":
        """Return the objective whose slopes Gauss-Newton follows. It has the same minima."""
        return self

    def fitted(self, seen: Observed, variables: Variables, steps: int) -> tuple[Tensor, Variables]:
        """Return the losses ``[B]`` and the variables, after steps of L-BFGS in those alone."""
        # In double precision, so that rounding, which depends on the other rows, does not show.
        moving = [each.double().clone().requires_grad_() for each in variables.values()]

        def loss(rows: Tensor, *trials: Tensor) -> Tensor:
            pairs = zip(variables.items(), trials, strict=True)
            named = {name: trial.to(first) for (name, first), trial in pairs}
            return self.loss([part[rows] for part in seen], rows, named)

        optimizer = BatchedLBFGS(moving, lr=0.05, tolerance=1e-7)
        for step in range(steps):
            if step == 0 or optimizer.active.any():
                reached = optimizer.step(loss)
        return reached, dict(zip(variables, moving, strict=True))

    def remixed(self, slopes: Slopes, variables: Variables) -> Slopes:
        """Return the slopes with the mixing that goes with the variables after their step."""
        return slopes

    def curves(self, seen: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        """Return the history's curves by name, each ``[n, ...]``."""
        return {}

    def starts(self, phases: Tensor, count: int) -> tuple[Tensor, Variables]:
        """Return each start's headroom ``[B, count, R or 1]`` and variables ``[B, count, ...]``.

        ``phases [B, L, M]`` are those of the first.
        """
        variables = {
            n: v[:, None].expand(-1, count, *v.shape[1:]) for n, v in self.variables.items()
        }
        return self.headroom_db(phases)[:, None].expand(-1, count, -1), variables

    def headroom_db(self, phases: Tensor) -> Tensor:
        """Return ``[B, R]`` or ``[B, 1]``, how far each receiver's noise is raised at the start."""
        return phases.new_zeros(len(phases), 1)

    @property
    def has_errors(self) -> bool:
        """True if the loss also takes the errors' leakage."""
        return any(self.error_variances) or self.channel_errors is not None

    @property
    def model_shape(self) -> tuple[int, int, int]:
        """(F, R, S), that of the Y which Gauss-Newton steps work on."""
        return self.topology.subcarriers, self.topology.users, self.streams

    def observe(self, phases: Tensor, channels: Channels | None) -> Observed:
        """Return Y and any leakage, for some rows' phases and their rows of ``self.channels``."""
        if channels is None:
            return (self.topology.propagation.beams(phases, self.streams),)
        if not self.has_errors:
            return (self.topology.received(phases, channels, self.streams),)
        each = map(self._under_errors, self.topology.ends(phases, channels, self.streams))
        beams, leakage = (side_by_side(list(parts)) for parts in zip(*each, strict=True))
        return channels.received(beams), leakage

    def _under_errors(self, end: End) -> tuple[Tensor, Tensor]:
        """Return one stack's V, and the leakage of its errors."""
        propagation, phases, source, channels, *_ = end
        fields = propagation.leaving_fields(phases, source)
        (of_atoms, of_channels), beams = self.error_variances, fields[-1].mT
        coupling = of_channels * intensity(channels).mean(-1, keepdim=True).expand_as(channels)
        leakage = self.leakage(coupling, fields[-1])
        if of_atoms:
            backward = torch.cat(propagation.backward_fields(phases, channels), -1)
            leakage = leakage + self.leakage(of_atoms * intensity(backward), torch.cat(fields, -1))
        if self.channel_errors is not None:
            products = torch.einsum("rmi,nfis->nfrms", self.channel_errors, beams)
            squares = beams[:, :, None].mH @ products
            leakage = leakage + (squares.diagonal(0, -2, -1).real if self.sees_gains else squares)
        return beams, leakage

    def seen(self, observed: Observed, noises: Tensor | None = None) -> Observed:
        """Return what the loss takes, if the receivers' noise powers are ``noises [n, R or 1]``."""
        received, *leakage = observed
        if noises is None:
            return intensity(received) if self.sees_gains else received, *leakage
        noises = noises[:, None, :, None]
        if self.sees_gains:
            return [each / noises for each in (intensity(received), *leakage)]
        return _scaled(received, noises.rsqrt()), *(
            _scaled(q, 1 / noises[..., None]) for q in leakage
        )

    def slopes(
        self, observed: Observed, rows: Tensor, variables: Variables, noises: Tensor
    ) -> Slopes:
        """Return the loss at those noises, and its derivatives. It needs ``has_model``."""
        raise NotImplementedError

    def leakage(self, coupling: Tensor, fields: Tensor) -> Tensor:
        """Return Q ``[n, F, R, S, S]``: the covariance of what errors add to each receiver.

        For a precoder's column u, receiver r gets the extra power u^H Q_r u. The errors arise at
        A atoms, where the streams have ``fields [n, F, S, A]``. ``coupling [n, F, R, A]`` is the
        errors' variance times the power gain from each atom to each receiver. If the loss
        ``sees_gains``, the result is only the diagonals, ``[n, F, R, S]``.
        """
        if self.sees_gains:
            return coupling @ intensity(fields).mT
        weighted = coupling[..., None, :] * fields[..., None, :, :].conj()
        return (weighted.flatten(-3, -2) @ fields.mT).unflatten(-2, weighted.shape[-3:-1])


def rows_of(variables: Variables, rows: Tensor | slice) -> Variables:
    """Return those rows of each variable."""
    return {name: values[rows] for name, values in variables.items()}


def with_gradients(variables: Variables) -> Variables:
    """Return the variables as new leaves for autograd."""
    return {name: values.detach().requires_grad_() for name, values in variables.items()}


def gradients(loss: Tensor, seen: Tensor, variables: Variables) -> tuple[Tensor, Variables]:
    """Return the derivatives of each row's loss in what it has seen, and in the variables."""
    first, *others = torch.autograd.grad(loss.sum(), [seen, *variables.values()])
    return first, dict(zip(variables, others, strict=True))


def rows_innermost(values: Tensor) -> Tensor:
    """Return the same values with the first axis last in memory, where torch vectorises it."""
    return values.movedim(0, -1).contiguous().movedim(-1, 0)


def signed_log(value: Tensor) -> Tensor:
    """Return about sign(x) log(1e12 |x|), which makes a loss independent of its own scale."""
    return (1e12 * value).asinh()


def _scaled(values: Tensor, factors: Tensor) -> Tensor:
    """Multiply the real and imaginary parts apart, which rounds alike anywhere in a batch."""
    return torch.view_as_complex(torch.view_as_real(values.resolve_conj()) * factors[..., None])
