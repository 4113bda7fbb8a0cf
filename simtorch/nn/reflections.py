"""The model of a stack whose layers reflect, so that waves bounce between them.

Each atom is a reciprocal two-port S. With P the hops in both directions and e what the first or
last layer passes inwards of an outside field, the waves that arrive at the atoms solve
x = P (S x + e). That system is block-tridiagonal. ``sweeps`` solves it without writing it out.

Waves are ``[..., 2, R, A]``: at the atoms' front (the antennas' side) and at their back, for R
fields, with the A atoms of all layers side by side. Two-ports are ``[..., 3, 1, A]``: the
transmission, and the reflections at the front and at the back.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from simtorch.errors import InputError
from simtorch.nn import operator
from simtorch.nn.gaps import Gaps
from simtorch.nn.internals import break_graph, has_hooks, is_vectorized
from simtorch.nn.layer import call_layer, is_diagonal, is_ideal
from simtorch.nn.states import has_own_reflections
from simtorch.nn.sweeps import Hops, steady_state
from simtorch.nn.waves import Derivatives, WaveModel, slope_of
from simtorch.physics.units import intensity

FRONT, BACK = range(2)
ROUNDING = 2e-6  # by which a passive part's norm may pass 1
NO_GRAPH = (
    "Reflections are followed until they settle, in a number of sweeps that depends on the phases. "
    "So a stack that reflects is no single graph: use fullgraph=False."
)

# The waves that arrive at each layer's front, and those at its back, with the field from outside
Waves = list[list[Tensor]]


class Reflecting(WaveModel):
    """Layers that reflect by ``return_loss_db``, one for each layer, or by their own states."""

    has_echoes = True

    def __init__(
        self, layers: Sequence[Any], gaps: Gaps, engine: str, return_loss_db: list[float] | None
    ) -> None:
        super().__init__(layers, gaps, engine)
        self.return_loss_db = return_loss_db
        if return_loss_db is not None and any(map(has_own_reflections, layers)):
            raise InputError(
                "These atoms have reflections of their own. Leave return_loss_db out, or load them "
                "without (atom.reflections=false on the command line)."
            )
        if not all(map(is_diagonal, layers)):
            raise InputError(
                "Reflections need layers that only override response, and these have their own "
                "forward. Leave return_loss_db, networks and diffraction=dipole out."
            )

    def ports(self, index: int, phase: Tensor | None) -> Tensor:
        """Return a layer's two-ports ``[..., 3, M]`` at ``phase [..., M]``. Hooks take part."""
        layer, ones = self.layers[index], self.gaps.feed.value.new_ones(self._sizes[index])
        if phase is None or has_hooks([layer]) or not is_ideal(layer):
            response = call_layer(layer, phase, ones).to(ones.dtype)[..., None, :]
        else:  # the same, without the cost of a call
            response = layer.response(phase)[..., None, :]
        if has_own_reflections(layer):
            own = layer.reflections(layer.phase if phase is None else phase)
            return torch.cat([response, own.to(response).expand(*response.shape[:-2], 2, -1)], -2)
        rho = 0 if self.return_loss_db is None else 10 ** (-self.return_loss_db[index] / 20)
        return ones.new_tensor([math.sqrt(1 - rho**2), 1j * rho, 1j * rho])[:, None] * response

    def beams(self, field: Tensor, phases: Tensor | None) -> Tensor:
        ((fronts, _),) = self._solve(ports := self._all_ports(phases), {FRONT: field})
        return (ports[-1][..., :1, :] * fronts[-1]).mT

    def leaving(self, field: Tensor, phases: Tensor | None) -> list[Tensor]:
        (waves,) = self._solve(ports := self._all_ports(phases), {FRONT: field})
        layers = zip(ports, *waves, strict=True)
        return [own[..., :1, :] * front + own[..., 2:, :] * back for own, front, back in layers]

    def arriving(self, field: Tensor, phases: Tensor) -> list[Tensor]:
        return self._solve(self._all_ports(phases), {FRONT: field})[0][FRONT]

    def backward(self, receivers: Tensor, phases: Tensor) -> list[Tensor]:
        return self._solve(self._all_ports(phases), {BACK: receivers})[0][BACK]

    def derivatives(self, field: Tensor, receivers: Tensor, phases: Tensor) -> Derivatives:
        """By reciprocity, what an atom emits to a side counts by the backward wave there."""
        ports, right = self._all_ports(phases), []
        (fronts, backs), returning = self._solve(ports, {FRONT: field, BACK: receivers})
        for layer, (front, back) in enumerate(zip(fronts, backs, strict=True)):
            slopes, row = 1j * ports[layer], phases[..., layer, : front.shape[-1]]
            if not is_ideal(self.layers[layer]):
                slopes = slope_of(partial(self.ports, layer), row)
            through, at_front, at_back = slopes.split(1, -2)
            emitted = through * front + at_back * back, at_front * front + through * back
            right.append(torch.stack(emitted, -3))
        left = [torch.stack(both, -3) for both in zip(*returning[::-1], strict=True)]
        return Derivatives(receivers @ (ports[-1][..., :1, :] * fronts[-1]).mT, left, right)

    def response(self, layer: int, phase: Tensor) -> Tensor:
        return self.ports(layer, phase[..., : self._sizes[layer]])[..., 0, :]

    def has_bound(self) -> bool:
        return self._peak_amplitude() < math.inf

    def peak_gain(self) -> float:
        if (amplitude := self._peak_amplitude()) == math.inf:
            raise InputError(
                "There is no bound for a stack that reflects and creates energy, since it can "
                "oscillate. Use diffraction=band_limited or passive networks, and atoms that do "
                "not amplify."
            )
        return amplitude**2

    def why_torch(self) -> str | None:
        # The kernel takes the two-ports as data, so it serves any atoms and layers' hooks.
        return self._why_hops_are_called() or self._why_hops_are_not_compiled()

    @property
    def _sizes(self) -> Sequence[int]:
        return self.gaps.geometry.sizes

    def _all_ports(self, phases: Tensor | None) -> list[Tensor]:
        """Return each layer's two-ports ``[..., 3, M]``, with one batch shape."""
        sizes = enumerate(self._sizes)
        each = [self.ports(at, None if phases is None else phases[..., at, :m]) for at, m in sizes]
        batch = torch.broadcast_shapes(*(ports.shape[:-1] for ports in each))
        return [ports.expand(*batch, -1) for ports in each]

    def _solve(self, ports: list[Tensor], fields: dict[int, Tensor]) -> list[Waves]:
        """Return the waves of each of the ``fields``, which fall on the ``FRONT`` or ``BACK``."""
        return [self._swept(ports, field, side) for side, field in fields.items()]

    def _swept(self, each: list[Tensor], field: Tensor, side: int) -> Waves:
        sizes, ports = self._sizes, torch.cat(each, -1)[..., None, :]
        # The outermost layer passes the field inwards. What it reflects leaves the stack for good.
        passed, rest = each[-side][..., :1, :] * field, sum(sizes) - field.shape[-1]
        padding = (rest, 0, 0, 0, 0, 1) if side == BACK else (0, rest, 0, 0, 1, 0)
        emitted = nn.functional.pad(passed[..., None, :, :], padding)
        factors = None if self.why_torch() else operator.factors(self.gaps)
        hops = Hops(sizes, list(self.gaps.onward), list(self.gaps.back), factors)
        break_graph(NO_GRAPH)
        ports = ports.expand(*emitted.shape[:-3], -1, -1, -1)
        solved = _SteadyState.apply(hops, ports, emitted).unbind(-3)
        waves = [list(half.split(list(sizes), -1)) for half in solved]
        waves[side][-side] = waves[side][-side] + field
        return waves

    @torch.no_grad()
    def _peaks_of(self, layer: int) -> list[float]:
        """Return the largest magnitude of each of a layer's ports, and their largest norm."""
        blocks = (self.ports(layer, block) for block in self._probe_phases(layer))
        return torch.stack([_peaks(ports) for ports in blocks]).amax(0).tolist()

    def _peak_amplitude(self) -> float:
        """Return the amplitude gain with every echo in phase, and at most 1 if all is passive."""
        norms = self.gaps.hop_norms
        amplitude, echo, passive = 1.0, 0.0, max(norms, default=0) <= 1 + ROUNDING
        for index, hop in enumerate([1.0, *norms]):
            through, front, back, gain = self._peaks_of(index)
            loop, passive = hop**2 * echo * front, passive and gain <= 1 + ROUNDING
            buildup = 1 / (1 - loop) if loop < 1 else math.inf
            amplitude *= hop * through * buildup
            echo = back + (hop * through) ** 2 * echo * buildup
        return min(amplitude, 1.0 if passive else math.inf)


