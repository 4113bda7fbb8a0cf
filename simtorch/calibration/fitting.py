"""``simtorch.calibrate``: the most probable stack, given its drawing and measurements of it.

The noise is white and Gaussian, of unknown power. Each unknown has a Gaussian prior around the
drawing, which settles what the measurements leave open. One factor on all measurements is free.
"""

import logging
import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from simtorch.calibration.measurements import Measurements, checked_measurements
from simtorch.errors import InputError, check_integer, check_number, warn, without_gradient
from simtorch.nn.adjusting import construction_of, following, with_values
from simtorch.nn.construction import ADJUSTABLE, LENGTHS, OF_ATOMS
from simtorch.nn.internals import deep_copy
from simtorch.nn.propagation import nonlinearity
from simtorch.nn.stack import SIMStack
from simtorch.optim import BatchedLBFGS
from simtorch.physics.diffraction import rayleigh_sommerfeld
from simtorch.physics.units import intensity

log = logging.getLogger(__name__)

# The priors' standard deviations. Those of gaps and amplitudes are of factors, which stay positive.
LENGTH_STD_WL, PHASE_STD_RAD, AMPLITUDE_STD = 0.05, math.radians(15), 0.1
STEPS_OF_LENGTHS, STEPS = 40, 600
HELD_OUT = 5  # one setting in so many
EXACT = 1e-10  # an error that is as good as none, as a share of the measured power
# For the warnings
POOR_DB, NEGLIGIBLE_DB = -18, -45  # errors
OVERFIT_DB, EXCESS_DB = 3, 1  # the held-out error over the fitted one, and that over the noise
USUAL_GAINS_DB = (-20, 4)
SIGNIFICANT = 4  # standard deviations

Values = dict[str, Tensor]


