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
from simtorch.nn.internals import break_graph, is_vectorized
from simtorch.nn.layer import call_layer, is_diagonal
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
                "forward. Leave return_loss_db out."
            )

    def ports(self, index: int, phase: Tensor | None) -> Tensor:
        """Return a layer's two-ports ``[..., 3, M]`` at ``phase [..., M]``. Hooks take part."""
        layer, ones = self.layers[index], self.gaps.feed.value.new_ones(self._sizes[index])
        response = call_layer(layer, phase, ones).to(ones.dtype)[..., None, :]
        if has_own_reflections(layer):
            own = layer.reflections(layer.phase if phase is None else phase)
            return torch.cat([response, own.to(response).expand(*response.shape[:-2], 2, -1)], -2)
        rho = 0 if self.return_loss_db is None else 10 ** (-self.return_loss_db[index] / 20)
        return ones.new_tensor([math.sqrt(1 - rho**2), 1j * rho, 1j * rho])[:, None] * response

    def beams(self, field: Tensor, phases: Tensor | None) -> Tensor:
        ports, waves = self._solve(field, FRONT, phases)
        last = waves[..., FRONT, :, -self._sizes[-1] :]
        return (ports[-1][..., :1, :] * (last if len(ports) > 1 else field)).mT

    def leaving(self, field: Tensor, phases: Tensor | None) -> list[Tensor]:
        ports, waves = self._solve(field, FRONT, phases)
        fronts, backs = self._by_layer(waves, FRONT, field), self._by_layer(waves, BACK, 0)
        layers = zip(ports, fronts, backs, strict=True)
        return [own[..., :1, :] * front + own[..., 2:, :] * back for own, front, back in layers]

    def arriving(self, field: Tensor, phases: Tensor) -> list[Tensor]:
        return self._by_layer(self._solve(field, FRONT, phases)[1], FRONT, field)

    def backward(self, receivers: Tensor, phases: Tensor) -> list[Tensor]:
        return self._by_layer(self._solve(receivers, BACK, phases)[1], BACK, receivers)

    def derivatives(self, field: Tensor, receivers: Tensor, phases: Tensor) -> Derivatives:
        """By reciprocity, what an atom emits to a side counts by the backward wave there."""
        ports, waves = self._solve(field, FRONT, phases)
        fronts, backs = self._by_layer(waves, FRONT, field), self._by_layer(waves, BACK, 0)
        returning, right = self._solve(receivers, BACK, phases)[1], []
        sides = self._by_layer(returning, BACK, receivers), self._by_layer(returning, FRONT, 0)
        for layer, (front, back) in enumerate(zip(fronts, backs, strict=True)):
            slopes = slope_of(partial(self.ports, layer), phases[..., layer, : front.shape[-1]])
            through, at_front, at_back = slopes.split(1, -2)
            emitted = through * front + at_back * back, at_front * front + through * back
            right.append(torch.stack(emitted, -3))
        left = [torch.stack(both, -3) for both in zip(*sides, strict=True)]
        return Derivatives(receivers @ (ports[-1][..., :1, :] * fronts[-1]).mT, left, right)

    def response(self, layer: int, phase: Tensor) -> Tensor:
        return self.ports(layer, phase[..., : self._sizes[layer]])[..., 0, :]

    def has_bound(self) -> bool:
        return self._peak_amplitude() < math.inf

    def peak_gain(self) -> float:
        if (amplitude := self._peak_amplitude()) == math.inf:
            raise InputError(
                "There is no bound for a stack that reflects and creates energy, since it can "
                "oscillate. Use diffraction=band_limited, and atoms without gain."
            )
        return amplitude**2

    def why_torch(self) -> str | None:
        # The kernel takes the two-ports as data, so it serves any atoms and layers' hooks.
        return self._why_hops_are_called() or self._why_hops_are_not_compiled()

    @property
    def _sizes(self) -> Sequence[int]:
        return self.gaps.geometry.sizes

    def _solve(
        self, field: Tensor, side: int, phases: Tensor | None
    ) -> tuple[list[Tensor], Tensor]:
        """Return each layer's two-ports, and x, for a field that falls on that side of a stack."""
        sizes = self._sizes
        rows = (None if phases is None else phases[..., at, :size] for at, size in enumerate(sizes))
        each = [self.ports(at, row) for at, row in enumerate(rows)]
        batch = torch.broadcast_shapes(*(ports.shape[:-1] for ports in each))
        ports = torch.cat([ports.expand(*batch, -1) for ports in each], -1)[..., None, :]
        # The outermost layer passes the field inwards. What it reflects leaves the stack for good.
        passed, rest = each[-side][..., :1, :] * field, sum(sizes) - field.shape[-1]
        padding = (rest, 0, 0, 0, 0, 1) if side == BACK else (0, rest, 0, 0, 1, 0)
        emitted = nn.functional.pad(passed[..., None, :, :], padding)
        factors = None if self.why_torch() else operator.factors(self.gaps)
        hops = Hops(sizes, list(self.gaps.onward), list(self.gaps.back), factors)
        break_graph(NO_GRAPH)
        return each, _SteadyState.apply(
            hops, ports.expand(*emitted.shape[:-3], -1, -1, -1), emitted
        )

    def _by_layer(self, waves: Tensor, side: int, outside: Tensor | int) -> list[Tensor]:
        """Return the waves at one side of each layer, including the field from ``outside``."""
        fields = list(waves[..., side, :, :].split(list(self._sizes), -1))
        fields[-side] = fields[-side] + outside
        return fields

    @torch.no_grad()
    def _peak_amplitude(self) -> float:
        """Return the amplitude gain with every echo in phase, and at most 1 if all is passive."""
        norms = self.gaps.hop_norms
        amplitude, echo, passive = 1.0, 0.0, max(norms, default=0) <= 1 + ROUNDING
        for index, hop in enumerate([1.0, *norms]):
            blocks = (self.ports(index, block) for block in self._probe_phases(index))
            peaks = torch.stack([_peaks(ports) for ports in blocks]).amax(0)
            through, front, back, gain = peaks.tolist()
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
