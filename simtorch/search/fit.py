"""``simtorch.fit``: fitting a stack's response to a target matrix, up to a complex factor."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, as_tensor, warn, without_gradient
from simtorch.nn.propagation import Propagation, check_stack
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.units import intensity
from simtorch.search.api import checked_topology
from simtorch.search.chunks import concatenated, default_chunk_size, in_chunks
from simtorch.search.minimize import minimize
from simtorch.search.objective import Objective, Observed, Variables
from simtorch.search.plan import Plan, SearchOptions
from simtorch.search.record import Status
from simtorch.search.trials import MOST_ATOMS_TRIED

FEW_ATOMS = 144  # up to here, each atom counts as a receiver, which makes annealing's moves cheap
# The noise falls from 5 dB above the power at equal phases, and a grid stops it 6 dB lower a bit.
HEADROOM_DB, NOISE = 140.0, 10**-13.5
LEAST_ERROR = 1e-32  # keeps the logarithm of an exact fit's error finite


@dataclass(frozen=True)
class Fit:
    """A stack's response X, for which ``factor`` X is near the target T. ``...`` is T's batch.

    Attributes:
        phases: ``[..., L, M]`` in [0, 2 pi), on the grid.
        nmse: ``[...]``, |factor X - T|^2 / |T|^2 in the Frobenius norm.
        factor: ``[...]``, complex: what the stack lacks to be T itself.
        gain_db: ``[...]``, 20 log10 |b T|_2, where b T is the part of X along T: the power that
            gets through in T's strongest mode. A lossless device would have 0, at any scale of T.
        status: ``[...]``, values of ``Status``.
        states: ``[..., L, M]``, for atoms with states, as in a ``Solution``.
        bits: The phases' resolution, or ``None`` if they are continuous.
    """

    phases: Tensor = field(repr=False)
    nmse: Tensor
    factor: Tensor = field(repr=False)
    gain_db: Tensor
    status: Tensor
    states: Tensor | None = field(repr=False)
    bits: int | None


@without_gradient
@torch.inference_mode(False)
def fit(
    stack: SIMStack,
    target: Any,
    channels: Any = None,
    *,
    bits: int | None = 8,
    effort: float = 1.0,
    starts: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    engine: str | None = None,
) -> Fit:
    """Fit the stack to a matrix up to a complex factor, which no passive stack can choose.

    Args:
        stack: The hardware. Its own phases are neither read nor changed.
        target: T, ``[..., M, N]`` like the beamformer V, or ``[..., R, N]`` like ``channels @ V``.
        channels: ``[..., R, M]``, from the last layer to R outputs, if T is wanted there.
        bits: Phase resolution, or ``None`` for continuous phases. The rest is as in ``optimize``.

    Returns:
        Each target's ``phases``, the ``nmse`` that is left, and the stack's ``gain_db``. A target
        that is zero or not finite is marked ``Status.FAILED``, alone.
    """
    topology = checked_topology(check_stack(stack), engine)
    options, bits = SearchOptions(effort=effort, starts=starts), check_bits(bits)
    batch, matrices = _checked(stack, target, channels)
    if channels is None and (atoms := stack.geometry.sizes[-1]) <= FEW_ATOMS:
        matrices.append(torch.eye(atoms).to(matrices[0]).expand(batch.numel(), -1, -1))
    if chunk_size is None:  # annealing's trials of one layer take as much memory as so many fields
        trials = matrices[0].shape[1] if len(matrices) > 1 else MOST_ATOMS_TRIED
        chunk_size = default_chunk_size(topology, stack.geometry.antennas * trials // 2)
    parts = [
        _fit_chunk(topology, options, bits, draws, *(each[rows] for each in matrices))
        for draws, rows, _ in in_chunks(range(batch.numel()), chunk_size, seed)
    ]
    found = concatenated(parts)
    _report_failures(found["status"] != Status.FAILED)
    found = {name: each.reshape(batch + each.shape[1:]) for name, each in found.items()}
    return Fit(**found, states=topology.grid(bits).states(found["phases"]), bits=bits)


class FitObjective(Objective):
    """The error of the end-to-end channel against ``targets [B, R, S]``, at one frequency.

    The best factor also amplifies some noise, which falls to next to nothing in the search. So the
    search finds a fit that passes much power, and rounding harms such a fit less.
    """

    def __init__(self, topology: Topology, channels: Tensor | None, targets: Tensor) -> None:
        given = None if channels is None else Channels(channels)
        super().__init__(topology, targets.shape[-1], given)
        self.targets = topology.propagation.cast(targets / _norms(targets))
        with torch.no_grad():
            (start,) = self.observe(topology.zero_phases(len(targets)), given)
        self.scales = _norms(start.squeeze(1))

    def plan(self, usual: Plan) -> Plan:
        return replace(usual, grid_noise=0.92, fall_per_bit=0.047)

    def loss(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        matrices, target = seen[0].squeeze(1) / self.scales[rows], self.targets[rows]
        factor = best_factor(matrices, target, NOISE)
        error = intensity(factor[:, None, None] * matrices - target).sum((-2, -1))
        return (error + NOISE * intensity(factor) + LEAST_ERROR).log()

    def curves(self, seen: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        return {"nmse": nmse(seen[0].squeeze(1), self.targets[rows])}

    def headroom_db(self, phases: Tensor) -> Tensor:
        return phases.new_full((len(phases), 1), HEADROOM_DB)


def best_factor(matrices: Tensor, target: Tensor, noise: float = 0.0) -> Tensor:
    """Return the alpha ``[...]`` that brings alpha X nearest to T, both ``[..., R, S]``."""
    power = intensity(matrices).sum((-2, -1)) + noise
    return (matrices.conj() * target).sum((-2, -1)) / power.masked_fill(power == 0, 1)


def nmse(matrices: Tensor, target: Tensor) -> Tensor:
    """Return |alpha X - T|^2 / |T|^2 in the Frobenius norm, ``[...]``, for the ``best_factor``."""
    error = best_factor(matrices, target)[..., None, None] * matrices - target
    power = intensity(target).sum((-2, -1))
    return (intensity(error).sum((-2, -1)) / power.masked_fill(power == 0, 1)).where(power > 0, 1)


def _norms(matrices: Tensor) -> Tensor:
    norms = torch.linalg.matrix_norm(matrices, keepdim=True)
    return norms.masked_fill(norms == 0, 1)


def _fit_chunk(
    topology: Topology, options: SearchOptions, bits: int | None, draws: Draws, *matrices: Tensor
) -> dict[str, Tensor]:
    """Return the fields of a ``Fit``, for targets and then any channels, both ``[n, ...]``."""
    usable = torch.stack([m.isfinite().flatten(1).all(1) & m.flatten(1).any(1) for m in matrices])
    targets, *channels = (each.where(usable.all(0)[:, None, None], 1) for each in matrices)
    scaled = None
    if channels:
        scaled = channels[0] / channels[0].abs().amax((1, 2), keepdim=True)
        scaled = topology.propagation.cast(scaled)[:, None]
    found = minimize(FitObjective(topology, scaled, targets), options, bits, draws)
    phases = topology.grid(bits).nearest(found.phases.double())
    response = topology.exact.stack.beamformer(phases)
    response = channels[0] @ response if channels else response
    gain = best_factor(targets, response).abs() * torch.linalg.matrix_norm(targets, 2)
    good = usable.all(0) & (gain > 0)
    status = torch.where(found.converged, Status.CONVERGED, Status.STEP_LIMIT)
    return {
        "phases": phases.where(good[:, None, None], 0),
        "nmse": nmse(response, targets).where(good, 1),
        "factor": best_factor(response, targets).where(good, 0),
        "gain_db": 20 * gain.where(good, 0).log10(),
        "status": status.where(good, Status.FAILED),
    }


def _checked(stack: SIMStack, target: Any, channels: Any) -> tuple[torch.Size, list[Tensor]]:
    """Return the batch's shape, and the target and any channels as doubles with one batch axis."""
    rows, antennas = stack.geometry.sizes[-1], stack.geometry.antennas
    matrices, meaning = [as_tensor("target", target)], "atom of the last layer"
    if channels is not None:
        matrices.append(channels := as_tensor("channels", channels))
        if channels.ndim < 2 or channels.shape[-1] != rows:
            raise InputError(f"channels must be [..., R, M={rows}], got {list(channels.shape)}.")
        rows, meaning = channels.shape[-2], "row of channels"
    if matrices[0].shape[-2:] != (rows, antennas) or not all(map(Tensor.numel, matrices)):
        raise InputError(
            f"target must be [..., {rows}, {antennas}], with a row for each {meaning} and a column "
            f"for each antenna, got {list(matrices[0].shape)}."
        )
    try:
        batch = torch.broadcast_shapes(*(each.shape[:-2] for each in matrices))
    except RuntimeError:
        shapes = " and ".join(str(list(each.shape)) for each in matrices)
        raise InputError(f"target and channels, {shapes}, need one batch shape, or none.") from None
    wide = (each.detach().to(Propagation(stack).device, torch.complex128) for each in matrices)
    return batch, [each.expand(*batch, -1, -1).reshape(-1, *each.shape[-2:]) for each in wide]


def _report_failures(usable: Tensor) -> None:
    fault = "a target or channels that are zero, or hold NaN or infinity"
    if not usable.any():
        raise InputError(f"Nothing can be fitted to {fault}.")
    if not usable.all():
        warn(
            f"{int((~usable).sum())} of {len(usable)} fits have {fault}. They have zero phases, an "
            "NMSE of 1 and Status.FAILED."
        )
