"""A user's program for commit 037fa7b. program.json has the numbers that it gave there."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

import simtorch
from simtorch import channels, learning, metrics, nn, plot

CELL = Path(__file__).with_name("cell.csv")


def flat_in_a_band(problem, phase=0.0):
    assert len(problem.frequencies_hz) == problem.channels.shape[1]
    return problem.solution(problem.zero_phases() + phase, problem.equal_shares())


def from_files(geometry, H, band_hz):
    """With the keys that other tools' files needed."""
    gains = H.numpy().reshape(-1, 1, 1, 4, 1, 1) * np.array([[1], [0.5j]])
    delays = np.broadcast_to([0, 3e-9], (len(gains), 1, 2))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "cir.npz"), a=gains, tau=delays)
        keys = {"conjugate": True, "order": "sionna", "dtype": torch.cdouble}
        narrow = channels.load_channels(file, geometry, 2, axes="UMP", **keys)
        return narrow, channels.load_channels(file, geometry, 2, frequencies_hz=band_hz, **keys)


def main():
    stack = simtorch.SIMStack(2, 4, 2, diffraction="band_limited", return_loss_db=15).double()
    geometry, ramp = stack.geometry, torch.ones(2, 4).cumsum(1)
    band_hz = geometry.subcarriers_hz(4e8, 2)
    model = channels.Rayleigh(delay_spread_s=2e-9)
    H = model.sample(geometry, 2, 3, seed=1, dtype=torch.cdouble)
    wide = model.sample(geometry, 2, 3, seed=1, dtype=torch.cdouble, frequencies_hz=band_hz)
    G = channels.Kronecker().sample(geometry, geometry, 2, seed=1)
    real = simtorch.SIMStack(2, 4, 2, layer=partial(nn.StateLayer, atom=channels.load_atom(CELL)))
    errors = simtorch.Errors(phase_std_deg=5, dead_fraction=0.01, estimation_nmse_db=-20)
    random = simtorch.solve(stack, H, "gp_random", bits=2)
    own = simtorch.solve(stack, wide, flat_in_a_band, frequencies_hz=band_hz, phase=1.0)
    batch = next(model.batches(geometry, 2, 2, seed=3))
    same = [
        stack.beamformer(ramp, frequencies_hz=band_hz).sum().real,
        stack.set_phases(random[1]).fields(torch.eye(2))[0].sum().imag,
        real.beamformer(ramp).sum().real,
        random.radiated_w.sum(),
        random.under_errors(stack, H, errors, draws=4).min_rate.mean(),
        own.min_rate.mean(),
        simtorch.solve(real, H, "exhaustive").min_rate.mean(),
        metrics.digital_rate(H, 0.03, 1e-12).mean(),
        metrics.no_stack_rate(stack, H, 0.03, 1e-12).mean(),
        metrics.digital_bound(stack, wide, 0.03, 1e-12, frequencies_hz=band_hz).mean(),
        metrics.water_filling_rate(G, 2, 0.1, 1e-14).mean(),
        learning.max_min_loss(metrics.power_gains(batch @ real.beamformer(ramp)), 0.03, 1e-12),
        *(1e4 * each[1, ..., 1].sum().imag for each in from_files(geometry, H, band_hz)),
    ]

    ideal, quick = simtorch.SIMStack(2, 4, 2), {"effort": 0.1}
    best = simtorch.optimize(
        ideal,
        lambda V, rows, logits, noise: (
            -metrics.rates(
                metrics.power_gains(H[rows].to(V) * 1e5 @ V), logits.softmax(-1) / noise[:, None], 1
            ).sum(-1)
        ),
        3,
        variables={"logits": torch.zeros(3, 2)},
        headroom_db=10,
        **quick,
    )
    assert plot.cdf({"random": random, "numbers": best.loss}).get_ylabel() == "CDF"
    at_least = [
        -best.loss,
        simtorch.solve(ideal, H, "hybrid", **quick).min_rate,
        simtorch.solve(ideal, H, "uplink", user_power_dbm=5, **quick).min_rate,
        simtorch.solve(ideal, H, errors=errors, **quick).min_rate_under_errors,
        simtorch.solve(ideal, wide, frequencies_hz=band_hz, **quick).min_rate,
        simtorch.solve(ideal, H, "energy_efficiency", **quick).bits_per_joule,
        1 / simtorch.solve(ideal, H, "min_power", rate=0.5, **quick).power_w.sum(-1),
        simtorch.solve_mimo(ideal, ideal, G, **quick).rates.sum(-1),
        1 - simtorch.fit(ideal, ideal.beamformer(ramp).detach(), **quick).nmse,
    ]
    return {
        "same": [value.item() for value in same],
        "at_least": [values.mean().item() for values in at_least],
    }
