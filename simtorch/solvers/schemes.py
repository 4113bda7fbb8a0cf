"""The schemes by name."""

from collections.abc import Callable, Mapping
from typing import Any

from simtorch.errors import InputError, check_choice, check_options
from simtorch.solvers import carrier, energy, exhaustive, joint, mimo, min_power, utility
from simtorch.solvers.paper import gd, gda
from simtorch.solvers.scheme import Custom, Scheme
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical import exact

SCHEMES: dict[str, dict[str, type[Scheme]]] = {
    "instantaneous": {
        "joint": joint.Joint,
        "hybrid": joint.Hybrid,
        "robust": joint.Robust,
        "uplink": joint.Uplink,
        "carrier": carrier.Carrier,
        "gp_gda": gda.GpGda,
        "gp_gda_continuous": gda.GpGdaContinuous,
        "equal_gda": gda.EqualGda,
        "gp_random": gda.GpRandom,
        "equal_random": gda.EqualRandom,
        "sum_rate": utility.SumRate,
        "maximize": utility.Maximize,
        "min_power": min_power.MinPower,
        "energy_efficiency": energy.EnergyEfficiency,
        "exhaustive": exhaustive.Exhaustive,
    },
    "statistical": {
        "exact": exact.Exact,
        "gp_gd": gd.GpGd,
        "equal_random": gd.EqualRandomPolicy,
        "exhaustive": exhaustive.ExhaustivePolicy,
    },
    "mimo": {
        "sum_rate": utility.SumRate,
        "joint": joint.Joint,
        "maximize": utility.Maximize,
        "fit": mimo.FitModes,
    },
}


def make_scheme(
    mode: str, scheme: str | Callable[..., Solution], options: Mapping[str, Any], band: bool = False
) -> Scheme:
    """The scheme of that name, or the user's function, with these options, for any ``band``."""
    if isinstance(scheme, Scheme) and not options:
        return scheme
    if callable(scheme):
        check_options(getattr(scheme, "__name__", repr(scheme)), scheme, options, given=1)
        return Custom(function=scheme, options=options)
    for other, schemes in SCHEMES.items():
        if scheme in schemes and scheme not in SCHEMES[mode]:
            raise InputError(
                f"The scheme {scheme!r} is for mode={other}. With mode={mode}, choose from: "
                f"{', '.join(SCHEMES[mode])}."
            )
    kind = SCHEMES[mode][check_choice("scheme", scheme, SCHEMES[mode])]
    if band and not kind.takes_band:
        able = ", ".join(name for name, each in SCHEMES[mode].items() if each.takes_band)
        raise InputError(
            f"The scheme {scheme!r} is for one frequency, and takes no band. Choose from: {able}."
        )
    check_options(scheme, kind, options)
    return kind(**options)


def name_of(scheme: object) -> str:
    """To show, for a scheme's name or a user's function."""
    return scheme if isinstance(scheme, str) else getattr(scheme, "__name__", "solving")
