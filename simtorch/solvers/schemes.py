"""The one table of schemes and of what each can be combined with.

It drives the refusals here and in the commands, and ``docs/api.py`` prints it into the manual.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from simtorch.errors import InputError, check_choice, check_options
from simtorch.solvers import an_et_al, carrier, exhaustive, mimo
from simtorch.solvers import goal_schemes as goals
from simtorch.solvers.paper import gd, gda
from simtorch.solvers.scheme import Custom, Scheme
from simtorch.solvers.solution import (
    ENVIRONMENT,
    INSTANTANEOUS,
    MIMO,
    NETWORK,
    STATISTICAL,
    Solution,
)
from simtorch.solvers.statistical import exact

PRECODER = "precoder"
UPLINK = "direction=uplink"
USER_LIMITS = "user_power_dbm"
ERRORS = "errors"
BAND = "a band"
FEATURES = frozenset({PRECODER, UPLINK, USER_LIMITS, ERRORS, BAND})

Kinds = dict[str, type[Scheme]]


class Family(NamedTuple):
    """Some schemes by name, what they pursue, and the modes and ``FEATURES`` that they take.

    ``goal`` is in words. ``judged_by`` names the results that lead a run of these schemes.
    """

    schemes: Kinds
    goal: str
    judged_by: tuple[str, ...]
    modes: tuple[str, ...] = (INSTANTANEOUS,)
    features: Collection[str] = ()


_ONE_STACK = INSTANTANEOUS, ENVIRONMENT
_ONE_SENDER, _KNOWN_CHANNELS = (*_ONE_STACK, MIMO), (*_ONE_STACK, MIMO, NETWORK)
_JOINT: Kinds = {"joint": goals.Joint, "hybrid": goals.Hybrid}
_PAPER: Kinds = {
    "gp_gda": gda.GpGda,
    "gp_gda_continuous": gda.GpGdaContinuous,
    "equal_gda": gda.EqualGda,
    "gp_random": gda.GpRandom,
}
_AN_ET_AL: Kinds = {
    "alternating": an_et_al.Alternating,
    "refinement": an_et_al.SuccessiveRefinement,
    "codebook": an_et_al.Codebook,
}
_POLICIES: Kinds = {
    "exact": exact.Exact,
    "gp_gd": gd.GpGd,
    "equal_random": gd.EqualRandomPolicy,
    "exhaustive": exhaustive.ExhaustivePolicy,
}
_MIN_RATE, _SUM_RATE = ("The minimum rate", ("min_rate",)), ("The sum rate", ("sum_rate",))
# fmt: off
FAMILIES = (
    Family(_JOINT, *_MIN_RATE, _KNOWN_CHANNELS, FEATURES),
    Family({"uplink": goals.Uplink}, *_MIN_RATE, _ONE_SENDER, FEATURES),
    Family({"robust": goals.Robust}, *_MIN_RATE, (*_ONE_STACK, NETWORK), FEATURES),
    Family({"carrier": carrier.Carrier}, *_MIN_RATE, features=FEATURES),
    Family({"sum_rate": goals.SumRate}, *_SUM_RATE, _KNOWN_CHANNELS, FEATURES),
    Family({"maximize": goals.Maximize}, "Your own", ("min_rate",), _KNOWN_CHANNELS, FEATURES),
    Family({"energy_efficiency": goals.EnergyEfficiency}, "Bits per joule",
           ("bits_per_joule", "sum_rate"), _ONE_STACK, FEATURES),
    Family({"min_power": goals.MinPower}, "The total power",
           ("spent_dbm", "min_rate"), _ONE_SENDER, (PRECODER, UPLINK)),
    Family(_PAPER, *_MIN_RATE, _ONE_STACK),
    Family({"exhaustive": exhaustive.Exhaustive}, *_MIN_RATE),
    Family(_AN_ET_AL, *_SUM_RATE, _ONE_SENDER),
    Family({"equal_random": gda.EqualRandom}, "None", (), (*_ONE_STACK, NETWORK)),
    Family({"fit": mimo.FitModes}, "The channel's modes", ("sum_rate",), (MIMO,)),
    Family(_POLICIES, "The mean minimum rate", ("min_rate",), (STATISTICAL,)),
)
# fmt: on
# What a mode takes, whichever scheme it has.
FEATURES_OF_MODE = {
    INSTANTANEOUS: FEATURES,
    MIMO: FEATURES - {ERRORS},
    STATISTICAL: frozenset(),
    ENVIRONMENT: FEATURES,
    NETWORK: frozenset({PRECODER, ERRORS}),
}
REASONS = {
    ("min_power", USER_LIMITS): "min_power has a total limit only. Leave user_power_dbm out.",
    ("min_power", ERRORS): "min_power promises each rate, which it cannot under random errors. "
    "Leave errors out, and score its solution under them.",
}
SCHEMES = {
    mode: {name: kind for f in FAMILIES if mode in f.modes for name, kind in f.schemes.items()}
    for mode in FEATURES_OF_MODE
}


def make_scheme(
    mode: str, scheme: str | Callable[..., Solution], options: Mapping[str, Any], band: bool = False
) -> Scheme:
    """Return the named scheme, or a user's function, with its options. Refuse a bad combination."""
    if isinstance(scheme, Scheme):
        if options:
            raise InputError(
                f"This scheme already has its options, so leave {', '.join(options)} out. A "
                "network's errors are an argument of as_scheme or load_scheme."
            )
        return scheme
    if callable(scheme):
        check_options(getattr(scheme, "__name__", repr(scheme)), scheme, options, given=1)
        return Custom(function=scheme, options=options)
    modes = [other for other in SCHEMES if isinstance(scheme, str) and scheme in SCHEMES[other]]
    if modes and mode not in modes:
        raise InputError(
            f"The scheme {scheme!r} is for mode={' or '.join(modes)}. With mode={mode}, choose "
            f"from: {', '.join(SCHEMES[mode])}."
        )
    kind = SCHEMES[mode][check_choice("scheme", scheme, SCHEMES[mode])]
    if band and scheme not in (able := _taking(mode, BAND)):
        raise InputError(
            f"The scheme {scheme!r} is for one frequency, and takes no band. Choose from: "
            f"{', '.join(able)}."
        )
    check_options(scheme, kind, options)
    if options.get(USER_LIMITS) is not None:  # or the scheme would ask for the uplink first
        check_mode_takes(mode, USER_LIMITS)
    made = kind(**options)
    for feature in _features_of(made):
        check_mode_takes(mode, feature)
        if scheme not in _taking(mode, feature):
            usual = f"{feature} is not supported with {scheme}. Leave it out."
            raise InputError(REASONS.get((scheme, feature), usual))
    return made


