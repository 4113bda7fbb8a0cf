"""Sensing with communication: the minimum rate, with a floor on the power towards a target."""

import matplotlib.pyplot as plt
import torch

import simtorch
from simtorch.metrics import power_gains, rates

MARGIN_DB = 0.2  # a penalty settles a little below where it begins


def main(floors_db=(0, 3, 6, 8, 9, 10), count=12, effort=1.0, picture="sensing.png"):
    stack = simtorch.SIMStack(layers=4, elements=36, antennas=4)
    H = simtorch.channels.Rayleigh().sample(stack.geometry, 4, count)
    # One batch has every floor for every realisation. 105 dB: 10 dBm and 5 dBi over -90 dBm.
    scaled = H.repeat(len(floors_db), 1, 1) * 10 ** (105 / 20)
    floors = torch.tensor(floors_db).repeat_interleave(count)
    x_wl = stack.geometry.atom_positions_wl()[:, 0].float()
    steering = torch.exp(-2j * torch.pi * x_wl * 0.5)  # 30 degrees off the axis
    receivers = torch.cat([scaled, steering.expand(len(scaled), 1, -1)], 1)  # the target is last

    def scores(Y, shares):
        """The rates [n, K], and the target's power [n] in dB over one atom with all the budget."""
        gains = power_gains(Y)
        return rates(gains[:, :-1], shares, 1.0), 10 * (gains[:, -1] * shares).sum(-1).log10()

    def loss(Y, rows, shares):
        achieved, level_db = scores(Y, shares)
        shortfall_db = (floors[rows] + MARGIN_DB - level_db).relu()
        return (-20 * achieved).logsumexp(-1) / 20 + 10 * shortfall_db**2  # a soft minimum

    given = {"receivers": receivers, "variables": {"shares": simtorch.Powers(4)}}
    best = simtorch.optimize(stack, loss, len(floors), effort=effort, **given)
    Y = receivers @ stack.beamformer(best.phases).detach()
    achieved, level_db = scores(Y, best.variables["shares"])
    curve = (achieved.amin(-1) * (level_db >= floors)).view(-1, count).mean(1)  # a miss counts as 0

    figure, axes = plt.subplots(figsize=(4.5, 3.2), layout="constrained")
    axes.plot(floors_db, curve, "o-", label="With the floor")
    alone = simtorch.solve(stack, H, effort=effort).min_rate.mean()
    axes.axhline(alone, color="0.4", linestyle="--", label="joint, with no target")
    axes.set(xlabel="Floor on the target's power (dB)", ylabel="Mean min. rate (bit/s/Hz)")
    axes.legend(frameon=False)
    figure.savefig(picture, dpi=150)
    return curve, int((level_db < floors).sum())


if __name__ == "__main__":
    curve, missed = main()
    print(f"Rates: {curve.numpy().round(2)}. Floors missed: {missed}. Saved sensing.png.")
