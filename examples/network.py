"""A network with a SIMStack inside: a dense layer steers the stack towards one user."""

from itertools import islice

import matplotlib.pyplot as plt
import torch

import simtorch
from simtorch.learning import sum_rate_loss
from simtorch.metrics import power_gains


class Steering(torch.nn.Module):
    """The first layers are trained as they are; the network sets the last from the channel."""

    def __init__(self, stack):
        super().__init__()
        self.stack, self.dense = stack, torch.nn.Linear(72, 72)

    def forward(self, channels):
        features = torch.view_as_real(channels / channels.norm(dim=-1, keepdim=True)).flatten(1)
        last = torch.view_as_complex(self.dense(features).view(-1, 36, 2)).angle()
        fixed = [layer.phase.expand_as(last) for layer in self.stack.layers[:-1]]
        return channels @ self.stack.beamformer(torch.stack([*fixed, last], dim=1))


def main(steps=400, picture="network.png"):
    torch.manual_seed(0)
    model = Steering(simtorch.SIMStack(layers=3, elements=36, antennas=1))
    optimizer, rates = torch.optim.Adam(model.parameters(), lr=0.02), []
    batches = simtorch.channels.Rayleigh().batches(model.stack.geometry, users=1, size=128)
    radiated_w = torch.tensor([0.0316])  # 10 dBm and 5 dBi
    for channels in islice(batches, steps):
        loss = sum_rate_loss(power_gains(model(channels)), radiated_w, noise_w=1e-12)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        rates.append(-loss.item())
    figure, axes = plt.subplots(figsize=(5, 3), layout="constrained")
    axes.plot(rates)
    axes.set(xlabel="Step", ylabel="Rate on fresh channels (bit/s/Hz)")
    figure.savefig(picture, dpi=150)
    return rates


if __name__ == "__main__":
    print(f"Rate after training: {main()[-1]:.2f} bit/s/Hz. Saved network.png.")
