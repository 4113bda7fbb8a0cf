"""From Sionna RT's Munich scene (OpenStreetMap contributors, ODbL) to a solved stack.

It solves for the carrier alone, then for a band, and then for a network of three access points.
Needs the sionna extra. On a CPU it also needs LLVM, with DRJIT_LIBLLVM_PATH set to libLLVM.
"""

import matplotlib.pyplot as plt
import numpy as np

import simtorch

SIDE, USERS = 6, 4
WIDTH_HZ, SUBCARRIERS = 400e6, 16
STATION = np.array([8.5, 21.0, 27.0])
ACCESS_POINTS = np.array([STATION, [30.0, 95.0, 10.0], [85.0, 75.0, 10.0]])
MIDDLE = np.array([55.0, 82.5, 1.5])  # of the users' square, which the access points face


def trace(places, scene_name, stations=(STATION,), look_at=None):
    """The ``Paths`` from apertures that face a point, or else along Sionna's x axis."""
    from sionna import rt

    scene = rt.load_scene(getattr(rt.scene, scene_name) if scene_name else None)
    scene.frequency = 28e9
    scene.tx_array = rt.PlanarArray(num_rows=SIDE, num_cols=SIDE, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for index, station in enumerate(stations):
        scene.add(rt.Transmitter(f"station{index}", position=station.tolist(), look_at=look_at))
    for index, place in enumerate(places):
        scene.add(rt.Receiver(f"user{index}", position=place.tolist()))
    return rt.PathSolver()(scene, max_depth=3, samples_per_src=200_000)


def load(file, geometry, users, band_hz=None, access_points=None, **arrays):
    np.savez(file, **arrays)
    keys = {"source": "sionna", "frequencies_hz": band_hz, "access_points": access_points}
    return simtorch.channels.load_channels(file, geometry, users, **keys)


def at_carrier(paths, geometry, users):
    return load("sionna.npz", geometry, users, H=paths.cfr(frequencies=[0.0], out_type="numpy"))


def in_a_band(paths, stack, effort):
    """How well Sionna's two forms of a band agree, and two designs' rates on it."""
    geometry = stack.geometry
    band_hz = geometry.subcarriers_hz(WIDTH_HZ, SUBCARRIERS)
    response = paths.cfr(frequencies=(band_hz - geometry.frequency_hz).tolist(), out_type="numpy")
    channels = load("sionna_cfr.npz", geometry, USERS, band_hz, H=response)
    gains, delays = paths.cir(out_type="numpy")
    from_paths = load("sionna_cir.npz", geometry, USERS, band_hz, a=gains, tau=delays)
    designs = {
        name: simtorch.solve(stack, channels, name, frequencies_hz=band_hz, effort=effort).rates
        for name in ("joint", "carrier")
    }
    return float((from_paths - channels).norm() / channels.norm()), designs


def as_a_network(paths, stack, effort):
    """The users' rates if the first access point serves them alone, and if all three do."""
    # Normalised delays would turn each access point's phases against the others'.
    response = paths.cfr(frequencies=[0.0], normalize_delays=False, out_type="numpy")
    count = len(ACCESS_POINTS)
    channels = load("sionna_network.npz", stack.geometry, USERS, access_points=count, H=response)
    return {
        "first alone": simtorch.solve(stack, channels[:, 0], effort=effort).rates,
        "all three": simtorch.solve([stack] * count, channels, effort=effort).rates,
        "all, precoded": simtorch.solve([stack] * count, channels, "hybrid", effort=effort).rates,
    }


def main(groups=8, effort=1.0, trace=trace, picture="sionna_channels.png"):
    stack = simtorch.SIMStack(layers=4, elements=SIDE**2, antennas=USERS)

    # A check of the order: in free space, the channel must be simtorch's line of sight.
    x, y, z = 12.0, -7.0, 30.0  # Sionna's y, z and x
    traced = at_carrier(trace([STATION + np.array([z, x, y])], None), stack.geometry, 1)
    direct = simtorch.channels.LineOfSight(positions_m=[[x, y, z]]).sample(stack.geometry, 1, 1)
    agreement = float((traced * direct.conj()).sum().abs() / traced.norm() / direct.norm())

    places = np.random.default_rng(0).uniform([35, 60, 1.5], [75, 105, 1.5], (groups * USERS, 3))
    paths = trace(places, "munich")
    rates = simtorch.solve(stack, at_carrier(paths, stack.geometry, USERS), effort=effort).rates
    rates, (mismatch, designs) = rates.flatten(), in_a_band(paths, stack, effort)

    network = as_a_network(trace(places, "munich", ACCESS_POINTS, MIDDLE.tolist()), stack, effort)

    figure, (axes, *cdfs) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    served = (rates > 0).numpy()
    dots = axes.scatter(*places[served, :2].T, c=rates[served], label="Served")
    axes.scatter(*places[~served, :2].T, color="0.6", marker="x", label="Blocked")
    axes.scatter(*STATION[:2], color="black", marker=">", label="Stack")
    axes.scatter(*ACCESS_POINTS[1:, :2].T, color="tab:red", marker="^", label="In the network too")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="One stack, one frequency")
    axes.legend(loc="lower right")
    figure.colorbar(dots, label="Rate (bit/s/Hz)")
    found = {"one frequency": rates} | {name: each.flatten() for name, each in designs.items()}
    found = {name: each[served] for name, each in found.items()}
    titles = f"{SUBCARRIERS} subcarriers over {WIDTH_HZ / 1e6:g} MHz", "Three access points"
    for ax, title, curves in zip(cdfs, titles, (found, network), strict=True):
        for name, each in curves.items():
            simtorch.plot.cdf(each.flatten(), of="user_rate", label=name, ax=ax)
        ax.set_title(title)
    figure.savefig(picture, dpi=150)
    return agreement, mismatch, {n: float(each.mean()) for n, each in (found | network).items()}


if __name__ == "__main__":
    agreement, mismatch, rates = main()
    print(f"Agreement with the line of sight: {agreement:.4f}. cir is {mismatch:.0e} off cfr.")
    print("Mean rates in bit/s/Hz:", ", ".join(f"{k} {rate:.2f}" for k, rate in rates.items()))
    print("Saved sionna_channels.png, and the channels as sionna*.npz.")
