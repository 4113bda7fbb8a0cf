"""Makes this folder's files: a line of sight to four users, as three other programs give it.

It needs sionna-rt, deepmimo and quadriga-lib; the files are from 2.2.0, 4.0.5 and 0.12.2.
The array has 3 rows and 4 columns, and the band has 6 subcarriers over 1.2 GHz.
"""

import contextlib
import tempfile
from pathlib import Path

import deepmimo
import numpy as np
import quadriga_lib as quadriga
from deepmimo.exporters.sionna_exporter import sionna_exporter
from sionna import rt

HERE = Path(__file__).parent.resolve()
USERS = np.array([[30, 12, -7], [20, -5, 3], [25, 2, 9], [15, -8, -4.0]])
CARRIER, WIDTH, COUNT = 28e9, 1.2e9, 6


def traced(scene_file, rows, columns, **options):
    scene, height = rt.load_scene(scene_file), np.array([0, 0, 20])
    scene.frequency = CARRIER
    element = {"pattern": "iso", "polarization": "V"}
    scene.tx_array = rt.PlanarArray(num_rows=rows, num_cols=columns, **element)
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, **element)
    scene.add(rt.Transmitter("station", position=height.tolist()))
    for index, user in enumerate(USERS + height):
        scene.add(rt.Receiver(f"user{index}", position=user.tolist()))
    return scene, rt.PathSolver()(scene, **options)


def by_sionna():
    _, paths = traced(None, 3, 4, max_depth=0, synthetic_array=False)
    keys = {"normalize_delays": False, "out_type": "numpy"}
    np.save(HERE / "sionna_carrier.npy", paths.cfr([0.0], **keys))
    offsets = rt.subcarrier_frequencies(COUNT, WIDTH / COUNT)
    np.save(HERE / "sionna_cfr.npy", paths.cfr(offsets, **keys))
    gains, delays = paths.cir(**keys)
    np.savez(HERE / "sionna_cir.npz", a=gains, tau=delays)
    gains = paths.a[0].numpy() + 1j * paths.a[1].numpy()
    np.savez(HERE / "sionna_attributes.npz", a=gains, tau=paths.tau.numpy())


def by_deepmimo():
    options = {"max_depth": 0, "los": True, "synthetic_array": True, "samples_per_src": 1000}
    options |= {"max_num_paths_per_src": 1000, "seed": 1}
    options |= dict.fromkeys(["specular_reflection", "diffuse_reflection", "refraction"], False)
    scene, paths = traced(rt.scene.simple_reflector, 1, 1, **options)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sionna_exporter(scene, [paths], options, "traced")
        dataset = deepmimo.load(deepmimo.convert("traced", overwrite=True, scenario_name="los"))
        band = {
            "bandwidth": WIDTH,
            "subcarriers": 192,
            "selected_subcarriers": np.arange(0, 192, 32),
        }
        for name, ofdm in {"carrier": {}, "band": band}.items():
            keys = deepmimo.ChannelParameters(bs_antenna={"shape": [4, 3]}, ofdm=ofdm)
            np.save(HERE / f"deepmimo_{name}.npy", dataset.compute_channels(keys))


def by_quadriga_lib():
    element = quadriga.arrayant.generate("omni", res=10, freq=CARRIER)
    array = quadriga.arrayant.generate("3gpp", res=10, freq=CARRIER, M=3, N=4, pattern=element)
    file, origin, responses = HERE / "quadriga_lib.h5", np.zeros(3), []
    file.unlink(missing_ok=True)
    quadriga.channel.hdf5_create_file(str(file), len(USERS))
    for index, user in enumerate(USERS):
        middle, length = user[:, None] / 2, np.linalg.norm(user, keepdims=True)
        gain = (299792458 / CARRIER / (4 * np.pi * length)) ** 2
        polarisation = np.array([[1.0, 0, 0, 0, 0, 0, -1, 0]]).T
        path = middle, middle, gain, length, polarisation
        real, imaginary, delay = quadriga.arrayant.get_channels_spherical(
            array, element, *path, origin, origin, user, origin, CARRIER, True
        )
        channel = {"coeff": [real + 1j * imaginary], "delay": [delay]}
        responses.append(
            quadriga.channel.baseband_freq_response(**channel, bandwidth=WIDTH, carriers=COUNT)
        )
        channel |= {"center_frequency": np.array([CARRIER]), "name": "user"}
        channel |= {"rx_position": user[:, None], "tx_position": origin[:, None]}
        quadriga.channel.hdf5_write_channel(str(file), channel, ix=index)
    np.save(HERE / "quadriga_lib_band.npy", np.stack(responses))


if __name__ == "__main__":
    by_sionna()
    by_deepmimo()
    by_quadriga_lib()
