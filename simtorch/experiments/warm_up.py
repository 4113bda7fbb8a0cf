"""Paying for imports and first calls before any scheme is timed."""

import warnings
from collections.abc import Iterable
from functools import cache

import torch

from simtorch.metrics.under_errors import USUAL, Errors
from simtorch.nn import SIMStack
from simtorch.power import max_min_power_gp, min_zeta_power_gp
from simtorch.search.plan import LEAST_EFFORT
from simtorch.solvers import solve
from simtorch.solvers.job import Job
from simtorch.solvers.scheme import Scheme


def warm_up(schemes: Iterable[Scheme], job: Job, mode: str) -> None:
    """Otherwise the scheme that comes first would seem several times slower than it is."""
    for scheme in schemes:
        optics, errors = job.optics, getattr(scheme, "errors", None)
        if not optics.is_searchable or not scheme.kernel(job):  # asking loads the kernels
            _tiny_problem("torch", None)
        elif errors or optics.grid(None).levels:
            _tiny_problem("auto", USUAL)
        if optics.reflects:
            job.stack.beamformer()
        if scheme.uses_gp:
            _power_layer(mode, job.users)


@cache
def _tiny_problem(engine: str, errors: Errors | None) -> None:
    with warnings.catch_warnings(action="ignore"):
        solve(
            SIMStack(2, 4, 2, engine=engine),
            1e-4 * torch.eye(2, 4),
            effort=LEAST_EFFORT,
            errors=errors,
        )


@cache
def _power_layer(mode: str, users: int) -> None:
    if mode == "statistical":
        min_zeta_power_gp(torch.ones(users), 1.0)
    else:
        max_min_power_gp(torch.eye(users).repeat(2, 1, 1), 1.0, 1.0)  # a batch starts threads
