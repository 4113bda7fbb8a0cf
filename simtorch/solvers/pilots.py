"""Channel estimation through a stack: designing the pilots' settings, and the estimates.

In each of T slots the stack takes one setting, and the K users send K orthogonal symbols. After
despreading, the N antennas have H V_t plus noise of variance noise / (K power gain). Side by side,
the T beamformers are the sensing matrix A ``[M, T N]``.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels import Environment, Network
from simtorch.channels.draws import Draws, seeded_with_autograd
from simtorch.channels.model import FIRST_FOR_TRAINING, ChannelModel
from simtorch.errors import (
    InputError,
    as_tensor,
    check_choice,
    check_integer,
    check_memory,
    warn,
    warn_of_gradient,
    without_gradient,
)
from simtorch.nn.imperfections import EstimateErrors
from simtorch.nn.propagation import check_stack, frozen, with_engine
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.units import intensity
from simtorch.progress import Progress, asked_for
from simtorch.search.minimize import minimize
from simtorch.search.objective import Objective, Observed, Variables
from simtorch.search.plan import BRIEF, Plan, SearchOptions, Stage
from simtorch.solvers.links import given_channels
from simtorch.solvers.problem import Link

MAX_SLOTS, MAX_ATOMS = 256, 1024
SAMPLES = 20_000  # from which the moments of a model that is not Gaussian are taken
COPIES = 12  # of each user's largest matrix, in the loss and its gradient
METHODS, SETTINGS = ("lmmse", "ls"), ("designed", "random")
LEAST_SINGULAR_VALUE = 1e-7  # of the largest; below it, least squares would only amplify rounding


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimated channels, and what is known of their errors.

    Attributes:
        channels: ``[..., K, M]``, as ``solve`` takes them.
        errors: For ``solve(..., errors=...)`` and ``under_errors``. Its ``covariance [K, M, M]``
            is that of each user's error.
        nmse_db: ``[K]``, each user's mean squared error over its channel's mean power, by formula.
        received: ``[..., T, K, N]``, the despread pilots that the estimate is made from.
    """

    channels: Tensor = field(repr=False)
    errors: EstimateErrors = field(repr=False)
    nmse_db: Tensor
    received: Tensor = field(repr=False)


@dataclass(frozen=True, eq=False)
class Pilots:
    """A stack's settings for T slots, and the statistics of the channels that they are for.

    Attributes:
        phases: ``[T, L, M]`` in [0, 2 pi), on the grid of ``bits``, or those of states.
        states: ``[T, L, M]``, as in a ``Solution``.
        bits: The phases' resolution, or ``None``.
        beams: ``[T, M, N]``, each slot's V.
        noise: The variance of the noise in each despread pilot.
        mean: ``[K, M]``, the channels' mean.
        covariance: ``[K, M, M]``, that of each user's channel around its mean.
    """

    phases: Tensor = field(repr=False)
    states: Tensor | None = field(repr=False)
    bits: int | None
    beams: Tensor = field(repr=False)
    noise: float
    mean: Tensor = field(repr=False)
    covariance: Tensor = field(repr=False)

    def estimate(
        self,
        channels: Any = None,
        *,
        received: Any = None,
        method: str = "lmmse",
        seed: int | Draws = 0,
    ) -> Estimate:
        """Estimate channels from simulated or from measured pilots.

        Args:
            channels: The true H ``[..., K, M]``, over which the pilots are simulated.
            received: Instead, measured ones ``[..., T, K, N]``, despread and scaled so that slot t
                is H @ ``beams[t]`` plus the noise.
            method: ``lmmse``, or ``ls`` for least squares, which needs T N >= M.
            seed: Picks the simulated noise.
        """
        if (channels is None) == (received is None):
            raise InputError("estimate takes either channels to simulate, or received=Y.")
        (slots, atoms, antennas), users = self.beams.shape, len(self.mean)
        filters, covariance = self._estimator(check_choice("method", method, METHODS))
        if received is None:
            true = self._checked("channels", channels, {"K": users, "M": atoms})
            count = true.shape[:-2].numel()
            draws = seed if isinstance(seed, Draws) else Draws(seed, range(count))
            noise = draws.normal("pilots", slots, users, antennas).to(true)
            received = true[..., None, :, :] @ self.beams
            received = received + math.sqrt(self.noise) * noise.view_as(received)
        else:
            received = self._checked("received", received, {"T": slots, "K": users, "N": antennas})
        if bad := int((~received.isfinite().flatten(-3).all(-1)).sum()):
            warn(
                f"The pilots of {bad} realisations hold NaN or infinity, and so do their estimates."
            )
        rows = (received - self.mean @ self.beams).transpose(-3, -2).flatten(-2)
        estimates = self.mean + torch.einsum("...ki,kim->...km", rows, filters)
        nmse_db = 10 * (_traces(covariance) / self.powers).log10()
        return Estimate(estimates, EstimateErrors(covariance=covariance), nmse_db, received)

    @property
    def powers(self) -> Tensor:
        """``[K]``, the mean power of each user's channel."""
        return _traces(self.covariance) + intensity(self.mean).sum(-1)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all attributes for a file, with 0 ``bits`` for continuous phases."""
        own = vars(self) | {"bits": self.bits or 0}
        on_cpu = {name: each.cpu() if torch.is_tensor(each) else each for name, each in own.items()}
        return {name: np.asarray(each) for name, each in on_cpu.items() if each is not None}

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray]) -> "Pilots":
        """Return the pilots that have these ``arrays``."""
        own: Any = {n: torch.from_numpy(v) if v.ndim else v.item() for n, v in arrays.items()}
        return cls(**{"states": None} | own | {"bits": own["bits"] or None})

    def _estimator(self, method: str) -> tuple[Tensor, Tensor]:
        """Return each user's filter ``[K, T N, M]``, and its error covariance."""
        sensing, users = _sensing_matrix(self.beams), len(self.mean)
        if method == "lmmse":
            seen = sensing.mH @ self.covariance
            noise = self.noise * torch.eye(sensing.shape[1]).to(sensing)
            filters = torch.linalg.solve(seen @ sensing + noise, seen)
            left = self.covariance - seen.mH @ filters
            return filters, (left + left.mH) / 2
        check_least_squares(*self.beams.shape)
        if torch.linalg.matrix_rank(sensing, rtol=LEAST_SINGULAR_VALUE) < len(sensing):
            raise InputError(
                "These settings leave some directions of the channel unseen, so least squares has "
                "no solution. Use more slots, or the method lmmse."
            )
        inverse = torch.linalg.pinv(sensing, rtol=0)
        covariance = self.noise * inverse.mH @ inverse
        return inverse.expand(users, -1, -1), covariance.repeat(users, 1, 1)

    def _checked(self, name: str, given: Any, sizes: dict[str, int]) -> Tensor:
        warn_of_gradient(f"{name} of estimate", given)
        values = as_tensor(name, given).detach()
        if values.shape[-len(sizes) :] != tuple(sizes.values()) or not values.numel():
            axes = ", ".join(f"{letter}={size}" for letter, size in sizes.items())
            raise InputError(
                f"For these pilots, {name} must have shape [..., {axes}], got {list(values.shape)}."
            )
        return values.to(self.beams)


