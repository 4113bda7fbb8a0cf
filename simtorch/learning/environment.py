"""Beamforming for moving users as a Gymnasium environment, alone or with many copies at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import Env, spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from simtorch.channels.model import FIRST_FOR_TRAINING, ChannelModel, checked_model
from simtorch.errors import InputError, as_tensor, check_integer
from simtorch.learning.losses import max_min_rate
from simtorch.nn.grid import Grid
from simtorch.nn.propagation import check_stack, frozen
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.units import intensity
from simtorch.solvers.problem import Link

LARGEST_SEEN = 10.0  # observations are clipped to this

Array = np.ndarray
Info = dict[str, Any]


class BeamformingEnv(Env[Array, Array]):
    """An agent sees the moving users' channels, sets the phases, and earns the minimum rate.

    The action is the L M phases over pi, in [-1, 1]. The powers are then those of max-min fairness.
    The observation is flat: the real and imaginary parts of the channels, each user's scaled to a
    mean power of 1; each user's SNR in units of 20 dB; and the last action. ``info["channels"]``
    has the same channels ``[K, M]`` with their path loss, as ``Tracker`` takes them.

    Args:
        stack: The hardware. Its own phases are not used.
        model: The channel model, whose ``trajectories`` are the episodes.
        users: K. The default is one for each antenna.
        steps: After so many, an episode is truncated.
        delay: The steps by which the channel has moved on when an action takes effect.
        speed_mps: See ``trajectories``, also for ``interval_s``. The others are as in ``solve``.
    """

    def __init__(
        self,
        stack: SIMStack,
        model: ChannelModel,
        users: int | None = None,
        *,
        steps: int = 100,
        speed_mps: float = 1.0,
        interval_s: float = 1e-3,
        delay: int = 0,
        bits: int | None = 8,
        power_dbm: float = Link.power_dbm,
        noise_dbm: float = Link.noise_dbm,
        gain_dbi: float = Link.gain_dbi,
    ) -> None:
        users = check_stack(stack).geometry.antennas if users is None else users
        stack.geometry.central_antennas(users)
        topology = Topology((frozen(stack),), users)
        topology.check_linear()
        motion: dict[str, Any] = {"speed_mps": speed_mps, "interval_s": interval_s}
        draw: Callable[..., Tensor] = checked_model(model).trajectories
        draw = partial(draw, stack.geometry, users, **motion)
        draw(1, 1)  # so that bad arguments are refused now
        steps, delay = check_integer("steps", steps), check_integer("delay", delay, 0)
        snr = Link(power_dbm, noise_dbm, gain_dbi).snr
        self._episodes = _Episodes(topology, topology.grid(bits), snr, draw, steps, delay)
        phases, seen = topology.zero_phases(1).numel(), users * (2 * topology.sizes[-1] + 1)
        self.action_space = spaces.Box(-1, 1, (phases,))
        self.observation_space = spaces.Box(-LARGEST_SEEN, LARGEST_SEEN, (seen + phases,))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Begin an episode on new channels, and return the observation and the info."""
        super().reset(seed=seed)
        self._episodes.begin((), self.np_random, options)
        return self._episodes.observed()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Info]:
        """Set the phases. Return the observation, the rate, False, the truncation and the info."""
        rate = float(self._episodes.advance(action))
        observation, info = self._episodes.observed()
        return observation, rate, False, self._episodes.ended, info

    def action_for(self, phases: Tensor) -> Array:
        """Return the action that sets ``phases [..., L, M]``, such as a ``Tracker``'s."""
        phases, layers = as_tensor("phases", phases), self._episodes.topology.sizes
        if phases.shape[-2:] != (shape := (len(layers), max(layers))):
            raise InputError(
                f"phases must end in [L, M] = {list(shape)}, got {list(phases.shape)}."
            )
        return _wrapped(phases).flatten(-2).float().numpy(force=True)

    def vectorized(self, copies: int) -> VectorEnv[Array, Array, Array]:
        """Return a ``gymnasium.vector.VectorEnv`` that steps so many copies in one pass."""
        return _VectorEnv(self, replace(self._episodes, now=None), check_integer("copies", copies))


