"""Runs whose stacks come from files."""

import csv
from functools import partial

import numpy as np
import pytest
import reference
import torch
from scenarios import VARACTOR, random_gaps, write_touchstone
from scipy.io import loadmat

from simtorch import InputError, SIMStack, load_dataframe, load_run
from simtorch.nn import StateLayer

QUICK = "K=2", "realizations=2", "effort=0.02", "schemes=[joint]"
NETWORKS = "L=2", "M=4", "hardware.networks=[feed.s6p,gap.s8p]"


@pytest.fixture
def gaps(tmp_path):
    each = random_gaps([2, 4, 4])
    for name, gap in zip(["feed", "gap"], each, strict=True):
        write_touchstone(tmp_path / name, gap)
    return each


@pytest.fixture
def twin(tmp_path):
    options = {"shifts_wl": torch.rand(3, 2) / 9, "amplitudes": 1 - torch.rand(3, 6) / 9}
    stack = SIMStack(
        3, antennas=2, shape=(2, 3), layer=partial(StateLayer, atom=VARACTOR), **options
    )
    stack.save(tmp_path / "twin.npz")
    return stack


def check_rates(folder, stack):
    run = load_run(folder)
    solution = run.solutions["joint"]
    for each in stack.double(), run.stack.double():
        effective = (run.channels @ each.beamformer(solution.phases)).numpy()
        sinr = reference.sinr(effective, solution.radiated_w.numpy())
        np.testing.assert_allclose(np.log2(1 + sinr), solution.rates, rtol=1e-6)


def test_a_run_with_networks_is_whole_without_their_files(run, execute, command, gaps, tmp_path):
    folder, _ = run("train", "a", *NETWORKS, scenario=QUICK)
    write_touchstone(tmp_path / "gap", 0.9 * gaps[1])
    with pytest.raises(InputError, match="input data have changed"):
        execute("train", "a", *NETWORKS, scenario=QUICK)
    for name in "feed.s6p", "gap.s8p":
        (tmp_path / name).unlink()
    check_rates(folder, SIMStack(2, 4, 2, networks=gaps))
    later, _ = execute("evaluate", "b", "run=a", "schemes=[joint]", scenario=())
    check_rates(later, SIMStack(2, 4, 2, networks=gaps))
    means = load_dataframe(later).set_index("scheme").min_rate
    assert means["joint"] < means["digital"]
    assert command("export", "b")[0] == 0
    np.testing.assert_allclose(
        loadmat(later / "export/run.mat")["stack"]["gap_1"][0, 0][0], gaps[1]
    )
    assert repr(SIMStack.load(later / "export/stack.npz")) == repr(load_run(folder).stack)


def test_a_saved_stack_gives_the_sizes_and_the_states(execute, command, twin, tmp_path):
    for shard in range(2):
        execute(
            "train",
            f"s{shard}",
            "hardware.file=twin.npz",
            "shards=2",
            f"shard={shard}",
            scenario=QUICK,
        )
    (tmp_path / "twin.npz").unlink()
    assert command("merge", "s0", "s1", "--out", "a")[0] == 0
    check_rates("a", twin)
    assert [load_run("a").config[key] for key in "LMN"] == [3, 6, 2]
    assert command("export", "a")[0] == 0
    with (tmp_path / "a/export/joint_states.csv").open() as file:
        states = [int(row["state"]) for row in csv.DictReader(file)]
    assert states == load_run("a").solutions["joint"].states.flatten().tolist()


def test_each_end_may_have_a_file(execute, twin):
    mimo = *QUICK, "mode=mimo", "schemes=[sum_rate]"
    run = load_run(execute("train", "a", "L=1", "receive.hardware.file=twin.npz", scenario=mimo)[0])
    assert (len(run.stack.layers), repr(run.receive)) == (1, repr(twin))
    keys = "hardware.file=twin.npz", "receive.L=4"
    with pytest.raises(InputError, match=r"leave receive\.L=4 out"):
        execute("train", "b", *keys, scenario=mimo)
    run = load_run(execute("train", "b", *keys, "receive.hardware.file=null", scenario=mimo)[0])
    assert (repr(run.stack), run.receive.geometry.sizes) == (repr(twin), (36,) * 4)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("L=2", "leave L=2 out"),
        ("hardware.loss_db=1", "leave hardware.loss_db=1 out"),
        ("atom=formula", "atoms of its own"),
    ],
)
def test_keys_that_contradict_the_file_are_refused(execute, twin, key, message):
    with pytest.raises(InputError, match=message):
        execute("train", "a", "hardware.file=twin.npz", key, scenario=QUICK)


def test_networks_that_create_energy_mark_the_run(execute, gaps, tmp_path):
    write_touchstone(tmp_path / "gap", 1.3 * gaps[1])
    folder, output = execute("train", "a", *NETWORKS, scenario=QUICK)
    assert "creates energy" in output
    assert reference.results(folder)["largest_norm"] == pytest.approx(1.17)