@without_gradient
@torch.inference_mode(False)
def calibrate(
    stack: SIMStack,
    phases: Any,
    measured: Any,
    *,
    receivers: Any = None,
    probes_wl: Any = None,
    unknowns: Collection[str] | None = None,
    snr_db: float | None = None,
    conjugate: bool | None = None,
    seed: int = 0,
) -> SIMStack:
    """Fit a stack's gaps, shifts, antennas and atoms to measurements of the one that was built.

    One setting in five is held out to find the error, and then all are fitted. You are warned if
    they are too few, or if the model does not explain them. Each array may also be a file: see
    docs/calibration.md.

    Args:
        stack: The hardware as drawn. It is not changed.
        phases: ``[n, L, M]``, the settings in radians. Random ones serve well.
        measured: ``[n, R, N]``, what each of R probes got from each antenna alone: P V if complex,
            or the powers |P V|^2 if real. NaN is left out. Or for each setting, a Touchstone
            file or a scikit-rf ``Network``.
        receivers: P, ``[R, M]``, the known channels from the last layer to the probes, in
            simtorch's sign.
        probes_wl: Instead, the probes' (x, y, z) ``[R, 3]``, where they measure ``field_at``.
        unknowns: What to fit, among ``gaps_wl``, ``shifts_wl``, ``antenna_positions_wl``,
            ``phase_offsets_rad`` and ``amplitudes``. The default is all, or with ``networks`` the
            last two.
        snr_db: The measurements' mean power over their noise, if you know it. A model that is only
            slightly wrong can then be told from noise.
        conjugate: True if a delay lowers the phases of ``measured``, as it does an analyser's. The
            default is so only for Touchstone files and ``Network`` objects.
        seed: Picks the settings that are held out.

    Returns:
        A new stack. Its dict ``calibration`` has ``held_out_error_db`` and ``fitted_error_db``,
        which include the noise, and the numbers of ``settings`` and ``unknowns``.
    """
    names = _checked_unknowns(stack, unknowns)
    data = checked_measurements(stack.geometry, phases, measured, receivers, probes_wl, conjugate)
    snr_db = None if snr_db is None else check_number("snr_db", snr_db)
    source = torch.Generator().manual_seed(check_integer("seed", seed, 0))
    order = torch.randperm(len(data.phases), generator=source, device="cpu")
    held_out, kept = map(data.rows, order.tensor_split([max(1, len(order) // HELD_OUT)]))
    with torch.device("cpu"), torch.no_grad():
        model = Model(deep_copy(stack).double().cpu().eval().requires_grad_(False), names)
        point = model.origin
        _warn_of_scale(model.readings(point, data), data)
        # The lengths come first, since the atoms could mimic them and hold them in a wrong place.
        if lengths := [name for name in names if name in LENGTHS]:
            point = model.fitted(point, kept, lengths, STEPS_OF_LENGTHS)
        point = model.fitted(point, kept, names, STEPS)
        errors = [_error_db(model.residuals(point, part, kept), part) for part in (held_out, kept)]
        point = model.fitted(point, data, names, STEPS)
        residuals, values = model.residuals(point, data), model.with_factor(point, data)
        _warn_if_doubtful(residuals, data, model.size, errors, snr_db)
    twin = with_values(stack, values)
    report = {"held_out_error_db": errors[0], "fitted_error_db": _error_db(residuals, data)}
    vars(twin)["calibration"] = report | {"settings": len(order), "unknowns": model.size}
    log.info("Calibrated. The error is %.1f dB on settings that were held out.", errors[0])
    return twin


class Model:
    """What the probes would read, as a function of a point: each unknown over its prior's width."""

    def __init__(self, stack: SIMStack, names: Collection[str]) -> None:
        self.stack, construction = stack, construction_of(stack)
        self.is_multiport = construction.is_multiport
        self.drawn = {name: construction.value(name).detach() for name in ADJUSTABLE}
        self.origin = {name: torch.zeros_like(self.drawn[name]) for name in names}
        atoms = sum(stack.geometry.sizes)
        self.size = sum(atoms if n in OF_ATOMS else each.numel() for n, each in self.origin.items())

    def values(self, point: Values) -> Values:
        """Return the stack's arguments at the point."""
        values = {}
        for name, step in point.items():
            drawn = self.drawn[name]
            if name == "amplitudes":
                values[name] = drawn * (AMPLITUDE_STD * step).exp()
            elif name == "gaps_wl":
                values[name] = drawn * ((LENGTH_STD_WL / drawn).clamp(max=0.2) * step).exp()
            else:
                values[name] = drawn + (LENGTH_STD_WL if name in LENGTHS else PHASE_STD_RAD) * step
        return values

    def readings(self, point: Values, data: Measurements) -> Tensor:
        """Return ``[n, R, N]``, of the kind of the measured ones, and 0 where those are missing."""
        stack, receivers = following(self.stack, self.values(point)), data.receivers
        if data.probes_wl is not None:
            atoms = construction_of(stack).atom_points_wl(len(stack.layers) - 1)
            receivers = rayleigh_sommerfeld(data.probes_wl[:, None] - atoms, self.stack.geometry)
        assert receivers is not None
        received = receivers @ stack.beamformer(data.phases)
        return (received if data.values.is_complex() else received.abs()) * data.known

    def factor(self, readings: Tensor, data: Measurements) -> Tensor:
        """Return the best factor on the readings. For a multiport stack, it is only a phase."""
        best = (readings.conj() * data.values).sum() / readings.norm() ** 2
        return best.sgn() if self.is_multiport else best

    def residuals(
        self, point: Values, data: Measurements, fitted: Measurements | None = None
    ) -> Tensor:
        """Return ``[n, R, N]``, with the best factor for the data, or for those ``fitted``."""
        readings = self.readings(point, data)
        own = (self.readings(point, fitted), fitted) if fitted else (readings, data)
        return self.factor(*own) * readings - data.values

    def loss(self, point: Values, data: Measurements) -> Tensor:
        """Return minus the log of the point's probability, with the best factor and noise power."""
        error = _share(self.residuals(point, data), data)
        prior = sum(step.square().sum() for step in point.values())
        return (data.numbers * (error + EXACT).log() + prior) / 2

    def fitted(
        self, point: Values, data: Measurements, names: Collection[str], steps: int
    ) -> Values:
        """Return the point after steps of L-BFGS in the named unknowns."""
        moving = {name: point[name][None].clone().requires_grad_() for name in names}

        def loss(rows: Tensor, *trials: Tensor) -> Tensor:
            moved = {name: trial[0] for name, trial in zip(moving, trials, strict=True)}
            return self.loss(point | moved, data)[None]

        optimizer = BatchedLBFGS(moving.values(), lr=0.3, history_size=40, tolerance=2e-3)
        for _ in range(steps):
            optimizer.step(loss)
            if not optimizer.active.any():
                break
        return point | {name: each.detach()[0] for name, each in moving.items()}

    def with_factor(self, point: Values, data: Measurements) -> Values:
        """Return the point's values, with the best factor in the first layer's atoms.

        In a multiport stack it would change the echoes there, and a common phase changes no rate.
        """
        values = {name: self.drawn[name] for name in OF_ATOMS} | self.values(point)
        offsets, amplitudes = (values[name].clone() for name in OF_ATOMS)
        if not self.is_multiport:
            factor = self.factor(self.readings(point, data), data)
            offsets[0], amplitudes[0] = offsets[0] + factor.angle(), amplitudes[0] * factor.abs()
        return values | dict(zip(OF_ATOMS, (offsets, amplitudes), strict=True))


def _why_unexplained(
    residuals: Tensor, data: Measurements, unknowns: int, snr_db: float | None
) -> str | None:
    """Return why the error of the fit is not the noise's, or None if it may be."""
    error_db = _error_db(residuals, data)
    if snr_db is not None:
        # The fit takes up some of the noise, and a magnitude has half of it.
        share = max(0.1, 1 - unknowns / data.numbers) / (1 if data.values.is_complex() else 2)
        excess_db = error_db + snr_db - 10 * math.log10(share)
        return f"lies {excess_db:.1f} dB above the noise" if excess_db > EXCESS_DB else None
    if error_db > NEGLIGIBLE_DB and _is_correlated(residuals):
        return "is correlated between the antennas or the probes, unlike noise"
    return "is large, unless snr_db says that it is noise" if error_db > POOR_DB else None


def _is_correlated(residuals: Tensor) -> bool:
    """True if the entries of ``[n, R, N]`` are clearly more correlated than white noise's."""
    norms = (columns := residuals.flatten(1)).norm(dim=0)
    columns = columns[:, norms > 0] / norms[norms > 0]
    pairs = torch.triu_indices(columns.shape[1], columns.shape[1], 1).unbind()
    # For white noise, each of these has a mean of 1, and a variance of 1 if complex, or else 2.
    squares = len(columns) * (columns.mH @ columns)[pairs].abs().square()
    spread = math.sqrt((2 - columns.is_complex()) / max(1, len(squares)))
    return bool(squares.mean() > 1.1 + SIGNIFICANT * spread)


def _warn_of_scale(drawn: Tensor, data: Measurements) -> None:
    gain_db = -_error_db(drawn, data)
    if not USUAL_GAINS_DB[0] < gain_db < USUAL_GAINS_DB[1]:
        warn(
            f"The measurements lie {gain_db:+.0f} dB from the drawing's, and the fit puts that "
            "down to the atoms. If it is the bench's gain or loss, divide it out, as for a unit "
            "signal on each antenna."
        )


def _warn_if_doubtful(
    residuals: Tensor,
    data: Measurements,
    unknowns: int,
    errors_db: list[float],
    snr_db: float | None,
) -> None:
    held_out, fitted = errors_db
    if data.numbers < 2 * unknowns or held_out > max(NEGLIGIBLE_DB, fitted + OVERFIT_DB):
        warn(
            f"The measurements are too few for {unknowns} unknowns: the error is {fitted:.1f} dB "
            f"where they were fitted, and {held_out:.1f} dB where they were held out. Measure more "
            "settings, use more probes, or fit fewer unknowns."
        )
    if cause := _why_unexplained(residuals, data, unknowns, snr_db):
        first = "the sign of their phases (conjugate), and each cable's own phase and gain"
        first = first if data.values.is_complex() else "that they are powers, and not magnitudes"
        warn(
            f"The model does not explain the measurements: its error of {held_out:.1f} dB {cause}. "
            f"Check {first}; the order of the atoms and the probes; and whether the stack has "
            "reflections or coupling that its model lacks."
        )


def _error_db(residuals: Tensor, data: Measurements) -> float:
    return 10 * math.log10(_share(residuals, data) + 1e-30)


def _share(residuals: Tensor, data: Measurements) -> Tensor:
    return intensity(residuals).sum() / data.values.norm() ** 2


def _checked_unknowns(stack: SIMStack, unknowns: Any) -> list[str]:
    construction = construction_of(stack)
    if cause := nonlinearity(stack):
        raise InputError(f"{cause} Only linear layers can be calibrated.")
    listed = [unknowns] if isinstance(unknowns, str) else unknowns
    if listed is not None and not (isinstance(listed, Collection) and listed):
        raise InputError(f"unknowns must list some of {', '.join(ADJUSTABLE)}, got {unknowns!r}.")
    return construction.checked_names(listed or ())
