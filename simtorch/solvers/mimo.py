"""An et al.'s scheme for a stack at each end, which fits the link to the channel's best modes."""

from dataclasses import dataclass

import torch

from simtorch.metrics.instantaneous import rates
from simtorch.metrics.water_filling import water_filling
from simtorch.physics.units import intensity
from simtorch.search.fit import FitObjective, best_factor, nmse
from simtorch.solvers.problem import Problem, zero_unless
from simtorch.solvers.scheme import SearchScheme
from simtorch.solvers.solution import MimoSolution, Solution  # old pickles name MimoSolution here


@dataclass(frozen=True, kw_only=True)
class FitModes(SearchScheme):
    """Fits alpha V_rx^T G V_tx to G's singular values, for any complex alpha (arXiv:2305.08079).

    The powers are An et al.'s too: water-filling on those values.
    """

    def __call__(self, problem: Problem) -> Solution:
        topology = problem.topology
        modes = problem.modes
        target, shares = modes.diag_embed(), water_filling(modes**2) * problem.served
        channels = topology.with_band_axis(problem.working_channels)
        found = self.search(problem, FitObjective(topology, channels, target))
        solution = problem.solution(found.phases, shares, found.history, found.converged)
        with torch.no_grad():
            received = problem.received(solution.phases)
        factor = best_factor(received, target)
        return MimoSolution.of(
            solution,
            nmse=nmse(received, target),
            free_gain_db=zero_unless(factor != 0, 20 * factor.abs().log10()),
            rates_with_free_gain=rates(intensity(factor[:, None, None] * received), shares, 1.0),
        )