def _peaks(ports: Tensor) -> Tensor:
    """Return the largest magnitude of each port of ``[n, 3, M]``, and the largest matrix norm."""
    through, front, back = ports.to(torch.complex128).unbind(1)
    first, second = (intensity(through) + intensity(side) for side in (front, back))
    overlap = front.conj() * through + through.conj() * back
    gain = (first + second) / 2 + ((first - second).square() / 4 + intensity(overlap)).sqrt()
    return torch.cat([ports.abs().amax((0, 2)), gain.max().sqrt()[None]])


class _SteadyState(torch.autograd.Function):
    """x = G e, with G = (I - P S)^-1 P, differentiable to any order.

    By reciprocity G is symmetric, and dx = G (dS x + de). So each derivative is one more solve.
    """

    @staticmethod
    def forward(hops: Hops, ports: Tensor, emitted: Tensor) -> Tensor:
        flat = (part.reshape(-1, *part.shape[-3:]).resolve_conj() for part in (ports, emitted))
        return steady_state(hops, *flat).view(emitted.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.hops = inputs[0]
        ctx.save_for_backward(inputs[1], output)
        ctx.save_for_forward(inputs[1], output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor, Tensor]:
        _refuse_vectorized(upstream)
        ports, waves = ctx.saved_tensors
        adjoint = _SteadyState.apply(ctx.hops, ports, upstream.conj())
        (a, b), (x, y) = adjoint.unbind(-3), waves.unbind(-3)
        slopes = [part.sum(-2, keepdim=True) for part in (torch.addcmul(a * y, b, x), a * x, b * y)]
        return None, torch.stack(slopes, -3).conj(), adjoint.conj()

    @staticmethod
    def jvp(ctx: Any, _: None, of_ports: Tensor, of_emitted: Tensor) -> Tensor:
        _refuse_vectorized(of_ports, of_emitted)
        ports, waves = ctx.saved_tensors
        more = of_ports[..., :1, :, :] * waves.flip(-3) + of_ports[..., 1:, :, :] * waves
        return _SteadyState.apply(ctx.hops, ports, of_emitted + more)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], hops: Hops, *parts: Tensor) -> tuple[Tensor, int]:
        batched = (
            part.expand(info.batch_size, *part.shape) if axis is None else part.movedim(axis, 0)
            for part, axis in zip(parts, axes[1:], strict=True)
        )
        return _SteadyState.apply(hops, *batched), 0


def _refuse_vectorized(*tensors: Tensor) -> None:
    if any(map(is_vectorized, tensors)):
        raise InputError(
            "Reflections are followed in a loop that vectorize=True and is_grads_batched=True "
            "cannot batch. Leave that out, or use torch.func.jacrev, jacfwd or hessian."
        )
