"""A run's stored solutions under random errors."""

import math

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.experiments.scenario import Scenario
from simtorch.metrics import mean_min_rate
from simtorch.metrics.under_errors import TRIALS, Design, Errors, score, true_beams
from simtorch.nn.band_optics import optics_for
from simtorch.nn.optics import Optics
from simtorch.nn.setting import copied
from simtorch.physics.units import watts
from simtorch.runs.folder import RunFolder
from simtorch.solvers.statistical.problem import sample_rates

LEAST_DRAWS = 200
POLICY_DRAWS_AT_ONCE = 20

Stored = dict[str, Tensor]  # a scheme's arrays


@torch.no_grad()
def robustness(scenario: Scenario, folder: RunFolder) -> dict[str, dict[str, float]]:
    """Each scheme's mean minimum rate under each kind of error and under all, on the same draws.

    Phases, powers and precoder stay as stored. A fixed policy uses no channel estimate, so that
    error is left out in statistical mode.
    """
    config = scenario.config
    optics = optics_for(copied(scenario.stack).double(), scenario.job.frequencies_hz)
    cases = {
        "phase_errors": Errors(phase_std_deg=config.errors.phase_std_deg),
        "dead_atoms": Errors(dead_fraction=config.errors.dead_fraction),
        "estimation_error": Errors(estimation_nmse_db=config.errors.estimation_nmse_db),
        "all": config.errors,
    }
    if config.mode == "statistical" or config.errors.estimation_nmse_db is None:
        del cases["estimation_error"]
    rate, results = _policy if config.mode == "statistical" else _realizations, {}
    for scheme in config.schemes:
        arrays = folder.solution(scheme).items()
        stored = {key: torch.from_numpy(array).to(optics.device) for key, array in arrays}
        stored["shares"] = stored["power_w"] / watts(config.power_dbm)
        results[scheme] = {case: rate(scenario, optics, stored, e) for case, e in cases.items()}
    return results


def _realizations(scenario: Scenario, optics: Optics, stored: Stored, errors: Errors) -> float:
    config, first, total = scenario.config, scenario.indices.start, 0.0
    trials = max(TRIALS, math.ceil(LEAST_DRAWS / (config.realizations or 1)))
    for indices in scenario.chunks():
        rows = slice(indices.start - first, indices.stop - first)
        snrs = stored["shares"][rows] * scenario.link.snr * scenario.job.subcarriers
        precoder = stored["precoder"][rows] if "precoder" in stored else None
        design = Design(stored["phases"][rows], snrs, precoder, "uplink" in stored)
        known, draws = scenario.channels(indices).to(snrs.device), Draws(config.seed, indices)
        total += float(score(errors, optics, known, design, draws, trials).min_rate.sum())
    return total / len(scenario.indices)


def _policy(scenario: Scenario, optics: Optics, stored: Stored, errors: Errors) -> float:
    problem, shares, total = scenario.statistical_problem, stored["shares"], 0.0
    for draws in Draws(scenario.config.seed, range(LEAST_DRAWS)).split(POLICY_DRAWS_AT_ONCE):
        phases = stored["phases"].expand(len(draws), -1, -1)
        beams = true_beams(errors, optics, phases, problem.users, draws)
        if problem.held_out is None:
            total += float(mean_min_rate(problem.covariances(beams), shares, 1.0, 1e-4).sum())
        else:
            total += float(sample_rates(problem.held_out, beams, shares).amin(-1).mean(-1).sum())
    return total / LEAST_DRAWS
