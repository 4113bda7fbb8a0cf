import itertools
from functools import partial

import numpy as np
import pytest
import reference
import torch
from scenarios import VARACTOR, scenario

from simtorch import InputError, SIMStack, Status, solve, solve_mimo
from simtorch.channels import Kronecker, Rayleigh
from simtorch.nn import MetasurfaceLayer, StateLayer
from simtorch.solvers.an_et_al import iterative_water_filling

SHORT = {"alternating": {"steps": 3}, "refinement": {"sweeps": 2}, "codebook": {"size": 20}}


def test_water_filling_ends_where_no_user_would_refill():
    gains = torch.tensor([[[40, 1, 2], [1, 10, 0.5], [3, 1, 0.5]]], dtype=torch.float64)
    shares, rates = (each.numpy() for each in iterative_water_filling(gains))
    floors = shares / (2**rates - 1)
    assert shares.sum() == pytest.approx(1)
    assert shares[0, 2] < 1e-4
    assert (shares + floors)[0, 0] == pytest.approx((shares + floors)[0, 1], rel=1e-3)
    assert floors[0, 2] > (shares + floors)[0, 0]


@pytest.mark.parametrize("name", SHORT)
def test_rates_are_true_and_a_bad_channel_changes_no_other(name):
    stack, H = scenario(2, 4, 2, 4)
    clean = solve(stack, H, name, bits=3, **SHORT[name])
    true = reference.rates(H, clean.phases, clean.power_w)
    np.testing.assert_allclose(clean.rates, true, atol=1e-9)
    H[0], H[1, 0] = torch.nan, 0
    with pytest.warns(UserWarning, match="1 of 4"):
        found = solve(stack, H, name, bits=3, chunk_size=3, **SHORT[name])
    torch.testing.assert_close(found.rates[2:], clean.rates[2:])
    assert found.status[0] == Status.FAILED
    assert found.power_w[1].tolist() == pytest.approx([0, 0.01])


@pytest.mark.parametrize("name", SHORT)
def test_a_larger_budget_is_never_worse(name):
    stack, H = scenario(2, 9, 2, 4)
    ((option, short),) = SHORT[name].items()
    few, more = (solve(stack, H, name, bits=None, **{option: n}) for n in (short, 3 * short))
    gain = more.rates.sum(-1) - few.rates.sum(-1)
    assert gain.min() > -1e-9
    assert gain.max() > 0.01


@pytest.mark.parametrize("name", SHORT)
def test_other_hardware_and_two_stacks(name):
    for hardware in {"layer": partial(StateLayer, atom=VARACTOR)}, {"return_loss_db": 15}:
        stack, H = scenario(2, 4, 2, 3, **hardware)
        found = solve(stack, H, name, **SHORT[name])
        assert found.rates.sum() > solve(stack, H, "equal_random").rates.sum()
    ends = SIMStack(1, 9, 2), SIMStack(2, 4, 2)
    G = Kronecker(distance_m=100).sample(ends[0].geometry, ends[1].geometry, 3, 0)
    assert solve_mimo(*ends, G, name, **SHORT[name]).receive_phases.shape == (3, 2, 4)


def test_refinement_ends_where_no_single_atom_can_gain():
    stack, H = scenario(2, 4, 2, 3)
    found = solve(stack, H, "refinement", bits=2)
    assert (found.status == Status.CONVERGED).all()
    for layer, atom, turn in itertools.product(range(2), range(4), (1, 2, 3)):
        moved = found.phases.clone()
        moved[:, layer, atom] += turn * np.pi / 2
        rates = reference.rates(H, moved, found.power_w).sum(-1)
        np.testing.assert_array_less(rates, found.rates.sum(-1) * (1 + 1e-5))


@pytest.mark.parametrize(
    ("name", "users", "options"), [("refinement", 1, {}), ("codebook", 2, {"size": 640})]
)
def test_against_brute_force_on_a_tiny_stack(name, users, options):
    """With two users, refinement often ends where each jams the other, a third below this."""
    stack, H = scenario(1, 4, users, 12)
    received = H.numpy()[:, None] @ reference.every_beamformer(1, 4, users, bits=2)
    splits = reference.BUDGET_W * np.linspace([0, 1], [1, 0], 201)[:, :users]
    best = np.log2(1 + reference.sinr(received[:, :, None], splits)).sum(-1).max((1, 2))
    found = solve(stack, H, name, bits=2, **options).rates.sum(-1).numpy()
    np.testing.assert_array_less(found, best + 1e-3)
    assert found.mean() > 0.98 * best.mean()


def test_refinement_refuses_layers_that_it_cannot_model():
    class Mixing(MetasurfaceLayer):
        def forward(self, field):
            return super().forward(field).flip(-1)

    with pytest.raises(InputError, match="Use alternating"):
        solve(*scenario(2, 4, 2, 1, layer=Mixing), "refinement")


@pytest.mark.slow
def test_alternating_agrees_with_its_authors_program():
    """Their program gave 10.2 in this scenario, with a standard error of 0.3 over ten channels."""
    stack = SIMStack(4, 100, 4)
    model = Rayleigh(
        positions_m=[(10 * k, 10 * k, 10) for k in range(1, 5)],
        reference_gain_db=20 * np.log10(reference.WAVELENGTH / (4 * np.pi)),
    )
    found = solve(stack, model.sample(stack.geometry, 4, 60, 0), "alternating", noise_dbm=-104)
    assert found.rates.sum(-1).mean() == pytest.approx(10.2, abs=0.6)
