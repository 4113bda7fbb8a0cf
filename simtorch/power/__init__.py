"""Power allocation for fixed phases: the paper's geometric programs, and their closed forms."""

from simtorch.power.closed_form import max_min_power, min_zeta_power
from simtorch.power.gp import max_min_power_gp, min_zeta_power_gp

__all__ = ["max_min_power", "max_min_power_gp", "min_zeta_power", "min_zeta_power_gp"]
