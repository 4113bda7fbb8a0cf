"""From Sionna RT's Munich scene (OpenStreetMap contributors, ODbL) to a solved stack.

Needs the sionna extra. On a CPU it also needs LLVM, with DRJIT_LIBLLVM_PATH set to libLLVM.
"""

import matplotlib.pyplot as plt
import numpy as np

import simtorch

SIDE, USERS = 6, 4
STATION = np.array([8.5, 21.0, 27.0])


def trace(places, scene_name):
    """What ``Paths.cfr`` gives for an aperture that faces along Sionna's x axis."""
    from sionna import rt

    scene = rt.load_scene(getattr(rt.scene, scene_name) if scene_name else None)
    scene.frequency = 28e9
    scene.tx_array = rt.PlanarArray(num_rows=SIDE, num_cols=SIDE, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("station", position=STATION.tolist()))
    for index, place in enumerate(places):
        scene.add(rt.Receiver(f"user{index}", position=place.tolist()))
    paths = rt.PathSolver()(scene, max_depth=3, samples_per_src=200_000)
    return paths.cfr(frequencies=[0.0], out_type="numpy")


def load(response, geometry, users, file):
    """Sionna numbers atoms column by column from the top, and a delay is exp(-j ...) there."""
    np.save(file, response)
    return simtorch.channels.load_channels(file, geometry, users, order="sionna", conjugate=True)


def main(groups=8, effort=1.0, trace=trace, file="sionna.npy", picture="sionna_channels.png"):
    stack = simtorch.SIMStack(layers=4, elements=SIDE**2, antennas=USERS)

    # A check of the order: in free space, the channel must be our own line of sight.
    x, y, z = 12.0, -7.0, 30.0  # Sionna's y, z and x
    traced = load(trace([STATION + np.array([z, x, y])], None), stack.geometry, 1, file)
    direct = simtorch.channels.LineOfSight(positions_m=[[x, y, z]]).sample(stack.geometry, 1, 1)
    agreement = float((traced * direct.conj()).sum().abs() / traced.norm() / direct.norm())

    places = np.random.default_rng(0).uniform([35, 60, 1.5], [75, 105, 1.5], (groups * USERS, 3))
    channels = load(trace(places, "munich"), stack.geometry, USERS, file)
    rates = simtorch.solve(stack, channels, effort=effort).rates.flatten()

    figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
    served = (rates > 0).numpy()
    dots = axes.scatter(*places[served, :2].T, c=rates[served], label="Served")
    axes.scatter(*places[~served, :2].T, color="0.6", marker="x", label="Blocked")
    axes.scatter(*STATION[:2], color="black", marker=">", label="Stack")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.legend(loc="lower right")
    figure.colorbar(dots, label="Rate (bit/s/Hz)")
    figure.savefig(picture, dpi=150)
    return agreement, float(rates[served].mean())


if __name__ == "__main__":
    agreement, rate = main()
    print(f"Agreement with our line of sight: {agreement:.4f}. Mean rate: {rate:.2f} bit/s/Hz.")
    print("Saved sionna.npy and sionna_channels.png.")
