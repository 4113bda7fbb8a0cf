"""Folders and files that were damaged or edited say so, and whole ones say nothing."""

import errno
import json
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from reference import contents
from saving import DATA

from simtorch import InputError, SIMStack, load_dataframe, load_run
from simtorch.errors import check_memory
from simtorch.experiments.output.report import tensorboard_command
from simtorch.solvers.runner import Runner

STORED = [
    *(f"037fa7b/{name}" for name in ("states", "band", "mimo", "table", "statistical")),
    *(f"format1/{name}" for name in ("instantaneous", "statistical")),
]
TOLD = "no longer give their stored rates"
OWN = """
    from dataclasses import replace
    import simtorch

    class White(simtorch.channels.ChannelModel):
        def draw(self, geometry, users, draws):
            return 1e-4 * draws.normal("white", users, geometry.sizes[-1])

    def boast(problem):
        found = problem.solution(problem.zero_phases(), problem.equal_shares())
        return replace(found, rates=2 * found.rates)
"""


def zero_a_block(folder):
    channels = np.load(folder / "channels.npy", mmap_mode="r+")
    channels.reshape(-1)[-3:] = 0
    channels.flush()


def edit(folder, old, new):
    for path in folder.glob("*.json"):
        path.write_text(path.read_text().replace(old, new))


def thicken(folder):
    edit(folder, '"thickness_wl": null', '"thickness_wl": 5.1')


@pytest.mark.parametrize("name", STORED)
def test_every_kind_of_run_is_scored_again(tmp_path, recwarn, name):
    load_run(DATA / name)
    assert not recwarn
    for damage in [thicken] + [zero_a_block] * ("statistical" not in name):
        damage(folder := shutil.copytree(DATA / name, tmp_path / damage.__name__))
        with pytest.warns(UserWarning, match=TOLD):
            load_run(folder)


def test_every_way_to_open_a_run_says_so(run, command, monkeypatch, unrendered):
    folder, _ = run("train", "a", "schemes=[gp_random]")
    zero_a_block(folder)
    with pytest.warns(UserWarning, match="1 of 6 differ"):
        load_dataframe(folder)
    assert TOLD in run("train", "a", "schemes=[gp_random]")[1]
    for arguments in ["export", "a"], ["gather", "a"]:
        code, output = command(*arguments)
        assert (code, TOLD in output) == (0, True)
    monkeypatch.setattr(Runner, "solve", None)  # nothing is solved on them
    before = contents(folder / "solutions")
    with pytest.raises(AssertionError, match=f"Error: .*{TOLD}"):
        run("train", "a", "schemes=[gp_random,hybrid]")
    assert (
        f"Error: In a, the stored solutions of gp_random {TOLD}" in command("evaluate", "run=a")[1]
    )
    assert contents(folder / "solutions") == before


@pytest.mark.parametrize("file", ["solutions/gp_random.npz", "history/gp_random.npz", "bounds.npz"])
def test_a_scheme_is_not_added_to_a_run_that_cannot_be_finished(execute, monkeypatch, file):
    folder, _ = execute("train", "a", "schemes=[gp_random]")
    data = bytearray((folder / file).read_bytes())
    data[190] ^= 1
    (folder / file).write_bytes(data)
    monkeypatch.setattr(Runner, "solve", None)
    with pytest.raises(InputError, match=f"{file} is damaged"):
        execute("train", "a", "schemes=[gp_random,hybrid]")


def test_a_users_code_excuses_only_the_rates_that_it_gives(run, module):
    module("mine", OWN)
    keys = "channel=custom", "channel._target_=mine.White", "+solvers.boast._target_=mine.boast"
    folder, _ = run("train", "a", "schemes=[boast]", *keys)
    assert (
        "or your code gives other rates" in run("train", "a", "schemes=[boast,gp_random]", *keys)[1]
    )
    zero_a_block(folder)
    with pytest.raises(AssertionError, match=f"Error: .*boast, gp_random {TOLD}"):
        run("train", "a", "schemes=[boast,gp_random,hybrid]", *keys)


def test_a_config_that_cannot_be_built_is_not_exported_unsaid(command, tmp_path):
    edit(shutil.copytree(DATA / STORED[3], tmp_path / "a"), '"pitch_wl": 0.5', '"pitch_wl": -1')
    assert "could not be checked: pitch_wl" in command("export", "a")[1]


def test_chunks_and_shards_are_checked_before_they_are_joined(execute, command, tmp_path):
    shutil.copytree(DATA / "format1" / "unfinished", tmp_path / "old")
    zero_a_block(min((tmp_path / "old" / "chunks").iterdir()))
    with pytest.raises(InputError, match=f"{TOLD}.*Delete it, and it is made again"):
        execute("train", "old", "chunk_size=2")
    shards = [execute("train", n, "schemes=[gp_random]", "shards=2", f"shard={n}")[0] for n in "01"]
    zero_a_block(shards[1])
    assert TOLD in command("merge", *shards, "--out", "whole")[1]


def test_an_edited_figure_is_noticed(tmp_path):
    folder = shutil.copytree(DATA / STORED[3], tmp_path / "a")
    results = json.loads((folder / "results.json").read_text())
    results["schemes"]["joint"]["min_rate"] += 0.1
    (folder / "results.json").write_text(json.dumps(results))
    with pytest.warns(UserWarning, match="joint in results.json is not that of its stored"):
        load_run(folder)


def test_a_stored_baseline_below_sharing_the_subcarriers_is_noticed(tmp_path):
    folder = shutil.copytree(DATA / STORED[1], tmp_path / "a")
    results = json.loads((folder / "results.json").read_text())
    results["references"]["no_stack"] = 1.0
    (folder / "results.json").write_text(json.dumps(results))
    with pytest.warns(UserWarning, match="no_stack baseline of 1, and sharing"):
        load_run(folder)


def test_no_flipped_bit_in_a_saved_stack_gives_another_error(tmp_path):
    (stack := SIMStack(1, 1, 1, engine="torch")).save(path := tmp_path / "stack.npz")
    whole, refused = path.read_bytes(), 0
    for at in [*range(140), *range(len(whole) - 200, len(whole))]:  # the headers at both ends
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            assert SIMStack.load(path).geometry == stack.geometry
        except InputError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize(("verb", "advice"), [("export", "with --out"), ("gather", "a copy")])
def test_a_file_that_cannot_be_replaced_is_named_with_a_true_remedy(
    command, tmp_path, monkeypatch, verb, advice
):
    def in_use(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    shutil.copytree(DATA / STORED[3], tmp_path / "a")
    monkeypatch.setattr(Path, "replace", in_use)
    code, output = command(verb, "a")
    assert code == 1
    assert ".csv: It is read-only, or open in another program" in output
    assert advice in output
    assert "hydra" not in output


def test_what_windows_does_otherwise(monkeypatch):
    memory = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=8e9))
    monkeypatch.setitem(sys.modules, "psutil", memory)
    monkeypatch.delattr(os, "sysconf")
    with pytest.raises(InputError, match="this machine has 8 GB"):
        check_memory(9e9, "It", "")
    monkeypatch.setattr("simtorch.experiments.output.report.which", bool)
    monkeypatch.setattr(sys, "platform", "win32")
    assert tensorboard_command(Path("my runs")) == 'tensorboard --logdir "my runs"'
