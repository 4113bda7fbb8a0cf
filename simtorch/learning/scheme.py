"""A network from channels to phases as a scheme, and the check of what such a network returns."""

import hashlib
import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from simtorch.errors import InputError, warn
from simtorch.nn.imperfections import Errors, checked_errors
from simtorch.nn.topology import Topology
from simtorch.power import max_min_power
from simtorch.power.limits import TotalLimit
from simtorch.solvers.goal_schemes import Joint
from simtorch.solvers.problem import Problem, checked_shares
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.solution import Solution

Network = Callable[[Tensor], Any]


def as_scheme(network: Network, *, errors: Errors | None = None) -> Scheme:
    """Return a scheme for ``solve`` that asks a network for the phases.

    Args:
        network: Maps complex channels ``[B, K, M]``, as ``solve`` got them, to phases
            ``[B, L, M]``, or to a pair of phases and shares ``[B, K]`` of the power. Without
            shares, the powers are those of max-min fairness. A module runs in evaluation mode,
            with the weights that it has at each call.
        errors: The powers are then for the mean gains under these, and draws score the result.
    """
    if not callable(network) or isinstance(network, type | Scheme):
        raise InputError(
            f"as_scheme takes a network or a function of the channels, got {network!r:.60}. For a "
            "folder of simtorch learn, load_scheme alone gives the scheme."
        )
    return _Given(network=network, errors=errors)


@dataclass(frozen=True, kw_only=True)
class Learned(Scheme):
    """A scheme whose phases come from a network. ``as_scheme`` explains ``errors``."""

    errors: Errors | None = None

    def __post_init__(self) -> None:
        if self.errors is not None:
            checked_errors(self.errors)

    @abstractmethod
    def network_for(self, problem: Problem) -> Network:
        """Return the network that solves this problem."""

    @abstractmethod
    def weights_hash(self) -> str:
        """Return a text that changes whenever the network's weights do."""

    def check(self, topology: Topology) -> None:
        if topology.is_network or topology.distant_antennas:
            raise InputError(
                "A learned scheme maps one stack's H to phases, so it is not supported with "
                "several access points or an incident channel. Call the model in a scheme of your "
                "own, where problem has all the channels."
            )
        Joint(errors=self.errors).check(topology)

    def engine(self, topology: Topology) -> str:
        return "torch, since it is a network"

    @torch.no_grad()
    def __call__(self, problem: Problem) -> Solution:
        if not isinstance(problem, Problem):
            raise InputError(
                "A network needs each channel, so it is no scheme for statistical CSI."
            )
        topology, network = problem.topology, self.network_for(problem)
        channels = problem.channels / (problem.link.snr * topology.subcarriers) ** 0.5
        with evaluating(network):
            output = network(_for_network(topology.propagation.cast(channels), network))
        phases, shares = checked_output(output, topology, len(channels))
        phases = phases.to(problem.channels.device)
        if shares is None:
            shares = fair_shares(problem, problem.on_grid(phases), self.errors)
        return problem.scored(problem.solution(phases, shares.to(phases.device)), self.errors)


@dataclass(frozen=True, kw_only=True, repr=False)
class _Given(Learned):
    network: Network

    def __repr__(self) -> str:  # a run solves schemes of the same repr only once
        name = getattr(self.network, "__name__", type(self.network).__name__)
        return f"as_scheme(<{name} at {id(self.network):#x}>, errors={self.errors})"

    def network_for(self, problem: Problem) -> Network:
        return self.network

    def weights_hash(self) -> str:
        if not (modules := _modules_of(self.network)):
            warn(
                f"A run cannot find the weights behind {self!r}, so it will not notice retraining. "
                "Give as_scheme an nn.Module, or solve into a new folder each time."
            )
            return ""
        return hash_of(nn.ModuleList(modules).state_dict())


