"""The schemes by name."""

from collections.abc import Callable, Mapping
from typing import Any

from simtorch.errors import InputError, check_choice, check_options
from simtorch.solvers import exact, exhaustive, gd, gda, joint, utility
from simtorch.solvers.solution import Solution

Scheme = Callable[..., Solution]

SCHEMES: dict[str, dict[str, Scheme]] = {
    "instantaneous": {
        "joint": joint.joint,
        "gp_gda": gda.gp_gda,
        "gp_gda_continuous": gda.gp_gda_continuous,
        "equal_gda": gda.equal_gda,
        "gp_random": gda.gp_random,
        "equal_random": gda.equal_random,
        "sum_rate": utility.sum_rate,
        "maximize": utility.maximize,
        "exhaustive": exhaustive.exhaustive,
    },
    "statistical": {
        "exact": exact.exact,
        "gp_gd": gd.gp_gd,
        "equal_random": gd.equal_random_policy,
        "exhaustive": exhaustive.exhaustive_policy,
    },
}


def find_scheme(mode: str, scheme: str | Scheme, options: Mapping[str, Any]) -> Scheme:
    """The function for a scheme's name, once it is known to take these options."""
    if callable(scheme):
        name, function = getattr(scheme, "__name__", repr(scheme)), scheme
    else:
        for other, schemes in SCHEMES.items():
            if scheme in schemes and scheme not in SCHEMES[mode]:
                raise InputError(
                    f"The scheme {scheme!r} is for mode={other}. With mode={mode}, choose from: "
                    f"{', '.join(SCHEMES[mode])}."
                )
        name, function = scheme, SCHEMES[mode][check_choice("scheme", scheme, SCHEMES[mode])]
    if function in (gda.gp_gda, gda.gp_gda_continuous, gda.equal_gda):
        check_options(name, gda.GdaOptions, options)
    else:
        check_options(name, function, options, given=1)
    return function
