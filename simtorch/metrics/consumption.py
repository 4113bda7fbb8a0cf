"""What a transmitter draws from its supply."""

from dataclasses import dataclass

from torch import Tensor

from simtorch.errors import InputError, check_number, check_positive


@dataclass(frozen=True, kw_only=True)
class Consumption:
    """It draws sum(power_w) / eta + chains P_chain + atoms P_atom + P_static.

    The defaults are round figures, not those of any device.

    Attributes:
        bandwidth_hz: It only scales the bits per joule: the noise power stays as given.
        amplifier_efficiency: eta, above 0 and at most 1.
        chain_w: What a radio chain draws, whether or not its user gets any power.
        atom_w: What each atom of each layer draws.
        static_w: All the rest.
    """

    bandwidth_hz: float = 100e6
    amplifier_efficiency: float = 0.3
    chain_w: float = 0.25
    atom_w: float = 0.001
    static_w: float = 0.0

    def __post_init__(self) -> None:
        check_positive("bandwidth_hz", self.bandwidth_hz)
        check_positive("amplifier_efficiency", self.amplifier_efficiency)
        check_number("amplifier_efficiency", self.amplifier_efficiency, 0, 1)
        circuits = ("chain_w", "atom_w", "static_w")
        if sum(check_number(name, getattr(self, name), 0) for name in circuits) == 0:
            raise InputError(
                "If the circuits draw nothing, the most efficient power is none at all. Set "
                "chain_w, atom_w or static_w above 0."
            )

    def bits_per_joule(self, rates: Tensor, power_w: Tensor, chains: int, atoms: int) -> Tensor:
        """``[...]``, for ``rates`` in bit/s/Hz and the powers as fed, both ``[..., K]``."""
        circuits_w = chains * self.chain_w + atoms * self.atom_w + self.static_w
        drawn_w = power_w.sum(-1) / self.amplifier_efficiency + circuits_w
        return self.bandwidth_hz * rates.sum(-1) / drawn_w
