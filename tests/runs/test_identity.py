"""A run goes on where a processor rounds its input files differently, and not with other data."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import TINY_RUN

from simtorch import InputError
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import channel_fingerprint, differences

CHANGED = "the input data have changed"
ATOMS = {
    "table": "phase_deg,amplitude\n0,{}\n90,0.7\n180,0.6\n270,0.8\n",
    "states": "bias [V],mag(S21),ang_deg(S21)\n0,{},0\n1,0.7,-120\n2,0.6,-240\n",
}


def channels(*shape, seed=0):
    return 1e-4 * np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def rounded(values):
    """With every real part one unit in the last place higher."""
    return np.nextafter(values.real, 1) + 1j * values.imag


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.tuples(st.integers(2, 300), st.integers(2, 5), st.integers(2, 40)), st.integers(0, 99))
def test_a_fingerprint_tells_a_change_from_rounding(shape, seed):
    H = channels(*shape, seed=seed)
    one_entry = H.copy()
    one_entry[-1, -1, -1] *= 1.001
    stored = channel_fingerprint(H)
    assert stored["data"] != channel_fingerprint(rounded(H))["data"]
    assert differences(stored, channel_fingerprint(rounded(H)), {}) == []
    for other in (one_entry, H.conj(), H[::-1], H[:, ::-1], H[..., ::-1], H * 1.000001):
        assert differences(stored, channel_fingerprint(other), {}) == ["data"]


@pytest.mark.parametrize("kind", ATOMS)
def test_a_run_survives_rounding_in_its_atom(run, command, tmp_path, kind):
    keys = f"atom={kind}", "atom.file=cell.csv", "schemes=[gp_random]"
    (tmp_path / "cell.csv").write_text(ATOMS[kind].format(0.9))
    run("train", "a", *keys)
    (tmp_path / "cell.csv").write_text(ATOMS[kind].format(0.9 + 3e-16))
    assert "Reusing the finished run" in run("train", "a", *keys)[1]
    (tmp_path / "cell.csv").write_text(ATOMS[kind].format(0.900001))
    assert CHANGED in command("train", *TINY_RUN, *keys, "hydra.run.dir=a")[1]


def test_shards_merge_although_their_channels_were_rounded_differently(execute, command, tmp_path):
    H, scenario = channels(4, 2, 4), ("L=1", "M=4", "K=2", "channel.file=h.npy", "shards=2")
    for name, shard, values in [("a", 0, H), ("b", 1, rounded(H)), ("c", 1, H.conj())]:
        np.save(tmp_path / "h.npy", values)
        execute("train", name, f"shard={shard}", "schemes=[gp_random]", scenario=scenario)
    assert command("merge", "a", "b", "--out", "whole")[0] == 0
    assert "they differ in data" in command("merge", "a", "c", "--out", "other")[1]


def test_a_folder_with_only_a_hash_goes_by_that(tmp_path):
    def claim(values):
        identity = {"command": "train", "config": {"schemes": ["joint"]}}
        with RunFolder(tmp_path).claim(identity | channel_fingerprint(values), {}):
            pass

    claim(H := channels(4, 2, 4))
    stored = json.loads((tmp_path / "config.json").read_text())
    del stored["data_sums"]
    (tmp_path / "config.json").write_text(json.dumps(stored))
    claim(H)
    with pytest.raises(InputError, match=CHANGED):
        claim(H.conj())
