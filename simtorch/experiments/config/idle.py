"""Keys that the user has set, and that have no effect on the run.

tests/experiments/config/test_idle.py changes every key of the schema in turn. Each has to change
what the run stores, be refused, or be named here.
"""

import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict
from itertools import chain

from simtorch.experiments.config.defaults import DEFAULT_BITS, usual_values, with_conventions
from simtorch.experiments.config.own_schemes import UNSET
from simtorch.experiments.config.schema import (
    SAME_OPTIONS_AS,
    TABLE_KEYS,
    TAP_KEYS,
    Config,
    designed_for_errors,
)
from simtorch.experiments.plugins.targets import is_ours
from simtorch.runs.identity import flattened
from simtorch.runs.recorded import STATE_LAYER

SWEEP_KEYS = ("hydra.sweep", "hydra.sweeper", "hydra.launcher", "hydra/launcher", "hydra/sweeper")
OWN_RESOLUTION = {"gp_gda_continuous", "exhaustive"}
DRAW_NOTHING = {"gp_gda", "gp_gda_continuous", "equal_gda", "exhaustive"}
LINE_OF_SIGHT = "simtorch.channels.LineOfSight"
GAUSSIAN = tuple(
    f"simtorch.channels.{name}" for name in ("Rayleigh", "LocalScattering", "Gaussian")
)
WITHOUT_LENGTHS = ("simtorch.channels.Gaussian", "simtorch.channels.Kronecker")

Rule = tuple[object, tuple[str, ...], str]  # whether it applies, keys or their sections, and why


def given_keys(config: Config, overrides: list[str], choices: Mapping[str, str]) -> list[str]:
    """Return the keys on the command line, and those that a file has set to other values."""
    values, usual = flattened(asdict(config)), usual_values()
    usual |= flattened({"bits": DEFAULT_BITS[config.mode], "channel": with_conventions({})})
    followers = tuple(f"solvers.{name}." for name in SAME_OPTIONS_AS)
    changed = [
        key
        for key, value in values.items()
        if value != (config.effort if usual.get(key) == "${effort}" else usual.get(key))
        and not key.startswith(followers)
    ]
    pairs = (override.lstrip("+").partition("=") for override in overrides)
    typed = [key for key, _, value in pairs if value != UNSET]
    return list(dict.fromkeys([*typed, *changed, f"channel={choices.get('channel')}"]))


def remark_on_idle_keys(config: Config, given: Collection[str], command: str, swept: bool) -> None:
    """Warn of those ``given`` keys that have no effect on this run or point of a sweep."""
    left = list(given)
    kinds = (
        _of_commands(config, command, swept),
        _of_schemes(config, command),
        _of_channels(config, command),
    )
    for applies, sections, reason in chain(*kinds):
        idle = [key for key in left if applies and _is_within(key, sections)]
        if idle:
            verb = "have" if idle[1:] else "has"
            warnings.warn(f"{', '.join(idle)} {verb} no effect, since {reason}", stacklevel=1)
            left = [key for key in left if key not in idle]


def _is_within(key: str, sections: tuple[str, ...]) -> bool:
    return f"{key}.".startswith(tuple(f"{each}." for each in sections))


def _of_commands(config: Config, command: str, swept: bool) -> Iterator[Rule]:
    is_learning, is_drawn = command == "learn", swept or config.figure.x in ("step", "cdf")
    yield not is_learning, ("learn",), "only simtorch learn trains a network."
    yield is_learning, ("figure",), "simtorch learn draws no figure."
    yield not swept, SWEEP_KEYS, "this is no sweep. Add -m."
    yield not swept, ("figure.same_runs_as",), "it is for the sweeps of simtorch figures."
    yield (
        not is_drawn,
        ("figure.name", "figure.x", "figure.y", "figure.log_y", "figure.only"),
        "a single run draws a figure only with figure.x=cdf or figure.x=step.",
    )
    is_table = config.run and config.atom.get("_target_") != STATE_LAYER
    yield is_table, tuple(f"atom.{key}" for key in TABLE_KEYS), "the run keeps its own atoms."


def _of_schemes(config: Config, command: str) -> Iterator[Rule]:
    schemes, options = set(config.schemes), config.solvers
    ours = {name for name in schemes if "_target_" not in options.get(name, {})}
    followed = {SAME_OPTIONS_AS.get(name) for name in schemes}
    for name in options:
        reason = f"{name} is not among the schemes. Add it, as in 'schemes=[{name}]'."
        yield name not in schemes | followed, (f"solvers.{name}",), reason
    efforts = [options.get(name, {}).get("effort") for name in schemes]
    yield config.effort not in efforts, ("effort",), "none of these schemes follows it."
    yield (
        schemes <= ours & OWN_RESOLUTION and command != "learn",
        ("bits",),
        "these schemes have a resolution of their own.",
    )
    is_scored = command == "evaluate" and config.mode != "mimo"
    yield (
        not is_scored and not designed_for_errors(asdict(config)),
        ("errors",),
        "training is for ideal hardware."
        if command == "learn"
        else "none of these schemes is designed for errors. Add robust to schemes, or use "
        "evaluate.py to score them under errors.",
    )
    is_policy = config.mode == "statistical"
    yield not is_policy, ("statistical",), "the mode is not statistical."
    yield is_policy, ("errors.estimation_nmse_db",), "a fixed policy uses no channel estimate."
    yield is_policy, ("chunk_size",), "a fixed policy is solved in one piece."
    yield config.band.subcarriers == 1, ("solvers.carrier.refit",), "there is no band."


def _of_channels(config: Config, command: str) -> Iterator[Rule]:
    channel, is_narrow = config.channel, config.band.subcarriers == 1
    model = None if channel.get("file") else channel.get("_target_")
    is_policy, is_mimo = config.mode == "statistical", config.mode == "mimo"
    yield (
        is_narrow,
        ("band.width_hz", *(f"channel.{key}" for key in TAP_KEYS)),
        "there is one subcarrier. Set band.subcarriers, as in 16.",
    )
    yield not model, ("channel=rayleigh",), "channel.file replaces the model."
    yield is_mimo, ("channel=rayleigh",), "mode=mimo has channel=kronecker."
    yield is_policy and model, ("realizations",), "a fixed policy is scored on the model itself."
    is_exact = model in GAUSSIAN and not channel.get("region_m")
    yield is_policy and (is_exact or not model), ("statistical.samples",), "no samples are drawn."
    is_fixed = not model or (model == LINE_OF_SIGHT and not channel.get("region_m"))
    own = [config.atom, *(config.solvers.get(name, {}) for name in config.schemes)]
    is_fixed &= all(is_ours(each["_target_"]) for each in own if "_target_" in each)
    yield (
        is_fixed and (command, is_policy) == ("train", False) and {*config.schemes} <= DRAW_NOTHING,
        ("seed",),
        "neither these channels nor these schemes are random.",
    )
    yield (
        is_narrow and model in WITHOUT_LENGTHS and config.atom.get("_target_") != STATE_LAYER,
        ("hardware.frequency_hz",),
        "lengths are in wavelengths, and this model's path loss does not follow the frequency.",
    )
    for key, antennas in {"N": config.N, "receive.N": config.receive.N}.items():
        reason = f"each stream has one antenna, and K={config.K}. Raise K for more streams."
        yield (
            is_mimo and antennas and antennas > config.K and antennas % 2 == config.K % 2,
            (key,),
            reason,
        )
