"""The Jacobian of the end-to-end channel and each layer's fields, against autograd and the pass."""

from functools import partial

import pytest
import torch
from scenarios import VARACTOR

from simtorch import SIMStack
from simtorch.nn import Atom, FormulaLayer, StateLayer
from simtorch.nn.propagation import doubled
from simtorch.nn.topology import Channels, Topology

ECHOING = Atom([0.8, 0.7j, -0.75, -0.8j], reflection=[0.2j, 0.3, -0.1j, 0.25])
STACKS = {
    "ideal": {},
    "formula": {"layer": FormulaLayer},
    "states": {"layer": partial(StateLayer, atom=VARACTOR)},
    "uneven": {"shape": [(2, 2), (3, 3), (2, 3)]},
    "fft": {"propagation": "fft"},
    "reflecting": {"return_loss_db": 8},
    "reflecting states": {"layer": partial(StateLayer, atom=ECHOING)},
}


def link(kind, band, two):
    stack = SIMStack(3, antennas=3, **{"shape": (2, 3)} | STACKS[kind]).double()
    receive = SIMStack(2, 4, 2).double() if two else None
    topology = Topology((stack,), 2, band, receive)
    channels = torch.randn(1, len(band or [0]), *topology.channel_shape[-2:], dtype=torch.cdouble)
    return topology, 6 * torch.rand_like(topology.zero_phases(1)), Channels(channels)


@pytest.mark.parametrize("kind", STACKS)
@pytest.mark.parametrize(("band", "two"), [(None, False), ((27e9, 29e9), True)])
def test_the_jacobian_is_autograds(kind, band, two):
    topology, phases, channels = link(kind, band, two)
    received, left, right = topology.jacobian(phases, channels, 3)
    expected = torch.autograd.functional.jacobian(
        lambda flat: torch.view_as_real(topology.received(flat.view_as(phases), channels, 3)),
        phases.flatten(),
    )
    found = torch.einsum("nftra,nftsa->nfrsa", left, right)
    torch.testing.assert_close(received, topology.received(phases, channels, 3))
    torch.testing.assert_close(found, torch.complex(*expected.unbind(-2)), atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("kind", ["ideal", "uneven", "states"])
def test_a_layers_fields_predict_a_move_while_the_earlier_layers_change(kind):
    topology, phases, channels = link(kind, (27e9, 29e9), two=True)
    for layer, (received, behind, arriving, _) in enumerate(
        topology.layer_fields(phases, channels, 3)
    ):
        before = topology.response(layer, phases[:, layer, None])
        phases[:, layer] += torch.rand(phases.shape[-1])
        change = topology.response(layer, phases[:, layer, None]) - before
        predicted = received + behind @ (change * arriving).mT
        torch.testing.assert_close(predicted, topology.received(phases, channels, 3))
    assert layer == 4


def test_a_stacks_double_shares_nothing_that_its_user_can_change():
    stack = SIMStack(2, 4, 2, loss_db=1).set_phases(torch.rand(2, 4))
    before = stack.beamformer()
    doubled(stack).set_phases(torch.zeros(2, 4)).float()
    expected = SIMStack(2, 4, 2, loss_db=1).double()
    expected.load_state_dict(stack.state_dict())
    assert torch.equal(doubled(stack).beamformer(), expected.beamformer())
    assert torch.equal(stack.beamformer(), before)
