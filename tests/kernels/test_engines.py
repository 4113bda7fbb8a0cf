"""Choosing an engine, and saying which was used."""

import json

import pytest
import torch
from scenarios import compiled_scenario

from simtorch import InputError, SIMStack, optimize, solve
from simtorch.nn import FormulaLayer


class Coupled(SIMStack):
    def beamformer(self, phases=None, users=None):
        beams = super().beamformer(phases, users=users)
        return beams + 0.5 * beams.roll(1, -2)


OBSTACLES = {
    "the stack has its own beamformer": lambda: Coupled(2, 9, 2),
    "the precision is double": lambda: SIMStack(2, 9, 2).double(),
    "the propagation is by FFT": lambda: SIMStack(2, 9, 2, propagation="fft"),
    "the layers are not ideal phase shifters": lambda: SIMStack(2, 9, 2, layer=FormulaLayer),
    "the layers differ in shape": lambda: SIMStack(2, antennas=2, shape=[(2, 3), (3, 3)]),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_auto_says_why_it_needs_torch_and_compiled_refuses(cause):
    stack, channels = OBSTACLES[cause](), 1e-4 * torch.eye(2, 9)
    engine = "torch" if cause in list(OBSTACLES)[:2] else "compiled steps only"
    assert solve(stack, channels, effort=0.01).engine == f"{engine}, since {cause}"
    with pytest.raises(InputError, match=f"{cause}. Use engine=auto"):
        solve(stack, channels, engine="compiled")


def test_a_loss_without_a_kernel_still_gets_the_pass():
    stack, channels = compiled_scenario(2, 9, 2, 2)
    found = optimize(stack, lambda V, rows: -V[:, 0, 0].abs(), effort=0.01)
    assert found.engine.startswith("compiled pass only")
    assert solve(stack, channels, "gp_random").engine == found.engine


def test_every_goal_and_a_loss_of_the_gains_get_the_compiled_search():
    stack, channels = compiled_scenario(2, 9, 2, 2)
    for scheme in "uplink", "energy_efficiency", "sum_rate":
        assert solve(stack, channels, scheme, effort=0.01).engine == "compiled"
    found = optimize(stack, lambda Y, rows: -Y[:, 0, 0].abs(), 2, receivers=channels, effort=0.01)
    assert found.engine == "compiled"


def test_the_choice_of_one_call_leaves_the_stack_alone():
    stack, channels = compiled_scenario(2, 9, 2, 2)
    solve(stack, channels, effort=0.01, engine="torch")
    assert solve(stack, channels, effort=0.01).engine == "compiled"


@pytest.mark.parametrize("engine", ["numba", True, 1])
def test_an_unknown_engine_is_refused(engine):
    with pytest.raises(InputError, match=r"engine.*auto"):
        solve(*compiled_scenario(2, 9, 2, 2), engine=engine)
    with pytest.raises(InputError, match=r"engine.*auto"):
        SIMStack(engine=engine)


def test_a_run_prints_and_stores_its_engines(run, command):
    folder, output = run("train", "a", "schemes=[joint]", "precision=double")
    assert "Engine of joint: torch, since the precision is double." in output
    folder, _ = run("train", "b", "schemes=[joint]", "M=9")
    assert json.loads((folder / "results.json").read_text())["engines"] == {"joint": "compiled"}
    code, output = command("train", "precision=double", "engine=compiled")
    assert (code, "Use engine=auto" in output, "Traceback" in output) == (1, True, False)
