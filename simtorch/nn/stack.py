"""The stacked intelligent metasurface."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from simtorch.errors import InputError, as_tensor, check_number, check_positive, per_item
from simtorch.nn import band, description, network, saving
from simtorch.nn.constant import Constant, ordinary_tensors
from simtorch.nn.engine import check_engine, need_for_modules, need_for_torch, reflects
from simtorch.nn.gaps import PASSIVE_UP_TO, Diffraction, PassivityWarning, gaps_of
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.operator import compiled_beams, plain_beams
from simtorch.nn.setting import called_with, phases_in, set_phases
from simtorch.nn.states import StateLayer
from simtorch.physics import geometry as layout
from simtorch.physics.band import checked_frequencies
from simtorch.physics.diffraction import check_model, coefficients, feed_matrix, rayleigh_sommerfeld
from simtorch.physics.geometry import Geometry

POINT_PAIRS_AT_ONCE = 2**21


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
            device = torch.empty(0).device
            with torch.device("cpu"):  # the default may be meta, on which nothing is computed
                self._take(gaps_of(geometry, self._loss_db, [propagation] * (layers - 1)))
                self._warn_if_active()
            self._place_constants(device, self._feed.pairs.dtype)
        self.engine = engine
        network.check_layers(self)
        check_engine(self)

    def forward(self, signals: Tensor, phases: Tensor | None = None) -> Tensor:
        """The field ``[..., M]`` behind the last layer, for antenna signals ``[..., N]``.

        ``phases [..., L, M]``, here and below, are what the atoms are set to. They stand in for
        the layers' own, past any parametrisation or pruning. Where layers differ in size, M is
        the largest, and a smaller layer takes the first entries of its row.
        """
        signals = self._checked_signals(signals)
        if phases is None and not need_for_modules(self):
            return signals @ self.beamformer().T
        return self.fields(signals, phases)[-1]

    def beamformer(
        self, phases: Tensor | None = None, *, users: int | None = None, frequencies_hz: Any = None
    ) -> Tensor:
        """V, ``[..., M, N]``, so that the end-to-end channel is ``H @ V``.

        Args:
            phases: See ``forward``.
            users: Only the columns of that many central antennas.
            frequencies_hz: ``[F]``, which makes it ``[..., F, M, N]``. The hardware keeps its size
                in metres, whereas the constructor's ``frequency_hz`` builds other hardware. Atoms
                with data against frequency follow those, and all others keep their response.
        """
        if frequencies_hz is not None:
            each = band.across(
                self, checked_frequencies(frequencies_hz, self.geometry.frequency_hz)
            )
            return torch.stack([SIMStack.beamformer(s, phases, users=users) for s in each], -3)
        feed = self._feed.value
        if users is not None:
            feed = feed[self.geometry.central_antennas(users)]
        phases = self._checked_phases(phases)
        if reflects(self):
            return network.beams(self, feed, phases).mT
        if need_for_modules(self) or (phases is not None and phases.numel() == 0):
            *_, field = self._walk(feed, None if phases is None else phases[..., None, :, :])
            return field.mT
        if phases is None:
            own = torch.stack([cast(Tensor, layer.phase) for layer in self.layers])
            phases = own.to(self._feed.pairs.dtype)
        if need_for_torch(self):
            return plain_beams(phases, feed, self._onward)
        return compiled_beams(phases, feed, self._onward, self.geometry.shapes[0])

    def fields(self, signals: Tensor, phases: Tensor | None = None) -> list[Tensor]:
        """The field ``[..., M_l]`` that leaves each layer outwards, for ``signals [..., N]``."""
        arriving = self._checked_signals(signals) @ self._feed.value
        phases = self._checked_phases(phases)
        if reflects(self):
            return [
                each[..., 0, :] for each in network.leaving(self, arriving[..., None, :], phases)
            ]
        return list(self._walk(arriving, phases))

    def field_at(self, points_wl: Tensor, signals: Tensor, phases: Tensor | None = None) -> Tensor:
        """The field ``[..., P]`` at any ``points_wl [P, 3]`` (x, y, z), between layers or beyond.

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
            return self._radiated(points, sources)

    def _radiated(self, points: Tensor, sources: list[Tensor]) -> Tensor:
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
        """Makes ``phases [L, M]``, or those of one realisation's solution, the layers' own."""
        given = self._checked_phases(as_tensor("phases", phases_in(phases)))
        assert given is not None
        if given.shape[:-2].numel() != 1:
            raise InputError(
                f"A stack holds one set of phases, and these are a batch {list(given.shape[:-2])}. "
                "Pick a realisation, as in solution[0]."
            )
        if not given.isfinite().all():
            raise InputError("phases must be finite, and these hold NaN or infinity.")
        set_phases(self.layers, given.reshape(given.shape[-2:]), self.geometry.sizes)
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Writes its geometry, atoms and phases into one .npz file, which needs no pickle."""
        saving.save(SIMStack, self, path)

    @staticmethod
    def load(
        path: str | PathLike[str], *, layer: Callable[[int], nn.Module] | None = None
    ) -> "SIMStack":
        """The stack that ``save`` wrote, on the CPU. Loading never runs code that a file names.

        Args:
            path: The file.
            layer: Makes those layers that were of a class of your own, as in the constructor.
        """
        return saving.load(SIMStack, path, layer)

    def __repr__(self) -> str:
        return description.without_constants(self)

    def extra_repr(self) -> str:
        return description.of_stack(self)

    @cached_property
    def _loss_db(self) -> list[float]:
        """For a stack that was pickled without a record of them: its matrices show them."""
        layers = len(self.geometry.shapes)
        with ordinary_tensors(), torch.device("cpu"):
            bare = gaps_of(self.geometry, [0.0] * layers, ["auto"] * (layers - 1)).norms
        pairs = zip(bare, self._norms(), strict=True)
        return [round(20 * math.log10(plain / own), 12) + 0.0 for plain, own in pairs]

    def _take(self, gaps: Diffraction) -> None:
        self.geometry, self._hop_norms = gaps.geometry, gaps.norms[1:]
        self._feed, self._onward, self._back = gaps.feed, gaps.onward, gaps.back

    def _walk(self, field: Tensor, phases: Tensor | None) -> Iterator[Tensor]:
        """The plain pass, which calls every module and leaves the rest to autograd."""
        rows = None if phases is None else phases.unbind(-2)
        for index, (layer, size) in enumerate(zip(self.layers, self.geometry.sizes, strict=True)):
            if index:
                field = self._onward[index - 1](field)
            shifted = called_with(layer, None if rows is None else rows[index][..., :size], field)
            field = shifted.to(field.dtype)  # a layer that was put in may have another precision
            yield field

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

    def _norms(self) -> list[float]:
        feed_norm = float(torch.linalg.matrix_norm(torch.view_as_complex(self._feed.exact), 2))
        return [feed_norm, *self._hop_norms]

    def _warn_if_active(self) -> None:
        if (norm := max(norms := self._norms())) <= PASSIVE_UP_TO:
            return
        gain_db = 20 * float(torch.tensor(norms).log10().sum())
        overflow = " Its powers need double precision." if gain_db > 300 else ""
        warnings.warn(
            f"This stack is not passive: a diffraction matrix has norm {norm:.3f}, so its rates "
            "are partly made of energy from nowhere. The cure is diffraction=band_limited "
            f"(hardware.diffraction on the command line).{overflow}",
            PassivityWarning,
            stacklevel=3,
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with warnings.catch_warnings(action="ignore"):
            dtype = fn(self._feed.pairs.new_zeros(1)).dtype
        _check_precision(dtype)

        def converted(tensor: Tensor) -> Tensor:
            """Torch would skip a user's complex tensor, or drop its imaginary part."""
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
        """With ``assign=True`` the phases bring their device and precision to the rest."""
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


def _check_precision(dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise InputError(
            f"A stack cannot be cast to {dtype}. Its phases are real: use .float() for "
            "complex64 fields or .double() for complex128."
        )
