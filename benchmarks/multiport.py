"""The figures of docs/multiport.md.

Run it as ``python benchmarks/multiport.py [nec times] [PEER.npz]``, on an idle machine. ``nec``
needs the program nec2c, as in ``apt install nec2c``. PEER.npz has the data of Yahya et al.
"""

import math
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from links import mean, timed

from simtorch import Errors, SIMStack, calibrate, solve
from simtorch.channels import Rayleigh
from simtorch.metrics import digital_bound, power_gains, rates
from simtorch.optim import BatchedLBFGS
from simtorch.power import max_min_power

COUNT, BUDGET_W, NOISE_W = 200, 10**-1.5, 1e-12
LENGTH, RADIUS, SEGMENTS, OHMS = 0.47, 0.002, 9, 73


def nec_network(points):
    """S of dipoles along y at ``points [P, 3]`` in wavelengths, by the method of moments."""
    cards, centre = ["CM", "CE"], SEGMENTS // 2 + 1
    for tag, (x, y, z) in enumerate(points.tolist(), 1):
        ends = x, y - LENGTH / 2, z, x, y + LENGTH / 2, z
        cards.append(f"GW {tag} {SEGMENTS} {' '.join(f'{e:.5f}' for e in ends)} {RADIUS}")
    cards += ["GE 0", "FR 0 1 0 0 299.8 0"]  # NEC's wavelength is then one metre
    for tag in range(1, len(points) + 1):
        cards += [f"EX 0 {tag} {centre} 0 1 0", "XQ"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join([*cards, "EN\n"]))
        subprocess.run(["nec2c", "-iin", "-oout"], cwd=folder, check=True)
        tables = Path(folder, "out").read_text().split("CURRENTS AND LOCATION")[1:]
    row = re.compile(r"^ +\d+ +\d+(?: +[-\d.]+){4} +(\S+E\S+) +(\S+E\S+)", re.MULTILINE)
    currents = np.array([row.findall(table) for table in tables], float) @ [1, 1j]
    admittance, one = OHMS * currents[:, centre - 1 :: SEGMENTS], np.eye(len(points))
    matrix = np.linalg.solve(one + admittance, one - admittance)
    return (matrix + matrix.T).conj() / 2  # NEC prints five digits, and has the engineers' sign


def without_coupling(matrix, near):
    """Only what the gap passes."""
    matrix = matrix.copy()
    matrix[:near, :near] = matrix[near:, near:] = 0
    return matrix


def calibrated(model, truth):
    """The model with its atoms fitted to 100 settings of the truth, from four probes at 30 dB."""
    torch.manual_seed(0)
    probes = model.geometry.steering(torch.tensor([-30, -10, 10, 30]), 30).cfloat()
    phases = math.tau * torch.rand(100, len(model.layers), probes.shape[1])
    clean = probes @ truth.beamformer(phases)
    noisy = clean + 10**-1.5 * clean.abs().square().mean().sqrt() * torch.randn_like(clean)
    unknowns = "phase_offsets_rad", "amplitudes"
    return calibrate(model, phases, noisy, receivers=probes, unknowns=unknowns)


