"""Frequency-selective fading: independent taps with a power-delay profile."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, check_number, per_item

EXPONENTIAL_TAPS, MAX_TAPS = 24, 256
LONGEST_DELAY_S = 1e-3  # 300 km; a larger value is probably not in seconds


@dataclass(frozen=True, kw_only=True)
class Taps:
    """H(f) = sum_t sqrt(p_t) H_t exp(j 2 pi (f - f0) tau_t), each H_t drawn as the model draws H.

    Without these arguments, fading is flat. The channel at the carrier does not depend on them.

    Attributes:
        delay_spread_s: The delays' root mean square spread. Alone, it gives an exponential
            profile; with ``tap_delays_s``, it scales those delays.
        tap_delays_s: tau, one for each tap.
        tap_powers_db: p, one for each tap, with any common offset. The default is equal powers.
    """

    delay_spread_s: float | None = None
    tap_delays_s: Sequence[float] | None = None
    tap_powers_db: Sequence[float] | None = None

    def profile(self) -> tuple[Tensor, Tensor]:
        """Return the taps' delays ``[T]`` in seconds, and their powers, which add up to 1."""
        if self.tap_delays_s is not None:
            count = len(self.tap_delays_s) if hasattr(self.tap_delays_s, "__len__") else 0
            if not 1 <= count <= MAX_TAPS:
                raise InputError(f"tap_delays_s must be a list of 1 to {MAX_TAPS} delays.")
            delays = _doubles(per_item("tap_delays_s", self.tap_delays_s, count, "tap"))
        elif self.tap_powers_db is not None:
            raise InputError("tap_powers_db needs tap_delays_s, with a delay for each power.")
        else:  # equal shares of the power, at uneven delays so that the response never repeats
            count = EXPONENTIAL_TAPS if self.delay_spread_s else 1
            delays = -_doubles([1 - tap / (count - 0.5) for tap in range(count)]).log()
        levels = 0 if self.tap_powers_db is None else self.tap_powers_db
        levels_db = _doubles(per_item("tap_powers_db", levels, count, "tap"))
        powers = (levels_db * math.log(10) / 10).softmax(0)
        if self.delay_spread_s is not None:
            wanted = check_number(
                "delay_spread_s, in seconds,", self.delay_spread_s, 0, LONGEST_DELAY_S / 10
            )
            spread = float((powers * (delays - powers @ delays) ** 2).sum().sqrt())
            if wanted and delays.min() == delays.max():
                raise InputError("delay_spread_s needs tap_delays_s that differ.")
            delays = delays * (wanted and wanted / spread)
        if not 0 <= delays.min() <= delays.max() <= LONGEST_DELAY_S:
            raise InputError(
                f"tap_delays_s must be from 0 to {LONGEST_DELAY_S:g}: they are in seconds, so 5 ns "
                "is 5e-9. For a normalised profile, give delay_spread_s too."
            )
        return delays, powers

    def across(self, draw: Callable[[Draws], Tensor], draws: Draws, offsets_hz: Tensor) -> Tensor:
        """Return channels ``[B, F, K, M]`` at ``offsets_hz`` from the carrier.

        ``draw`` must return zero-mean Gaussian narrowband channels ``[B, K, M]``.
        """
        delays, powers = self.profile()
        weights = powers.sqrt() * torch.exp(2j * math.pi * offsets_hz[:, None] * delays)
        # The taps' sum at the carrier is replaced by the narrowband draw, so both agree there.
        shared = weights @ powers.sqrt().to(weights)
        channels = shared[:, None, None] * draw(draws)[:, None]
        if len(delays) == 1:
            return channels
        for tap, rest in enumerate((weights - shared[:, None] * powers.sqrt()).T):
            channels += rest[:, None, None] * draw(replace(draws, branch=f"tap {tap} "))[:, None]
        return channels


def _doubles(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
