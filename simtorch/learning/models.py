"""Two networks from channels to phases, which both move the phases by the stack's Jacobian.

Neither calls autograd, so they run under ``inference_mode``, and trace as one graph if the stack
does. Shapes use n for the batch, K for users, and P = L M for the phases.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from simtorch.channels.model import checked_channels
from simtorch.errors import InputError, check_integer, check_positive
from simtorch.kernels.settings import CURVATURE_FLOOR
from simtorch.nn.internals import deep_copy
from simtorch.nn.propagation import Propagation, carrier_model, check_stack
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Jacobian, Topology
from simtorch.physics.units import intensity
from simtorch.power.closed_form import QUICK, max_min_slopes
from simtorch.search import newton
from simtorch.search.plan import is_coarse

FREEZING_SHARE = 3 / 8  # of the steps, on a coarse grid
TINY = 1e-12  # keeps the gradients of roots and logarithms finite for a blocked user


class _JacobianModel(nn.Module, ABC):
    """What both networks share: a copy of the stack, the link budget, and learned first phases."""

    def __init__(self, stack: SIMStack, budget_w: float, noise_w: float) -> None:
        super().__init__()
        topology = Topology((check_stack(stack),))
        if not topology.has_derivatives:
            raise InputError(
                f"{type(self).__name__} needs layers that only override response, and no hooks. "
                "For this stack, use UnrolledSolver."
            )
        self.stack = deep_copy(stack).requires_grad_(False)
        self.snr = check_positive("budget_w", budget_w) / check_positive("noise_w", noise_w)
        self.start = nn.Parameter(topology.zero_phases(1)[0])

    def forward(self, channels: Tensor) -> Tensor:
        """Return phases ``[..., L, M]`` for ``channels [..., K, M]``, with their path loss."""
        channels = checked_channels(self.stack.geometry, channels)
        scaled = Propagation(self.stack).cast(channels * math.sqrt(self.snr))
        scaled = scaled.reshape(-1, 1, *channels.shape[-2:])
        phases = self._moved(self.start.flatten().expand(scaled.shape[0], -1), scaled)
        return phases.reshape(*channels.shape[:-2], *self.start.shape)

    @abstractmethod
    def _moved(self, phases: Tensor, channels: Tensor) -> Tensor:
        """Return the last phases ``[n, P]`` from the first, for ``channels [n, 1, K, M]``."""

    def _jacobian(self, phases: Tensor, channels: Tensor) -> Jacobian:
        model, layered = carrier_model(self.stack), phases.unflatten(1, (1, *self.start.shape))
        feed = model.feed(channels.shape[-2])
        return Jacobian.of_layers(*model.derivatives(feed, channels, layered))


class UnrolledNewton(_JacobianModel):
    """The Gauss-Newton steps of the scheme ``joint``, with a learned schedule.

    It learns the first phases, and for each step its momentum, damping, length and assumed noise.
    Untrained, it already solves the problem roughly.

    Args:
        stack: The hardware. The model keeps a copy, and its phases are for that.
        budget_w: The radiated power, antenna gain included.
        noise_w: The noise power at each user.
        steps: How many steps to unroll.
        bits: On a coarse grid, of up to 5 bits or of few states, the last steps freeze more and
            more atoms on it, and the others make up for that.
    """

    def __init__(
        self,
        stack: SIMStack,
        budget_w: float,
        noise_w: float,
        steps: int = 16,
        bits: int | None = None,
    ) -> None:
        super().__init__(stack, budget_w, noise_w)
        layers, index = len(stack.layers), torch.arange(check_integer("steps", steps))
        self.grid = Propagation(self.stack).grid(bits)
        freezing = int(FREEZING_SHARE * steps) * is_coarse(self.grid.bits)
        free = [(1 - (step + 1) / (freezing + 1)) ** 2 for step in range(freezing)]
        self.frozen = [0] * (steps - freezing) + [round(self.start.numel() * (1 - f)) for f in free]

        def learned(values: Tensor | float, *shape: int) -> nn.Parameter:
            each_step = torch.as_tensor(values).expand(steps).view(steps, *[1] * len(shape))
            return nn.Parameter(each_step.expand(steps, *shape).to(self.start).clone())

        momentum = torch.minimum(0.15 * (index + 1), 0.2 * (steps - index) + 0.05).clamp(max=0.75)
        schedule = {
            "momentum": learned(momentum, layers),
            "log_damping": learned(math.log(0.5) + (index >= steps - 2), layers),
            "coupling": learned(0.2, layers - 1),
            "log_noise": learned(torch.linspace(3, 1.8, steps)),
            "log_stiffness": learned(torch.linspace(-0.3, 1.7, steps)),  # of the leaks
            "log_longest": learned(math.log(0.5)),
            "log_floor": learned(math.log(CURVATURE_FLOOR)),
            "overcorrection": learned(1.0),
        }
        self.schedule = nn.ParameterDict(schedule)

    def _moved(self, phases: Tensor, channels: Tensor) -> Tensor:
        move = torch.zeros_like(phases)
        for step, frozen in enumerate(self.frozen):
            # A gradient does not see which atoms are frozen, and would spoil those steps' schedule.
            own = {n: v[step].detach() if frozen else v[step] for n, v in self.schedule.items()}
            free, to_grid = self._freeze(phases, frozen)
            move = self._step(own, self._jacobian(phases, channels), move, free, to_grid)
            phases = phases + move
        return phases

    def _freeze(self, phases: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return a mask of all atoms but the ``count`` nearest to the grid, and the moves to it."""
        if not count:
            return torch.ones_like(phases, dtype=torch.bool), torch.zeros_like(phases)
        layered = phases.detach().unflatten(1, self.start.shape)
        to_grid = (self.grid.nearest(layered) - layered + math.pi).flatten(1) % math.tau - math.pi
        return to_grid.abs().argsort(1).argsort(1) >= count, to_grid

    def _step(
        self,
        own: dict[str, Tensor],
        jacobian: Jacobian,
        last: Tensor,
        free: Tensor,
        to_grid: Tensor,
    ) -> Tensor:
        """Return the move after the ``last``, as ``newton.step`` does but with ``own`` settings."""
        momentum, log_damping, coupling = (
            own[name].repeat_interleave(self.start.shape[1])
            for name in ("momentum", "log_damping", "coupling")
        )
        received, gains = jacobian.received, intensity(jacobian.received)
        weights = max_min_slopes(gains, own["log_noise"].exp(), QUICK)[1]
        weights = 2 * weights / ((weights.abs() * gains).sum((1, 2, 3), keepdim=True) + TINY)
        pulls, floor = weights.clamp(max=0) * received, own["log_floor"].exp()
        gradient, curvature = newton.gradient_and_curvature(jacobian, pulls, floor)
        metric = newton.Metric(free * (curvature * log_damping.exp()).rsqrt(), coupling)
        move = (momentum * last - metric.solved(gradient)).where(free, to_grid)
        roots = (weights.clamp(min=0) * own["log_stiffness"].exp() + TINY).sqrt()
        left = own["overcorrection"] * received + newton.linear_change(jacobian, move)
        move = move - newton.direct_correction(jacobian, metric, roots, roots * left, _leaks(gains))
        length = (move.square().mean(1, keepdim=True) + TINY).sqrt()
        return (move * (own["log_longest"].exp() / length).clamp(max=1)).where(free, to_grid)


