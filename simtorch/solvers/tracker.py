"""``simtorch.Tracker``: following a moving channel, with a few steps from the last phases."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws, seeded_with_autograd
from simtorch.errors import InputError, as_tensor, check_integer, warn, warn_of_gradient
from simtorch.kernels import threads
from simtorch.metrics.instantaneous import link_gains, users_rates
from simtorch.nn.propagation import check_stack, frozen, with_engine
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.band import checked_frequencies
from simtorch.physics.units import intensity, watts
from simtorch.search.chunks import Chunk
from simtorch.search.engines import why_no_kernels
from simtorch.search.following import Follower
from simtorch.solvers.carrier import Carrier
from simtorch.solvers.goal_schemes import GoalScheme
from simtorch.solvers.links import checked_link
from simtorch.solvers.problem import (
    LOG10_RANGE,
    Link,
    hop_gain_log10,
    problem_on,
    zero_unless,
)
from simtorch.solvers.runner import Runner
from simtorch.solvers.schemes import make_scheme
from simtorch.solvers.solution import INSTANTANEOUS, Solution, Status, mapped

# A user's channel has jumped if it correlates less with the last one, or if its power has changed
# by more than that factor since the last whole search.
LEAST_CORRELATION, MOST_POWER_CHANGE = 0.7, 30.0


class Tracker:
    """Follows channels that change a little from one call of ``step`` to the next.

    The first call is a whole search, as in ``solve``. So is one after a jump, for the channels
    that jumped. All others take a few steps from the last phases, on the calling thread.

    Args:
        stack: The hardware, as it is at the first call. Its own phases are not used.
        scheme: ``joint``, or another that pursues a goal, such as ``sum_rate`` or ``min_power``.
        steps: In each call. On a coarse grid, each is also some passes of annealing.
        **options: The scheme's own. Those and the other arguments are as in ``solve``.
    """

    def __init__(
        self,
        stack: SIMStack,
        scheme: str = "joint",
        *,
        steps: int = 5,
        bits: int | None = 8,
        power_dbm: float = 10.0,
        noise_dbm: float = -90.0,
        gain_dbi: float = 5.0,
        seed: int = 0,
        engine: str | None = None,
        frequencies_hz: Any = None,
        **options: Any,
    ) -> None:
        self._stack = frozen(with_engine(check_stack(stack), engine))
        self._steps, self._bits = check_integer("steps", steps, 1, 1000), check_bits(bits)
        self._link = Link(power_dbm, noise_dbm, gain_dbi)
        self._seed = check_integer("seed", seed, 0)
        self._band = None
        if frequencies_hz is not None:
            self._band = checked_frequencies(frequencies_hz, stack.geometry.frequency_hz)
        made = make_scheme(INSTANTANEOUS, scheme, options, len(self._band or ()) > 1)
        if not isinstance(made, GoalScheme) or isinstance(made, Carrier):
            raise InputError(
                f"Tracker cannot follow the scheme {scheme!r}. Choose one that searches for a "
                "goal, such as joint or sum_rate, or call solve for each channel."
            )
        if made.warm_start is not None:
            raise InputError("A Tracker starts from its own last phases. Leave warm_start out.")
        if not (topology := Topology((self._stack,))).has_derivatives:
            raise InputError(
                f"Tracker cannot follow this stack, since {why_no_kernels(topology)}. It needs "
                "layers that only override response. Call solve with warm_start instead."
            )
        self._scheme = made
        self.reset()

    def reset(self) -> None:
        """Forget the last channels. The next may then have another shape."""
        self._shape: torch.Size | None = None

    def step(self, channels: Any) -> Solution:
        """Return the solution for the next channels, ``[..., K, M]`` or ``[..., F, K, M]``.

        Its rates come from the pass in the stack's own precision, and it has no history. A channel
        that is not finite gets zeros and ``Status.FAILED``, and its last phases wait for the next.
        """
        channels = as_tensor("channels", channels)
        warn_of_gradient("channels of step", channels)
        if self._shape not in (None, channels.shape):
            raise InputError(
                f"This tracker follows channels of shape {list(self._shape or ())}, got "
                f"{list(channels.shape)}. Call reset() first, or make another tracker."
            )
        with torch.inference_mode(False), torch.no_grad(), threads.using(1):
            try:
                if self._shape is None:
                    self._begin(channels)
                return self._advance(channels.detach())
            except BaseException:  # after Ctrl-C too, the state may be half updated
                self.reset()
                raise

    def _begin(self, given: Tensor) -> None:
        topology, self._batch, flat = checked_link(self._stack, given, self._band)
        self._topology, self._shape = topology, given.shape
        runner = Runner(topology, self._link, self._bits, self._seed, range(len(flat)), len(flat))
        runner.scheme(self._scheme, {})
        runner.check_channels(flat)
        runner.warn_of_unmeasured_phases()
        shape = len(flat), topology.subcarriers, *given.shape[-2:]
        self._last = torch.zeros(shape, dtype=torch.complex128, device=topology.propagation.device)
        self._last_powers = self._searched_powers = self._last.real[:, 0, :, 0]
        self._follower: Follower | None = None
        decades = LOG10_RANGE[topology.propagation.dtype] - hop_gain_log10(topology)
        self._most_power = 10.0**decades
        self._engine = self._scheme.engine(topology)

    def _advance(self, given: Tensor) -> Solution:
        channels = self._link.scaled(given, self._topology).reshape(self._last.shape)
        powers = intensity(channels).sum((1, 3))
        usable = (powers < self._most_power).all(1)
        if not (all_usable := bool(usable.all())):
            channels = channels.where(usable[:, None, None, None], self._last)
            powers = powers.where(usable[:, None], self._last_powers)
        overlap = torch.linalg.vecdot(channels, self._last).abs().sum(1).square()
        low, high = powers.minimum(self._searched_powers), powers.maximum(self._searched_powers)
        jumped = overlap < LEAST_CORRELATION**2 * powers * self._last_powers
        jumped = (jumped | (high > MOST_POWER_CHANGE * low)).any(1)
        if self._follower is None or jumped.any():
            self._search_anew(channels, jumped | (self._follower is None))
            self._searched_powers = powers.where(jumped[:, None], self._searched_powers)
        self._last, self._last_powers = channels, powers
        solution = self._solution(channels)
        if all_usable and math.isfinite(solution.rates.sum()):
            return self._shaped(solution)
        good = solution.rates.isfinite().all(1)
        self._searched_powers = zero_unless(good, self._searched_powers)  # which counts as a jump
        return self._shaped(_failed_unless(usable & good, solution))

    def _search_anew(self, channels: Tensor, wanted: Tensor) -> None:
        draws, topology = Draws(self._seed, range(len(channels))), self._topology
        chunk = Chunk(draws, slice(None), lambda share: None)
        own = Channels(topology.without_band_axis(channels))
        problem = problem_on(topology, own, self._link, self._bits, chunk)
        problem, limit = self._scheme.limited(problem)
        self._problem, self._objective = problem, self._scheme.objective_for(problem, limit)
        self._scale = math.sqrt(self._objective.kept * problem.link.snr / self._link.snr)
        with seeded_with_autograd(draws, "scheme", topology.propagation.device):
            follower = Follower(
                self._objective, self._scheme, self._bits, draws, self._steps, wanted
            )
        if self._follower is not None:
            follower.take_over(self._follower, ~wanted)
        self._follower = follower

    def _solution(self, channels: Tensor) -> Solution:
        assert self._follower is not None
        objective, problem = self._objective, self._problem
        phases, variables, reached = self._follower.advance(channels * self._scale)
        assert reached.observed is not None
        received, leakage = reached.observed[0].to(channels), reached.observed[1:]
        if reached.shares is not None and objective.sees_gains:
            shares, precoder = reached.shares[:, None].double().nan_to_num(0), None
            shares = shares / shares.sum(-1, keepdim=True).clamp(min=1e-300)
        else:
            seen, rows = objective.seen([received, *leakage]), torch.arange(len(phases))
            _, shares, precoder = objective.allocation(seen, rows, variables, final=False)
        gains = link_gains(received, precoder, objective.uplink)
        rates = users_rates(gains / objective.kept, shares)
        narrow = self._topology.without_band_axis
        phases = self._follower.grid.nearest(phases.double())
        solution = Solution(
            phases=phases,
            power_w=narrow(shares.double()) * watts(problem.link.power_dbm),
            rates=rates,
            min_rate=rates.amin(-1),
            status=torch.full((len(rates),), Status.STEP_LIMIT, device=rates.device),
            bits=self._bits,
            gain_dbi=self._link.gain_dbi,
            precoder=None if precoder is None else narrow(precoder),
            uplink=objective.uplink,
            engine=self._engine,
            states=self._follower.grid.states(phases),
            noise_dbm=self._link.noise_dbm,
            frequencies_hz=self._band,
        )
        return self._scheme.annotated(problem, solution)

    def _shaped(self, solution: Solution) -> Solution:
        """Return the solution with the batch axes of the user's channels."""
        if self._band and len(self._band) == 1:
            precoder = None if solution.precoder is None else solution.precoder[:, None]
            solution = replace(solution, power_w=solution.power_w[:, None], precoder=precoder)
        return mapped([solution], lambda each: each[0].view(self._batch + each[0].shape[1:]))


def _failed_unless(good: Tensor, solution: Solution) -> Solution:
    warn(
        f"{int((~good).sum())} of {len(good)} channels hold NaN, infinity or gains out of range. "
        "They have zero rates and Status.FAILED."
    )
    zeroed = mapped([solution], lambda each: zero_unless(good, each[0]))
    metrics = {name: each.where(good, math.nan) for name, each in solution.metrics.items()}
    return replace(zeroed, status=solution.status.where(good, Status.FAILED), metrics=metrics)
