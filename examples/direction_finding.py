"""Direction finding with a receiving stack that is fitted to the 2-D DFT.

A wave meets the small last layer, and by reciprocity the antennas get a @ V. If V is the DFT, each
antenna's power is one bin of the angular spectrum. A phase ramp on that layer moves the bins, so
some snapshots make a fine spectrum with no radio chain. The idea is An et al.'s (arXiv:2402.08224).
"""

import matplotlib.pyplot as plt
import torch

import simtorch


def main(side=4, shapes=((10, 10),) * 7, effort=1.0, picture="direction_finding.png"):
    cells = torch.cartesian_prod(torch.arange(side), torch.arange(side)).flip(1)  # x runs fastest
    stack = simtorch.SIMStack(
        len(shapes) + 1,
        shape=[*shapes, (side, side)],
        antenna_positions_wl=(cells - cells[-1] / 2) / 2,
        gaps_wl=1,
    )
    dft = torch.exp(-2j * torch.pi * (cells @ cells.T) / side)
    best = simtorch.fit(stack, dft, bits=8, effort=effort)

    source, fine = torch.tensor([0.35, -0.6]), 16  # its direction cosines; shifts for each bin
    wave = torch.exp(1j * torch.pi * (cells.float() @ source))
    shifts = torch.cartesian_prod(torch.arange(fine), torch.arange(fine)).flip(1) / fine
    phases = best.phases.repeat(len(shifts), 1, 1)
    phases[:, -1, : side**2] -= 2 * torch.pi / side * shifts @ cells.float().T
    power = (wave @ stack.beamformer(simtorch.nn.quantize(phases, 8))).abs().square().detach()
    bins = (2 * (cells + shifts[:, None]) / side + 1) % 2 - 1
    found = bins.flatten(0, 1)[power.argmax()]

    figure, axes = plt.subplots(figsize=(4.4, 3.6), layout="constrained")
    level_db = 10 * (power / power.max()).log10().flatten()
    image = axes.tripcolor(*bins.flatten(0, 1).T, level_db, vmin=-25, shading="gouraud")
    axes.plot(*source, "rx")
    axes.set(xlabel="Direction cosine along x", ylabel="Direction cosine along y", aspect=1)
    axes.set_title("The cross is the true direction")
    figure.colorbar(image, label="Power at the antennas (dB)")
    figure.savefig(picture, dpi=150)
    return best.nmse.item(), (found - source).abs().max().item()


if __name__ == "__main__":
    error, miss = main()
    print(f"Fit error {error:.1e}. The peak is off by {miss:.3f}. Saved direction_finding.png.")
