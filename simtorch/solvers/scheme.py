"""What all schemes have in common: their options are data, which is checked before any work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from simtorch.nn.optics import Optics
from simtorch.search.course import Found, minimize
from simtorch.search.objective import Objective
from simtorch.search.plan import PLAN, Budget, Plan
from simtorch.solvers.job import Job
from simtorch.solvers.problem import Problem, Setting
from simtorch.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A way from a problem to its solution. Its fields are its options, and the config's keys."""

    uses_gp: ClassVar[bool] = False
    takes_band: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, problem: Any) -> Solution:
        """Solves a ``Problem``, or in statistical mode a ``StatisticalProblem``."""

    def check(self, job: Job) -> None:
        """Refuses options that do not suit the job. The others were checked on construction."""
        job.check_memory(self.streams(job))

    def streams(self, job: Job) -> int:
        """How many of the antennas it uses."""
        return job.users

    def engine(self, job: Job) -> str:
        """Which one solves it, and why not a quicker one."""
        every = [job.optics, *map(Optics, job.stacks[1:])]
        return "; ".join(dict.fromkeys(o.engine_note(self.kernel(job) is not None) for o in every))

    def kernel(self, job: Job) -> str | None:
        """Its loss's name among the kernels, if it is one of them."""
        return None


@dataclass(frozen=True, kw_only=True)
class Searching(Budget, Scheme):
    """A scheme that is a loss on the search."""

    plan: ClassVar[Plan] = PLAN

    def check(self, job: Job) -> None:
        job.check_memory(self.streams(job), self.starts or 1)

    def search(self, setting: Setting, objective: Objective, plan: Plan | None = None) -> Found:
        """The best point of each realisation, by its own plan unless given another."""
        return minimize(
            objective, plan or self.plan, self, setting.bits, setting.draws, setting.progress
        )


class Refinement(Scheme):
    """A scheme that goes on from another's solution, so that a run of both solves that once."""

    @property
    @abstractmethod
    def base(self) -> Scheme:
        """The other scheme."""

    @abstractmethod
    def refine(self, problem: Problem, solution: Solution) -> Solution:
        """Its own solution, from the other's."""

    def __call__(self, problem: Problem) -> Solution:
        return self.refine(problem, self.base(problem))


@dataclass(frozen=True, kw_only=True)
class Custom(Scheme):
    """A user's function of a problem, with its keyword arguments."""

    uses_gp = True  # for all that is known
    takes_band = True

    function: Callable[..., Solution]
    options: Mapping[str, Any]

    def __call__(self, problem: Setting) -> Solution:
        return self.function(problem, **self.options)