def check_mode_takes(mode: str, feature: str, keys: str = "it") -> None:
    """Refuse a feature that no scheme of the mode takes. ``keys`` is what the user has to drop."""
    if feature not in FEATURES_OF_MODE[mode]:
        where = f"mode={mode}" + ", a stack at each end" * (mode == MIMO)
        named = feature.capitalize() if feature == BAND else feature
        raise InputError(f"{named} is not supported with {where}. Leave {keys} out.")


def judged_by(mode: str, scheme: str) -> tuple[str, ...]:
    """Return the results that a built-in scheme pursues, with the main one first."""
    own = (each for each in FAMILIES if mode in each.modes and scheme in each.schemes)
    return next((family.judged_by for family in own), ())


def name_of(scheme: object) -> str:
    """Return the name to show for a scheme's name or a user's function."""
    return scheme if isinstance(scheme, str) else getattr(scheme, "__name__", "solving")


def _taking(mode: str, feature: str) -> list[str]:
    able = (family for family in FAMILIES if mode in family.modes and feature in family.features)
    return [name for family in able for name in family.schemes]


def _features_of(scheme: Scheme) -> list[str]:
    if not isinstance(scheme, goals.GoalScheme):  # the others have no such options
        return []
    used = {
        PRECODER: scheme.precoded,
        UPLINK: scheme.uplink,
        USER_LIMITS: scheme.user_power_dbm is not None,
        ERRORS: scheme.errors is not None,
    }
    return [feature for feature, is_used in used.items() if is_used]
