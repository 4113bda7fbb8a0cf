"""A user's ``loss(V, rows)`` as an objective, with checks for the usual mistakes in one."""

from collections.abc import Callable

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.nn.topology import Topology
from simtorch.search.objective import Objective, Observed, Variables, rows_of, signed_log


class UserLoss(Objective):
    """The loss of ``simtorch.optimize``, for some consecutive problems.

    What it observes is each stack's V, and then the factor ``[n]`` on the noise power.

    Args:
        function: The user's loss.
        topology: The stacks and the frequencies.
        several: True if the function takes V as a tuple.
        initial: Where the user's variables start, real or complex.
        headroom_db: ``[B]``, or None if the function takes no ``noise``.
        first: The user's index of the first of these problems.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        topology: Topology,
        several: bool,
        initial: Variables,
        headroom_db: Tensor | None,
        first: int,
    ) -> None:
        super().__init__(topology)
        self.function, self.several, self.initial = function, several, initial
        self.headroom, self.first = headroom_db, first
        self.variables = {
            name: torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
            for name, values in initial.items()
        }

    def calibrate(self, phases: Tensor) -> Tensor:
        """Check the loss and take its scale. Return where it and its gradient are finite."""
        count = len(phases)
        # One row more than there are problems, so that a loss which ignores rows fails at once.
        rows = torch.arange(count + 1, device=phases.device) % count
        point = self._at_true_noise(phases[rows]), rows, rows_of(self.variables, rows)
        values, slopes = self._slopes(slice(count), *point)
        # Both ways, since a minimum over all rows passes its gradient to one of them only.
        _, from_last = self._slopes(slice(count, None), *point)
        if (slopes[count] > 0).any() or (from_last[:count] > 0).any():
            raise InputError(
                "A row's loss depends on other rows. Give each sum, norm or minimum its axes, as "
                "in .sum((-2, -1)) or .amin(-1), so that it leaves the first one alone."
            )
        usable = values.isfinite() & slopes[:count].isfinite().all(1)
        self.scale = values.abs().where(usable & (values != 0), 1)
        return usable

    def scaled_channels(self, rows: Tensor, noise_db: Tensor) -> Tensor:
        """Return the factor on the noise, since the user's function has the channels."""
        return 10 ** (noise_db / 10)

    def observe(self, phases: Tensor, channels: Tensor) -> Observed:
        beams = self.topology.beams(phases)
        if self.topology.frequencies_hz is None:
            beams = [each.squeeze(1) for each in beams]
        return *beams, channels

    def loss(self, observed: Observed, rows: Tensor, variables: Variables) -> Tensor:
        return signed_log(self._value(observed, rows, variables) / self.scale[rows])

    def curves(self, observed: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        return {"loss": self._value(observed, rows, variables)}

    def headroom_db(self, phases: Tensor) -> Tensor:
        return super().headroom_db(phases) if self.headroom is None else self.headroom

    @torch.no_grad()
    def value_at(self, phases: Tensor, variables: Variables) -> Tensor:
        """Return the user's loss ``[B]`` at one point of each problem."""
        rows = torch.arange(len(phases), device=phases.device)
        return self._value(self._at_true_noise(phases), rows, variables).double()

    def as_given(self, variables: Variables) -> Variables:
        """Return the variables, complex where the user's are. The search holds those as pairs."""
        return {
            name: torch.complex(*values.unbind(-1)) if self.initial[name].is_complex() else values
            for name, values in variables.items()
        }

    def _at_true_noise(self, phases: Tensor) -> Observed:
        ones = phases.new_ones(len(phases), dtype=self.topology.propagation.dtype)
        return self.observe(phases, ones)

    def _value(self, observed: Observed, rows: Tensor, variables: Variables) -> Tensor:
        """Call the user's function, and check what it returns."""
        *beams, noise = observed
        keywords = self.as_given(variables) | ({} if self.headroom is None else {"noise": noise})
        rows = rows + self.first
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

    def _slopes(
        self, part: slice, observed: Observed, rows: Tensor, variables: Variables
    ) -> tuple[Tensor, Tensor]:
        """Return the losses of that part of the rows, and their gradient's sizes ``[n, ...]``."""
        beams = observed[:-1]
        inputs = [tensor.requires_grad_() for tensor in (*beams, *variables.values())]
        values = self._value(observed, rows, variables)[part]
        names = [f"V[{index}]" for index in range(len(beams))] if self.several else ["V"]
        names += [f"the variable {name}" for name in variables]
        slopes = _gradients(values, inputs)
        for name, slope in zip(names, slopes, strict=True):
            if slope is None:
                raise InputError(
                    f"The loss has no gradient in {name}. Compute it from that with torch "
                    "operations, and without .detach(), .item(), NumPy or no_grad."
                )
        sizes = [slope.reshape(len(rows), -1).abs() for slope in slopes if slope is not None]
        return values.detach().double(), torch.cat(sizes, dim=1)

    def _failure(self, error: Exception, beams: list[Tensor], keywords: list[str]) -> str:
        shapes = ", ".join(str(list(each.shape)) for each in beams)
        axes = "n, F, M, N" if self.topology.frequencies_hz else "n, M, N"
        call = ", ".join(["V", "rows", *(f"{name}=..." for name in keywords)])
        fix = (
            f"V is {beams[0].dtype} [{axes}] = {shapes}, where n is not the number of problems. "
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
