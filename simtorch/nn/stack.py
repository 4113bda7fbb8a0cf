"""The stacked intelligent metasurface."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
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
from simtorch.nn.construction import ADJUSTABLE, LENGTHS, Construction, described
from simtorch.nn.gaps import Gaps, gaps_across, gaps_of, migrated, warn_if_active
from simtorch.nn.imperfections import Errors, MaskedPhases, checked_errors, masked, with_atom_errors
from simtorch.nn.internals import deep_copy, is_transformed, own_phase, repr_without, wants_gradient
from simtorch.nn.layer import MetasurfaceLayer, write_phases
from simtorch.nn.multiport import Multiport
from simtorch.nn.networks import checked_networks
from simtorch.nn.radiation import field_from_planes
from simtorch.nn.reflections import Reflecting
from simtorch.nn.states import StateLayer, has_own_reflections
from simtorch.nn.waves import ENGINES, ForwardOnly, WaveModel
from simtorch.physics import dipoles
from simtorch.physics import geometry as layout
from simtorch.physics.band import Frequencies, checked_frequencies
from simtorch.physics.diffraction import check_model
from simtorch.physics.geometry import Geometry

GAP_MODULES = {"_onward", "_back", "_coupling"}

Phases = Tensor | MaskedPhases | None


class SIMStack(nn.Module):
    """L metasurfaces behind N antennas: V = Theta_L W ... Theta_2 W Theta_1 W1.

    The defaults are the paper's hardware. Lengths that end in ``_wl`` are in wavelengths.

    ``gaps_wl``, ``shifts_wl``, ``antenna_positions_wl``, ``phase_offsets_rad`` and ``amplitudes``
    may each be an ``nn.Parameter``, or another tensor with a gradient. It then becomes the stack's
    attribute of that name, and every pass follows it. Solvers take its present value.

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
        diffraction: The paper's ``rayleigh_sommerfeld``; ``band_limited``, which never creates
            energy; or ``dipole``, which also couples the atoms. See docs/hardware.md.
        networks: In place of a model, each gap's scattering matrix, with the ports on the antennas'
            side first: an array, a scikit-rf ``Network``, a file, or a pair of frequencies ``[F]``
            and matrices ``[F, P, P]``. The first may be None, if an incident field takes the
            feed's place. See docs/multiport.md.
        shifts_wl: ``[L, 2]``, the (x, y) by which each layer lies off the axis.
        phase_offsets_rad: ``[L, M]``, what each atom adds to the phase that it is set to.
        amplitudes: ``[L, M]``, the factor by which each atom's amplitude is off.
        layer: Makes a layer from its number of atoms.
        propagation: ``dense``, ``fft``, or ``auto`` for the faster one. All are exact.
        engine: ``auto`` for the compiled kernels wherever they apply, ``torch`` for never, or
            ``compiled`` for an error, here and on solving, if they do not. See docs/performance.md.

    Attributes:
        layers: The ``MetasurfaceLayer`` modules, from the antennas outwards.
        calibration: Only of a stack from ``calibrate``, how well it fits: see docs/calibration.md.
    """

    engine = "auto"  # for a stack that was pickled without one
    return_loss_db: list[float] | None = None
    _adjustable: tuple[str, ...] = ()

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
        gaps_wl: float | Sequence[float] | Tensor | None = None,
        antenna_positions_wl: Sequence[Sequence[float]] | Tensor | None = None,
        loss_db: float | Sequence[float] = 0.0,
        return_loss_db: float | Sequence[float] | None = None,
        diffraction: str = Geometry.diffraction,
        layer: Callable[[int], nn.Module] = MetasurfaceLayer,
        propagation: str = "auto",
        engine: str = "auto",
        networks: Sequence[Any] | None = None,
        shifts_wl: Sequence[Sequence[float]] | Tensor | None = None,
        phase_offsets_rad: Sequence[Sequence[float]] | Tensor | None = None,
        amplitudes: Sequence[Sequence[float]] | Tensor | None = None,
    ) -> None:
        super().__init__()
        values: dict[str, Any] = {"gaps_wl": gaps_wl, "antenna_positions_wl": antenna_positions_wl}
        values |= {"shifts_wl": shifts_wl, "phase_offsets_rad": phase_offsets_rad}
        values |= {"amplitudes": amplitudes}
        adjustable = {n: v for n, v in values.items() if torch.is_tensor(v) and v.requires_grad}
        values |= {name: each.detach() for name, each in adjustable.items()}
        pitch = layout.length_pair("pitch_wl", pitch_wl)
        size = dipoles.usual_size(pitch) if diffraction == dipoles.DIPOLE else pitch
        geometry = Geometry(
            layout.layer_shapes(layers, elements, shape),
            layout.layer_gaps(layers, thickness_wl, values.pop("gaps_wl")),
            layout.antenna_positions(antennas, values.pop("antenna_positions_wl")),
            pitch,
            layout.length_pair("atom_size_wl", size if atom_size_wl is None else atom_size_wl),
            check_positive("frequency_hz", frequency_hz),
            diffraction,
        )
        check_model(geometry)
        losses_db = per_item("loss_db", loss_db, layers, "layer")
        construction = Construction(
            geometry,
            [check_number("loss_db", db, 0, 100) for db in losses_db],
            check_choice("propagation", propagation, ["auto", "dense", "fft"]),
            checked_networks(networks, geometry),
        ).with_values({name: each for name, each in values.items() if each is not None})
        construction.check(adjustable)
        if return_loss_db is not None:
            each = per_item("return_loss_db", return_loss_db, layers, "layer")
            self.return_loss_db = [check_positive("return_loss_db", db) for db in each]

        with ordinary_tensors():
            self.layers = nn.ModuleList(layer(size) for size in geometry.sizes)
            for each_layer in self.layers:
                if isinstance(each_layer, StateLayer):
                    each_layer.tune(geometry.frequency_hz)
            self._set_gaps(gaps := gaps_of(construction))
            warn_if_active(gaps)
            self._place_constants(torch.empty(0).device, self._feed.pairs.dtype)
        self.engine, self._adjustable = engine, tuple(adjustable)
        for name, tensor in adjustable.items():
            setattr(self, name, tensor)
        self._check_engine()

    @property
    def geometry(self) -> Geometry:
        """Where everything is."""
        if self._adjustable and not is_transformed():
            return self._construction.with_values(self._adjusted(LENGTHS)).geometry
        return self._construction.geometry

    @geometry.setter
    def geometry(self, geometry: Geometry) -> None:
        self._construction: Construction = replace(self._construction, geometry=geometry)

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
        if phases is None and not (self._adjustable or self._models()[0].why_layers_are_called()):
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
        return self._leaving(lambda model: model.gaps.entering(field), phases, errors)[-1]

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
        signals = self._checked_signals(signals)
        return self._leaving(lambda model: signals @ model.feed(None), phases, errors)

    def _leaving(
        self, arriving: Callable[[WaveModel], Tensor], phases: Phases, errors: Errors | None
    ) -> list[Tensor]:
        field = arriving(model := self._models()[0])
        if errors is None and not isinstance(phases, MaskedPhases):
            return model.leaving_alone(field, self._checked_phases(phases))
        phases, masks = self._setting(phases, errors, field.shape[:-1])
        with masked(self.layers, masks):
            return model.leaving_alone(field, phases)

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
        if masks is not None and not self._has_echoes():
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
        deep null of ``H @ V`` is shallower here. Within multiport gaps there is no field to give.
        """
        points = torch.as_tensor(points_wl, dtype=torch.float64, device="cpu")
        if points.ndim != 2 or points.shape[1] != 3 or not (points[:, 2] > 0).all():
            raise InputError(
                f"points_wl must be [P, 3], with every z above 0, got shape {list(points.shape)}."
            )
        sources = [self._checked_signals(signals), *self.fields(signals, phases)]
        construction = self._construction.with_gradients(self._adjusted())
        return field_from_planes(construction, points, sources)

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
        """Write the geometry, gaps, atoms and phases into one .npz file, which needs no pickle."""
        arguments = self._fixed_gaps().construction.arguments()
        arguments |= {"return_loss_db": self.return_loss_db, "engine": self.engine}
        saving.write(path, arguments, self, self._feed.pairs.dtype, self._exact_beamformer())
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
        return repr_without(self, [*constants_in(self), *self._modules.keys() & GAP_MODULES])

    def extra_repr(self) -> str:
        text = described(self._fixed_gaps().construction, self.return_loss_db)
        if fit := saving.calibration_of(self):
            text += f"\ncalibrated, with an error of {fit['held_out_error_db']:.1f} dB held out"
        return text

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "_construction" in state else migrated(state))

    def _adjusted(self, names: Sequence[str] = ADJUSTABLE) -> dict[str, Tensor]:
        """Return those of the named arguments that were given with gradients, as they are now."""
        return {name: getattr(self, name) for name in self._adjustable if name in names}

    def _fixed_gaps(self) -> Gaps:
        """Return the matrices as constants, for the present values of all that is adjustable."""
        if self._adjustable:
            now = self._construction.with_values(self._adjusted())
            if now.arguments() != self._construction.arguments():
                self._set_gaps(gaps_of(now).placed_like(self._feed.pairs))
        modules = self._feed, self._onward, self._back, self._coupling
        return Gaps(self._construction, *modules, self._norms, self._hop_norms)

    def _set_gaps(self, gaps: Gaps) -> None:
        self._construction, self._feed, self._onward, self._back, self._coupling = gaps[:5]
        self._norms, self._hop_norms = gaps[5:]

    def _models(self, band: Frequencies | None = None, fixed: bool = False) -> list[WaveModel]:
        """Return the wave model at each frequency of the band, or with None at the carrier.

        Unless ``fixed``, their matrices have the derivatives of all that is adjustable.
        """
        layers, values = list(self.layers), {} if fixed else self._adjusted()
        if len(layers) != len(self._construction.loss_db):
            raise InputError("Layers can be replaced, but not added or removed. Make a new stack.")
        if values and (is_transformed() or wants_gradient(*values.values())):
            carrier = gaps_of(self._construction.with_gradients(values), fixed=False)
            carrier = carrier.placed_like(self._feed.pairs)
        else:
            carrier = self._fixed_gaps()
        if band is None:
            return [self._model(layers, carrier)]
        models = []
        for hz, gaps in zip(band, gaps_across(carrier, band), strict=True):
            moves = gaps is not carrier
            own = [e._at(hz) if moves and isinstance(e, StateLayer) else e for e in layers]
            models.append(self._model(own, gaps))
        return models

    def _model(self, layers: list[nn.Module], gaps: Gaps) -> WaveModel:
        if not self._has_echoes():
            return ForwardOnly(layers, gaps, self.engine)
        # Sweeps are quicker than solves, but know no coupling, and have no gradient in the gaps.
        kind = Reflecting if gaps.coupling is None and gaps.is_fixed else Multiport
        return kind(layers, gaps, self.engine, self.return_loss_db)

    def _has_echoes(self) -> bool:
        reflects = self.return_loss_db is not None or any(map(has_own_reflections, self.layers))
        return reflects or self._coupling is not None

    def _has_own_beamformer(self) -> bool:
        return getattr(self.beamformer, "__func__", None) is not SIMStack.beamformer

    def _why_torch(self, models: list[WaveModel]) -> str | None:
        if self._has_own_beamformer():
            return "the stack has its own beamformer"
        return next(filter(None, (model.why_torch() for model in models)), None)

    def _check_engine(self) -> None:
        models, engine = self._models(fixed=True), check_choice("engine", self.engine, ENGINES)
        if engine == "compiled" and (cause := self._why_torch(models)):
            raise InputError(f"engine=compiled is not possible here: {cause}. Use engine=auto.")

    @torch.no_grad()
    def _exact_beamformer(self) -> Tensor:
        exact = deep_copy(self).eval()
        exact.engine = "torch"  # so that saving never waits for the compiler
        exact, has_feed = exact.double(), self._construction.has_feed
        return (exact.beamformer() if has_feed else exact.transfer_matrix()).cpu()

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


def _check_precision(dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise InputError(
            f"A stack cannot be cast to {dtype}. Its phases are real: use .float() for "
            "complex64 fields or .double() for complex128."
        )
