"""What the search minimises, and how single atoms bear on it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.metrics.instantaneous import power_gains
from simtorch.nn.layer import is_diagonal
from simtorch.nn.stack import SIMStack


@dataclass(frozen=True)
class Objective:
    """A loss for each of B problems, in units where the noise and the budget are 1.

    Attributes:
        stack: The hardware.
        users: K, the number of streams.
        receivers: ``[B, R, M]``. The loss then sees the gains ``|receivers @ V|^2``. With
            ``None`` it sees V itself.
        loss: From what it sees, the powers' logits ``[n, K]``, and the problem ``[n]`` that each
            row belongs to, to ``[n]``. It should be on a logarithmic scale.
        report: From the same, the curves for the history.
        has_powers: Whether the logits matter. They do not where the loss finds the best powers.
    """

    stack: SIMStack
    users: int
    receivers: Tensor | None
    loss: Callable[[Tensor, Tensor, Tensor], Tensor]
    report: Callable[[Tensor, Tensor, Tensor], dict[str, Tensor]]
    has_powers: bool = True

    def seen(self, phases: Tensor, receivers: Tensor) -> Tensor:
        """What the loss sees, given ``receivers_at(...)``."""
        beams = self.stack.beamformer(phases, users=self.users)
        if self.receivers is None:
            return receivers * beams
        # Transposed, the gradient comes back with the atoms contiguous, as the stack has them.
        return power_gains(torch.bmm(beams.mT, receivers.mT)).mT

    def receivers_at(self, owners: Tensor, noise_db: Tensor) -> Tensor:
        """The receivers of ``owners [n]``, weakened as if the noise were ``noise_db`` higher."""
        amplitude = 10 ** (-noise_db[:, None, None] / 20)
        return amplitude if self.receivers is None else amplitude * self.receivers[owners]

    @property
    def is_bilinear(self) -> bool:
        """Whether an atom's part in the received fields is a product: see ``backward_fields``."""
        return self.receivers is not None and all(map(is_diagonal, self.stack.layers))

    def response(self, layer: int, phases: Tensor) -> Tensor:
        """One layer's transmissions ``[..., M_l]`` for its row ``[..., M]`` of the phases."""
        size = self.stack.geometry.sizes[layer]
        return self.stack.layers[layer].response(phases[..., :size])  # type: ignore[operator]

    def feed(self) -> Tensor:
        """``[K, M]``, the streams' fields at the first layer."""
        return self.stack._feed.value[self.stack.geometry.central_antennas(self.users)]

    def onward(self, layer: int, field: Tensor, phases: Tensor) -> Tensor:
        """The field ``[n, K, M]`` at the layer after ``layer``, from the one at ``layer``."""
        return self.stack._onward[layer](field * self.response(layer, phases[:, layer, None]))

    def backward_fields(self, phases: Tensor, receivers: Tensor) -> list[Tensor]:
        """Each layer's b ``[n, R, M]``: receiver r gets sum_m b_rm response_m field_km."""
        fields = [receivers]
        for layer in range(phases.shape[1] - 1, 0, -1):
            behind = fields[-1] * self.response(layer, phases[:, layer, None])
            fields.append(self.stack._back[layer - 1](behind))
        return fields[::-1]

    def leverage(self, phases: Tensor, receivers: Tensor) -> Tensor:
        """``[n, L, M]``, how strongly each atom is lit and heard, with a mean of about 1."""
        leverage = torch.ones_like(phases)
        if not self.is_bilinear:
            return leverage
        field = self.feed()
        for layer, back in enumerate(self.backward_fields(phases, _unit_rows(receivers))):
            if layer:
                field = self.onward(layer - 1, field, phases)
            leverage[:, layer, : back.shape[-1]] = _profile(field) * _profile(back)
        return leverage.nan_to_num(1)


def _unit_rows(rows: Tensor) -> Tensor:
    return rows / rows.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)


def _profile(fields: Tensor) -> Tensor:
    power = power_gains(fields).sum(-2)
    return power / power.mean(-1, keepdim=True)
