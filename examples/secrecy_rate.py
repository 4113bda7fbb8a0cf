"""The worst user's secrecy rate, against a nearer eavesdropper whose channel is known."""

import matplotlib.pyplot as plt

import simtorch
from simtorch.metrics import power_gains, rates


def secrecy_rates(received, shares):
    """[n, K], for received [n, K + 1, K] over the noise. Row 0 is the eavesdropper's."""
    gains = power_gains(received)
    overheard = (1 + gains[:, 0] * shares).log2()  # it cancels all other streams: the worst case
    return rates(gains[:, 1:], shares, 1.0) - overheard


def main(powers_dbm=(-20, -10, 0, 10, 20), count=20, effort=1.0, picture="secrecy_rate.png"):
    stack = simtorch.SIMStack(layers=4, elements=36, antennas=3)
    H = simtorch.channels.Rayleigh().sample(stack.geometry, 4, count)
    curves = {"Optimised for secrecy": [], "joint, which ignores the eavesdropper": []}
    for dbm in powers_dbm:
        scaled = H * 10 ** ((dbm + 5 + 90) / 20)  # 5 dBi, and a noise of -90 dBm

        def loss(Y, rows, shares):
            return (-10 * secrecy_rates(Y, shares)).logsumexp(-1)  # a soft minimum

        shares = {"shares": simtorch.Powers(3)}
        best = simtorch.optimize(
            stack, loss, count, receivers=scaled, variables=shares, effort=effort
        )
        joint = simtorch.solve(stack, H[:, 1:], power_dbm=dbm, effort=effort)
        designs = (
            (best.phases, best.variables["shares"]),
            (joint.phases, joint.power_w / joint.power_w.sum(-1, keepdim=True)),
        )
        for curve, (phases, shares) in zip(curves.values(), designs, strict=True):
            worst = secrecy_rates(scaled @ stack.beamformer(phases), shares).amin(-1)
            curve.append(worst.clamp(min=0).mean().item())

    figure, axes = plt.subplots(figsize=(4.5, 3.2), layout="constrained")
    for label, curve in curves.items():
        axes.plot(powers_dbm, curve, "o-", label=label)
    axes.set(xlabel="Transmit power (dBm)", ylabel="Mean min. secrecy rate (bit/s/Hz)")
    axes.legend(frameon=False)
    figure.savefig(picture, dpi=150)
    return list(curves.values())


if __name__ == "__main__":
    ours, joint = main()
    print(f"At 20 dBm: {ours[-1]:.2f}, and joint {joint[-1]:.2f}. Saved secrecy_rate.png.")
