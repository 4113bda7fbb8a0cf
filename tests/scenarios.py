"""Small stacks and channels that many tests share."""

import torch

from simtorch import SIMStack
from simtorch.channels import Rayleigh

CHANNELS = Rayleigh().sample(SIMStack(2, 4).geometry, 2, 6, seed=5).numpy()  # they fit TINY_RUN


def scenario(layers, elements, users, count, antennas=None, **options):
    stack = SIMStack(layers, elements, antennas or users, **options).double()
    return stack, Rayleigh().sample(stack.geometry, users, count, seed=0, dtype=torch.cdouble)


def compiled_scenario(*arguments, **options):
    """In single precision, which the kernels serve."""
    stack, channels = scenario(*arguments, **options)
    return stack.float(), channels
