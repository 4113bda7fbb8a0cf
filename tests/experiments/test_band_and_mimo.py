"""A band, and a stack at each end, from the command line to the exported files."""

import numpy as np
import pytest
import reference
from reference import TINY_RUN, results, table
from scipy.io import loadmat

pytestmark = pytest.mark.usefixtures("unrendered", "few_draws")

BAND = "band.width_hz=6e8", "band.subcarriers=3"
MIMO = "mode=mimo", "receive.L=1", "receive.M=9", "effort=0.01"


def exported(command, folder):
    assert command("export", folder)[0] == 0
    return loadmat(folder / "export" / "run.mat", simplify_cells=True)


def column(path, name, *shape):
    return np.reshape([float(row[name]) for row in table(path)], shape)


def test_a_band_is_stored_exported_and_scored_again(execute, command):
    schemes = "schemes=[hybrid,carrier]"
    folder, _ = execute("train", "a", *BAND, schemes, "channel.delay_spread_s=2e-9", "chunk_size=4")
    matlab, arguments = exported(command, folder), ("run=a", schemes, "errors.phase_std_deg=0")
    again = results(execute("evaluate", "b", *arguments, scenario=())[0])
    for scheme in "hybrid", "carrier":
        own, band = matlab[scheme], [27.8e9, 28e9, 28.2e9]
        design = own["phases"], own["power_w"], own.get("precoder")
        least = reference.band_rates(matlab["H"], band, *design).min(1).mean()
        assert results(folder)["schemes"][scheme]["min_rate"] == pytest.approx(least)
        assert again["robustness"][scheme]["phase_errors"] == pytest.approx(least)
        assert least < again["references"]["full_digital"]
        assert again["schemes"][scheme]["spent_dbm"] == pytest.approx(10)
        path = folder / "export" / f"{scheme}_subcarriers.csv"
        np.testing.assert_allclose(column(path, "power_w", 6, 3, 2), own["power_w"])
        assert column(path, "frequency_hz", 6, 3, 2)[1, :, 1].tolist() == band
    real = column(folder / "export" / "hybrid_precoder.csv", "real", 6, 3, 2, 2)
    np.testing.assert_allclose(real, matlab["hybrid"]["precoder"].real)


def test_a_folder_keeps_its_atoms_states_across_the_band(execute, tmp_path):
    rows = "0,27,0.9,-10", "0,29,0.5,-70", "1,27,0.6,-150", "1,29,0.9,-160"
    (tmp_path / "cell.csv").write_text("\n".join(["bias,Freq [GHz],mag(S21),ang_deg(S21)", *rows]))
    folder, _ = execute("train", "a", *BAND, "atom=states", "atom.file=cell.csv", "schemes=[joint]")
    (tmp_path / "cell.csv").unlink()
    states = np.array(results(folder)["config"]["atom"]["states"]["transmission"]) @ [1, 1j]
    np.testing.assert_allclose(abs(states), [[0.74, 0.7, 0.66], [0.72, 0.75, 0.78]])
    arguments = "run=a", "schemes=[joint]", "errors.phase_std_deg=0"
    again = results(execute("evaluate", "b", *arguments, scenario=())[0])
    stored = again["schemes"]["joint"]["min_rate"]
    assert again["robustness"]["joint"]["phase_errors"] == pytest.approx(stored)


def test_shards_between_two_stacks_are_merged_exported_and_reopened(execute, command, tmp_path):
    shards = [execute("train", f"s{n}", *MIMO, "shards=2", f"shard={n}")[0] for n in (0, 1)]
    code, output = command("merge", *shards, "--out", "whole")
    assert code == 0
    matlab, figures = exported(command, tmp_path / "whole"), results(tmp_path / "whole")["schemes"]
    for scheme in "sum_rate", "fit":
        own, path = matlab[scheme], tmp_path / "whole" / "export" / f"{scheme}_receive_levels.csv"
        levels = np.stack([column(path, f"atom_{atom}", 6, 1) for atom in range(9)], -1)
        effective = reference.between_stacks(matlab["H"], own["phases"], levels * np.pi / 128, 2)
        rates = np.log2(1 + reference.sinr(effective, own["radiated_w"]))
        assert figures[scheme]["sum_rate"] == pytest.approx(rates.sum(1).mean())
    free = matlab["fit"]["rates_with_free_gain"].sum(1).mean()
    assert figures["fit"]["sum_rate_with_free_gain"] == pytest.approx(free)
    assert f"{free:.3f}" in output
    again, _ = execute("evaluate", "b", "run=whole", "receive.L=1", scenario=())
    assert list(results(again)["schemes"]) == ["sum_rate", "fit", "joint"]


def test_a_sweep_between_two_stacks_on_a_file(command, tmp_path):
    between = 1e-5 * np.random.default_rng(0).standard_normal((6, 9, 4, 2)) @ [1, 1j]
    np.save(tmp_path / "G.npy", between)
    swept = "-m", *TINY_RUN, *MIMO, "K=1", "channel.file=G.npy", "schemes=[fit]"
    assert (
        command("train", *swept, "receive.hardware.thickness_wl=3,4", "hydra.sweep.dir=s")[0] == 0
    )
    rows = table(tmp_path / "s" / "sweep.csv")
    assert [row["scheme"] for row in rows] == 2 * ["fit", "water_filling"]
    assert rows[0]["sum_rate"] != rows[2]["sum_rate"]
    snrs = np.linalg.norm(between, 2, (1, 2)) ** 2 * reference.BUDGET_W / reference.NOISE_W
    assert float(rows[1]["sum_rate"]) == pytest.approx(np.log2(1 + snrs).mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*BAND, "schemes=[joint,gp_gda]"), "'gp_gda' is for one frequency"),
        ((*BAND, "mode=statistical"), "band is not supported with mode=statistical"),
        (("band.subcarriers=100000",), "at most 4096"),
        (("receive.L=2",), "Add mode=mimo"),
        (("channel=kronecker",), "the model for mode=mimo"),
        (("mode=mimo", "channel.delay_spread_s=1e-9"), "not supported with mode=mimo"),
        (("mode=mimo", "receive.M=5"), "The receiving stack"),
    ],
)
def test_refusals(command, tmp_path, arguments, message):
    code, output = command("train", *TINY_RUN, *arguments, "hydra.run.dir=a")
    assert code == 1
    assert message in output
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize("realizations", [2, 3])  # as many as the subcarriers would broadcast
def test_efficiency_in_a_band_counts_every_subcarrier_and_chain(execute, realizations):
    keys = (
        "schemes=[hybrid,energy_efficiency]",
        "N=4",
        "effort=0.01",
        f"realizations={realizations}",
    )
    folder, _ = execute("train", "a", *BAND, *keys)
    for scheme, chains in {"hybrid": 4, "energy_efficiency": 2}.items():
        own = np.load(folder / "solutions" / f"{scheme}.npz")
        drawn_w = own["power_w"].sum((1, 2)) / 0.3 + chains * 0.25 + 8 * 0.001
        expected = (1e8 * own["rates"].sum(1) / drawn_w).mean()
        assert results(folder)["schemes"][scheme]["bits_per_joule"] == pytest.approx(expected)
