"""SINR, rates, fairness, statistical formulas and bounds. Rates are in bit/s/Hz.

Powers are as radiated, antenna gain included: a solution's ``radiated_w``, not its ``power_w``.
"""

from simtorch.metrics.digital import digital_bound, digital_rate, no_stack_rate, zero_forcing_rate
from simtorch.metrics.fading import (
    mean_min_rate,
    mean_rates,
    outage_probability,
    outage_rate,
    sinr_survival,
    snr_bound,
    zeta,
)
from simtorch.metrics.instantaneous import fairness, power_gains, rates, sinr
from simtorch.metrics.sum_rate import sum_rate_bound, wmmse_rate
from simtorch.metrics.water_filling import water_filling_rate

__all__ = [
    "digital_bound",
    "digital_rate",
    "fairness",
    "mean_min_rate",
    "mean_rates",
    "no_stack_rate",
    "outage_probability",
    "outage_rate",
    "power_gains",
    "rates",
    "sinr",
    "sinr_survival",
    "snr_bound",
    "sum_rate_bound",
    "water_filling_rate",
    "wmmse_rate",
    "zero_forcing_rate",
    "zeta",
]
