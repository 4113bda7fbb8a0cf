"""Slips that would end in a wrong paper if nothing were said."""

import itertools
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from reference import NOISE_W, TINY_RUN, contents, results
from scipy.io import loadmat

from simtorch import SIMStack, metrics, solve
from simtorch.channels import Rayleigh

STACK = SIMStack(2, 4, 2)
H = Rayleigh().sample(STACK.geometry, 2, 3, seed=0)
FLAT = """
    import helper
    import simtorch

    def flat(problem):
        return problem.solution(problem.zero_phases() + {phase}, problem.equal_shares())

    class White(simtorch.channels.ChannelModel):
        def draw(self, geometry, users, draws):
            return {scale} * draws.normal("white", users, geometry.sizes[-1])
"""
MINE = ("schemes=[gp_random,flat]", "+solvers.flat._target_=mine.flat", "bits=null")
WHITE = ("channel=custom", "channel._target_=mine.White")


def phases(folder, scheme):
    return np.load(folder / "solutions" / f"{scheme}.npz")["phases"]


def test_batches_are_fresh_repeatable_and_no_test_channels():
    def three(**options):
        return torch.cat(
            list(itertools.islice(Rayleigh().batches(STACK.geometry, 2, 4, **options), 3))
        )

    seeded = three(seed=0)
    every = torch.cat([seeded, three(), three(), Rayleigh().sample(STACK.geometry, 2, 99, seed=0)])
    assert len(every[:, 0, 0].real.unique()) == len(every)
    assert torch.equal(seeded, three(seed=0))


def test_sampling_again_without_a_seed_warns_once():
    geometry = SIMStack(1, shape=(1, 7)).geometry
    with warnings.catch_warnings(record=True, action="always") as caught:
        for options in [{}, {"seed": 0}, {"seed": 0}]:
            first = Rayleigh().sample(geometry, 2, 8, **options)
        Rayleigh().sample(geometry, 2, range(8, 16))
        assert not caught
        for _ in range(3):
            assert torch.equal(Rayleigh().sample(geometry, 2, 4), first[:4])
    assert len(caught) == 1
    assert "batches" in str(caught[0].message)


def test_radiated_powers_give_the_solutions_rates_and_bound():
    solution = solve(STACK, H, effort=0.05, gain_dbi=20, power_dbm=0)
    assert solution.radiated_w.sum(-1).tolist() == pytest.approx([0.1] * 3)
    gains = metrics.power_gains(H @ STACK.beamformer(solution.phases))
    found = metrics.rates(gains, solution.radiated_w, NOISE_W)
    torch.testing.assert_close(found.double(), solution.rates, rtol=1e-3, atol=0)
    assert (metrics.digital_bound(STACK, H, 0.1, NOISE_W) > solution.min_rate).all()


def test_an_edited_scheme_is_solved_again_and_reuse_is_said(run, command, module):
    module("helper", "PHASE = 2")
    module("mine", FLAT.format(phase=1, scale=1e-4))
    folder, output = run("train", "a", *MINE, *WHITE)
    before = contents(folder / "solutions")
    assert "Reusing" not in output

    module("mine", FLAT.format(phase="1", scale=1e-4) + "    # Only a comment is new.")
    assert "nothing is solved again" in run("train", "a", *MINE, *WHITE)[1]

    module("mine", FLAT.format(phase="helper.PHASE", scale=1e-4))
    output = run("train", "a", *MINE, *WHITE)[1]
    assert "The code of flat has changed" in output
    assert "already holds of gp_random" in output
    assert (phases(folder, "flat") == 2).all()
    assert (phases(folder / "replaced" / "1", "flat") == 1).all()
    kept = folder / "solutions" / "gp_random.npz"
    assert kept.read_bytes() == before[kept]

    module("mine", FLAT.format(phase="helper.PHASE", scale=2e-4))
    before = contents(folder)
    output = command("train", *TINY_RUN, *MINE, *WHITE, "hydra.run.dir=a")[1]
    assert "code of channel._target_ has changed" in output
    assert contents(folder) == before