class _VectorEnv(VectorEnv[Array, Array, Array]):
    """Copies of a ``BeamformingEnv``. They all end together, and the next step resets them."""

    def __init__(self, single: BeamformingEnv, episodes: "_Episodes", copies: int) -> None:
        self._episodes, self.num_envs = episodes, copies
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, copies)
        self.observation_space = batch_space(single.observation_space, copies)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=None if seed is None else check_integer("seed", seed, 0))
        self._episodes.begin((self.num_envs,), self.np_random, options)
        return self._episodes.observed()

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, Info]:
        if self._episodes.ended:
            rates, (observation, info) = np.zeros(self.num_envs), self.reset()
        else:
            rates, (observation, info) = self._episodes.advance(actions), self._episodes.observed()
        truncated = np.full(self.num_envs, self._episodes.ended)
        return observation, rates, np.zeros_like(truncated), truncated, info


@dataclass
class _Episodes:
    """A batch of episodes that advance together. ``draw`` is the model's ``trajectories``."""

    topology: Topology
    grid: Grid
    snr: float
    draw: Callable[..., Tensor]
    steps: int
    delay: int
    now: int | None = None

    @property
    def ended(self) -> bool:
        return self.now == self.steps

    def begin(self, batch: tuple[int, ...], random: np.random.Generator, options: object) -> None:
        if options:
            raise InputError(f"reset takes no options, got {options}.")
        indices = range(FIRST_FOR_TRAINING, FIRST_FOR_TRAINING + math.prod(batch))
        length, dtype = self.steps + max(self.delay, 1), self.topology.propagation.dtype
        seed = int(random.integers(2**62))
        drawn = self.draw(indices, length, seed=seed, dtype=dtype.to_complex())
        self.channels = self.topology.propagation.cast(drawn)
        self.batch, self.now, self.phases = batch, 0, self.topology.zero_phases(len(indices))

    @torch.no_grad()
    def advance(self, action: Any) -> Array:
        """Set the phases, go to the next step, and return the minimum rates."""
        if self.now is None or self.ended:
            raise ResetNeeded("Call reset() first, and again when an episode is truncated.")
        action, shape = as_tensor("action", action), (*self.batch, self.phases[0].numel())
        if action.shape != shape or action.is_complex() or not action.isfinite().all():
            raise InputError(
                f"An action must be finite and real, of shape {list(shape)}: the phases over pi. "
                f"Got {action.dtype} {list(action.shape)}."
            )
        self.phases = self.grid.nearest(math.pi * action.to(self.phases).reshape(self.phases.shape))
        channels = Channels(self.channels[:, self.now + self.delay, None])
        gains = intensity(self.topology.received(self.phases, channels, self.topology.users))
        self.now += 1
        return max_min_rate(gains * self.snr).view(self.batch).numpy(force=True).astype(float)

    def observed(self) -> tuple[Array, Info]:
        """Return the observation and the info."""
        channels = self.channels[:, self.now]
        powers = intensity(channels).mean(-1, keepdim=True).clamp(min=1e-37)
        snrs = (powers * (self.snr * channels.shape[-1])).log10() / 2
        parts = [torch.view_as_real(channels * powers.rsqrt()), snrs, _wrapped(self.phases)]
        seen = torch.cat([each.flatten(1) for each in parts], 1).clamp(-LARGEST_SEEN, LARGEST_SEEN)
        own = channels.reshape(*self.batch, *channels.shape[1:]).numpy(force=True).copy()
        info = {"channels": own} | ({"_channels": np.ones(self.batch, bool)} if self.batch else {})
        return seen.view(*self.batch, -1).float().numpy(force=True), info


def _wrapped(phases: Tensor) -> Tensor:
    return (phases / math.pi + 1) % 2 - 1
