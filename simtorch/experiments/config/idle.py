"""Warnings about idle keys: those that the user has set, and that have no effect on the run.

tests/experiments/config/test_idle.py changes every key of the schema in turn. Each has to change
what the run stores, be refused, or have a rule here.
"""

from collections.abc import Collection, Iterator, Mapping

from simtorch.errors import warn
from simtorch.experiments.config.defaults import (
    DEFAULT_BITS,
    is_key,
    usual_values,
    with_conventions,
)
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
PLOT_KEYS = ("figure.name", "figure.x", "figure.y", "figure.log_y", "figure.only")
BAND_KEYS = ("band.width_hz", *(f"channel.{key}" for key in TAP_KEYS))
IGNORE_BITS = {"gp_gda_continuous", "exhaustive"}
DETERMINISTIC = {"gp_gda", "gp_gda_continuous", "equal_gda", "exhaustive"}
LINE_OF_SIGHT = "simtorch.channels.LineOfSight"
GAUSSIAN = tuple(
    f"simtorch.channels.{name}" for name in ("Rayleigh", "LocalScattering", "Gaussian")
)
WITHOUT_LENGTHS = ("simtorch.channels.Gaussian", "simtorch.channels.Kronecker")


def given_keys(config: Config, overrides: Collection[str], choices: Mapping[str, str]) -> list[str]:
    """Return the keys on the command line, and those that a file has set to other values."""
    implied = flattened({"bits": DEFAULT_BITS[config.mode], "channel": with_conventions({})})
    values, usual = flattened(as_dict(config)), {**usual_values(), **implied}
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
    for keys, reason in _rules(config, command, swept):
        sections = tuple(f"{key}." for key in keys)
        if idle := [key for key in left if f"{key}.".startswith(sections)]:
            verb = "have" if idle[1:] else "has"
            warn(f"{', '.join(idle)} {verb} no effect, since {reason}")
            left = [key for key in left if key not in idle]


def _rules(config: Config, command: str, swept: bool) -> Iterator[tuple[Collection[str], str]]:
    """Yield the keys and sections that are idle in this run, each with the reason."""
    learning, narrowband = command == "learn", config.band.subcarriers == 1
    statistical, mimo = config.mode == "statistical", config.mode == "mimo"
    if not learning:
        yield ["learn"], "only simtorch learn trains a network."
    if config.bits is None and not config.atom.has_states:
        yield ["learn.quantizer"], "the phases are continuous."
    if not swept:
        yield SWEEP_KEYS, "this is no sweep. Add -m."
        yield ["figure.same_runs_as"], "it is for the sweeps of simtorch figures."
        if is_key(config.figure.x):
            yield PLOT_KEYS, "a single run has a figure only if figure.x is cdf, step or a result."
            if command == "train":
                yield ["figure.references"], "this run draws no figure."
    if config.run and not config.atom.has_states:
        yield [f"atom.{key}" for key in TABLE_KEYS], "the run keeps its own atoms."

    solvers = {name: config.solver(name) for name in config.schemes}
    for name in config.solvers:
        if name not in (*solvers, *map(SAME_OPTIONS_AS.get, solvers)):
            fix = f"Add it, as in 'schemes=[{name}]'."
            yield [f"solvers.{name}"], f"{name} is not among the schemes. {fix}"
    if all(solver.options.get("effort") != config.effort for solver in solvers.values()):
        yield ["effort"], "none of these schemes follows it."
    if not learning and all(n in IGNORE_BITS and not s.target for n, s in solvers.items()):
        yield ["bits"], "these schemes have a resolution of their own."
    designed = designed_for_errors(as_dict(config)) or (learning and config.learn.errors)
    if (command != "evaluate" or mimo) and not designed:
        if learning:
            yield ["errors"], "this training is without them. Set learn.errors=true."
        fix = "Add robust to schemes, or use evaluate.py to score them under errors."
        yield ["errors"], f"none of these schemes is designed for errors. {fix}"

    if statistical:
        yield ["errors.estimation_nmse_db"], "a fixed policy uses no channel estimate."
        yield ["chunk_size"], "a fixed policy is solved in one piece."
    else:
        yield ["statistical"], "the mode is not statistical."
    if narrowband:
        yield ["solvers.carrier.refit"], "there is no band."
        yield BAND_KEYS, "there is one subcarrier. Set band.subcarriers, as in 16."

    if not config.pilots.slots:
        others = [f"pilots.{key}" for key in as_dict(config.pilots) if key != "slots"]
        yield others, "the channels are known. Set pilots.slots, as in 12."
    else:
        yield ["errors.estimation_nmse_db"], "the pilots give the estimate its error."
        if not any("errors" in each.options and not each.target for each in solvers.values()):
            yield ["pilots.use_covariance"], "none of these schemes can design for errors."
    if config.network.positions_m:
        yield ["network.radius_m", "network.height_m"], "network.positions_m replaces the ring."
    if config.hardware.file:
        own = [f"hardware.{key}" for key in as_dict(config.hardware) if key != "file"]
        yield ["L", "M", "N", *own], "hardware.file gives the whole stack."
    if config.hardware.networks:
        yield ["hardware.atom_size_wl"], "hardware.networks give the gaps."
    if config.mode == "environment":
        yield ["hardware.antenna_positions_wl"], "only the number of distant antennas counts."

    model = None if config.channel.file else config.channel.target
    random_positions = config.channel.options.get("region_m") or config.mode == "network"
    if not model:
        layout = [f"network.{key}" for key in ("facing", "radius_m", "height_m")]
        of_model = {"network": layout, "environment": ["environment"]}.get(config.mode, [])
        yield ["channel=rayleigh", *of_model], "channel.file replaces the model."
    if mimo:
        yield ["channel=rayleigh"], "mode=mimo has channel=kronecker."
    if statistical and model:
        yield ["realizations"], "a fixed policy is scored on the model itself."
    if statistical and (not model or (model in GAUSSIAN and not random_positions)):
        yield ["statistical.samples"], "no samples are drawn."
    is_fixed = model == LINE_OF_SIGHT and not random_positions and config.mode != "environment"
    random_channels = (model and not is_fixed) or config.pilots.slots
    random_schemes = command != "train" or statistical or not solvers.keys() <= DETERMINISTIC
    users_code = any(section.is_users_code for section in (config.atom, *solvers.values()))
    if not (random_channels or random_schemes or users_code):
        yield ["seed"], "neither these channels nor these schemes are random."
    has_data = config.atom.has_states or config.hardware.networks
    if narrowband and model in WITHOUT_LENGTHS and not has_data:
        path_loss = "this model's path loss does not follow the frequency."
        yield ["hardware.frequency_hz"], f"lengths are in wavelengths, and {path_loss}"
    for key, antennas in {"N": config.N, "receive.N": config.receive.N}.items():
        # The K central antennas are in the same places if an even number is added around them.
        if mimo and antennas and antennas > config.K and antennas % 2 == config.K % 2:
            yield [key], f"each stream has one antenna, and K={config.K}. Raise K for more streams."
