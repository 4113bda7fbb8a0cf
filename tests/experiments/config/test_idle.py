"""Every key of the schema changes what a run stores, is refused, or is named in a warning."""

import json
import re
from dataclasses import fields

import numpy as np
import pytest
import torch
import yaml
from scenarios import CHANNELS

from simtorch import SIMStack
from simtorch.experiments.config import idle
from simtorch.experiments.config.checking import checked
from simtorch.experiments.config.defaults import CONF, defaults
from simtorch.experiments.config.schema import SAME_OPTIONS_AS, as_dict
from simtorch.runs.identity import flattened
from simtorch.solvers.schemes import SCHEMES

SMALL = "L=2", "M=4", "K=2", "effort=0.02"
FEW = "realizations=3"
QUICK = "solvers.gp_gda.rounds=2", "solvers.gp_gda.steps=4"
LEARN = "learn.iterations=2", "learn.batch_size=2", "learn.model.steps=2", "learn.errors=false"
RUNS = {
    "train": ("train", FEW, "schemes=[joint]"),
    "evaluate": ("evaluate", FEW, "schemes=[gp_random]", "figure.x=cdf", "channel=rician"),
    "band": ("train", FEW, "schemes=[robust]", "band.subcarriers=2", "band.width_hz=1e8"),
    "policy": (
        "evaluate",
        "mode=statistical",
        "schemes=[equal_random]",
        "channel=local_scattering",
    ),
    "mimo": ("train", FEW, "mode=mimo", "schemes=[sum_rate]", "channel=kronecker"),
    "file": ("train", "schemes=[gp_gda_continuous]", "channel.file=h.npy", "atom=formula", *QUICK),
    "sight": ("train", FEW, "schemes=[exhaustive]", "channel=line_of_sight"),
    "network": ("train", FEW, "mode=network", "schemes=[joint]", "network.access_points=2"),
    "environment": ("train", FEW, "mode=environment", "schemes=[joint]"),
    "pilots": ("evaluate", FEW, "schemes=[joint]", "pilots.slots=2"),
    "learn": ("learn", FEW, "schemes=[equal_random]", *LEARN),
}
# These say how a result is computed or saved, and are meant to leave it as it is.
HOW = "device", "threads", "engine", "chunk_size", "hardware.propagation", "learn.checkpoint_every"
OTHER = yaml.safe_load("""
{mode: statistical, L: 3, M: 9, K: 1, N: 4, power_dbm: 0, noise_dbm: -70, gain_dbi: 0, bits: 1,
 schemes: [equal_random, uplink], effort: 0.3, realizations: 4, seed: 1, precision: double,
 shards: 2, shard: 1, run: elsewhere, device: cpu, threads: 1, engine: torch, chunk_size: 2,
 shape: [1, 4], frequency_hz: 3.0e+9, pitch_wl: 0.6, atom_size_wl: 0.4, thickness_wl: 4,
 gaps_wl: [1, 2], antenna_positions_wl: [[0, 0], [0, 1]], loss_db: 1, return_loss_db: 20,
 diffraction: band_limited, propagation: dense, file: other.npy, source: sionna, variable: G,
 axes: BMK, index: 1, conjugate: true, order: column, power_scale: 2, delays: tau, _target_: x.y,
 positions_m: [[1, 0, 9], [5, 0, 9]], region_m: [[0, 1], [0, 1], [5, 6]], reference_gain_db: -35,
 path_loss_exponent: 3, delay_spread_s: 1.0e-8, tap_delays_s: [0, 1.0e-8], tap_powers_db: [0, -3],
 k_factor_db: 0, azimuth_deg: 20, elevation_deg: 20, spread_deg: 20, distance_m: 50,
 transmit_correlation: r.npy, receive_correlation: r.npy, min_amplitude: 0.5, offset_rad: 0,
 steepness: 3, width_hz: 3.0e+8, subcarriers: 3, frequencies_hz: [28.0e+9, 28.3e+9],
 starts: 9, precoder: digital, direction: uplink, user_power_dbm: 0, errors: true, weights: [1, 3],
 refit: true, rounds: 1, steps: 3, shrink: 0.3, slope: 0.9, tau: 0.001, rate: 0.1, search_bits: 2,
 objective: simtorch.metrics.fairness, samples: 20, target_rate: 1, outage_level: 0.5,
 phase_std_deg: 20, dead_fraction: 0.3, estimation_nmse_db: -5, loss: sum_rate, iterations: 3,
 quantizer: gumbel, references: false, least_rate: 0.1, sweeps: 1, size: 3,
 batch_size: 3, lr: 0.3, checkpoint_every: 1, name: mine, x: L, y: sum_rate, log_y: true,
 only: {scheme: [no_stack]}, same_runs_as: other, figure.order: [no_stack],
 solvers.robust.errors: false, solvers.hybrid.precoder: null, solvers.uplink.direction: downlink,
 access_points: 3, network.positions_m: [[0, 0, 9], [9, 0, 9]], facing: [1, 0, 0], slots: 3,
 phases: random, method: ls, use_covariance: false, coherence_symbols: 50,
 networks: [feed.npy, gap.npy], hardware.file: stack.npz, shifts_wl: [[0, 0], [0.1, 0]],
 phase_offsets_rad: [[0, 1, 0, 2], [0, 0, 1, 0]], amplitudes: [[1, 1, 1, 0.5], [1, 1, 1, 1]],
 receive.hardware.loss_db: 1, figure.labels.no_stack: Plain, figure.colors.no_stack: red}
""")
OPEN_SECTIONS = "receive.hardware.loss_db", "figure.labels.no_stack", "figure.colors.no_stack"


