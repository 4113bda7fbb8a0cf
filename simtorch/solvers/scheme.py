"""The base classes of schemes. A scheme's options are data, which is checked before any work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import nn

from simtorch.errors import InputError
from simtorch.nn.propagation import retuned
from simtorch.nn.topology import Topology
from simtorch.search.chunks import check_chunk_memory
from simtorch.search.engines import engine_note
from simtorch.search.minimize import Found, minimize
from simtorch.search.objective import Objective
from simtorch.search.plan import SearchOptions
from simtorch.solvers.problem import BaseProblem, Problem
from simtorch.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A way from a problem to its solution. Its fields are its options, and the config's keys.

    Attributes:
        uses_gp: True if it may solve a geometric program, whose solver is slow to load.
    """

    uses_gp: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, problem: Any) -> Solution:
        """Solve a ``Problem``, or in statistical mode a ``StatisticalProblem``."""

    @property
    def precoded(self) -> bool:
        """True if a digital precoder feeds all N antennas."""
        return False

    def check(self, topology: Topology) -> None:  # noqa: B027
        """Refuse options that do not suit the link. The others were checked on construction."""

    def check_size(self, topology: Topology, realizations: int, chunk_size: int) -> None:
        """Refuse work that cannot fit into memory, or would never finish."""
        check_chunk_memory(topology, topology.streams(self.precoded), chunk_size)

    def engine(self, topology: Topology) -> str:
        """Return the engine that solves this scheme on that link, and why not a quicker one."""
        return engine_note(topology, has_steps=False)


@dataclass(frozen=True, kw_only=True)
class SearchScheme(SearchOptions, Scheme):
    """A scheme that minimises an objective by the search."""

    def check_size(self, topology: Topology, realizations: int, chunk_size: int) -> None:
        check_chunk_memory(topology, topology.streams(self.precoded), chunk_size, self.starts or 1)

    def search(self, problem: BaseProblem, objective: Objective) -> Found:
        """Return each realisation's best point."""
        return minimize(objective, self, problem.bits, problem.draws, problem.progress)


class Refinement(Scheme):
    """A scheme that goes on from another's solution, so that a run of both solves that once."""

    @property
    @abstractmethod
    def base(self) -> Scheme:
        """The other scheme."""

    @abstractmethod
    def refine(self, problem: Problem, solution: Solution) -> Solution:
        """Return this scheme's solution, from that of ``base``."""

    def __call__(self, problem: Problem) -> Solution:
        return self.refine(problem, self.base(problem))


@dataclass(frozen=True, kw_only=True)
class Custom(Scheme):
    """A user's function of a problem, with its keyword arguments."""

    uses_gp = True
    function: Callable[..., Solution]
    options: Mapping[str, Any]

    def engine(self, topology: Topology) -> str:
        note = super().engine(topology)
        return note if note.startswith("torch") else "compiled, where your code uses the kernels"

    def __call__(self, problem: BaseProblem) -> Solution:
        if isinstance(problem, Problem) and (band := problem.frequencies_hz) and len(band) == 1:
            # The channels have no axis F, so the function must not need to know the frequency.
            receive = problem.receive and retuned(problem.receive, *band)
            stack = retuned(problem.stack, *band)
            problem = replace(problem, stack=stack, receive=receive, frequencies_hz=None)
        try:
            return self.function(problem, **self.options)
        except (AttributeError, TypeError, InputError) as error:
            if not isinstance(self.function, nn.Module) or "Problem" not in str(error):
                raise
            raise InputError(
                f"{type(self.function).__name__} was called with a Problem ({error}). For a "
                "network that takes channels, the scheme is simtorch.learning.as_scheme(network)."
            ) from error
