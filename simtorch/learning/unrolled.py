"""A network from channels to phases: unrolled gradient descent with learned parameters."""

import math

import torch
from torch import Tensor, nn

from simtorch.channels.model import checked_channels
from simtorch.errors import check_integer, check_positive
from simtorch.metrics.instantaneous import power_gains, split_gains
from simtorch.nn.propagation import Propagation, own_phases
from simtorch.nn.stack import SIMStack

# Exact training gradients through many long steps are chaotic, and teach next to nothing. So only
# this share of a step's dependence on the phases before it is passed back.
FEEDBACK = 0.4


class UnrolledSolver(nn.Module):
    """Unrolled gradient descent that learns its start, step lengths, momenta and assumed noise.

    The descent starts from the stack's own phases, which are trained with the rest. Training
    differentiates through the steps, so it uses the stack's second derivatives.

    Args:
        stack: The hardware.
        budget_w: The radiated power, antenna gain included.
        noise_w: The noise power at each user.
        steps: How many steps to unroll.
    """

    def __init__(self, stack: SIMStack, budget_w: float, noise_w: float, steps: int = 16) -> None:
        super().__init__()
        self.stack = stack
        self.snr = check_positive("budget_w", budget_w) / check_positive("noise_w", noise_w)
        shape = (check_integer("steps", steps), len(stack.layers), 1)
        lengths = torch.linspace(math.log(0.25), math.log(0.03), steps)
        self.log_length = nn.Parameter(lengths[:, None, None].expand(shape).clone())
        self.momentum = nn.Parameter(torch.full(shape, 0.5))
        self.log_noise = nn.Parameter(torch.linspace(4, 1, steps))

    def forward(self, channels: Tensor) -> Tensor:
        """Return phases ``[..., L, M]`` for ``channels [..., K, M]``."""
        channels = checked_channels(self.stack.geometry, channels)
        scaled = Propagation(self.stack).cast(channels * math.sqrt(self.snr))
        phases = own_phases(self.stack).expand(*channels.shape[:-2], -1, -1)
        velocity = torch.zeros_like(phases)
        for length, momentum, noise in zip(
            self.log_length.exp(), self.momentum, self.log_noise.exp(), strict=True
        ):
            damped = torch.lerp(phases.detach(), phases, FEEDBACK)
            gradient = self._gradient(damped, scaled, noise)
            size = (gradient.square().mean((-2, -1), keepdim=True) + 1e-12).sqrt()
            velocity = momentum * velocity - length * gradient / size
            phases = phases + velocity
        return phases

    def _gradient(self, phases: Tensor, channels: Tensor, noise: Tensor) -> Tensor:
        """Return the gradient of log(sum of 1 / SINR), for powers that invert the wanted gains."""
        training = torch.is_grad_enabled() and phases.requires_grad
        with torch.enable_grad():
            phases = phases if training else phases.detach().requires_grad_()
            beams = self.stack.beamformer(phases, users=channels.shape[-2])
            wanted, leaked = split_gains(power_gains(channels @ beams))
            power = 1 / wanted.masked_fill(wanted == 0, math.inf)
            cost = ((leaked + noise) * power[..., None, :]).sum((-2, -1))
            return torch.autograd.grad((cost + 1e-30).log().sum(), phases, create_graph=training)[0]