def changed(key, usual=None):
    """An override with another value. A new key has to get one in OTHER, unless it is a number."""
    leaf = key.rpartition(".")[2]
    value = OTHER.get(key, OTHER[leaf] if leaf in OTHER else (usual and usual / 2) or 0.5)
    return f"{key}=" + re.sub(r'"(\w+)":', r"\1:", json.dumps(value, separators=",:"))


def stored(folder):
    """All that is no config and no time."""
    found = {path.name: path.read_bytes() for path in folder.glob("*.png")}
    for path in folder.rglob("*.npz"):
        found |= {(path.stem, k): v.tobytes() for k, v in np.load(path).items() if k != "seconds"}
    for path in folder.glob("*.pt"):
        found |= {k: v.tolist() for k, v in torch.load(path)["model"].items()}
    for path in folder.glob("re*.json"):
        figures = flattened(json.loads(path.read_text())).items()
        found |= {k: v for k, v in figures if not re.search("config|seconds|same_time|effort", k)}
    return found


@pytest.fixture
def outcome(command, tmp_path):
    np.save(tmp_path / "h.npy", CHANNELS)
    np.save(tmp_path / "other.npy", 2 * CHANNELS)
    np.save(tmp_path / "r.npy", np.eye(4))
    for name, ports in {"feed": 6, "gap": 8}.items():
        np.save(tmp_path / f"{name}.npy", np.fft.fft(np.eye(ports)) / ports)
    SIMStack(2, 4, 2, gaps_wl=0.7).save(tmp_path / "stack.npz")
    folders = (tmp_path / str(number) for number in range(999))

    def run(verb, *keys):
        code, output = command(verb, *SMALL, *keys, f"hydra.run.dir={(folder := next(folders))}")
        assert code == 0 or "Error: " in output, output
        return None if code else stored(folder), re.findall("^Warning: (.*)", output, re.MULTILINE)

    return run


def keys_of(arguments):
    """Those of the schema, and those that come with the run's channel and atom."""
    values, chosen = defaults(), dict(each.split("=") for each in arguments[1:])
    for group in {"channel", "atom"} & chosen.keys():
        values[group] |= yaml.safe_load((CONF / group / f"{chosen[group]}.yaml").read_text())
    keys = {k: v for k, v in flattened(values).items() if not k.endswith(".defaults")}
    return keys | dict.fromkeys(OPEN_SECTIONS)


