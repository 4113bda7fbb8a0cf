"""Stored solutions under errors that they were not optimised for."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from simtorch.channels.draws import Draws
from simtorch.experiments.folder import RunFolder
from simtorch.experiments.scenario import Scenario
from simtorch.metrics import mean_min_rate, power_gains, rates
from simtorch.nn import SIMStack
from simtorch.nn.setting import copied
from simtorch.physics.units import from_db, watts
from simtorch.solvers.policy import StatisticalProblem, sample_rates

LEAST_DRAWS = 200
POLICY_DRAWS_AT_ONCE = 20


@torch.no_grad()
def robustness(scenario: Scenario, folder: RunFolder) -> dict[str, dict[str, float]]:
    """Each scheme's mean minimum rate under each kind of error and under all, on the same draws.

    Phases and powers stay as stored. A fixed policy uses no channel estimate, so that error is
    left out in statistical mode.
    """
    config, stack = scenario.config, copied(scenario.stack).double()
    problem = scenario.statistical_problem() if config.mode == "statistical" else None
    kinds = ["phase_errors", "dead_atoms"] + (["estimation_error"] if problem is None else [])
    cases = {kind: [kind] for kind in kinds} | {"all": kinds}
    results = {}
    for scheme in config.schemes:
        stored = folder.solution(scheme, "phases", "power_w")
        phases, power_w = (torch.from_numpy(a).to(stack._feed.pairs) for a in stored.values())
        shares = power_w / watts(config.power_dbm)
        score = (
            partial(_realizations, scenario)
            if problem is None
            else partial(_policy, scenario, problem)
        )
        results[scheme] = {
            case: score(stack, phases, shares, active) for case, active in cases.items()
        }
    return results


def _realizations(
    scenario: Scenario, stack: SIMStack, phases: Tensor, shares: Tensor, kinds: list[str]
) -> float:
    trials, total = math.ceil(LEAST_DRAWS / len(phases)), 0.0
    for indices in scenario.chunks():
        rows = slice(indices.start - scenario.indices.start, indices.stop - scenario.indices.start)
        draws = Draws(scenario.config.seed, range(trials * indices.start, trials * indices.stop))
        channels, own_phases, own_shares = (
            values.to(phases.device).repeat_interleave(trials, 0)
            for values in (scenario.channels(indices), phases[rows], shares[rows])
        )
        if "estimation_error" in kinds:
            channels = true_channels(channels, scenario.config.errors["estimation_nmse_db"], draws)
        beams = _beams(scenario, stack, own_phases, draws, kinds)
        achieved = rates(power_gains(channels @ beams), own_shares * scenario.link.snr, 1.0)
        total += float(achieved.amin(-1).nan_to_num(0).sum())
    return total / (trials * len(phases))


def _policy(
    scenario: Scenario,
    problem: StatisticalProblem,
    stack: SIMStack,
    phases: Tensor,
    shares: Tensor,
    kinds: list[str],
) -> float:
    total = 0.0
    for draws in Draws(scenario.config.seed, range(LEAST_DRAWS)).split(POLICY_DRAWS_AT_ONCE):
        beams = _beams(scenario, stack, phases.expand(len(draws), -1, -1), draws, kinds)
        if problem.held_out is None:
            total += float(mean_min_rate(problem.covariances(beams), shares, 1.0, 1e-4).sum())
        else:
            total += float(sample_rates(problem.held_out, beams, shares).amin(-1).mean(-1).sum())
    return total / LEAST_DRAWS


def true_channels(estimates: Tensor, nmse_db: float, draws: Draws) -> Tensor:
    """sqrt(1 - e) times the estimate, plus white Gaussian error with e times its mean power."""
    share = from_db(nmse_db)
    level = power_gains(estimates).mean(-1, keepdim=True).sqrt()
    error = level * draws.normal("estimation", *estimates.shape[1:]).to(estimates)
    return math.sqrt(1 - share) * estimates + math.sqrt(share) * error


def _beams(
    scenario: Scenario, stack: SIMStack, phases: Tensor, draws: Draws, kinds: list[str]
) -> Tensor:
    """V when phases are off by Gaussian errors, and dead atoms let nothing through."""
    errors, shape = scenario.config.errors, phases.shape[1:]
    if "phase_errors" in kinds:
        unit = math.sqrt(2) * draws.normal("phase errors", *shape).real.to(phases)
        phases = phases + math.radians(errors["phase_std_deg"]) * unit
    hooks = []
    if "dead_atoms" in kinds:
        alive = (draws.uniform("dead atoms", *shape) >= errors["dead_fraction"]).to(phases)
        for layer, mask in zip(stack.layers, alive.unbind(1), strict=True):
            hooks.append(layer.register_forward_hook(partial(_masked, mask[:, None])))
    beams = stack.beamformer(phases, users=scenario.config.K)
    for hook in hooks:
        hook.remove()
    return beams


def _masked(mask: Tensor, layer: nn.Module, inputs: object, field: Tensor) -> Tensor:
    return field * mask[..., : field.shape[-1]]