class EquivariantNetwork(_JacobianModel):
    """A graph network on the K x K links from antennas to users, whose weights suit any K.

    In each round it sees every link's gain, and passes messages between links that share a user
    or an antenna. It then says how hard to raise each wanted gain and to lower each leak, and the
    stack's Jacobian turns that into a move of each atom. No step solves a linear system.

    Reordering the users together with their antennas leaves the phases as they are. Reordering the
    users alone is another problem, since each has the antenna of its own number.

    Args:
        stack: The hardware, with an antenna for each user. The model keeps a copy.
        budget_w: The radiated power, antenna gain included.
        noise_w: The noise power at each user.
        steps: The rounds, each with weights of its own.
        width: The features of a link.
    """

    def __init__(
        self, stack: SIMStack, budget_w: float, noise_w: float, steps: int = 16, width: int = 32
    ) -> None:
        super().__init__(stack, budget_w, noise_w)
        self.width, count = check_integer("width", width), check_integer("steps", steps)
        self.rounds = nn.ModuleList(_Round(width) for _ in range(count)).to(self.start)

    def _moved(self, phases: Tensor, channels: Tensor) -> Tensor:
        users, move = channels.shape[-2], torch.zeros_like(phases)
        links = phases.new_zeros(phases.shape[0], users, users, self.width)
        for each in self.rounds:
            links, move = each(links, move, self._jacobian(phases, channels))
            phases = phases + move
        return phases


