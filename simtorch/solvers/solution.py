"""What a scheme returns."""

from dataclasses import dataclass, field

from torch import Tensor

from simtorch.physics.units import from_db
from simtorch.search.record import Status

__all__ = ["Solution", "Status"]  # pickles name both by this module


@dataclass(frozen=True)
class Solution:
    """Phases and powers, scored in double precision after quantisation.

    Attributes:
        phases: ``[..., L, M]`` in [0, 2 pi), on the grid of ``bits``.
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
    """

    phases: Tensor = field(repr=False)
    power_w: Tensor = field(repr=False)
    rates: Tensor = field(repr=False)
    min_rate: Tensor
    status: Tensor
    bits: int | None
    history: dict[str, Tensor] = field(default_factory=dict, repr=False)
    figures: dict[str, float] = field(default_factory=dict)
    gain_dbi: float = field(default=0.0, repr=False)
    precoder: Tensor | None = field(default=None, repr=False)
    uplink: bool = field(default=False, repr=False)
    bound: Tensor | None = field(default=None, repr=False)
    bits_per_joule: Tensor | None = field(default=None, repr=False)
    engine: str = field(default="torch", repr=False)

    def arrays(self) -> dict[str, Tensor]:
        """Its tensors by name, each with the batch axes first. The history is not among them."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    @property
    def radiated_w(self) -> Tensor:
        """``[..., K]``, the powers with the antenna gain, as ``simtorch.metrics`` takes them."""
        return self.power_w * from_db(self.gain_dbi)
