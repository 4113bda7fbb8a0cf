"""What the search minimises: a loss of the end-to-end channel, and of variables such as powers.

Shapes use F for subcarriers, L for layers and M for a layer's atoms. The search starts with the
noise raised, which smooths the loss, and lowers it to the true one. It ends by annealing, in which
a move sets one atom to an adjacent phase level. A kernel is compiled code for a loss.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from simtorch.nn.topology import Topology
from simtorch.physics.units import intensity

Variables = dict[str, Tensor]
Observed = Sequence[Tensor]
SOFT_SHARPNESS = 2.0  # the s of a smooth minimum (sum of x^-s)^(-1/s), while annealing


class CompiledLoss(NamedTuple):
    """Which of the kernels' losses equals an objective's, up to a constant.

    Attributes:
        kind: One of ``kernels.losses.KINDS``.
        precoded: True if a digital precoder is part of the loss.
        weights: ``[K]``, the ratios in which max-min fairness wants the SINRs.
        sharpness: Of the smooth minimum, if the loss has one.
    """

    kind: str
    precoded: bool
    weights: np.ndarray
    sharpness: float = 0.0


class Objective(ABC):
    """A loss for each of B problems, evaluated on n rows of phases ``[n, L, M]`` at once.

    ``rows [n]`` says which problem each row belongs to. The noise is 1, and the search raises it
    by scaling the channels down. What the loss is given comes from ``observe``:

    - The end-to-end channel Y ``[n, F, R, S]`` for R receivers and S streams, or |Y|^2 if
      ``sees_gains``. Without ``channels``, Y is the beamformer V itself.
    - With ``error_variances``, also the mean leakage that the errors cause: see ``leakage``.

    Args:
        topology: The stacks and the frequencies.
        streams: S, how many of the central antennas send. None is all.
        channels: As ``topology.received`` takes them for B problems, in the stacks' precision.

    Attributes:
        variables: Where the real variables beside the phases start, each ``[B, ...]``.
        warm_variables: A warm start's own variables. They are scored with its phases, but the
            search still starts from ``variables``.
        error_variances: The relative variances of random errors in each atom's response, and in
            each entry of the channels.
        compiled_loss: The kernel for this loss, which is used where the stack allows.
        has_soft_loss: True if ``soft_loss`` differs from ``loss``.
        needs_exact_moves: True if one atom's move changes the loss too much for a gradient to tell.
    """

    warm_variables: Variables | None = None
    error_variances: tuple[float, float] = (0, 0)
    compiled_loss: CompiledLoss | None = None
    sees_gains = has_soft_loss = needs_exact_moves = False

    def __init__(
        self, topology: Topology, streams: int | None = None, channels: Tensor | None = None
    ) -> None:
        self.topology, self.channels = topology, channels
        self.streams = streams or max(stack.geometry.antennas for stack in topology.senders)
        self.variables: Variables = {}

    @abstractmethod
    def loss(self, observed: Observed, rows: Tensor, variables: Variables) -> Tensor:
        """Return ``[n]``, on a logarithmic scale, since the search's tolerance is absolute."""

    def soft_loss(self, observed: Observed, rows: Tensor, variables: Variables) -> Tensor:
        """Return the loss that annealing follows, in which any minimum has ``SOFT_SHARPNESS``.

        A sharp minimum's gradient sees only its least term, so moves would ruin the others.
        """
        return self.loss(observed, rows, variables)

    def curves(self, observed: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        """Return the history's curves by name, each ``[n, ...]``."""
        return {}

    def headroom_db(self, phases: Tensor) -> Tensor:
        """Return the decibels ``[B]`` by which the noise is raised at the starting phases."""
        return phases.new_zeros(len(phases))

    @property
    def has_errors(self) -> bool:
        """True if the loss also takes the errors' leakage."""
        return any(self.error_variances)

    def scaled_channels(self, rows: Tensor, noise_db: Tensor) -> Tensor:
        """Return the rows' channels, weakened as if the noise were higher by ``noise_db [n]``.

        An objective without channels gets only the factor, by which ``observe`` weakens V.
        """
        amplitude = 10 ** (-noise_db.view(-1, 1, 1, 1) / 20)
        return amplitude if self.channels is None else amplitude * self.channels[rows]

    def observe(self, phases: Tensor, channels: Tensor) -> Observed:
        """Return what the loss takes, for phases and the result of ``scaled_channels``."""
        propagation = self.topology.propagation
        if self.channels is None:
            return (channels * propagation.beams(phases, self.streams),)
        if not self.has_errors:
            return (self.fields_or_gains(self.topology.received(phases, channels, self.streams)),)
        fields = propagation.leaving_fields(phases, self.streams)
        of_atoms, of_channels = self.error_variances
        coupling = of_channels * intensity(channels).mean(-1, keepdim=True).expand_as(channels)
        leakage = self.leakage(coupling, fields[-1])
        if of_atoms:
            backward = torch.cat(propagation.backward_fields(phases, channels), -1)
            leakage = leakage + self.leakage(of_atoms * intensity(backward), torch.cat(fields, -1))
        return self.fields_or_gains((fields[-1] @ channels.mT).mT), leakage

    def fields_or_gains(self, received: Tensor) -> Tensor:
        """Return Y, or its power gains if the loss ``sees_gains``."""
        return intensity(received) if self.sees_gains else received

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

    def sensitivity(self, phases: Tensor, channels: Tensor) -> Tensor:
        """Return ``[n, L, M]``, how much each atom changes Y, with a mean of about 1 in a layer.

        It is the power that arrives at the atom, times the power gain from there to the receivers.
        The torch engine scales each atom's steps by it. Layers that couple their atoms get ones.
        """
        result = torch.ones_like(phases)
        if self.channels is None:
            return result
        for end in self.topology.ends(phases, channels, self.streams):
            if end.propagation.is_diagonal:
                forward = end.propagation.arriving_fields(end.phases, end.streams)
                backward = end.propagation.backward_fields(end.phases, _unit_rows(end.channels))
                for layer, (x, b) in enumerate(zip(forward, backward, strict=True)):
                    both = _relative_power(x) * _relative_power(b)
                    result[:, end.first_layer + layer, : b.shape[-1]] = both.mean(1)
        return result.nan_to_num(1)


def rows_of(variables: Variables, rows: Tensor | slice) -> Variables:
    """Return those rows of each variable."""
    return {name: values[rows] for name, values in variables.items()}


def signed_log(value: Tensor) -> Tensor:
    """Return about sign(x) log(1e12 |x|), which makes a loss independent of its own scale."""
    return (1e12 * value).asinh()


def _unit_rows(rows: Tensor) -> Tensor:
    return rows / rows.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)


def _relative_power(fields: Tensor) -> Tensor:
    power = intensity(fields).sum(-2)
    return power / power.mean(-1, keepdim=True)