class _Round(nn.Module):
    """One round of ``EquivariantNetwork``."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed, self.norm = nn.Linear(5, width), nn.LayerNorm(width)
        self.own = nn.Linear(width, width)
        self.of_user, self.of_antenna = nn.Linear(2 * width, width), nn.Linear(2 * width, width)
        self.link_head, atom_head = nn.Linear(width, 3), nn.Linear(8, 2)
        self.of_atom = nn.Sequential(nn.Linear(3, 8), nn.SiLU(), atom_head)
        for weight in *self.link_head.parameters(), *atom_head.parameters():
            nn.init.zeros_(weight)  # so that training starts from a plain descent

    def forward(self, links: Tensor, last: Tensor, jacobian: Jacobian) -> tuple[Tensor, Tensor]:
        """Return the links' new features ``[n, K, K, width]``, and the move after the ``last``."""
        received, gains = jacobian.received, intensity(jacobian.received)
        is_wanted = torch.eye(gains.shape[-1], dtype=gains.dtype, device=gains.device)
        # A link's sensitivity is the gain that random moves of one radian would add to it.
        sensitivity = (intensity(jacobian.left) @ intensity(jacobian.right).mT).sum(2) + TINY
        predicted = intensity(received + newton.linear_change(jacobian, last))
        logs = [(each / sensitivity + 1e-4).log() / 4 for each in (gains, predicted)]
        logs += [each.log1p() / 4 for each in (sensitivity, gains)]
        features = torch.stack([*logs, is_wanted.expand_as(gains)], -1)[:, 0]
        links = self._passed_messages(links + self.embed(features))
        # The heads are scaled down and bounded, so that a learning rate of 0.03 is stable.
        weights = 2 * torch.sigmoid(self.link_head(self.norm(links)) / 8)
        of_wanted, *of_leaks = weights[:, None].unbind(-1)

        pulls = received * (is_wanted * of_wanted * (gains * sensitivity + TINY).rsqrt())
        gradient, curvature = newton.gradient_and_curvature(jacobian, pulls, CURVATURE_FLOOR)
        slope, bend = (each / curvature.mean(1, keepdim=True) for each in (gradient, curvature))
        features = torch.stack([slope.abs(), bend, slope * last], -1)
        length, momentum = torch.sigmoid(self.of_atom(features) / 4).unbind(-1)
        move = momentum * last + length * gradient / curvature
        received = received + newton.linear_change(jacobian, move)
        # Descend on the linearised leaks with an exact line search, which is stable for any K.
        for weight in (each * (1 - is_wanted) / sensitivity for each in of_leaks):
            descent = newton.phase_gradient(jacobian, received * weight)
            change = newton.linear_change(jacobian, descent)
            rate = descent.square().sum(1) / ((weight * intensity(change)).sum((1, 2, 3)) + TINY)
            move = move - rate[:, None] * descent
            received = received - rate.view(-1, 1, 1, 1) * change
        return links, move.tanh()

    def _passed_messages(self, links: Tensor) -> Tensor:
        """Tell each link of the mean link and the wanted link of its user, and of its antenna."""
        normed = self.norm(links)
        wanted = normed.diagonal(dim1=1, dim2=2).mT
        of_user = self.of_user(torch.cat([normed.mean(2), wanted], -1))[:, :, None]
        of_antenna = self.of_antenna(torch.cat([normed.mean(1), wanted], -1))[:, None]
        return links + nn.functional.silu(self.own(normed) + of_user + of_antenna)


def _leaks(gains: Tensor) -> Tensor:
    """Return the indices ``[3, K (K - 1)]`` of the leaks among ``gains [n, 1, K, K]``."""
    users = range(gains.shape[-1])
    pairs = [(0, user, antenna) for user in users for antenna in users if user != antenna]
    return torch.tensor(pairs, dtype=torch.long, device=gains.device).view(-1, 3).T
