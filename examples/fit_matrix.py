"""Fits a stack to a target matrix, up to a complex factor: the 2-D DFT of a 4 x 4 array.

The geometry is that of An et al.'s direction-finding stack, whose code reports a normalised
squared error of 5.7e-4 after 200 steps.
"""

import matplotlib.pyplot as plt
import torch

import simtorch
from simtorch.optim import BatchedLBFGS


def main(side=4, layers=9, atoms=15, steps=200, picture="fit_matrix.png"):
    axis = (torch.arange(side) - (side - 1) / 2) / 2
    array = torch.cartesian_prod(axis, axis).flip(1)  # (x, y), with x running fastest
    stack = simtorch.SIMStack(
        layers, atoms**2, pitch_wl=4 / 9, thickness_wl=12, antenna_positions_wl=array
    ).double()
    outputs = torch.nn.functional.pad(array.double(), (0, 1), value=12 + 12 / layers)
    inputs = torch.eye(side**2, dtype=torch.complex128)
    target = torch.fft.fft2(inputs.view(-1, side, side)).flatten(1)

    def fitted():
        response = stack.field_at(outputs, inputs)
        return response * (response.conj() * target).sum() / response.norm() ** 2

    def error():
        return ((fitted() - target).norm() / target.norm()) ** 2

    torch.manual_seed(0)
    for layer in stack.layers:
        torch.nn.init.uniform_(layer.phase, 0, 2 * torch.pi)
    optimizer = BatchedLBFGS(stack.parameters(), history_size=30, tolerance=0)
    errors = [optimizer.step(error).item() for _ in range(steps)]

    figure, (curve, wanted, got) = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    curve.semilogy(range(1, steps + 1), errors)
    curve.set(xlabel="Step", ylabel="Normalised squared error")
    for axes, title, matrix in ((wanted, "Target", target), (got, "Stack", fitted().detach())):
        image = axes.imshow(matrix.real, cmap="RdBu", vmin=-1, vmax=1)
        axes.set(title=title, xlabel="Output", ylabel="Input")
    figure.colorbar(image, label="Real part")
    figure.savefig(picture, dpi=150)
    return errors


if __name__ == "__main__":
    print(f"Normalised squared error after 200 steps: {main()[-1]:.1e}. Saved fit_matrix.png.")
