"""The figures of docs/calibration.md: ``python benchmarks/calibration.py``, on an idle machine."""

import math
import time
import warnings

import torch
from links import timed

from simtorch import Errors, SIMStack, calibrate, solve
from simtorch.channels import Rayleigh

STACKS, COUNT, LAYERS = 8, 200, 4
PROBES_WL = torch.tensor([[x, y, 10.0] for x in (-1.5, 1.5) for y in (-1.5, 1.5)])
CASES = {
    "As drawn": {"settings": 0},
    "20 settings": {"settings": 20},
    "40 settings": {"settings": 40},
    "100 settings": {},
    "300 settings": {"settings": 300},
    "100 settings at 20 dB": {"snr_db": 20},
    "100 settings, the atoms alone": {"unknowns": ["phase_offsets_rad", "amplitudes"]},
    "100 settings, errors of 0.1 wavelengths": {"off_wl": 0.1},
    "100 settings, a return loss of 15 dB that the model lacks": {"return_loss_db": 15},
    "Powers alone, 150 settings": {"settings": 150, "powers": True},
    "Powers alone, 300 settings": {"settings": 300, "powers": True},
}


def built(off_wl, **others):
    """A stack whose gaps, shifts, phases and amplitudes are all off."""
    return SIMStack(
        LAYERS,
        gaps_wl=1.25 + off_wl * torch.randn(LAYERS),
        shifts_wl=off_wl * torch.randn(LAYERS, 2),
        phase_offsets_rad=math.radians(10) * torch.randn(LAYERS, 36),
        amplitudes=10 ** (-torch.rand(LAYERS, 36) / 20),
        **others,
    )


def trial(seed, settings=100, snr_db=30, powers=False, unknowns=None, off_wl=0.03, **others):
    """The held-out error, the true rates of the twin's and the truth's designs, and more."""
    torch.manual_seed(seed)
    truth, twin, start = built(off_wl, **others), SIMStack(LAYERS), time.process_time()
    phases, error_db = math.tau * torch.rand(settings, LAYERS, 36), math.nan
    with warnings.catch_warnings(record=True, action="always") as warned:
        if settings:
            clean = truth.field_at(PROBES_WL, torch.eye(4), phases[:, None]).mT
            noise = clean.abs().square().mean().sqrt() * 10 ** (-snr_db / 20)
            noisy = clean + noise * torch.randn_like(clean)
            options = {"probes_wl": PROBES_WL, "unknowns": unknowns, "snr_db": snr_db}
            twin = calibrate(twin, phases, noisy.abs() ** 2 if powers else noisy, **options)
            error_db = twin.calibration["held_out_error_db"]
    seconds, channels = (
        time.process_time() - start,
        Rayleigh().sample(twin.geometry, 4, COUNT, seed),
    )
    scores = (
        solve(s, channels).under_errors(truth, channels, Errors(), draws=1) for s in (twin, truth)
    )
    return error_db, *(float(score.min_rate.mean()) for score in scores), seconds, bool(warned)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name, case in CASES.items():
        each = torch.tensor([trial(seed, **case) for seed in range(100, 100 + STACKS)])
        error_db, rate, best, seconds, warned = each.mean(0).tolist()
        print(
            f"{name}: {error_db:.1f} dB, {rate:.2f} of {best:.2f}, {rate / best:.1%}, at worst "
            f"{(each[:, 1] / each[:, 2]).min():.1%}, {seconds:.1f} s, {warned:.0%} warned",
            flush=True,
        )
    channels = Rayleigh().sample(SIMStack().geometry, 4, COUNT, 0)
    for count, bits in (COUNT, 8), (1, 8), (COUNT, 2):
        usual, own = (
            timed(solve, s, channels[:count], bits=bits)[1] for s in (SIMStack(), built(0.03))
        )
        print(f"{count} channels, {bits} bits: {own / usual:.1f} times the ideal stack's time")
