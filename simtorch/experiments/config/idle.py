"""Warnings about idle keys: those that the user has set, and that have no effect on the run.

tests/experiments/config/test_idle.py changes every key of the schema in turn. Each has to change
what the run stores, be refused, or have a rule here.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import NamedTuple

from simtorch.experiments.config.defaults import DEFAULT_BITS, usual_values, with_conventions
from simtorch.experiments.config.schema import (
    SAME_OPTIONS_AS,
    TABLE_KEYS,
    TAP_KEYS,
    UNSET,
    Config,
    as_dict,
    designed_for_errors,
)
from simtorch.runs.identity import flattened

SWEEP_KEYS = ("hydra.sweep", "hydra.sweeper", "hydra.launcher", "hydra/launcher", "hydra/sweeper")
IGNORE_BITS = {"gp_gda_continuous", "exhaustive"}
DETERMINISTIC = {"gp_gda", "gp_gda_continuous", "equal_gda", "exhaustive"}
LINE_OF_SIGHT = "simtorch.channels.LineOfSight"
GAUSSIAN = tuple(
    f"simtorch.channels.{name}" for name in ("Rayleigh", "LocalScattering", "Gaussian")
)
WITHOUT_LENGTHS = ("simtorch.channels.Gaussian", "simtorch.channels.Kronecker")


class Rule(NamedTuple):
    """If ``applies`` is true, the ``keys``, which may be sections, are idle for the ``reason``."""

    applies: object
    keys: Collection[str]
    reason: str


def given_keys(config: Config, overrides: Collection[str], choices: Mapping[str, str]) -> list[str]:
    """Return the keys on the command line, and those that a file has set to other values."""
    values, usual = flattened(as_dict(config)), usual_values()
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


def warn_of_idle_keys(config: Config, given: Collection[str], command: str, swept: bool) -> None:
    """Warn of the ``given`` keys that have no effect, each with the first rule that applies."""
    left = list(given)
    for rule in _rules(config, command, swept):
        sections = tuple(f"{key}." for key in rule.keys)
        if idle := [key for key in left if rule.applies and f"{key}.".startswith(sections)]:
            verb = "have" if idle[1:] else "has"
            warnings.warn(f"{', '.join(idle)} {verb} no effect, since {rule.reason}", stacklevel=1)
            left = [key for key in left if key not in idle]


def _rules(config: Config, command: str, swept: bool) -> list[Rule]:
    learning, narrowband = command == "learn", config.band.subcarriers == 1
    statistical, mimo = config.mode == "statistical", config.mode == "mimo"
    solvers = {name: config.solver(name) for name in config.schemes}
    in_use = {*solvers, *map(SAME_OPTIONS_AS.get, solvers)}
    uses_errors = (command == "evaluate" and not mimo) or designed_for_errors(as_dict(config))
    model = None if config.channel.file else config.channel.target
    random_positions = config.channel.options.get("region_m")
    random_channels = model and (model != LINE_OF_SIGHT or random_positions)
    users_code = any(section.is_users_code for section in (config.atom, *solvers.values()))
    random_schemes = command != "train" or statistical or not solvers.keys() <= DETERMINISTIC
    return [
        # The command
        Rule(not learning, ["learn"], "only simtorch learn trains a network."),
        Rule(learning, ["figure"], "simtorch learn draws no figure."),
        Rule(not swept, SWEEP_KEYS, "this is no sweep. Add -m."),
        Rule(not swept, ["figure.same_runs_as"], "it is for the sweeps of simtorch figures."),
        Rule(
            not swept and config.figure.x not in ("step", "cdf"),
            ["figure.name", "figure.x", "figure.y", "figure.log_y", "figure.only"],
            "a single run draws a figure only with figure.x=cdf or figure.x=step.",
        ),
        Rule(
            config.run and not config.atom.has_states,
            [f"atom.{key}" for key in TABLE_KEYS],
            "the run keeps its own atoms.",
        ),
        # The schemes
        *(
            Rule(
                name not in in_use,
                [f"solvers.{name}"],
                f"{name} is not among the schemes. Add it, as in 'schemes=[{name}]'.",
            )
            for name in config.solvers
        ),
        Rule(
            all(solver.options.get("effort") != config.effort for solver in solvers.values()),
            ["effort"],
            "none of these schemes follows it.",
        ),
        Rule(
            not learning and all(n in IGNORE_BITS and not s.target for n, s in solvers.items()),
            ["bits"],
            "these schemes have a resolution of their own.",
        ),
        Rule(not uses_errors and learning, ["errors"], "training is for ideal hardware."),
        Rule(
            not uses_errors,
            ["errors"],
            "none of these schemes is designed for errors. Add robust to schemes, or use "
            "evaluate.py to score them under errors.",
        ),
        # The mode and the band
        Rule(not statistical, ["statistical"], "the mode is not statistical."),
        Rule(
            statistical, ["errors.estimation_nmse_db"], "a fixed policy uses no channel estimate."
        ),
        Rule(statistical, ["chunk_size"], "a fixed policy is solved in one piece."),
        Rule(narrowband, ["solvers.carrier.refit"], "there is no band."),
        Rule(
            narrowband,
            ["band.width_hz", *(f"channel.{key}" for key in TAP_KEYS)],
            "there is one subcarrier. Set band.subcarriers, as in 16.",
        ),
        # The channels
        Rule(not model, ["channel=rayleigh"], "channel.file replaces the model."),
        Rule(mimo, ["channel=rayleigh"], "mode=mimo has channel=kronecker."),
        Rule(
            statistical and model, ["realizations"], "a fixed policy is scored on the model itself."
        ),
        Rule(
            statistical and (not model or (model in GAUSSIAN and not random_positions)),
            ["statistical.samples"],
            "no samples are drawn.",
        ),
        Rule(
            not (random_channels or random_schemes or users_code),
            ["seed"],
            "neither these channels nor these schemes are random.",
        ),
        Rule(
            narrowband and model in WITHOUT_LENGTHS and not config.atom.has_states,
            ["hardware.frequency_hz"],
            "lengths are in wavelengths, and this model's path loss does not follow the frequency.",
        ),
        # The K central antennas are in the same places if an even number is added around them.
        *(
            Rule(
                mimo and antennas and antennas > config.K and antennas % 2 == config.K % 2,
                [key],
                f"each stream has one antenna, and K={config.K}. Raise K for more streams.",
            )
            for key, antennas in {"N": config.N, "receive.N": config.receive.N}.items()
        ),
    ]
