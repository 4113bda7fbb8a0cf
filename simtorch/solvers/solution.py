"""What a scheme returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NoReturn, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, check_integer, check_number, warn_of_gradient
from simtorch.metrics.instantaneous import Design, link_gains
from simtorch.metrics.under_errors import Score, score
from simtorch.nn.imperfections import Errors, checked_errors
from simtorch.nn.propagation import doubled
from simtorch.nn.stack import SIMStack, phases_in
from simtorch.nn.topology import Topology
from simtorch.physics.band import Frequencies
from simtorch.physics.units import from_db, watts
from simtorch.search.record import Status
from simtorch.solvers.checks import check_same_metrics
from simtorch.solvers.fields import metric_key
from simtorch.solvers.links import checked_link
from simtorch.solvers.summary import summary

__all__ = ["Solution", "Status"]  # pickles name both by this module

INSTANTANEOUS, STATISTICAL, MIMO = "instantaneous", "statistical", "mimo"
NETWORK, ENVIRONMENT = "network", "environment"
NO_FEED = (
    "This solution is for a stack in the environment, which its own antennas do not light. Use "
    "stack.propagate(G.mT, solution.phases[..., None, :, :]) for the field behind it."
)
Kind = TypeVar("Kind", bound="Solution")


@dataclass(frozen=True, repr=False)
class Solution:
    """Phases and powers, scored in double precision after quantisation.

    ``solution[i]`` is that of one realisation, and slices and masks work as on its batch axes.

    Attributes:
        phases: ``[..., L, M]`` in [0, 2 pi), on the grid of ``bits``, or those of states.
        power_w: ``[..., K]``, fed to the antennas or sent by the users.
            The metrics take ``radiated_w`` instead.
        rates: ``[..., K]`` in bit/s/Hz; with statistical CSI, each user's mean.
        min_rate: ``[...]``, the worst user's rate; with statistical CSI, its true mean.
        status: ``[...]``, values of ``Status``.
        bits: The phases' resolution, or ``None`` if they are continuous.
        history: Curves ``[..., T]`` or ``[..., T, K]`` by name, such as ``min_rate``, and ``step``,
            the step at which each point was taken. One that has stopped repeats its last value.
        figures: With statistical CSI: ``min_rate_ci95``, ``outage_probability``, ``outage_rate``
            and, for ``gp_gd``, the paper's ``upper_bound``.
        gain_dbi: The antenna gain that it was solved with.
        precoder: ``[..., N, K]`` with unit columns, if there is one: the end-to-end channel is
            then ``H @ V @ precoder``.
        uplink: Whether the users send. The gains are then that channel's transposed.
        bound: ``[...]``, a minimum rate that this system cannot pass, if ``digital_bound`` at
            ``power_dbm`` is none for it: with a precoder, or with ``user_power_dbm``.
        bits_per_joule: ``[...]``, from ``energy_efficiency``.
        engine: Which one found it, ``compiled`` or ``torch``, and then why not a quicker one.
        states: ``[..., L, M]``, for a ``StateLayer``: each atom's state, from 0, and elsewhere -1.
        noise_dbm: The noise power that it was solved with.
        rates_under_errors: ``[..., K]``, if it was designed for errors: each user's mean rate over
            16 draws of them. ``rates`` and ``min_rate`` stay those without errors.
        min_rate_under_errors: ``[...]``, likewise the mean of the worst user's rate.
        frequencies_hz: Those of a band. ``power_w`` is then ``[..., F, K]``, ``precoder`` is
            ``[..., F, N, K]``, and each rate is the mean over the subcarriers.
        mode: ``instantaneous``, ``statistical`` for one policy for all fading, ``mimo``,
            ``environment``, or ``network``. In a network, phases, states, powers and the precoder
            have an axis A after the batch axes, for the access points.
        metrics: The scheme's own results by name, each ``[...]``, and NaN where it failed.
        goal: The rate or the metric that the scheme pursues, if it has said so.
        own_rates: True if the rates are by the scheme's own formula, and cannot be scored again.
            ``power_w`` is then for its streams, if it gave any. A reference without phases has
            ``phases [..., 0, M]``.
        has_direct_link: True if it was solved with ``direct``.
        net_rates: ``[..., K]``, in a run with pilots: the rates without the pilots' share of time.
        estimate_errors: ``[..., K]``, in such a run: each user's squared error, over its channel's
            mean power.
    """

    phases: Tensor
    power_w: Tensor
    rates: Tensor
    min_rate: Tensor
    status: Tensor
    bits: int | None
    history: dict[str, Tensor] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)
    gain_dbi: float = 0.0
    precoder: Tensor | None = None
    uplink: bool = False
    bound: Tensor | None = None
    bits_per_joule: Tensor | None = None
    engine: str = "torch"
    states: Tensor | None = None
    noise_dbm: float | None = None
    rates_under_errors: Tensor | None = None
    min_rate_under_errors: Tensor | None = None
    frequencies_hz: Frequencies | None = None
    mode: str = field(default=INSTANTANEOUS, kw_only=True)
    metrics: dict[str, Tensor] = field(default_factory=dict, kw_only=True)
    goal: str | None = field(default=None, kw_only=True)
    own_rates: bool = field(default=False, kw_only=True)
    has_direct_link: bool = field(default=False, kw_only=True)
    net_rates: Tensor | None = field(default=None, kw_only=True)
    estimate_errors: Tensor | None = field(default=None, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases pickled no mode, and only their policies have figures of outage.
        is_policy = "outage_rate" in state.get("figures", ())
        mode = STATISTICAL if is_policy else type(self).mode
        vars(self).update({"mode": mode, "metrics": {}} | state)

    def __getitem__(self, index: Any) -> Self:
        batch = self.min_rate.shape
        if not batch:
            raise InputError("This solution has no batch axes to index. Use it as it is.")
        if isinstance(index, str):
            raise InputError(f"A solution is indexed by realisation. Write solution.{index}.")
        rows = torch.arange(batch.numel(), device=self.min_rate.device).view(batch)[index]
        # A run folder keeps only the mean curves, which are no single realisation's.
        own = {name: c for name, c in self.history.items() if c.shape[: len(batch)] == batch}
        whole = replace(self, history=own)
        return mapped([whole], lambda values: values[0].flatten(0, len(batch) - 1)[rows])

    def __len__(self) -> int:
        return len(self.min_rate)

    def __bool__(self) -> bool:
        return True

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        """Stay one object in an array of solutions, where NumPy would index into each."""
        held = np.empty((), object)
        held[()] = self
        return held

    def __repr__(self) -> str:
        return summary(self)

    def arrays(self) -> dict[str, Tensor]:
        """Return the tensors by name, each with the batch axes first, but not the history."""
        return _tensors(self) | {metric_key(name): each for name, each in self.metrics.items()}

    @property
    def has_phases(self) -> bool:
        """False for a reference that gave only its rates."""
        return self.phases.shape[-2] > 0

    @property
    def radiated_w(self) -> Tensor:
        """``[..., K]``, the powers with the antenna gain, as ``simtorch.metrics`` takes them."""
        return self.power_w * from_db(self.gain_dbi)

    def under_errors(
        self,
        stack: SIMStack | Sequence[SIMStack],
        channels: Tensor | np.ndarray,
        errors: Errors,
        *,
        draws: int = 100,
        seed: int = 0,
        noise_dbm: float | None = None,
        incident: Tensor | np.ndarray | None = None,
        direct: Tensor | np.ndarray | None = None,
    ) -> Score:
        """Return the mean rates by Monte Carlo, with phases, powers and precoder left as they are.

        No solver sees these draws, and all solutions get the same ones.

        Args:
            stack: The hardware, which may differ from the one that it was solved for in all but
                its size. Atoms with states take the nearest one.
            channels: H as it is known, ``[..., K, M]``, with any band's axis. A fixed policy takes
                any samples, and is spared the estimation error.
            errors: With ``Errors()``, it gives the plain rates on that stack and those channels.
            draws: For each realisation.
            seed: Picks the draws.
            noise_dbm: The default is the one that it was solved with.
            incident: As in ``solve``, and so is ``direct``.

        Returns:
            ``rates [..., K]``, and ``min_rate [...]``, the mean of the worst user's rate.
        """
        if self.own_rates:
            raise InputError(
                "These rates are by the scheme's own formula, so simtorch cannot score them under "
                "errors. Apply it to H @ stack.beamformer(solution.phases, errors=errors)."
            )
        noise_dbm = check_number("noise_dbm", self.noise_dbm if noise_dbm is None else noise_dbm)
        own, errors = self.min_rate.shape, checked_errors(errors)
        warn_of_gradient("channels", channels)
        band, users = self.frequencies_hz, self.power_w.shape[-1]
        topology, batch, known = checked_link(stack, channels, band, incident, direct)
        topology.check_linear()
        if self.mode == STATISTICAL:
            errors = replace(errors, estimation_nmse_db=None)
        elif mode_of(topology) != self.mode or (self.has_direct_link and direct is None):
            raise InputError(
                f"This solution is for mode={self.mode}. Pass the stacks and all the channels as "
                "solve got them: a list of stacks for a network, and any incident and direct."
            )
        self._check_size(topology)
        if own not in ((), batch) or topology.users != users:
            shape = [*own, *self.power_w.shape[len(own) :], topology.channel_shape[-1]]
            raise InputError(
                f"This solution is for channels {shape}, got {list(np.shape(channels))}. Pass "
                "those that it was solved for."
            )

        count, subcarriers = batch.numel(), topology.subcarriers
        known = known.map(topology.with_band_axis).map(topology.exact.propagation.cast)
        design = self.design(topology, from_db(self.gain_dbi) * subcarriers / watts(noise_dbm))
        design = design.rows(torch.arange(count) % own.numel())  # one solution may serve them all
        design = design._replace(phases=topology.grid(None).nearest(design.phases))
        trials = check_integer("draws", draws)
        each, worst = score(
            errors, topology.exact, known, design, Draws(seed, range(count)), trials
        )
        return Score(each.view(*batch, users), worst.view(batch))

    def beam_pattern(
        self, stack: SIMStack, angles_deg: Any, plane_deg: float | Tensor = 0.0
    ) -> Tensor:
        """Return the power ``[..., A]`` that all streams together send towards A angles.

        It is sum_k p_k |a^T V u_k|^2 in watts, for the steering vectors a of ``Geometry.steering``,
        the radiated powers p and any precoder's columns u. Times a path gain, that is what a
        distant receiver gets. In a band it is ``[..., F, A]``, for each subcarrier.
        """
        phases_in(self)  # refuses a solution for several stacks, or without phases
        if self.mode == ENVIRONMENT:
            raise InputError(NO_FEED)
        self._check_size(Topology((stack,)))
        if self.uplink or not self.power_w.shape[-1]:
            raise InputError("This solution has no powers that the stack sends, so no pattern.")
        band, geometry = self.frequencies_hz, stack.geometry
        streams = self.power_w.shape[-1] if self.precoder is None else None
        with torch.no_grad():
            beams = doubled(stack).beamformer(self.phases, users=streams, frequencies_hz=band)
        geometries = [geometry.at(hz) for hz in band or [geometry.frequency_hz]]
        steering = torch.stack([each.steering(angles_deg, plane_deg) for each in geometries])
        steering = steering.reshape(*[len(geometries)] * bool(band), -1, steering.shape[-1])
        gains = link_gains(steering.to(beams) @ beams, self.precoder, False)
        return (gains * self.radiated_w[..., None, :]).sum(-1)

    def design(self, topology: Topology, per_watt: float) -> Design:
        """Return what is set, with one batch axis and an axis F, and ``power_w`` times a factor."""
        count, device = self.min_rate.numel(), topology.propagation.device
        phases = self.phases.reshape(count, -1, self.phases.shape[-1]).to(device)
        if (receive := getattr(self, "receive_phases", None)) is not None:
            phases = topology.join([phases, receive.reshape(count, *receive.shape[-2:]).to(device)])
        shares = self.power_w.reshape(count, -1, self.power_w.shape[-1]).to(device) * per_watt
        precoder = self.precoder
        if precoder is not None:
            precoder = precoder.reshape(count, -1, *precoder.shape[-2:]).to(device)
        return Design(phases, shares, precoder, self.uplink, topology.is_network)

    def _check_size(self, topology: Topology) -> None:
        if not self.has_phases:
            phases_in(self)
        given = *topology.public_phases(topology.zero_phases(0)).shape[1:], topology.antennas
        own = tuple(self.phases.shape[self.min_rate.ndim :])
        own += (topology.antennas if self.precoder is None else self.precoder.shape[-2],)
        if given != own:
            raise InputError(
                f"This solution is for ({'A, ' * topology.is_network}L, M, N) = {own}, and the "
                f"stack has {given}. Pass a stack of the size that it was solved for."
            )


@dataclass(frozen=True, repr=False)
class MimoSolution(Solution):
    """A ``Solution`` whose users are the S streams, and whose ``phases`` are the transmitter's.

    Attributes:
        receive_phases: ``[..., L_rx, M_rx]``, with the layer next to the antennas first.
        receive_states: The receiver's ``states``, in the same shape.
        nmse: ``[...]``, from ``fit``: of alpha H against the diagonal of G's singular values.
        free_gain_db: ``[...]``, from ``fit``: that alpha, which no passive stack has.
        rates_with_free_gain: ``[..., S]``, from ``fit``: if alpha raised only the signal.
    """

    receive_phases: Tensor | None = None
    receive_states: Tensor | None = None
    nmse: Tensor | None = None
    free_gain_db: Tensor | None = None
    rates_with_free_gain: Tensor | None = None
    mode: str = field(default=MIMO, kw_only=True)

    @classmethod
    def of(cls, solution: Solution, **changes: Any) -> "MimoSolution":
        """Return any solution as one for two stacks, with some fields changed."""
        values = {each.name: getattr(solution, each.name) for each in fields(solution)}
        return replace(cls(**values), mode=MIMO, **changes)

    def under_errors(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse, since errors are not modelled with a stack at each end."""
        raise InputError("under_errors is not supported with a stack at each end.")


def mode_of(topology: Topology) -> str:
    """Return the mode of a link whose channels are known."""
    if topology.is_network or topology.receive:
        return NETWORK if topology.is_network else MIMO
    return ENVIRONMENT if topology.distant_antennas else INSTANTANEOUS


def mapped(parts: list[Kind], combine: Callable[[list[Tensor]], Tensor]) -> Kind:
    """Return one solution whose every tensor is ``combine`` of the parts' tensors."""
    check_same_metrics([part.metrics for part in parts])

    def combined(each: list[dict[str, Tensor]]) -> dict[str, Any]:
        return {name: combine([own[name] for own in each]) for name in each[0]}

    history, metrics = combined([p.history for p in parts]), combined([p.metrics for p in parts])
    return replace(parts[0], history=history, metrics=metrics, **combined([*map(_tensors, parts)]))


def _tensors(solution: Solution) -> dict[str, Tensor]:
    return {name: value for name, value in vars(solution).items() if isinstance(value, Tensor)}
