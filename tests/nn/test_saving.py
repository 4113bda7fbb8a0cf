"""A stack that prints, is set, saved and loaded."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from scenarios import VARACTOR
from torch.nn.utils import prune

from simtorch import InputError, MetasurfaceLayer, SIMStack, solve
from simtorch.channels import Rayleigh
from simtorch.nn import FormulaLayer, StateLayer, TableLayer

HARDWARE = {
    "usual": {},
    "uneven": {"shape": [(2, 3), (3, 3)], "gaps_wl": [1, 2.5], "pitch_wl": (0.5, 0.4)},
    "lossy": {"loss_db": [0.5, 1], "diffraction": "band_limited", "frequency_hz": 3.5e9},
    "reflecting": {"return_loss_db": 12, "antenna_positions_wl": [(0, 0.3), (1, 0)]},
    "formula": {"layer": partial(FormulaLayer, min_amplitude=0.5)},
    "table": {"layer": partial(TableLayer, phase_deg=[0, 120, 240], amplitude_db=[0, -3, -1])},
    "states": {"layer": partial(StateLayer, atom=VARACTOR)},
}


class Scaled(MetasurfaceLayer):
    def __init__(self, elements, scale=0.5):
        super().__init__(elements)
        self.scale = scale

    def response(self, phase):
        return self.scale * super().response(phase)


def tuned(**hardware):
    stack = SIMStack(2, antennas=2, **hardware)
    return stack.set_phases(6 * torch.rand(2, max(stack.geometry.sizes)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", HARDWARE)
def test_a_saved_stack_comes_back_the_same(tmp_path, kind, dtype):
    stack, other = tuned(**HARDWARE[kind], engine="torch").to(dtype), 6 * torch.rand(3, 2, 36)
    stack.save(tmp_path / "my stack")
    again = SIMStack.load(tmp_path / "my stack")
    assert (again.geometry, repr(again)) == (stack.geometry, repr(stack))
    for phases in None, other[..., : max(stack.geometry.sizes)]:
        assert torch.equal(again.beamformer(phases), stack.beamformer(phases))
    assert all(each.requires_grad for each in again.parameters())


def test_stacks_that_were_pickled_by_format_1_print_and_save(tmp_path):
    pickled = Path(__file__).parents[1] / "data" / "format1" / "pickled.pt"
    stored = torch.load(pickled, weights_only=False)
    for name, stack in stored["stacks"].items():
        assert "28 GHz" in repr(stack)
        stack.save(tmp_path / name)
        torch.testing.assert_close(
            SIMStack.load(tmp_path / name).beamformer(), stored["beams"][name]
        )


def test_ones_own_layer_has_to_be_passed_and_is_checked(tmp_path):
    stack, path = tuned(layer=Scaled), tmp_path / "a.npz"
    stack.save(path)
    with pytest.raises(InputError, match="'Scaled', and loading never runs code"):
        SIMStack.load(path)
    assert torch.equal(SIMStack.load(path, layer=Scaled).beamformer(), stack.beamformer())
    with pytest.warns(UserWarning, match="another beamformer"):
        SIMStack.load(path, layer=partial(Scaled, scale=0.6))


def test_a_pruned_stack_saves_the_phases_that_it_uses(tmp_path):
    stack = tuned()
    prune.random_unstructured(stack.layers[0], "phase", 0.5)
    stack.save(tmp_path / "a.npz")
    torch.testing.assert_close(SIMStack.load(tmp_path / "a.npz").beamformer(), stack.beamformer())


def test_other_files_are_refused(tmp_path):
    stack, path = tuned(), tmp_path / "a.npz"
    stack.save(path)
    data, arrays = path.read_bytes(), dict(np.load(path))
    newer = json.dumps(json.loads(str(arrays["stack"])) | {"format": 3})
    for write, said in [
        (lambda: path.write_bytes(data[: len(data) // 2]), "damaged"),
        (lambda: torch.save(stack.state_dict(), path), "load_state_dict"),
        (lambda: np.savez(path, **arrays | {"stack": np.array([{}])}), "damaged"),
        (lambda: np.savez(path, **arrays | {"layers.1.phase": np.zeros(3)}), "Layer 1"),
        (lambda: np.savez(path, **arrays | {"stack": newer}), "Upgrade"),
        (path.unlink, "no file"),
    ]:
        write()
        with pytest.raises(InputError, match=said):
            SIMStack.load(path)


def test_it_prints_its_geometry_and_no_matrices():
    text = repr(SIMStack(2, antennas=3, **HARDWARE["uneven"], loss_db=0.5))
    for part in "((2, 3), (3, 3))", "antennas=3", "10.71 mm", "thickness_wl=3.5", "loss_db=0.5":
        assert part in text
    assert "Constant" not in text


def test_one_realisation_of_a_solution_goes_into_it():
    stack = SIMStack(2, 4, 2)
    solution = solve(stack, Rayleigh().sample(stack.geometry, 2, 3), "gp_random")
    beams = stack.set_phases(solution[2]).beamformer().detach()
    np.testing.assert_allclose(beams, reference.beamformer(solution.phases[2], 2), atol=1e-6)
    for wrong, said in [(solution, r"solution\[0\]"), (torch.full((2, 4), torch.nan), "finite")]:
        with pytest.raises(InputError, match=said):
            stack.set_phases(wrong)
