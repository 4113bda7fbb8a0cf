"""Small stacks and channels that many tests share."""

from itertools import pairwise

import numpy as np
import skrf
import torch
from scipy.stats import unitary_group

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.channels.draws import Draws
from simtorch.nn import Atom
from simtorch.nn.topology import Channels, Topology
from simtorch.search.objective import Objective
from simtorch.solvers.problem import Link, Problem
from simtorch.solvers.schemes import make_scheme

CHANNELS = Rayleigh().sample(SIMStack(2, 4).geometry, 2, 6, seed=5).numpy()  # they fit TINY_RUN
BIAS = np.linspace(0, 1, 40)
VARACTOR = Atom((0.9 - 0.2 * np.sin(np.pi * BIAS)) * np.exp(4.5j * BIAS - 2j))  # 258 degrees


def scenario(layers, elements, users, count, antennas=None, **options):
    stack = SIMStack(layers, elements, antennas or users, **options).double()
    return stack, Rayleigh().sample(stack.geometry, users, count, seed=0, dtype=torch.cdouble)


def compiled_scenario(*arguments, **options):
    """In single precision, which the kernels serve."""
    stack, channels = scenario(*arguments, **options)
    return stack.float(), channels


def goal_objective(stack, channels, scheme, band=None, **options):
    """What a scheme minimises, for channels that are scaled to a noise and a budget of 1."""
    draws, link = Draws(0, range(len(channels))), Link()
    given = {"stack": stack, "channels": channels.cdouble(), "frequencies_hz": band}
    made = make_scheme("instantaneous", scheme, options)
    return made.objective_for(*made.limited(Problem(link=link, bits=None, draws=draws, **given)))


def observed(stack, channels, phases, variances, sees_gains):
    """What a loss is given in double precision: H V or its gains, and any errors' leakage."""

    class Any(Objective):
        loss = None

    objective = Any(Topology((stack.double(),)), None, Channels(channels.cdouble()[:, None]))
    objective.error_variances, objective.sees_gains = tuple(variances), sees_gains
    return [part[:, 0] for part in objective.seen(objective.observe(phases, objective.channels))]


def random_gaps(sides, norm=0.9, seed=0):
    """Reciprocal scattering matrices between so many ports. With a norm of 1, they lose nothing."""
    source, gaps = np.random.default_rng(seed), []
    for near, far in pairwise(sides):
        basis = unitary_group.rvs(near + far, random_state=source)
        gaps.append(norm * basis @ basis.T)
    return gaps


def write_touchstone(stem, matrices, hertz=(28e9,)):
    """Write matrices that have simtorch's sign into a file that has the engineers'."""
    matrices = np.conj(matrices).reshape(len(hertz), *np.shape(matrices)[-2:])
    skrf.Network(f=hertz, f_unit="Hz", s=matrices, z0=50).write_touchstone(str(stem))
    return f"{stem}.s{matrices.shape[-1]}p"
