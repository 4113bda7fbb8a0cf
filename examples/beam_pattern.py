"""The beams of a solved scenario, and one stream's field on its way through the stack."""

import matplotlib.pyplot as plt
import torch

import simtorch

ANGLES_DEG = torch.tensor([-40.0, -10.0, 25.0])


def points(radius, angles_deg):
    """(x, y, z) on an arc in the x-z plane."""
    angles = angles_deg.deg2rad()
    return radius * torch.stack([angles.sin(), 0 * angles, angles.cos()], dim=-1)


@torch.no_grad()
def main(elements=144, effort=1.0, picture="beam_pattern.png"):
    stack = simtorch.SIMStack(layers=4, elements=elements, antennas=3)
    model = simtorch.channels.LineOfSight(positions_m=points(20, ANGLES_DEG))
    solution = simtorch.solve(stack, model.sample(stack.geometry, 3, 1)[0], effort=effort)
    streams = torch.eye(3)
    figure, (far, near) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")

    angles = torch.linspace(-85, 85, 681)
    arc_wl = points(20 / stack.geometry.wavelength_m, angles)
    pattern = stack.field_at(arc_wl, streams, solution.phases).abs()
    for user, (gain, angle) in enumerate(zip(pattern / pattern.max(), ANGLES_DEG, strict=True)):
        far.plot(angles, 20 * gain.log10(), f"C{user}", label=f"Stream {user + 1}")
        far.axvline(angle, color=f"C{user}", linestyle=":")
    far.set(xlabel="Angle (degrees); users are dotted", ylabel="Relative power (dB)", ylim=(-50, 2))
    figure.legend(loc="outside upper left", ncols=3, frameon=False)

    # Each layer is a grid of point sources, so the picture keeps clear of their planes.
    x, z = torch.linspace(-8, 8, 161), torch.arange(0.125, 14, 0.125)
    plane = torch.stack(torch.meshgrid(x, torch.zeros(1), z, indexing="ij"), dim=-1)
    field = stack.field_at(plane.view(-1, 3), streams[2], solution.phases).view(len(x), len(z))
    image = near.pcolormesh(z, x, 20 * field.abs().log10(), vmin=-45, vmax=-5, cmap="magma")
    for layer in range(4):
        atoms = stack.geometry.atom_positions_wl(layer)
        near.plot(atoms[:, 2], atoms[:, 0], "w.", markersize=2)
    near.set(xlabel="z (wavelengths); layers are dotted", ylabel="x (wavelengths)")
    figure.colorbar(image, label="Stream 3's field (dB)")
    figure.savefig(picture, dpi=150)
    return angles[pattern.argmax(dim=1)]


if __name__ == "__main__":
    print(f"The beams peak at {main().tolist()} degrees. Saved beam_pattern.png.")
