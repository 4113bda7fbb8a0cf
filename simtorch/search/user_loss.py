"""A user's ``loss(V, rows)`` as an objective, and the slips that it is checked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.search.objective import Objective, Variables, logarithmic, picked
from simtorch.search.views import Beams


@dataclass(frozen=True)
class UserLoss:
    """The loss of some consecutive problems. ``optimize`` explains the arguments.

    Attributes:
        several: Whether the function takes V as a tuple.
        first: The user's number for the first of these problems.
    """

    function: Callable[..., Tensor]
    view: Beams
    several: bool
    initial: Variables
    headroom_db: Tensor | None
    first: int = 0

    def of(self, problems: range) -> "UserLoss":
        """For those alone."""
        span = slice(problems.start, problems.stop)
        headroom = None if self.headroom_db is None else self.headroom_db[span]
        return replace(
            self, initial=picked(self.initial, span), headroom_db=headroom, first=span.start
        )

    def __call__(self, *seen: Any) -> Tensor:
        """``[n]``, for the arguments of an ``Objective``'s loss."""
        *beams, noise_db, problems, variables = seen
        keywords = self.as_given(variables)
        if self.headroom_db is not None:
            keywords["noise"] = 10 ** (noise_db / 10)
        rows = problems + self.first
        try:
            value = self.function(tuple(beams) if self.several else beams[0], rows, **keywords)
        except (TypeError, RuntimeError, IndexError, ValueError) as error:
            raise InputError(self._failure(error, beams, list(keywords))) from error
        if not isinstance(value, Tensor) or value.shape != rows.shape or value.is_complex():
            kind = (
                f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value)
            )
            raise InputError(
                f"The loss must return a real tensor [n] = [{len(rows)}], a value for each row of "
                f"V, got {kind}. Index your data with rows, and reduce over the other axes only."
            )
        return value

    def as_given(self, variables: Variables) -> Variables:
        """Complex again where the user's were: the search holds those as pairs."""
        return {
            name: torch.complex(*values.unbind(-1)) if self.initial[name].is_complex() else values
            for name, values in variables.items()
        }

    @torch.no_grad()
    def at(self, phases: Tensor, variables: Variables) -> Tensor:
        """``[B]``, for one point of each problem."""
        problems = torch.arange(len(phases), device=phases.device)
        seen = self.view.seen(phases, phases.new_zeros(len(phases), dtype=self.view.optics.dtype))
        return self(*seen, problems, variables).double()

    def objective(self, phases: Tensor) -> tuple[Objective, Tensor]:
        """It, and which problems ``[B]`` have a finite loss and gradient at these phases."""
        pairs = {
            name: torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
            for name, values in self.initial.items()
        }
        values, usable = self._probe(phases, pairs)
        scale = values.abs().where(usable & (values != 0), 1)
        headroom = torch.zeros(len(phases)) if self.headroom_db is None else self.headroom_db
        objective = Objective(
            self.view,
            loss=lambda *seen: logarithmic(self(*seen) / scale[seen[-2]]),
            curves=lambda *seen: {"loss": self(*seen)},
            variables=pairs,
            headroom_db=lambda _: headroom,
        )
        return objective, usable

    def _probe(self, phases: Tensor, variables: Variables) -> tuple[Tensor, Tensor]:
        """Calls it with a row too many, so that a loss that ignores ``rows`` fails at once."""
        count = len(phases)
        problems = torch.arange(count + 1, device=phases.device) % count
        *beams, noise_db = self.view.seen(phases[problems], phases.new_zeros(count + 1))
        point = beams, noise_db, problems, picked(variables, problems)
        values, slopes = self._slopes(slice(count), *point)
        # Both ways, since a minimum over all rows passes its gradient to one of them only.
        _, from_last = self._slopes(slice(count, None), *point)
        if (slopes[count] > 0).any() or (from_last[:count] > 0).any():
            raise InputError(
                "A row's loss depends on other rows. Give each sum, norm or minimum its axes, as "
                "in .sum((-2, -1)) or .amin(-1), so that it leaves the first one alone."
            )
        return values, values.isfinite() & slopes[:count].isfinite().all(1)

    def _slopes(
        self,
        part: slice,
        beams: list[Tensor],
        noise_db: Tensor,
        problems: Tensor,
        variables: Variables,
    ) -> tuple[Tensor, Tensor]:
        """The losses of that part of the rows, and the sizes ``[n, ...]`` of their gradient."""
        inputs = [tensor.requires_grad_() for tensor in (*beams, *variables.values())]
        values = self(*beams, noise_db, problems, variables)[part]
        names = [f"V[{index}]" for index in range(len(beams))] if self.several else ["V"]
        names += [f"the variable {name}" for name in variables]
        slopes = _gradients(values, inputs)
        for name, slope in zip(names, slopes, strict=True):
            if slope is None:
                raise InputError(
                    f"The loss has no gradient in {name}. Compute it from that with torch "
                    "operations, and without .detach(), .item(), NumPy or no_grad."
                )
        sizes = [slope.reshape(len(problems), -1).abs() for slope in slopes if slope is not None]
        return values.detach().double(), torch.cat(sizes, dim=1)

    def _failure(self, error: Exception, beams: list[Tensor], keywords: list[str]) -> str:
        shapes = ", ".join(str(list(each.shape)) for each in beams)
        call = ", ".join(["V", "rows", *(f"{name}=..." for name in keywords)])
        fix = (
            f"V is {beams[0].dtype} [n, M, N] = {shapes}, where n is not the number of problems. "
            "Index your data with rows, as in H[rows] @ V, and keep it in V's precision."
        )
        never_entered = error.__traceback__ is not None and error.__traceback__.tb_next is None
        if never_entered:
            fix = "It gets V, rows, each of the variables by name, and noise if headroom_db is set."
        return f"loss({call}) failed: {str(error).rstrip('.')}. {fix}"


def _gradients(values: Tensor, inputs: list[Tensor]) -> tuple[Tensor | None, ...]:
    if not values.requires_grad:
        return (None,) * len(inputs)
    return torch.autograd.grad(values, inputs, torch.ones_like(values), allow_unused=True)