@without_gradient
@torch.inference_mode(False)
def design_pilots(
    stack: SIMStack,
    model: Any,
    users: int | None = None,
    slots: int | None = None,
    *,
    phases: Any = "designed",
    bits: int | None = 8,
    power_dbm: float = 10.0,
    noise_dbm: float = -90.0,
    gain_dbi: float = 5.0,
    effort: float = 1.0,
    seed: int = 0,
    engine: str | None = None,
    progress: bool | Progress = False,
) -> Pilots:
    """Choose the stack's setting in each slot, for the least mean of the users' NMSE in decibels.

    Arguments that are not listed are as in ``solve``.

    Args:
        stack: The hardware. All its N antennas receive.
        model: A channel model, or samples ``[S, K, M]``. Only the mean and the covariances count.
            A model that is not zero-mean Gaussian is sampled for them.
        users: K, for a model. The default is one for each antenna.
        slots: T, at most 256. The default is M / N, rounded up.
        phases: ``designed``, ``random``, or your own ``[T, L, M]``, which are rounded.
        power_dbm: What each user sends.
        noise_dbm: The noise power at each antenna.
    """
    stack, bits = with_engine(frozen(check_stack(stack)), engine), check_bits(bits)
    link, options = Link(power_dbm, noise_dbm, gain_dbi), SearchOptions(effort=effort)
    atoms, antennas = stack.geometry.sizes[-1], stack.geometry.antennas
    kind = check_choice("phases", phases, SETTINGS) if isinstance(phases, str) else None
    given = None if kind else torch.atleast_1d(as_tensor("phases", phases))
    usual = min(MAX_SLOTS, math.ceil(atoms / antennas)) if given is None else len(given)
    slots = check_slots(usual if slots is None else slots)
    (one := Topology((stack,))).check_linear()
    mean, covariance = _moments(stack, model, users, slots, seed)
    mean, covariance = (each.to(one.propagation.device) for each in (mean, covariance))
    noise, draws = 1 / (len(mean) * link.snr), Draws(seed, range(1))
    shape = slots, *one.zero_phases(0).shape[1:]
    if kind == "designed":
        objective = _LogError(Topology((stack,) * slots), covariance / noise)
        with (
            asked_for(progress, "pilots") as report,
            seeded_with_autograd(draws, "pilots", mean.device),
        ):
            given = minimize(objective, options, bits, draws, report).phases.view(shape)
    elif given is None:
        given = draws.phases("pilots", *shape)[0]
    elif given.shape != shape or given.is_complex() or not given.isfinite().all():
        raise InputError(
            f"phases must be real and finite, of shape [T, L, M] = {list(shape)}, got "
            f"{given.dtype} {list(given.shape)}."
        )
    grid = one.grid(bits)
    chosen = grid.nearest(given.detach().to(mean.real))
    with torch.no_grad():
        beams = one.exact.propagation.beams(chosen)[:, 0]
    return Pilots(chosen, grid.states(chosen), bits, beams, noise, mean, covariance)


