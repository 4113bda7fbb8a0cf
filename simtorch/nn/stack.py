"""The stacked intelligent metasurface."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor, nn

from simtorch.errors import (
    InputError,
    as_tensor,
    check_choice,
    check_number,
    check_positive,
    per_item,
    warn,
)
from simtorch.nn import saving
from simtorch.nn.constant import Constant, constants_in, ordinary_tensors
from simtorch.nn.gaps import Gaps, gaps_across, gaps_of, warn_if_active
from simtorch.nn.imperfections import Errors, MaskedPhases, checked_errors, masked, with_atom_errors
from simtorch.nn.internals import deep_copy, own_phase, repr_without
from simtorch.nn.layer import MetasurfaceLayer, write_phases
from simtorch.nn.reflections import Reflecting
from simtorch.nn.states import StateLayer, has_own_reflections
from simtorch.nn.waves import ENGINES, ForwardOnly, WaveModel
from simtorch.physics import geometry as layout
from simtorch.physics.band import Frequencies, checked_frequencies
from simtorch.physics.diffraction import check_model, coefficients, feed_matrix, rayleigh_sommerfeld
from simtorch.physics.geometry import Geometry

POINT_PAIRS_AT_ONCE = 2**21

Phases = Tensor | MaskedPhases | None


class SIMStack(nn.Module):
    """L metasurfaces behind N antennas: V = Theta_L W ... Theta_2 W Theta_1 W1.

    The defaults are the paper's hardware. Lengths that end in ``_wl`` are in wavelengths.

    Args:
        layers: L.
        elements: M, the atoms in a square layer: 36, unless ``shape`` says otherwise.
        antennas: N: 4, unless ``antenna_positions_wl`` says otherwise.
        shape: (rows, columns), or one such pair for each layer.
        frequency_hz: The carrier that it is built for. Lengths are in its wavelengths, so
            another one resizes the hardware. To look across a band, see ``beamformer``.
        pitch_wl: Distance between atoms: one number, or (x, y).
        atom_size_wl: Size of an atom, likewise. The default is the pitch.
        thickness_wl: From the antennas to the last layer, in L equal gaps. The default is 5.
        gaps_wl: Instead of a thickness, the gap in front of each layer.
        antenna_positions_wl: (x, y) of each antenna. The default is a centred row along x,
            half a wavelength apart.
        loss_db: Insertion loss of a layer: one number, or one for each layer.
        return_loss_db: Lets each atom reflect, on both sides: 15 is 3% of the power. One number,
            or one for each layer. The default is no reflections.
        diffraction: The paper's ``rayleigh_sommerfeld``, or ``band_limited``, which never creates
            energy. See docs/hardware.md.
        layer: Makes a layer from its number of atoms.
        propagation: ``dense``, ``fft``, or ``auto`` for the faster one. All are exact.
        engine: ``auto`` for the compiled kernels wherever they apply, ``torch`` for never, or
            ``compiled`` for an error, here and on solving, if they do not. See docs/performance.md.

    Attributes:
        layers: The ``MetasurfaceLayer`` modules, from the antennas outwards.
        geometry: Where everything is.
    """

    engine = "auto"  # for a stack that was pickled without one
    return_loss_db: list[float] | None = None

    def __init__(
        self,
        layers: int = 4,
        elements: int | None = None,
        antennas: int | None = None,
        *,
        shape: Sequence[int] | Sequence[Sequence[int]] | None = None,
        frequency_hz: float = 28e9,
        pitch_wl: float | Sequence[float] = 0.5,
        atom_size_wl: float | Sequence[float] | None = None,
        thickness_wl: float | None = None,
        gaps_wl: float | Sequence[float] | None = None,
        antenna_positions_wl: Sequence[Sequence[float]] | Tensor | None = None,
        loss_db: float | Sequence[float] = 0.0,
        return_loss_db: float | Sequence[float] | None = None,
        diffraction: str = Geometry.diffraction,
        layer: Callable[[int], nn.Module] = MetasurfaceLayer,
        propagation: str = "auto",
        engine: str = "auto",
    ) -> None:
        super().__init__()
        self.geometry = geometry = Geometry(
            layout.layer_shapes(layers, elements, shape),
            layout.layer_gaps(layers, thickness_wl, gaps_wl),
            layout.antenna_positions(antennas, antenna_positions_wl),
            layout.length_pair("pitch_wl", pitch_wl),
            layout.length_pair("atom_size_wl", pitch_wl if atom_size_wl is None else atom_size_wl),
            check_positive("frequency_hz", frequency_hz),
            diffraction,
        )
        check_model(geometry)
        losses_db = per_item("loss_db", loss_db, layers, "layer")
        self._loss_db = [check_number("loss_db", db, 0, 100) for db in losses_db]
        if return_loss_db is not None:
            each = per_item("return_loss_db", return_loss_db, layers, "layer")
            self.return_loss_db = [check_positive("return_loss_db", db) for db in each]

        with ordinary_tensors():
            self.layers = nn.ModuleList(layer(size) for size in geometry.sizes)
            for each_layer in self.layers:
                if isinstance(each_layer, StateLayer):
                    each_layer.tune(geometry.frequency_hz)
            self._set_gaps(gaps_of(geometry, self._loss_db, [propagation] * (layers - 1)))
            warn_if_active(self._gaps())
            self._place_constants(torch.empty(0).device, self._feed.pairs.dtype)
        self.engine = engine
        self._check_engine()

    def forward(
        self, signals: Tensor, phases: Phases = None, *, errors: Errors | None = None
    ) -> Tensor:
        """Return the field ``[..., M]`` behind the last layer, for antenna signals ``[..., N]``.

        ``phases [..., L, M]``, here and below, are what the atoms are set to. They stand in for
        the layers' own, past any parametrisation or pruning. Where layers differ in size, M is
        the largest, and a smaller layer takes the first entries of its row.

        With ``errors``, torch's generator draws phase errors and dead atoms anew for each item of
        the batch, and gradients pass. The channel's own error comes from ``Errors.true_channels``.
        """
        signals = self._checked_signals(signals)
        if errors is not None:  # apart, since a subclass's fields need not take errors
            return self.fields(signals, phases, errors=errors)[-1]
        if phases is None and not self._models(None)[0].why_layers_are_called():
            return signals @ self.beamformer().T
        return self.fields(signals, phases)[-1]

    def propagate(
        self, field: Tensor, phases: Phases = None, *, errors: Errors | None = None
    ) -> Tensor:
        """Return the field behind the last layer, for any ``field [..., M]`` in front of the first.

        The antennas take no part. A layer's atoms are in rows, so an image is passed flattened.
        """
        field, (rows, columns) = as_tensor("field", field), self.geometry.shapes[0]
        if field.shape[-1:] != (rows * columns,):
            raise InputError(
                f"field must have shape [..., M={rows * columns}], got {list(field.shape)}. For "
                f"images [..., {rows}, {columns}], pass field.flatten(-2)."
            )
        return self._leaving(self._entering(field), phases, errors)[-1]

    def _entering(self, field: Tensor) -> Tensor:
        """Apply the first layer's insertion loss, which is otherwise a part of the feed."""
        return field.to(self._feed.value) * 10 ** (-self._loss_db[0] / 20)

    def transfer_matrix(self, phases: Tensor | None = None) -> Tensor:
        """Return G = Theta_L W ... W Theta_1, ``[..., M_L, M_1]``: the stack without its feed.

        ``G @ field`` is ``propagate(field)``, with the layers' losses and any reflections.
        """
        checked, fields = self._checked_phases(phases), torch.eye(self.geometry.sizes[0])
        return self.propagate(fields, None if checked is None else checked[..., None, :, :]).mT

    def beamformer(
        self,
        phases: Phases = None,
        *,
        users: int | None = None,
        frequencies_hz: Any = None,
        errors: Errors | None = None,
    ) -> Tensor:
        """Return V, ``[..., M, N]``, so that the end-to-end channel is ``H @ V``.

        Args:
            phases: See ``forward``.
            users: Only the columns of that many central antennas.
            frequencies_hz: ``[F]``, which makes it ``[..., F, M, N]``. The hardware keeps its size
                in metres, whereas the constructor's ``frequency_hz`` builds other hardware. Atoms
                with data against frequency follow those, and all others keep their response.
            errors: See ``forward``. Each set of phases gets one draw.
        """
        if errors is not None or isinstance(phases, MaskedPhases):
            phases, masks = self._setting(phases, errors, torch.Size())
            with self._masked_beams(masks):
                return SIMStack.beamformer(self, phases, users=users, frequencies_hz=frequencies_hz)
        carrier_hz = self.geometry.frequency_hz
        band = None if frequencies_hz is None else checked_frequencies(frequencies_hz, carrier_hz)
        phases = self._checked_phases(phases)
        each = [model.beams(model.feed(users), phases) for model in self._models(band)]
        return each[0] if band is None else torch.stack(each, -3)

    def fields(
        self, signals: Tensor, phases: Phases = None, *, errors: Errors | None = None
    ) -> list[Tensor]:
        """Return the field ``[..., M_l]`` that leaves each layer, for ``signals [..., N]``."""
        return self._leaving(self._checked_signals(signals) @ self._feed.value, phases, errors)

    def _leaving(self, arriving: Tensor, phases: Phases, errors: Errors | None) -> list[Tensor]:
        if errors is not None or isinstance(phases, MaskedPhases):
            phases, masks = self._setting(phases, errors, arriving.shape[:-1])
            with masked(self.layers, masks):
                return self._leaving(arriving, phases, None)
        return self._models(None)[0].leaving_alone(arriving, self._checked_phases(phases))

    def _setting(self, phases: Phases, errors: Errors | None, batch: torch.Size) -> MaskedPhases:
        """Return what the atoms do, with a draw of any errors for each item of the batch."""
        wanted, masks = phases if isinstance(phases, MaskedPhases) else (phases, None)
        own = self._checked_phases(wanted)
        own = self._own_phases() if own is None else own
        if errors is None:
            return MaskedPhases(own, masks)
        own = own.expand(*torch.broadcast_shapes(batch, own.shape[:-2]), -1, -1)
        return with_atom_errors(checked_errors(errors), MaskedPhases(own, masks))

    def _masked_beams(self, masks: Tensor | None) -> AbstractContextManager[None]:
        # A layer that reflects is called for its response alone, and any other with all streams.
        if masks is not None and not self._models(None)[0].has_echoes:
            masks = masks[..., None, :, :]
        return masked(self.layers, masks)

    def _own_phases(self) -> Tensor:
        width, empty = max(self.geometry.sizes), self._feed.pairs.new_zeros(0)
        own = [empty if (phase := own_phase(layer)) is None else phase for layer in self.layers]
        return torch.stack([nn.functional.pad(phase, (0, width - len(phase))) for phase in own])

    def field_at(self, points_wl: Tensor, signals: Tensor, phases: Tensor | None = None) -> Tensor:
        """Return the field ``[..., P]`` at ``points_wl [P, 3]`` (x, y, z), in or behind the stack.

        A point in a layer's own plane gets the field that arrives there. With reflections, it is
        only the wave that travels outwards. Behind the stack it follows the paper's diffraction
        formula, and no channel model: ``LineOfSight`` weights the atoms a little otherwise, so a
        deep null of ``H @ V`` is shallower here.
        """
        points = torch.as_tensor(points_wl, dtype=torch.float64, device="cpu")
        if points.ndim != 2 or points.shape[1] != 3 or not (points[:, 2] > 0).all():
            raise InputError(
                f"points_wl must be [P, 3], with every z above 0, got shape {list(points.shape)}."
            )
        sources = [self._checked_signals(signals), *self.fields(signals, phases)]
        with torch.device("cpu"):  # where the geometry is computed, whatever the default
            return self._field_from_planes(points, sources)

    def _field_from_planes(self, points: Tensor, sources: list[Tensor]) -> Tensor:
        """Return the field at each point, from the field that leaves the plane before it."""
        planes = [self.geometry.feed_positions_wl()]
        planes += [self.geometry.atom_positions_wl(index) for index in range(len(self.layers))]
        # The margin keeps a point that rounding put just behind a layer off its atoms.
        behind = sum(points[:, 2] > plane[0, 2] * (1 + 1e-6) for plane in planes[1:])
        sources[0] = sources[0] * feed_matrix(self.geometry)[1]
        result = sources[-1].new_zeros(*sources[-1].shape[:-1], len(points))
        for index, (plane, source) in enumerate(zip(planes, sources, strict=True)):
            chosen = torch.arange(len(points))[behind == index]
            # Behind the stack there is no grid to limit the band.
            model = coefficients if index < len(self.layers) else rayleigh_sommerfeld
            for block in chosen.split(POINT_PAIRS_AT_ONCE // len(plane)):
                matrix = model(points[block] - plane[:, None], self.geometry)
                result[..., block] = source @ matrix.to(source)
        return result

    def set_phases(self, phases: Any) -> Self:
        """Make ``phases [L, M]``, or those of one realisation's solution, the layers' own."""
        given = self._checked_phases(as_tensor("phases", phases_in(phases)))
        assert given is not None
        if given.shape[:-2].numel() != 1:
            raise InputError(
                f"A stack holds one set of phases, and these are a batch {list(given.shape[:-2])}. "
                "Pick a realisation, as in solution[0]."
            )
        if not given.isfinite().all():
            raise InputError("phases must be finite, and these hold NaN or infinity.")
        write_phases(self.layers, given.reshape(given.shape[-2:]), self.geometry.sizes)
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Write the geometry, atoms and phases into one .npz file, which needs no pickle."""
        geometry, methods = vars(self.geometry).copy(), {hop.method for hop in self._onward}
        arguments = {"shape": geometry.pop("shapes"), **geometry, "loss_db": self._loss_db}
        arguments |= {"return_loss_db": self.return_loss_db, "engine": self.engine}
        arguments["propagation"] = methods.pop() if len(methods) == 1 else "auto"
        dtype = self._feed.pairs.dtype
        saving.write(path, arguments, list(self.layers), dtype, self._exact_beamformer())
        if all(map(saving.is_built_in, self.layers)):
            SIMStack.load(path)  # warns now, while what the file lacks is still there

    @staticmethod
    def load(
        path: str | PathLike[str], *, layer: Callable[[int], nn.Module] | None = None
    ) -> "SIMStack":
        """Return the stack that ``save`` wrote, on the CPU. No code that a file names is run.

        Args:
            path: The file.
            layer: Makes those layers that were of a class of your own, as in the constructor.
        """
        stack, saved = saving.read(path, SIMStack, layer)
        now = stack._exact_beamformer()
        if now.shape != saved.shape or not (now - saved).norm() <= 1e-4 * saved.norm():
            warn(
                f"The stack in {path} has another beamformer than the one that was saved. A file "
                "holds no hooks, no methods of a subclass, and no arguments of your own layers."
            )
        return stack

    def __repr__(self) -> str:
        return repr_without(self, [*constants_in(self), "_onward", "_back"])

    def extra_repr(self) -> str:
        return _described(self.geometry, self._loss_db, self.return_loss_db)

    @cached_property
    def _loss_db(self) -> list[float]:
        """The insertion losses of a stack that was pickled without them, from its matrices."""
        layers = len(self.geometry.shapes)
        lossless = gaps_of(self.geometry, [0.0] * layers, ["auto"] * (layers - 1))
        pairs = zip(lossless.norms(), self._gaps().norms(), strict=True)
        return [round(20 * math.log10(plain / own), 12) + 0.0 for plain, own in pairs]

    def _gaps(self) -> Gaps:
        return Gaps(self.geometry, self._feed, self._onward, self._back, self._hop_norms)

    def _set_gaps(self, gaps: Gaps) -> None:
        self.geometry, self._feed, self._onward, self._back, self._hop_norms = gaps

    def _models(self, band: Frequencies | None) -> list[WaveModel]:
        """Return the wave model at each frequency of the band, or with None at the carrier."""
        layers = list(self.layers)
        if len(layers) != len(self.geometry.shapes):
            raise InputError("Layers can be replaced, but not added or removed. Make a new stack.")
        if band is None:
            return [self._model(layers, self._gaps())]
        models = []
        for hz, gaps in zip(band, gaps_across(self._gaps(), self._loss_db, band), strict=True):
            moves = hz != self.geometry.frequency_hz
            own = [e._at(hz) if moves and isinstance(e, StateLayer) else e for e in layers]
            models.append(self._model(own, gaps))
        return models

    def _model(self, layers: list[nn.Module], gaps: Gaps) -> WaveModel:
        if self.return_loss_db is not None or any(map(has_own_reflections, layers)):
            return Reflecting(layers, gaps, self.engine, self.return_loss_db)
        return ForwardOnly(layers, gaps, self.engine)

    def _has_own_beamformer(self) -> bool:
        return getattr(self.beamformer, "__func__", None) is not SIMStack.beamformer

    def _why_torch(self, models: list[WaveModel]) -> str | None:
        if self._has_own_beamformer():
            return "the stack has its own beamformer"
        return next(filter(None, (model.why_torch() for model in models)), None)

    def _check_engine(self) -> None:
        models, engine = self._models(None), check_choice("engine", self.engine, ENGINES)
        if engine == "compiled" and (cause := self._why_torch(models)):
            raise InputError(f"engine=compiled is not possible here: {cause}. Use engine=auto.")

    @torch.no_grad()
    def _exact_beamformer(self) -> Tensor:
        exact = deep_copy(self).eval()
        exact.engine = "torch"  # so that saving never waits for the compiler
        return exact.double().beamformer().cpu()

    def _checked_phases(self, phases: Tensor | None) -> Tensor | None:
        if phases is None:
            return None
        phases = as_tensor("phases", phases)
        layers, elements = len(self.layers), max(self.geometry.sizes)
        if phases.shape[-2:] != (layers, elements) or phases.is_complex():
            raise InputError(
                f"phases must be real, of shape [..., L={layers}, M={elements}], "
                f"got {phases.dtype} {list(phases.shape)}."
            )
        return phases.to(self._feed.pairs)

    def _checked_signals(self, signals: Tensor) -> Tensor:
        signals = as_tensor("signals", signals)
        if signals.shape[-1:] != (self.geometry.antennas,):
            raise InputError(
                f"signals must have shape [..., N={self.geometry.antennas}], "
                f"got {list(signals.shape)}."
            )
        return signals.to(self._feed.value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with warnings.catch_warnings(action="ignore"):
            dtype = fn(self._feed.pairs.new_zeros(1)).dtype
        _check_precision(dtype)

        def converted(tensor: Tensor) -> Tensor:
            """Cast a user's complex tensor too, which torch would skip or make real."""
            if not tensor.is_complex():
                return fn(tensor)
            return torch.view_as_complex(fn(torch.view_as_real(tensor.resolve_conj())))

        with ordinary_tensors():
            for module in self.layers.modules():
                own = {
                    n: v for n, v in vars(module).items() if torch.is_tensor(v) and v.is_complex()
                }
                vars(module).update({name: converted(value) for name, value in own.items()})
            return super()._apply(converted, recurse)

    def _load_from_state_dict(
        self, state: Mapping[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        """With ``assign=True``, give the fixed matrices the phases' device and precision."""
        loaded = [
            value
            for key, value in state.items()
            if key.startswith(prefix) and isinstance(value, Tensor) and value.is_floating_point()
        ]
        if loaded and metadata.get("assign_to_params_buffers"):
            _check_precision(loaded[0].dtype)
            self._place_constants(loaded[0].device, loaded[0].dtype)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _place_constants(self, device: torch.device, dtype: torch.dtype) -> None:
        for module in self.modules():
            if isinstance(module, Constant):
                module.place(device, dtype)


def phases_in(given: Any) -> Any:
    """Return the phases of a solution for one stack. Anything else is taken to be phases."""
    if getattr(given, "receive_phases", None) is not None:
        raise InputError(
            "This solution is for two stacks. Give this one its phases or its receive_phases."
        )
    if not getattr(given, "has_phases", True):
        raise InputError("This solution is a reference without phases. Choose another scheme's.")
    if getattr(given, "mode", None) == "network":
        raise InputError(
            "This solution is for a network. Give this stack one access point's phases, as in "
            "solution.phases[..., a, :, :]."
        )
    return getattr(given, "phases", given)


def _described(geometry: Geometry, loss_db: list[float], return_loss_db: list[float] | None) -> str:
    """Return a stack's description, in the terms of its constructor."""
    positions, ghz = geometry.antenna_positions_wl, geometry.frequency_hz / 1e9
    carrier = f"{ghz:.9g}e9 ({ghz:.4g} GHz, wavelength {1e3 * geometry.wavelength_m:.4g} mm)"
    lengths = {key: getattr(geometry, key) for key in ("gaps_wl", "pitch_wl", "atom_size_wl")}
    size = {"layers": len(geometry.shapes), "shape": geometry.shapes, "antennas": geometry.antennas}
    lines: list[dict[str, Any]] = [
        size | {"frequency_hz": carrier},
        {"thickness_wl": geometry.thickness_wl, **lengths},
        {"diffraction": geometry.diffraction, "loss_db": loss_db, "return_loss_db": return_loss_db},
    ]
    if positions != layout.antenna_positions(len(positions), None):
        lines.insert(2, {"antenna_positions_wl": _text(positions, False)})
    return "\n".join(", ".join(f"{k}={_text(v)}" for k, v in line.items()) for line in lines)


def _text(value: Any, shorten: bool = True) -> str:
    """Return the value as text. If ``shorten``, a list of equal entries shows only one."""
    if not isinstance(value, list | tuple):
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    if shorten and len(set(value)) == 1:
        return _text(value[0], False)
    return f"({', '.join(_text(entry, False) for entry in value)})"


def _check_precision(dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise InputError(
            f"A stack cannot be cast to {dtype}. Its phases are real: use .float() for "
            "complex64 fields or .double() for complex128."
        )
