"""Any scheme, given only an estimate from pilots, and scored on the true channels."""

import math
from dataclasses import asdict, dataclass, replace

from simtorch.errors import InputError
from simtorch.nn.imperfections import Errors, EstimateErrors
from simtorch.physics.units import intensity
from simtorch.solvers.goal_schemes import GoalScheme
from simtorch.solvers.pilots import Pilots
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class FromPilots(Scheme):
    """Simulates the pilots, runs a scheme on the estimate, and scores its design on the truth.

    Attributes:
        scheme: The one that gets the estimate.
        pilots: For the same link budget as the problems.
        method: That of ``Pilots.estimate``.
        data_share: The part of the coherence block that the pilots leave for data.
        use_covariance: Whether a scheme that takes errors designs for those of the estimate.
    """

    scheme: Scheme
    pilots: Pilots
    method: str
    data_share: float
    use_covariance: bool

    def __call__(self, problem: Problem) -> Solution:
        scheme, scale = self.scheme, math.sqrt(problem.link.snr)
        true = (problem.channels / scale).to(self.pilots.beams)
        estimate = self.pilots.estimate(true, method=self.method, seed=problem.draws)
        if self.use_covariance and isinstance(scheme, GoalScheme) and scheme.takes_errors:
            in_atoms = asdict(scheme.errors or Errors())
            errors = EstimateErrors(**in_atoms, covariance=estimate.errors.covariance)
            scheme = replace(scheme, errors=errors)
        found = scheme(replace(problem, channels=estimate.channels.to(problem.channels) * scale))
        if not isinstance(found, Solution):
            return found  # for the runner to refuse
        if found.own_rates or found.rates.shape[-1] != problem.users:
            raise InputError(
                "With pilots, a scheme sees only the estimate, so rates by its own formula would "
                "not be the true ones. Return phases and shares for all users, or leave pilots out."
            )
        design = problem.design_of(found)
        received = problem.received(design.phases, design.precoder is not None)
        rates = design.rates(problem.topology.with_band_axis(received))
        solution = replace(
            found,
            rates=rates,
            min_rate=rates.amin(-1),
            rates_under_errors=None,
            min_rate_under_errors=None,
            net_rates=rates * self.data_share,
            estimate_errors=intensity(estimate.channels - true).sum(-1) / self.pilots.powers,
        )
        if isinstance(self.scheme, GoalScheme):
            # The status tells whether any target rates were within reach on the estimate.
            return replace(self.scheme.judged(problem, solution), status=found.status)
        return problem.scored(solution, getattr(self.scheme, "errors", None))
