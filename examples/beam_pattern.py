"""The beams of a solved scenario, and one stream's field on its way through the stack."""

import matplotlib.pyplot as plt
import torch

import simtorch

ANGLES_DEG = torch.tensor([-40.0, -10.0, 25.0])


def main(elements=144, effort=1.0, picture="beam_pattern.png"):
    angles = ANGLES_DEG.deg2rad()
    users_m = 20 * torch.stack([angles.sin(), 0 * angles, angles.cos()], dim=-1)
    stack = simtorch.SIMStack(layers=4, elements=elements, antennas=3)
    H = simtorch.channels.LineOfSight(positions_m=users_m).sample(stack.geometry, 3, 1)
    solution = simtorch.solve(stack, H, effort=effort)

    figure, (far, near) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    simtorch.plot.beams(stack, solution, positions_m=users_m, total=True, ax=far)
    simtorch.plot.field(stack, solution, positions_m=users_m, stream=2, depth_wl=14, ax=near)
    figure.savefig(picture, dpi=150)
    streams = [line for line in far.lines if line.get_label().startswith("Stream")]
    return torch.tensor([line.get_xdata()[line.get_ydata().argmax()] for line in streams])


if __name__ == "__main__":
    print(f"The beams peak at {main().tolist()} degrees. Saved beam_pattern.png.")
