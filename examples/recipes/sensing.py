"""Sensing with the users' own streams: the Cramér-Rao bound on a target's angle, against the rate.

A row of sensors, half a wavelength apart, hears the echo. Its complex gain is unknown.

    python train.py --config-dir examples/recipes experiment=sensing
"""

import math

import torch

import simtorch
from simtorch.metrics import power_gains, rates

ANGLE_DEG, SENSORS = 30.0, 4
ECHO_SNR = 10.0  # at one sensor, over all symbols, if a single atom sent the whole budget


def crb_db(Y, shares):
    """[n] in dB of rad^2. Y's last rows are a V and a' V, for the steering vector a."""
    y, slope = (Y[:, -2:] * shares.sqrt()[:, None]).unbind(1)
    power, overlap = power_gains(y).sum(-1), power_gains((y.conj() * slope).sum(-1))
    of_stack = power_gains(slope).sum(-1) - overlap / power
    of_sensors = power * (math.pi * math.cos(math.radians(ANGLE_DEG))) ** 2 * (SENSORS**2 - 1) / 12
    return -10 * (2 * ECHO_SNR * SENSORS * (of_stack + of_sensors)).log10()


def target_rows(geometry):
    """[2, M]: the steering vector, and its derivative in the angle in radians."""
    angle, radian = torch.tensor([ANGLE_DEG, math.degrees(1)], dtype=torch.float64)
    return torch.stack(torch.func.jvp(geometry.steering, (angle,), (radian,)))


def designed(problem, weight=0.1, effort=1.0):
    """Minimises weight * CRB - minimum rate, both in dB, so that a rate of 0 is never worth it."""
    target = target_rows(problem.stack.geometry).expand(len(problem.channels), -1, -1)

    def loss(Y, rows, shares):
        rates_db = 10 * rates(power_gains(Y[:, :-2]), shares, 1.0).log10()
        return weight * crb_db(Y, shares) + (-20 * rates_db).logsumexp(-1) / 20

    given = {"variables": {"shares": simtorch.Powers(problem.users)}, "effort": effort}
    best = problem.optimize(loss, receivers=torch.cat([problem.channels, target], 1), **given)
    shares = best.variables["shares"]
    return problem.solution(best, shares, metrics={"crb_db": crb_db(best.received, shares)})


def rate_only(problem, effort=1.0):
    """The baseline: the bound that joint's design happens to have."""
    joint = problem.solve("joint", effort=effort)
    Y = target_rows(problem.stack.geometry) @ problem.exact_stack.beamformer(joint.phases)
    shares = joint.power_w / problem.budget_w
    return problem.solution(joint.phases, shares, metrics={"crb_db": crb_db(Y, shares)})