def test_an_edit_in_an_imported_file_reaches_every_point_of_a_sweep(command, module, tmp_path):
    module("mine", FLAT.format(phase="helper.PHASE", scale=1))
    for phase, layers in [(1, "L=1,2"), (2, "L=1,2"), (3, "L=1")]:
        module("helper", f"PHASE = {phase}")
        code, output = command("train", "-m", *TINY_RUN, *MINE, layers, "hydra.sweep.dir=s")
        assert code == 0
        assert ("different versions of the code" in output) == (phase == 3)
    assert [phases(tmp_path / "s" / point, "flat").max() for point in ("L=1", "L=2")] == [3, 2]


@pytest.mark.parametrize("mode", ["instantaneous", "statistical"])
def test_a_scheme_that_uses_the_global_generators_follows_the_seed(run, module, mode):
    module(
        "mine",
        """
        import random, numpy, torch
        def flat(problem):
            phases = torch.rand_like(problem.zero_phases()) + numpy.random.rand() + random.random()
            return problem.solution(phases, torch.full((len(phases), 2), 0.5))
        """,
    )
    arguments = (*MINE, "schemes=flat", f"mode={mode}", "chunk_size=3")
    a, b, c = (
        phases(run("train", name, *arguments, f"seed={seed}")[0], "flat")
        for name, seed in zip("abc", [0, 0, 1], strict=True)
    )
    np.testing.assert_array_equal(a, b)
    assert len(np.unique([a, c])) == 2 * a.size


def test_solving_leaves_the_callers_generator_alone():
    state = torch.get_rng_state()
    solve(STACK, H, lambda p: p.solution(torch.rand_like(p.zero_phases()), p.equal_shares()))
    assert torch.equal(state, torch.get_rng_state())


def test_no_scheme_pays_for_an_import(tmp_path):
    watch = """
import sys
from simtorch.experiments import run, tools
timed = run._ChunkSolver._timed
def watched(*arguments):
    before = set(sys.modules)
    result = timed(*arguments)
    print("imported", sorted(set(sys.modules) - before))
    return result
run._ChunkSolver._timed = watched
tools.main()
"""
    arguments = [sys.executable, "-c", watch, "train", *TINY_RUN, "schemes=[joint,gp_random]"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.count("imported []") == 2, done.stdout


@pytest.mark.parametrize(
    ("argument", "stack", "options", "message"),
    [
        ("N=4", SIMStack(2, 4, 4), {}, "K=2 of the N=4"),
        ("noise_dbm=90", STACK, {"noise_dbm": 90}, "implausible.*noise_dbm=90"),
    ],
)
def test_a_doubtful_setting_is_remarked_on(run, argument, stack, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        solve(stack, H, "equal_random", **options)
    assert str(caught[0].message)[:14] in run("train", "a", argument, "schemes=equal_random")[1]


def test_a_scheme_of_any_name_keeps_its_own_place(run, command):
    names = {"H": "scheme_H", "_mine": "scheme_mine", "end": "scheme_end", "no_stack": "no_stack"}
    target = "simtorch.solvers.gda.equal_random"
    folder, output = run(
        "train",
        "a",
        f"schemes=[{','.join(names)}]",
        *(f"+solvers.{name}._target_={target}" for name in names),
    )
    assert "no_stack (scheme)" in output
    assert f"{results(folder)['references']['no_stack']:.3f}  baseline" in output
    assert "H is named scheme_H" in command("export", "a")[1]
    mat = loadmat(folder / "export" / "run.mat", simplify_cells=True)
    np.testing.assert_array_equal(mat["H"], np.load(folder / "channels.npy"))
    for scheme, name in names.items():
        np.testing.assert_array_equal(mat[name]["phases"], phases(folder, scheme))