def check_slots(slots: object) -> int:
    """Return the number of slots, or refuse one beyond the limit."""
    return check_integer("slots", slots, 1, MAX_SLOTS)


def check_size(stack: SIMStack, users: int, slots: int) -> None:
    """Refuse pilots whose covariances are too large, before any is computed."""
    atoms, antennas = stack.geometry.sizes[-1], stack.geometry.antennas
    check_integer("With pilots, M (the last layer's atoms)", atoms, 1, MAX_ATOMS)
    size = 16 * COPIES * users * (atoms + slots * antennas) ** 2
    check_memory(size, "These pilots", "Use fewer slots, antennas or users.")


def check_least_squares(slots: int, atoms: int, antennas: int) -> None:
    """Refuse fewer measurements than a user's channel has entries."""
    if slots * antennas < atoms:
        raise InputError(
            f"Least squares needs a measurement for each of the M={atoms} atoms, and {slots} slots "
            f"of N={antennas} antennas give {slots * antennas}. Use at least "
            f"{math.ceil(atoms / antennas)} slots, or the method lmmse."
        )


class _LogError(Objective):
    """The users' mean logarithm of the LMMSE error, for a topology with a sender for each slot.

    Args:
        covariance: ``[K, M, M]``, over the noise.
    """

    def __init__(self, topology: Topology, covariance: Tensor) -> None:
        super().__init__(topology)
        self.covariance = covariance[_traces(covariance) > 0]

    def plan(self, usual: Plan) -> Plan:
        """Return a short plan with one start, since the loss is smooth and its optima are alike."""
        plan = replace(BRIEF, stages=[Stage(250, noise=0.0)], atoms_in_all_starts=0)
        return replace(plan, anneal_passes=6, greedy_passes=1)

    def observe(self, phases: Tensor, channels: Channels | None) -> Observed:
        slots = len(self.topology.senders)
        beams = self.topology.propagation.beams(phases.unflatten(1, (slots, -1)).flatten(0, 1))
        return (_sensing_matrix(beams.unflatten(0, (len(phases), slots))[:, :, 0])[:, None],)

    def loss(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        sensing = seen[0].to(self.covariance)
        if sensing.shape[-1] > (atoms := sensing.shape[-2]):  # only A A^H counts
            gram = sensing @ sensing.mH
            ridge = 1e-12 * _traces(gram)[..., None, None] * torch.eye(atoms).to(gram)
            sensing = torch.linalg.cholesky_ex(gram + ridge).L
        correlations = sensing.mH @ self.covariance
        identity = torch.eye(sensing.shape[-1]).to(sensing)
        root = torch.linalg.cholesky_ex(correlations @ sensing + identity).L
        known = torch.linalg.solve_triangular(root, correlations, upper=False)
        errors = 1 - intensity(known).sum((-2, -1)) / _traces(self.covariance)
        return errors.clamp(min=1e-14).log().mean(-1)


def _moments(
    stack: SIMStack, model: Any, users: int | None, slots: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Return the channels' mean ``[K, M]`` and covariances ``[K, M, M]``."""
    geometry, atoms = stack.geometry, stack.geometry.sizes[-1]
    if isinstance(model, Network | Environment):
        raise InputError(
            "Pilots are for one stack with its own feed. Pass the model of its channels to the "
            "users, such as Rayleigh()."
        )
    samples = None if isinstance(model, ChannelModel) else given_channels(stack, model)
    count = geometry.antennas if samples is None else samples.shape[-2]
    if samples is not None and users not in (None, count):
        raise InputError(f"users={users}, but the samples are for K={count}.")
    users = check_integer("K (users)", count if users is None else users)
    check_size(stack, users, slots)
    if samples is None and (exact := model.covariance(geometry, users)) is not None:
        covariance = exact(torch.eye(atoms))
        return covariance.new_zeros(users, atoms), covariance
    if samples is None:
        span = range(FIRST_FOR_TRAINING, FIRST_FOR_TRAINING + SAMPLES)
        samples = model.sample(geometry, users, span, seed, torch.complex128)
    samples = samples.reshape(-1, users, atoms).to(torch.complex128)
    if not samples.isfinite().all() or not samples.any(-1).any(0).all():
        raise InputError("The samples must be finite, and have a channel for each user.")
    if len(samples) < 4 * atoms:
        warn(
            f"The covariances of M={atoms} atoms come from only {len(samples)} samples, so the "
            f"true errors will be larger than the estimate says. Give {10 * atoms} or more."
        )
    centred = (samples - (mean := samples.mean(0))).transpose(0, 1)
    if intensity(centred).sum() < 1e-12 * intensity(samples).sum():
        raise InputError(
            "These channels never change, so they are known without pilots. Use a model with "
            "fading, or let the users move with region_m."
        )
    return mean, centred.mH @ centred / len(samples)


def _sensing_matrix(beams: Tensor) -> Tensor:
    """Return the sensing matrix ``[..., M, T N]``, for ``beams [..., T, M, N]``."""
    return beams.transpose(-3, -2).flatten(-2)


def _traces(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)
