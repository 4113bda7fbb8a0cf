"""The model written out naively in NumPy and SI units, sharing no code with the library."""

import csv
import itertools
import json

import cvxpy as cp
import numpy as np

WAVELENGTH = 3e8 / 28e9
BUDGET_W = 0.01 * 10**0.5  # 10 dBm and 5 dBi
NOISE_W = 1e-12
TINY_RUN = (
    *("L=2", "M=4", "K=2", "realizations=6", "effort=0.02"),
    *("solvers.gp_gda.rounds=1", "solvers.gp_gda.steps=5"),
    *("solvers.gp_gd.rounds=1", "solvers.gp_gd.steps=5"),
)


def atoms(rows, columns, z=0.0, pitch=(0.5, 0.5)):
    return WAVELENGTH * np.array(
        [
            [(c - (columns - 1) / 2) * pitch[0], (r - (rows - 1) / 2) * pitch[1], z]
            for r in range(rows)
            for c in range(columns)
        ]
    )


def diffraction(targets, sources, area=0.25, wavelength=WAVELENGTH):
    offsets = targets[:, None] - sources
    d = np.linalg.norm(offsets, axis=-1)
    obliquity = area * WAVELENGTH**2 * offsets[..., 2] / d**2
    return obliquity * (1 / (2 * np.pi * d) - 1j / wavelength) * np.exp(2j * np.pi * d / wavelength)


def matrices(layers, side, antennas, hz=28e9):
    first, sources = atoms(side, side, 5 / layers), (atoms(side, side), atoms(1, antennas))
    return [diffraction(first, each, wavelength=3e8 / hz) for each in sources]


def beamformer(phases, antennas, hz=28e9):
    between, product = matrices(len(phases), round(len(phases[0]) ** 0.5), antennas, hz)
    for index, row in enumerate(np.asarray(phases)):
        product = np.diag(np.exp(1j * row)) @ (between @ product if index else product)
    return product


def every_beamformer(layers, elements, antennas, bits):
    """For brute force. A layer's first atom stays at 0, since a common phase changes no gain."""
    levels = itertools.product(range(2**bits), repeat=layers * (elements - 1))
    phases = np.reshape(list(levels), (-1, layers, elements - 1)) * 2 * np.pi / 2**bits
    return np.array([beamformer(np.pad(each, ((0, 0), (1, 0))), antennas) for each in phases])


def correlation(positions):
    return np.sinc(2 * np.linalg.norm(positions[:, None] - positions, axis=-1) / WAVELENGTH)


def path_gains(users):
    return 1e-3 * np.hypot(10 - 5 * WAVELENGTH, 10 * np.arange(users)) ** -3.5


def sinr(effective, power_w, noise_w=NOISE_W):
    received = np.abs(effective) ** 2 * np.asarray(power_w)[..., None, :]
    own = np.eye(received.shape[-1])
    return (received * own).sum(-1) / ((received * (1 - own)).sum(-1) + noise_w)


def rates(channels, phases, power_w, noise_w=NOISE_W):
    """For stored solutions, whose powers lack the antenna gain."""
    beams = np.array([beamformer(each, power_w.shape[-1]) for each in np.asarray(phases)])
    return np.log2(1 + sinr(np.asarray(channels) @ beams, np.asarray(power_w) * 10**0.5, noise_w))


def end_to_end(channels, phases, antennas, precoder=None, uplink=False):
    """``[B, K, K]``, with the antenna gain, from each stream to each receiver."""
    beams = np.array([beamformer(each, antennas) for each in np.asarray(phases)])
    effective = 10**0.25 * np.asarray(channels) @ beams
    effective = effective if precoder is None else effective @ np.asarray(precoder)
    return effective.swapaxes(1, 2) if uplink else effective


def band_rates(channels, band_hz, phases, power_w, precoder=None, uplink=False):
    """``[B, K]``, each user's mean over the subcarriers, which share the noise."""
    antennas = power_w.shape[-1] if precoder is None else precoder.shape[-2]
    beams = [[beamformer(each, antennas, float(hz)) for hz in band_hz] for each in phases]
    effective = 10**0.25 * np.asarray(channels) @ np.array(beams)
    effective = effective if precoder is None else effective @ np.asarray(precoder)
    effective = effective.swapaxes(2, 3) if uplink else effective
    return np.log2(1 + sinr(effective, power_w, NOISE_W / len(band_hz))).mean(1)


def network_rates(channels, phases, power_w, precoder=None):
    """``[B, K]`` for ``channels [B, A, K, M]``: the access points' fields add up."""
    antennas = power_w.shape[-1] if precoder is None else precoder.shape[-2]
    beams = np.array([[beamformer(each, antennas) for each in own] for own in np.asarray(phases)])
    beams = beams if precoder is None else beams @ np.asarray(precoder)
    sent = beams * np.sqrt(np.asarray(power_w) * 10**0.5)[:, :, None]
    return np.log2(1 + sinr((np.asarray(channels) @ sent).sum(1), np.ones(power_w.shape[-1])))


def through_layers(phases, hz=28e9):
    """The stack without its feed, ``[M, M]``."""
    between, _ = matrices(len(phases), round(len(phases[0]) ** 0.5), 1, hz)
    product = np.diag(np.exp(1j * np.asarray(phases[0])))
    for row in np.asarray(phases[1:]):
        product = np.diag(np.exp(1j * row)) @ between @ product
    return product


def between_stacks(channels, phases, receive_phases, streams, antennas=None, hz=28e9):
    """``[B, S, N]``, where N is S unless more ``antennas`` send."""
    ends = zip(np.asarray(channels), phases, receive_phases, strict=True)
    return np.array(
        [
            beamformer(r, streams, hz).T @ g @ beamformer(t, antennas or streams, hz)
            for g, t, r in ends
        ]
    )


def least_precoded_power(channels, sinrs):
    """With unit noise, as the second-order cone program of Wiesel, Eldar and Shamai (2006)."""
    precoder = cp.Variable(channels.shape[::-1], complex=True)
    limits = [
        cp.norm(cp.hstack([row @ precoder, np.ones(1)]))
        <= (1 + 1 / sinr) ** 0.5 * cp.real(row @ precoder[:, k])
        for k, (row, sinr) in enumerate(zip(channels, sinrs, strict=True))
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(precoder)), limits).solve(cp.CLARABEL)


def sampled_sinr(covariances, power_w, noise_w, draws=100_000):
    """``[draws, K]`` by Monte Carlo, for ``covariances [K, K, K]``."""
    rng, users = np.random.default_rng(1), len(power_w)
    values, vectors = np.linalg.eigh(np.asarray(covariances))
    white = rng.standard_normal((draws, users, users, 2)) @ [1, 1j] / 2**0.5
    rows = np.einsum("kij,skj->ski", vectors * values.clip(0)[:, None] ** 0.5, white)
    return sinr(rows, np.asarray(power_w), noise_w)


def results(folder):
    return json.loads((folder / "results.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))