def said_to_be_idle(outcome, arguments, monkeypatch):
    """The run's own result, and the keys that would be named if they were all given."""
    keys, named = keys_of(arguments), []
    with monkeypatch.context() as patch:
        patch.setattr("simtorch.experiments.cli.given_keys", lambda *_: list(keys))
        usual, warned = outcome(*arguments)
    for message in warned:
        named += re.split(" ha(?:s|ve) no effect", message)[0].split(", ")
    return usual, [key for key in keys if key in named]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "train")) for name in RUNS]
)
def test_keys_that_are_named_have_no_effect(outcome, monkeypatch, name):
    usual, named = said_to_be_idle(outcome, RUNS[name], monkeypatch)
    refused = ("errors.",) * (name == "mimo") + ("channel.tap", "channel.delay", "learn.model._")
    refused += tuple(f"solvers.{follower}." for follower in SAME_OPTIONS_AS)
    named = [key for key in named if not key.startswith(refused)]
    values = keys_of(RUNS[name])
    found, warned = outcome(*RUNS[name], *(changed(key, values[key]) for key in named))
    assert len(named) > 80
    assert found == usual
    assert [key for key in named if key not in " ".join(warned)] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_all_other_keys_have_one_or_are_refused(outcome, monkeypatch, name):
    usual, named = said_to_be_idle(outcome, RUNS[name], monkeypatch)
    ignored = []
    for key, value in keys_of(RUNS[name]).items():
        is_in_tensorboard = re.match("figure.(labels|colors|order)", key) and name != "evaluate"
        if key in (*named, *HOW) or key.startswith("solvers.") or is_in_tensorboard:
            continue
        if changed(key, value) not in (
            f"{key}={json.dumps(value)}",
            'mode="statistical"' * (name == "policy"),
        ):
            found, warned = outcome(*RUNS[name], changed(key, value))
            ignored += [key] * (found == usual and key.rpartition(".")[2] not in " ".join(warned))
    assert ignored == []


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "scheme"), [(mode, s) for mode in SCHEMES for s in SCHEMES[mode]])
def test_so_do_the_options_of_a_scheme_that_is_run(outcome, mode, scheme):
    options = defaults()["solvers"].get(scheme, {})
    assert {each.name for each in fields(SCHEMES[mode][scheme])} - {"warm_start"} == set(options)
    arguments = ["train", f"mode={mode}", f"schemes=[{scheme}]", "M=16", "K=3", FEW]
    section = f"solvers.{SAME_OPTIONS_AS.get(scheme, scheme)}"
    arguments += [f"{section}.rounds=2", f"{section}.steps=40"] * ("rounds" in options)
    arguments += ["L=1", "M=4", "K=2"] * (scheme == "exhaustive")
    usual, ignored = outcome(*arguments)[0], []
    for option, value in options.items():
        key = f"{section}.{option}"
        found, warned = outcome(*arguments, changed(key, value).replace("[1,3]", "[1,3,2]"))
        is_other = changed(key, value) != f"{key}={json.dumps(value)}"
        ignored += [key] * (is_other and found == usual and key not in " ".join(warned))
    assert usual
    assert ignored == []


@pytest.mark.parametrize(
    ("arguments", "keys"),
    [
        (["mode=mimo", "channel=rayleigh"], ["channel=rayleigh"]),
        (["channel.file=h.npy", "channel=rayleigh"], ["channel=rayleigh"]),
        (["hydra.sweep.dir=b"], ["hydra.sweep.dir"]),
        (["--config-dir", "own", "experiment=x"], ["solvers.gp_gda.steps", "channel=rayleigh"]),
    ],
)
def test_choices_and_files_are_looked_at_too(outcome, tmp_path, arguments, keys):
    (tmp_path / "own" / "experiment").mkdir(parents=True)
    text = "mode: mimo\nchannel: rayleigh\nsolvers.gp_gda.steps: 3\n"
    (tmp_path / "own" / "experiment" / "x.yaml").write_text(text)
    warned = " ".join(outcome("train", FEW, "schemes=[sum_rate]", *arguments)[1])
    for key in keys:
        assert f"{key} has no effect" in warned


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("command", ["train", "evaluate"])
@pytest.mark.parametrize("mode", SCHEMES)
def test_the_defaults_are_not_remarked_on(command, mode):
    config = checked(defaults() | {"mode": mode}, command)
    given = idle.given_keys(config, [], {"channel": "auto"})
    assert set(given) - set(flattened(as_dict(config))) == {"channel=auto"}
    idle.warn_of_idle_keys(config, given, command, swept=False)
