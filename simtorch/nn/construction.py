"""All that a stack's fixed matrices are computed from: geometry, losses, deviations, networks."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from simtorch.errors import InputError, as_tensor, check_choice
from simtorch.nn.networks import Networks
from simtorch.physics import geometry as layout
from simtorch.physics.dipoles import DIPOLE
from simtorch.physics.geometry import Geometry

LENGTHS = ("gaps_wl", "shifts_wl", "antenna_positions_wl")
OF_ATOMS = ("phase_offsets_rad", "amplitudes")
ADJUSTABLE = (*LENGTHS, *OF_ATOMS)  # the arguments of SIMStack that may have gradients
AMPLIFIES_FROM = 1.1  # a fit leaves a passive layer's amplitudes a few percent around 1


@dataclass(frozen=True, eq=False)
class Construction:
    """A stack without its layers' modules. ``SIMStack`` explains the names.

    Attributes:
        geometry: In wavelengths of the frequency that the matrices are for.
        loss_db: Each layer's insertion loss.
        propagation: The ``GridConvolution`` method.
        networks: Each gap's scattering matrices, or () if the geometry gives the gaps.
        tensors: Any ``OF_ATOMS``, as CPU doubles ``[L, M]``. While there are gradients, also any
            ``LENGTHS``, which then stand in for the geometry's.
    """

    geometry: Geometry
    loss_db: Sequence[float]
    propagation: str = "auto"
    networks: Networks = ()
    tensors: Mapping[str, Tensor] = field(default_factory=dict)

    @property
    def is_multiport(self) -> bool:
        """True if the gaps are scattering matrices, which couple the atoms."""
        return bool(self.networks) or self.geometry.diffraction == DIPOLE

    @property
    def has_feed(self) -> bool:
        """False if only an incident field can light the stack."""
        return not self.networks or self.networks[0] is not None

    def checked_names(self, names: Collection[str]) -> list[str]:
        """Return some of ``ADJUSTABLE``, or for none all that have an effect."""
        chosen = [check_choice("quantity", name, ADJUSTABLE) for name in dict.fromkeys(names)]
        self.check(chosen)
        return chosen or list(OF_ATOMS if self.networks else ADJUSTABLE)

    def check(self, adjustable: Collection[str]) -> None:
        """Refuse arguments that multiport gaps would ignore. The ``adjustable`` have gradients."""
        if self.is_multiport and self.propagation == "fft":
            raise InputError("Multiport gaps are dense matrices. Leave propagation=fft out.")
        idle = ["diffraction"] * (self.geometry.diffraction != Geometry.diffraction)
        idle += ["shifts_wl"] * bool(self.geometry.shifts_wl)
        idle += [f"A gradient in {name}" for name in LENGTHS if name in adjustable]
        if self.networks and idle:
            raise InputError(
                f"{idle[0]} has no effect, since networks give the gaps. Leave it out."
            )

    def value(self, name: str) -> Tensor:
        """Return one of ``ADJUSTABLE`` as CPU doubles, also if it has its default."""
        if name in self.tensors:
            return self.tensors[name]
        sizes, like = self.geometry.sizes, torch.empty(0, dtype=torch.float64, device="cpu")
        if name in OF_ATOMS:
            return like.new_full((len(sizes), max(sizes)), name == "amplitudes")
        return like.new_tensor(getattr(self.geometry, name) or [(0, 0)] * len(sizes))

    def offsets_wl(self) -> tuple[Tensor, Tensor]:
        """Return (x, y, z) to each layer's centre: from the antennas, and from the layer before.

        The first are ``[N, 3]``, for layer 0, and the second ``[L - 1, 3]``.
        """
        gaps, shifts, antennas = map(self.value, LENGTHS)
        steps = torch.cat([pad(shifts, (0, 0, 1, 0)).diff(dim=0), gaps[:, None]], 1)
        return steps[0] - pad(antennas, (0, 1)), steps[1:]

    def atom_points_wl(self, layer: int) -> Tensor:
        """Return the (x, y, z) of a layer's atoms ``[M, 3]``, with the gradients of the lengths."""
        depth = self.value("gaps_wl")[: layer + 1].sum(0, keepdim=True)
        plane = layout.grid(self.geometry.shapes[layer], self.geometry.pitch_wl)
        centre = torch.cat([self.value("shifts_wl")[layer], depth])
        return layout.displaced(plane, centre).flatten(0, 1)

    def loss_factor(self, layer: int) -> float:
        """Return the amplitude that the layer's insertion loss leaves."""
        return 10 ** (-self.loss_db[layer] / 20)

    def gains(self, layer: int) -> Tensor | float:
        """Return what a wave is multiplied by in front of the layer: ``[M_l]``, or one number."""
        factor = self.loss_factor(layer)
        if self.tensors.keys().isdisjoint(OF_ATOMS):
            return factor
        offsets, amplitudes = (self.value(n)[layer, : self.geometry.sizes[layer]] for n in OF_ATOMS)
        return factor * amplitudes * torch.exp(1j * offsets)

    def amplification(self, layer: int) -> float:
        """Return the layer's root-mean-square amplitude if it is clearly above 1, and else 1."""
        amplitudes = self.value("amplitudes")[layer, : self.geometry.sizes[layer]]
        mean = float(amplitudes.square().mean().sqrt())
        return mean if mean > AMPLIFIES_FROM else 1.0

    def at(self, frequency_hz: float) -> "Construction":
        """Return the same hardware at another frequency."""
        ratio = frequency_hz / self.geometry.frequency_hz
        tensors = {n: each * ratio if n in LENGTHS else each for n, each in self.tensors.items()}
        return replace(self, geometry=self.geometry.at(frequency_hz), tensors=tensors)

    def with_values(self, values: Mapping[str, Any]) -> "Construction":
        """Return the construction with checked constants in the place of some of ``ADJUSTABLE``."""
        geometry, layers = self.geometry, len(self.geometry.shapes)
        given = {name: v.detach() if torch.is_tensor(v) else v for name, v in values.items()}
        checks = {
            "gaps_wl": lambda gaps: layout.layer_gaps(layers, None, gaps),
            "shifts_wl": lambda shifts: layout.layer_shifts(layers, shifts),
            "antenna_positions_wl": lambda each: layout.antenna_positions(geometry.antennas, each),
        }
        lengths: dict[str, Any] = {n: check(given[n]) for n, check in checks.items() if n in given}
        atoms = {name: self._per_atom(name, given[name]) for name in OF_ATOMS if name in given}
        return replace(
            self, geometry=replace(geometry, **lengths), tensors={**self.tensors, **atoms}
        )

    def with_gradients(self, values: Mapping[str, Tensor]) -> "Construction":
        """Return the construction with tensors in the place of some of ``ADJUSTABLE``."""
        own = {n: v.to("cpu", torch.float64).expand_as(self.value(n)) for n, v in values.items()}
        return replace(self, tensors={**self.tensors, **own})

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of ``SIMStack``, with all but ``networks`` as JSON."""
        own = {name: each for name, each in vars(self.geometry).items() if each != ()}
        own = {"shape": own.pop("shapes"), **own, "loss_db": list(self.loss_db)}
        own |= {"propagation": self.propagation}
        own |= {name: each.tolist() for name, each in self.tensors.items()}
        return own | ({"networks": self.networks} if self.networks else {})

    def _per_atom(self, name: str, given: Any) -> Tensor:
        values, shape = as_tensor(name, given), self.value(name).shape
        if values.shape != shape or values.is_complex() or not values.isfinite().all():
            raise InputError(
                f"{name} must be real and finite, of shape [L, M] = {list(shape)}, got "
                f"{values.dtype} {list(values.shape)}."
            )
        if name == "amplitudes" and ((values < 0).any() or not values.any(1).all()):
            raise InputError(
                "amplitudes are factors such as 0.9, and not decibels. None can be negative, and "
                "each layer must pass something."
            )
        return values.to("cpu", torch.float64, copy=True)


def described(construction: Construction, return_loss_db: list[float] | None) -> str:
    """Return a stack's description, in the terms of its constructor."""
    geometry = construction.geometry
    positions, ghz = geometry.antenna_positions_wl, geometry.frequency_hz / 1e9
    carrier = f"{ghz:.9g}e9 ({ghz:.4g} GHz, wavelength {1e3 * geometry.wavelength_m:.4g} mm)"
    lengths = {key: getattr(geometry, key) for key in ("gaps_wl", "pitch_wl", "atom_size_wl")}
    size = {"layers": len(geometry.shapes), "shape": geometry.shapes, "antennas": geometry.antennas}
    ports = [each and f"{each.matrices.shape[1]} ports" for each in construction.networks]
    model = {"networks": _text(ports, False)} if ports else {"diffraction": geometry.diffraction}
    is_usual = positions == layout.antenna_positions(len(positions), None)
    spans = {n: f"{v.min():.3g} to {v.max():.3g}" for n, v in construction.tensors.items()}
    lines: list[Mapping[str, Any]] = [
        size | {"frequency_hz": carrier},
        {"thickness_wl": geometry.thickness_wl, **lengths},
        {} if is_usual else {"antenna_positions_wl": _text(positions, False)},
        {"shifts_wl": _text(geometry.shifts_wl, False)} if geometry.shifts_wl else {},
        spans,
        {**model, "loss_db": construction.loss_db, "return_loss_db": return_loss_db},
    ]
    return "\n".join(", ".join(f"{k}={_text(v)}" for k, v in s.items()) for s in lines if s)


def _text(value: Any, shorten: bool = True) -> str:
    """Return the value as text. If ``shorten``, a list of equal entries shows only one."""
    if not isinstance(value, list | tuple):
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    if shorten and len(set(value)) == 1:
        return _text(value[0], False)
    return f"({', '.join(_text(entry, False) for entry in value)})"
