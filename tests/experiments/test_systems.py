"""Precoders, the uplink and spent power, from the command line to the exported files."""

import numpy as np
import pytest
import reference
from reference import TINY_RUN, end_to_end, results, table
from scenarios import CHANNELS
from scipy.io import loadmat

pytestmark = pytest.mark.usefixtures("unrendered", "few_draws")

SCHEMES = "hybrid", "uplink", "min_power", "energy_efficiency"
ALL = f"schemes=[{','.join(SCHEMES)}]", "solvers.min_power.rate=1", "effort=0.01"


def stored(folder, scheme):
    return dict(np.load(folder / "solutions" / f"{scheme}.npz"))


def test_they_are_stored_exported_and_scored_again(execute, command, tmp_path):
    np.save(tmp_path / "H.npy", CHANNELS)
    folder, output = execute("train", "a", *ALL, "channel.file=H.npy", "bits=2", "chunk_size=4")
    assert command("export", folder)[0] == 0
    matlab = loadmat(folder / "export" / "run.mat", simplify_cells=True)
    arguments = f"run={folder}", ALL[0], "errors.phase_std_deg=0"
    again = results(execute("evaluate", "b", *arguments, scenario=())[0])
    for scheme in SCHEMES:
        own = matlab[scheme]
        phases = own["levels"] * np.pi / 2
        effective = end_to_end(matlab["H"], phases, 2, own.get("precoder"), own.get("uplink"))
        rates = np.log2(1 + reference.sinr(effective, own["power_w"]))
        np.testing.assert_allclose(stored(folder, scheme)["rates"], rates, atol=1e-9)
        assert again["robustness"][scheme]["phase_errors"] == pytest.approx(rates.min(1).mean())

    rows = table(folder / "export" / "hybrid_precoder.csv")
    entries = np.reshape([complex(float(r["real"]), float(r["imag"])) for r in rows], (6, 2, 2))
    np.testing.assert_allclose(entries, stored(folder, "hybrid")["precoder"])

    least, figures = stored(folder, "min_power"), results(folder)["schemes"]
    missed = least["rates"].min(1) < 1
    assert 0 < missed.sum() == figures["min_power"]["unreachable"] < 6
    statuses = [row["status"] for row in table(folder / "export" / "min_power_status.csv")]
    assert [status == "3" for status in statuses] == missed.tolist()
    spent_dbm = 10 * np.log10(least["power_w"][~missed].sum(1).mean()) + 30
    assert figures["min_power"]["spent_dbm"] == pytest.approx(spent_dbm)
    assert f"{spent_dbm:.2f}" in output
    efficiency = stored(folder, "energy_efficiency")["bits_per_joule"].mean()
    assert figures["energy_efficiency"]["bits_per_joule"] == pytest.approx(efficiency)


def test_a_sweep_has_their_figures_and_their_bound(command, tmp_path):
    swept = "-m", *TINY_RUN, *ALL, "power_dbm=10,30", "hydra.sweep.dir=sweep"
    code, output = command("train", *swept)
    assert code == 0, output
    rows = {(row["power_dbm"], row["scheme"]): row for row in table(tmp_path / "sweep/sweep.csv")}
    assert float(rows["30", "hybrid"]["min_rate"]) < float(rows["30", "hybrid_bound"]["min_rate"])
    assert float(rows["30", "hybrid"]["spent_dbm"]) == pytest.approx(30)
    assert float(rows["30", "energy_efficiency"]["spent_dbm"]) < 25
    efficiencies = [float(rows["30", scheme]["bits_per_joule"]) for scheme in SCHEMES]
    assert np.argmax(efficiencies) == 3


def test_shards_merge_with_their_precoders(execute, command, tmp_path):
    options = "schemes=[hybrid]", "N=3", "chunk_size=3", "solvers.hybrid.direction=uplink"
    whole = stored(execute("train", "whole", *options)[0], "hybrid")
    shards = [execute("train", f"s{n}", *options, "shards=2", f"shard={n}")[0] for n in (0, 1)]
    assert command("merge", *shards, "--out", "merged")[0] == 0
    merged = stored(tmp_path / "merged", "hybrid")
    assert merged["precoder"].shape == (6, 3, 2)
    for key in ("precoder", "bound", "uplink", "rates"):
        np.testing.assert_array_equal(merged[key], whole[key])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["schemes=[hybrid]", "N=1"], "N=1"),
        (["schemes=[hybrid]", "mode=statistical"], "mode=instantaneous"),
        (["schemes=[min_power]", "solvers.min_power.rate=[1,2,3]"], "each user"),
        (["schemes=[uplink]", "solvers.uplink.direction=downlink"], "user_power_dbm"),
    ],
)
def test_bad_settings_are_refused_before_any_work(command, tmp_path, arguments, message):
    code, output = command("train", *TINY_RUN, *arguments, "hydra.run.dir=a")
    assert code == 1
    assert message in output
    assert not list(tmp_path.glob("a/**/*.npz"))
