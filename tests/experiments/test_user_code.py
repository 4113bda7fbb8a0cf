"""Slips that would end in a wrong paper if nothing were said."""

import numpy as np
import pytest
from reference import TINY_RUN, contents, results
from scipy.io import loadmat

pytestmark = pytest.mark.usefixtures("unrendered")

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
def test_a_scheme_that_uses_the_global_generators_follows_the_seed(execute, module, mode):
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
        phases(execute("train", name, *arguments, f"seed={seed}")[0], "flat")
        for name, seed in zip("abc", [0, 0, 1], strict=True)
    )
    np.testing.assert_array_equal(a, b)
    assert len(np.unique([a, c])) == 2 * a.size


def test_a_scheme_of_any_name_keeps_its_own_place(run, command, module):
    module("helper", "")
    module("mine", FLAT.format(phase=1, scale=1))
    names = {"H": "scheme_H", "_mine": "scheme_mine", "end": "scheme_end", "no_stack": "no_stack"}
    target = "mine.flat"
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