def achieved_rates(solution: Solution) -> Tensor:
    """Return the minimum rates ``[B]``: under the errors, if the solution is for any."""
    under_errors = solution.min_rate_under_errors
    return solution.min_rate if under_errors is None else under_errors


def hash_of(state: Mapping[str, Any]) -> str:
    """Return the SHA-256 of the names and values of a state dict's tensors."""
    digest = hashlib.sha256()
    for name, value in state.items():
        if isinstance(value, Tensor):
            digest.update(name.encode())
            flat = torch.empty(value.numel(), dtype=value.dtype, device="cpu")
            flat.copy_(value.detach().to_dense().flatten())
            digest.update(flat.view(torch.uint8).numpy().data)
    return digest.hexdigest()


def checked_output(output: Any, topology: Topology, count: int) -> tuple[Tensor, Tensor | None]:
    """Return the phases and any shares in a network's output for ``count`` channels."""
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    phases, shares = output if is_pair else (output, None)
    wanted = [count, len(topology.sizes), max(topology.sizes)]
    if not (_is_real(phases) and list(phases.shape) == wanted):
        raise InputError(
            f"A network must return real phases [B, L, M] = {wanted}, alone or in a pair with "
            f"power shares [B, K]. Got {_described(phases)}."
        )
    if shares is None:
        return phases, None
    shape = (count, *topology.channel_shape[:-2], topology.users)
    if not _is_real(shares):
        raise InputError(
            f"A network's shares must be real, {list(shape)}. Got {_described(shares)}."
        )
    checked_shares(shares.detach(), shape)
    return phases, shares


@torch.no_grad()
def fair_shares(problem: Problem, phases: Tensor, errors: Errors | None) -> Tensor:
    """Return the shares ``[B, K]`` of max-min fairness, at the mean gains under any errors."""
    if problem.topology.subcarriers > 1:
        raise InputError(
            "In a band, a network must return a pair: phases, and power shares [B, F, K] that add "
            "up to 1 for each realisation."
        )
    if errors is None:
        return max_min_power(problem.exact_gains(phases), 1.0, 1.0)
    objective = Joint(errors=errors).objective_for(problem, TotalLimit())
    seen = objective.seen(objective.observe(phases.to(problem.zero_phases()), objective.channels))
    exact, rows = [each.double() for each in seen], torch.arange(len(phases))
    return objective.allocation(exact, rows, objective.variables, final=True)[1][:, 0]


@contextmanager
def evaluating(network: Network) -> Iterator[None]:
    """Put a network into evaluation mode, and afterwards each of its parts back as it was."""
    modules = _modules_of(network)
    modes = {part: part.training for each in modules for part in each.modules()}
    try:
        for module in modules:
            with suppress(NotImplementedError):  # an exported program has only one mode
                module.eval()
        yield
    finally:
        for part, mode in modes.items():  # parents come first, and set their children too
            if part.training != mode:
                part.train(mode)


def _modules_of(network: Network) -> list[nn.Module]:
    """Return the module itself, the one that a method is of, or those that a function names."""
    candidates = [network, getattr(network, "__self__", None)]
    if inspect.isfunction(network):
        named = inspect.getclosurevars(network)
        candidates += [value for _, value in sorted({**named.globals, **named.nonlocals}.items())]
    return [each for each in candidates if isinstance(each, nn.Module)]


def _for_network(channels: Tensor, network: Network) -> Tensor:
    """Return the channels on the device and in the precision of the network's first weight."""
    weight = next(network.parameters(), None) if isinstance(network, nn.Module) else None
    if weight is None:
        return channels
    return channels.to(weight.device, torch.promote_types(weight.dtype, torch.complex64))


def _is_real(values: object) -> TypeGuard[Tensor]:
    return isinstance(values, Tensor) and values.is_floating_point()


def _described(value: object) -> str:
    if isinstance(value, Tensor):
        return f"{value.dtype} {list(value.shape)}"
    return f"an object of type {type(value).__name__}"
