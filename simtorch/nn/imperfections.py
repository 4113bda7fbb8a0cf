"""Random errors in the atoms and in the channel estimate, and how a pass applies them."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from simtorch.errors import InputError, as_tensor, check_number
from simtorch.physics.units import from_db, intensity, matrix_root


class MaskedPhases(NamedTuple):
    """Phases ``[..., L, M]``, and ``masks`` of that shape that multiply what each atom passes.

    A stack takes these wherever it takes phases. None stands for masks of 1.
    """

    phases: Tensor
    masks: Tensor | None = None


@dataclass(frozen=True)
class Errors:
    """Independent errors, of which there are none unless told.

    Attributes:
        phase_std_deg: Each phase is off by a Gaussian error with this deviation.
        dead_fraction: Each atom lets nothing through with this probability.
        estimation_nmse_db: e, in decibels. The true channel is sqrt(1 - e) times the known one,
            plus white Gaussian error with e times its mean power.
    """

    phase_std_deg: float = 0.0
    dead_fraction: float = 0.0
    estimation_nmse_db: float | None = None

    def __post_init__(self) -> None:
        check_number("phase_std_deg", self.phase_std_deg, 0)
        check_number("dead_fraction", self.dead_fraction, 0, 1)
        if self.estimation_nmse_db is not None:
            check_number("estimation_nmse_db", self.estimation_nmse_db, -300, 0)

    def true_channels(self, estimates: Tensor) -> Tensor:
        """Draw the true channels for ``estimates [..., K, M]``, from torch's generator."""
        estimates = as_tensor("estimates", estimates)
        estimates = estimates.to(torch.promote_types(estimates.dtype, torch.complex64))
        return with_estimation_error(self, estimates, lambda _: torch.randn_like(estimates))


@dataclass(frozen=True, eq=False)
class EstimateErrors(Errors):
    """``Errors`` of a channel estimate whose error has a known covariance for each user.

    To add errors in the atoms, write ``dataclasses.replace(errors, phase_std_deg=5)``.

    Attributes:
        covariance: ``[K, M, M]``, E[e_k e_k^H] for the error e_k^H in row k of H, with path loss.
    """

    covariance: Tensor = field(kw_only=True, repr=False)

    __eq__, __hash__ = object.__eq__, object.__hash__  # the parent's would ignore the covariance

    @cached_property
    def root(self) -> Tensor:
        """The Hermitian square root of each covariance."""
        return matrix_root(self.covariance)

    def check_fits(self, users: int, atoms: int) -> None:
        """Refuse channels of another size than those that were estimated."""
        if self.covariance.shape[:2] != (users, atoms):
            raise InputError(
                f"These errors are for channels [K, M] = {list(self.covariance.shape[:2])}, got "
                f"{[users, atoms]}. Pass them with the channels of their own estimate."
            )


def for_scaled_channels(errors: Errors, power_factor: float) -> Errors:
    """Return the errors of channels whose power has been multiplied by a factor."""
    if not isinstance(errors, EstimateErrors):
        return errors  # they are relative
    return replace(errors, covariance=errors.covariance * power_factor)


def checked_errors(errors: object) -> Errors:
    """Return ``errors``, if it is an ``Errors``."""
    if not isinstance(errors, Errors):
        raise InputError(
            f"errors must be a simtorch.Errors, as in Errors(phase_std_deg=5), got {errors!r}."
        )
    return errors


def with_estimation_error(
    errors: Errors, estimates: Tensor, white: Callable[[str], Tensor]
) -> Tensor:
    """Return the true channels. ``white(purpose)`` draws unit noise in the estimates' shape."""
    if errors.estimation_nmse_db is not None:
        share = from_db(errors.estimation_nmse_db)
        level = intensity(estimates.detach()).mean(-1, keepdim=True).sqrt()
        error = level * white("estimation").to(estimates)
        estimates = math.sqrt(1 - share) * estimates + math.sqrt(share) * error
    if isinstance(errors, EstimateErrors):
        errors.check_fits(*estimates.shape[-2:])
        unit, root = white("estimate").to(estimates), errors.root.to(estimates)
        estimates = estimates + torch.einsum("...ki,kim->...km", unit, root)
    return estimates


def with_atom_errors(
    errors: Errors,
    wanted: MaskedPhases,
    normal: Callable[[], Tensor] | None = None,
    uniform: Callable[[], Tensor] | None = None,
) -> MaskedPhases:
    """Return what the atoms really do, with independent errors for each set of phases.

    ``normal`` and ``uniform`` draw real numbers in the phases' shape. The default is torch's.
    """
    phases, masks = wanted
    if errors.phase_std_deg:
        unit = normal().to(phases) if normal else torch.randn_like(phases)
        phases = phases + math.radians(errors.phase_std_deg) * unit
    if errors.dead_fraction:
        alive = (uniform() if uniform else torch.rand_like(phases)) >= errors.dead_fraction
        masks = alive.to(phases) if masks is None else masks * alive.to(phases)
    return MaskedPhases(phases, masks)


@contextmanager
def masked(layers: Iterable[nn.Module], masks: Tensor | None) -> Iterator[None]:
    """Within the block, multiply each layer's output by its row of ``masks [..., L, M]``."""
    with ExitStack() as hooks:
        if masks is not None:
            for layer, mask in zip(layers, masks.unbind(-2), strict=True):
                hooks.enter_context(layer.register_forward_hook(partial(_times, mask)))
        yield


def _times(mask: Tensor, layer: nn.Module, inputs: object, field: Tensor) -> Tensor:
    return field * mask[..., : field.shape[-1]]