def nec():
    if not shutil.which("nec2c"):
        sys.exit("This needs the program nec2c, as in apt install nec2c.")
    for layers, atoms, users, gap in (3, 16, 2, 0.5), (4, 36, 4, 0.5), (3, 16, 2, 1.0):
        size = layers, atoms, users
        geometry = SIMStack(*size, gaps_wl=gap, diffraction="dipole").geometry
        planes = geometry.feed_positions_wl(), *map(geometry.atom_positions_wl, (0, 1))
        feed, hop = (nec_network(torch.cat(planes[at : at + 2])) for at in (0, 1))
        passed = without_coupling(feed, users), without_coupling(hop, atoms)
        models = {
            "NEC": {"networks": [feed] + [hop] * (layers - 1)},
            "NEC's S21 alone": {"networks": [passed[0]] + [passed[1]] * (layers - 1)},
            **{m: {"diffraction": m} for m in ("dipole", "band_limited", "rayleigh_sommerfeld")},
        }
        stacks = {name: SIMStack(*size, gaps_wl=gap, **own) for name, own in models.items()}
        stacks["dipole, calibrated"] = calibrated(stacks["dipole"], stacks["NEC"])
        channels = Rayleigh().sample(geometry, users, COUNT, 0)
        bound = digital_bound(stacks["NEC"], channels, BUDGET_W, NOISE_W)
        print(f"L={layers} M={atoms} K={users}, gaps of {gap}: the bound is {mean(bound)}")
        for name, stack in stacks.items():
            found = solve(stack, channels)
            true = found.under_errors(stacks["NEC"], channels, Errors(), draws=1).min_rate
            gains = power_gains((channels @ stacks["NEC"].beamformer(found.phases)).cdouble())
            anew = rates(gains, max_min_power(gains, BUDGET_W, NOISE_W), NOISE_W).amin(-1)
            print(f"  {name}: claimed {mean(found.min_rate)}, true {mean(true)},", end=" ")
            print(f"with new powers {mean(anew)}")


def times():
    for size, gap in ((3, 16, 2), 0.5), ((4, 36, 4), 0.5), ((4, 36, 4), 1.25):
        ideal, coupled = SIMStack(*size), SIMStack(*size, gaps_wl=gap, diffraction="dipole")
        channels = Rayleigh().sample(ideal.geometry, size[2], COUNT, 0)
        for count, bits in (COUNT, 8), (1, 8), (16, 2):
            usual, own = (timed(solve, s, channels[:count], bits=bits)[1] for s in (ideal, coupled))
            print(f"{size}, gaps of {gap}, {count} channels, {bits} bits:", end=" ")
            print(f"{own * COUNT / count:.3g} ms each, {own / usual:.0f} times the ideal stack's")
    for atoms in 36, 100:
        swept = SIMStack(4, atoms, return_loss_db=15, diffraction="band_limited")
        hop = SIMStack(2, atoms, gaps_wl=1.25, diffraction="band_limited").transfer_matrix()
        gap = torch.block_diag(hop.T, hop).roll(atoms, 1).detach()
        direct = SIMStack(4, atoms, return_loss_db=15, networks=[None, gap, gap, gap])
        phases, field = 7 * torch.rand(COUNT, 4, atoms), torch.randn(atoms) + 0j
        with torch.no_grad():
            each = [timed(stack.propagate, field, phases)[1] for stack in (swept, direct)]
        print(f"Reflections, M={atoms}: solves take {each[1] / each[0]:.1f} times the sweeps' time")


def at_equal_powers(stack, channels, incident, phases):
    """The sum rates after L-BFGS from these phases, with a power of 1 for each stream."""

    def loss(rows, trial):
        beams = stack.propagate(incident[rows].mT, trial[:, None]).mT
        return -rates(power_gains(channels[rows] @ beams), torch.ones(2), 1.0).sum(-1)

    optimizer = BatchedLBFGS([phases.clone().requires_grad_()], lr=0.1, tolerance=1e-6)
    return -[optimizer.step(loss) for _ in range(100)][-1]


def peer(path):
    data, link = np.load(path), {"power_dbm": 10 * math.log10(2000), "noise_dbm": 30, "gain_dbi": 0}
    channels, incident = (torch.from_numpy(data[name]) for name in ("channels", "incident"))
    for layers, published in zip(data["layers"].tolist(), data["sum_rate"], strict=True):
        stack = SIMStack(layers, 36, 2, networks=[None] + [data[f"S_L{layers}"]] * (layers - 1))
        found = solve(stack, channels, "sum_rate", incident=incident, **link)
        equal = at_equal_powers(stack.double(), channels, incident, found.phases)
        print(
            f"L={layers}: published {published:.2f}, sum_rate {mean(found.rates.sum(-1))},", end=" "
        )
        print(f"at equal powers {mean(equal)}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ["nec", "times"]:
        peer(name) if name.endswith(".npz") else {"nec": nec, "times": times}[name]()
