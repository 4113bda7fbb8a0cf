"""The tables of docs/learning.md that no command prints. About two minutes on one core.

python benchmarks/learning.py [costs] [quantizers] [environment]
"""

import time
import timeit

import numpy as np
import torch
from rates import mean, row, run, scenario

from simtorch import SIMStack, Tracker, solve
from simtorch.channels import Rayleigh
from simtorch.learning import BeamformingEnv, as_scheme, max_min_loss
from simtorch.metrics import power_gains
from simtorch.nn import GumbelQuantizer, Quantizer

BUDGET_W, NOISE_W = 0.0316, 1e-12


def cost_row(size):
    stack, phases = SIMStack(), torch.rand(size, 4, 36, requires_grad=True)
    batches = Rayleigh().batches(stack.geometry, 4, size)
    channels = next(batches)
    gains = power_gains(channels @ stack.beamformer(phases)).detach().requires_grad_()
    parts = (
        lambda: power_gains(channels @ stack.beamformer(phases)).sum().backward(),
        lambda: max_min_loss(gains, BUDGET_W, NOISE_W).backward(),
        lambda: next(batches),
    )
    times = np.min([[timeit.timeit(part, number=10) for part in parts] for _ in range(20)], 0)
    row(size, f"{100 * times[0]:.2f} ms", *(f"{each / times[0]:.1f}" for each in times[1:]))


def costs():
    """The pass with its gradient, and over its time that of the loss and of drawing a batch."""
    for size in 64, 256, 1024:
        cost_row(size)


def through(quantizer, stack, channels):
    torch.manual_seed(0)
    phases = (2 * torch.pi * torch.rand(len(channels), 4, 36)).requires_grad_()
    optimizer = torch.optim.Adam([phases], 0.1)
    for _ in range(400):
        gains = power_gains(channels @ stack.beamformer(quantizer(phases)))
        optimizer.zero_grad()
        max_min_loss(gains, BUDGET_W, NOISE_W).backward()
        optimizer.step()
    return solve(stack, channels, as_scheme(lambda _: phases), bits=quantizer.bits).min_rate


def quantizers():
    """Each channel's own phases, by 400 steps of Adam: straight through, Gumbel, and joint."""
    stack, channels = scenario(4)
    for bits in 1, 2, 3:
        found = [through(kind(bits), stack, channels) for kind in (Quantizer, GumbelQuantizer)]
        row(bits, *map(mean, [*found, solve(stack, channels, bits=bits).min_rate]))


def steps_per_second(env, copies):
    """Over three episodes, with their resets."""
    action, start = env.action_space.sample(), time.perf_counter()
    for _ in range(3):
        env.reset()
        for _ in range(100):
            env.step(action)
    return 300 * copies / (time.perf_counter() - start)


def environment():
    """The steps a second of one copy and of 256, and the mean reward of Tracker and of chance."""
    stack = SIMStack()
    single = BeamformingEnv(stack, Rayleigh())
    cases = (single, 1), (single.vectorized(256), 256)
    one, many = np.max([[steps_per_second(*case) for case in cases] for _ in range(3)], 0)
    row(f"{one:.0f}", f"{many:.0f}", f"{many / one:.0f} times")
    env, tracker = single.vectorized(64), Tracker(stack)
    env.action_space.seed(0)
    for policy in (
        lambda channels: single.action_for(tracker.step(channels).phases),
        lambda channels: env.action_space.sample(),
    ):
        info, rewards = env.reset(seed=0)[1], []
        for _ in range(100):
            _, reward, _, _, info = env.step(policy(info["channels"]))
            rewards.append(reward)
        row(mean(torch.tensor(np.mean(rewards, 0))))


if __name__ == "__main__":
    run([costs, quantizers, environment], SIMStack().beamformer)
