"""A Gumbel-softmax relaxation of the phase grid, for training at very few bits."""

import math

import torch
from torch import Tensor, nn

from simtorch.errors import InputError, check_positive
from simtorch.nn.grid import Grid
from simtorch.nn.imperfections import MaskedPhases
from simtorch.nn.layer import is_diagonal, phasor
from simtorch.nn.propagation import Propagation
from simtorch.nn.quantizer import check_bits, checked_phases
from simtorch.nn.stack import SIMStack

DITHER = 0.03  # of a step between levels, since the gradient is zero on a level itself


class GumbelQuantizer(nn.Module):
    """In training, each atom responds as a random mix of the two levels around its phase.

    The straight-through ``Quantizer`` takes the gradient along the circle, which at 1 bit says
    nothing of the other level. A mix of the two responses moves along the chord between them.
    The result in training is therefore phases and amplitudes, which a stack takes in place of
    phases. After ``eval()`` it is the nearest level, as a plain tensor.

    Args:
        bits: The phase resolution.
        stack: Needed if its atoms are not ideal, for their states and amplitudes.
        sharpness: The log-odds of a level, for a phase that lies on it.
        temperature: Of the softmax. Towards 0 an atom takes one level, and has no gradient.
    """

    def __init__(
        self,
        bits: int | None,
        stack: SIMStack | None = None,
        *,
        sharpness: float = 9.0,
        temperature: float = 2.0,
    ) -> None:
        super().__init__()
        self.bits = check_bits(bits)
        self.sharpness = check_positive("sharpness", sharpness)
        self.temperature = check_positive("temperature", temperature)
        # No submodule, so that the stack's phases are not among this module's parameters.
        self._propagation = None if stack is None else Propagation(stack)
        self._grid = self._propagation.grid(bits) if self._propagation else Grid([], bits)
        if bits is None and not self._grid.levels:
            raise InputError("GumbelQuantizer needs bits, or a stack whose atoms have states.")

    def forward(self, phases: Tensor) -> Tensor | MaskedPhases:
        """Return the relaxed or the rounded ``phases [..., L, M]``."""
        phases = checked_phases(phases)
        if phases.ndim < 2:
            raise InputError(
                f"GumbelQuantizer takes phases [..., L, M], got {list(phases.shape)}. It is no "
                "parametrisation of a layer: pass its result to stack.beamformer."
            )
        if not self.training:
            return self._grid.nearest(phases)
        lower, upper, position = self._grid.between(phases)
        position = position + DITHER * torch.randn_like(position)
        # The difference of two Gumbel variables is logistic.
        noise = torch.rand_like(position).logit(1e-6)
        log_odds = noise - self.sharpness * (math.pi * position).cos()
        share = torch.sigmoid(log_odds / self.temperature)
        below, above = self._responses(lower), self._responses(upper)
        is_upper = above.abs() > below.abs()  # so that the mask never divides by a null
        larger = above.where(is_upper, below)
        masks = (below + share * (above - below)) / larger.where(larger != 0, 1)
        return MaskedPhases(upper.where(is_upper, lower), masks)

    def extra_repr(self) -> str:
        return f"bits={self.bits}, sharpness={self.sharpness:g}, temperature={self.temperature:g}"

    def _responses(self, levels: Tensor) -> Tensor:
        responses = phasor(levels)
        if self._propagation is not None:
            (model,) = self._propagation.models
            for index, layer in enumerate(model.layers):
                if is_diagonal(layer):
                    own = model.response(index, levels[..., index, :])
                    responses[..., index, : own.shape[-1]] = own
        return responses
