"""The table of result fields, and the table of bounds and baselines.

Run folders, results.json, printed tables, data frames, exports, figures and TensorBoard all follow
these tables. Each of a ``Solution``'s ``metrics`` gets a field like theirs from ``own_field``.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Flag, auto
from functools import partial
from typing import Any, Literal
from urllib.parse import quote, unquote

from scipy.special import stdtrit
from torch import Tensor

from simtorch.metrics import fairness
from simtorch.search.record import Status

RATE_UNIT = "bit/s/Hz"
CI95 = "_ci95"  # after a mean's name: half the width of its 95% confidence interval
UNDER_ERRORS = "min_rate_under_errors"
OWN_BOUND = "_bound"  # after a scheme's name: the mean of its ``Solution.bound``
RATES = ("min_rate", "sum_rate")  # the fields that have bounds and baselines
METRICS = "metrics"  # the group of a scheme's own results
UNITS = {  # by the last word of a name
    **{"db": "dB", "dbm": "dBm", "dbi": "dBi", "deg": "degrees", "rad": "rad"},
    **{"hz": "Hz", "wl": "wavelengths", "m": "m", "s": "s", "w": "W"},
}

Arrays = Mapping[str, Tensor]  # a solution's arrays by name, with one batch axis


class Output(Flag):
    """The places in which a field can appear."""

    NONE = 0
    MEANS = auto()  # the data frame and CSV of means, and so a sweep's curves
    SAMPLES = auto()  # the data frame and CSV of realisations, a CDF, and the exported CSV files
    FEATURED = auto()  # the figures that are drawn unless the user chooses others
    REPR = auto()  # a printed ``Solution``
    RATES_TABLE = auto()  # a run's first printed table, with known channels
    POLICY_TABLE = auto()  # a run's first printed table, with statistical CSI
    PILOT_TABLE = auto()  # these four follow the first table if one of their fields is featured
    FIT_TABLE = auto()
    POWER_TABLE = auto()
    OTHER_TABLE = auto()


NONE, MEANS, SAMPLES, FEATURED, REPR, *_TABLES = Output.__members__.values()
RATES_TABLE, POLICY_TABLE, PILOT_TABLE, FIT_TABLE, POWER_TABLE, OTHER_TABLE = _TABLES
BOTH = MEANS | SAMPLES  # such a field also has its running mean in TensorBoard
_FIRST_TABLE = RATES_TABLE | POLICY_TABLE


def confidence(samples: Tensor) -> float:
    """Return half the width of the mean's 95% confidence interval, or 0 for a single sample."""
    if len(samples) < 2:
        return 0.0
    return float(stdtrit(len(samples) - 1, 0.975) * samples.std() / math.sqrt(len(samples)))


def number(value: float) -> str:
    """Format with three decimals, or three significant digits for a value below 0.01."""
    return f"{value:.3f}" if value == 0 or abs(value) >= 0.01 else f"{value:.3g}"


def realization_means(values: Tensor) -> Tensor:
    """Return ``[B]``: the mean of ``values [B, ...]`` over any users."""
    return values.double().reshape(len(values), -1).mean(1)


# Each average takes a field's values and all of the solution's arrays. It returns the number for
# results.json, followed by any confidence interval, or nothing if no realisation counts.


def mean(values: Tensor, arrays: Arrays) -> tuple[float, ...]:
    """Return the mean over all realisations, and its confidence interval."""
    samples = realization_means(values)
    return float(samples.mean()), confidence(samples)


def total(values: Tensor, arrays: Arrays) -> tuple[float, ...]:
    """Return the sum, which for a mask is a count, and for a single number that number."""
    return (values.sum().item(),)


def _mean_of_finite(values: Tensor, arrays: Arrays) -> tuple[float, ...]:
    finite = values[values.isfinite()]
    numbers = mean(finite, arrays)[: len(finite)]  # one value has no interval
    return tuple(filter(math.isfinite, numbers))


def _mean_without_failed_or_blocked(values: Tensor, arrays: Arrays) -> tuple[float, ...]:
    solved = arrays["rates"].any(-1)
    return (float(values[solved].numpy().mean()),) if solved.any() else ()


def _mean_dbm_where_rates_were_reached(watts: Tensor, arrays: Arrays) -> tuple[float, ...]:
    status = arrays["status"]
    return _mean_db(watts[(status != Status.UNREACHABLE) & (status != Status.FAILED)], 30)


def _weakest_users_nmse_db(errors: Tensor, arrays: Arrays) -> tuple[float, ...]:
    errors = errors[arrays["status"] != Status.FAILED]
    return _mean_db(errors[:, errors.mean(0).argmax()])


def _mean_db(values: Tensor, offset_db: float = 0) -> tuple[float, ...]:
    """Return the mean in decibels and its confidence interval, or nothing unless it is positive."""
    if not (mean := float(values.mean())) > 0:
        return ()
    return 10 * math.log10(mean) + offset_db, 10 / math.log(10) * confidence(values) / mean


def _sum_over_users(values: Tensor) -> Tensor:
    """Return ``[B]``: the sum over the users, and over any subcarriers."""
    return values.flatten(1).sum(1)


def _is_not_budget(spent_dbm: float, config: Mapping[str, Any]) -> bool:
    if config["mode"] == "network":  # some access points always leave a little unspent
        return "maximize" in config["schemes"]
    return bool(abs(spent_dbm - config["power_dbm"]) > 0.005)


@dataclass(frozen=True)
class Field:
    """One result of a scheme.

    Attributes:
        name: Its name in every file, and that of its attribute on ``Solution``.
        label: One value of it in words, without the unit.
        unit: Such as ``dB``.
        outputs: Where it appears, besides the run folder and the exported run.mat.
        per: What has one value: each ``realization``, a fixed ``policy``, or the whole ``run``.
        derived: For a field that is not stored: the stored array that it follows from, and how.
        average: Gives its entry in results.json, if it has one.
        group: The section of a scheme's entry in results.json that holds it.
        featured_if: Takes its mean and the run's config, and tells whether that is worth showing.
        mean_label: Its mean in words, if not "Mean" and the label.
        heading: A short name for printed columns. A policy's may use the ``statistical`` keys.
        printed: Formats its mean, or the mean's interval, for a table or a bar.
        logarithmic: Whether its means are drawn on a logarithmic axis.
    """

    name: str
    label: str
    unit: str = ""
    outputs: Output = BOTH | FEATURED | REPR | OTHER_TABLE
    _: KW_ONLY
    per: Literal["realization", "policy", "run"] = "realization"
    derived: tuple[str, Callable[[Tensor], Tensor]] | None = None
    average: Callable[[Tensor, Arrays], tuple[float, ...]] | None = mean
    group: str | None = None
    featured_if: Callable[[float, Mapping[str, Any]], bool] = lambda value, config: True
    mean_label: str | None = None
    heading: str | None = None
    printed: Callable[[Any], str] = number
    logarithmic: bool = False

    @property
    def source(self) -> str:
        """The name of the stored array that holds the field, or that it follows from."""
        return self.derived[0] if self.derived else self.name

    def values(self, arrays: Arrays) -> Tensor:
        """Return the field's values ``[B, ...]`` from a solution's arrays."""
        return self.derived[1](arrays[self.source]) if self.derived else arrays[self.name]

    def axis_label(self, of_mean: bool = False) -> str:
        """Return the label with the unit, for an axis of means or of single values."""
        mean_label = self.mean_label or "Mean " * (self.average is mean) + self.label
        words = mean_label if of_mean else self.label
        return words[:1].upper() + words[1:] + f" ({self.unit})" * bool(self.unit)


def _index(name: str, label: str, outputs: Output = BOTH, **options: Any) -> Field:
    """Return one of the fairness indices of the users' rates."""
    derived = "rates", lambda rates: fairness(rates)[name]
    options |= {"group": "fairness", "mean_label": label}
    return Field(name, label, "", outputs, derived=derived, **options)


def _count(status: Status, label: str, outputs: Output, **options: Any) -> Field:
    """Return the number of realisations that ended with a status."""
    name, derived = status.name.lower(), ("status", lambda each: each == status)
    return Field(name, label, "", outputs, derived=derived, average=total, printed=str, **options)


_of_policy = partial(Field, per="policy", average=total)  # in ``Solution.figures``
_of_fit = partial(Field, average=_mean_without_failed_or_blocked)
_only_stored = partial(Field, outputs=NONE, average=None)

# Columns and panels come in this order.
# fmt: off
_FIELDS = (
    Field("min_rate", "minimum rate", RATE_UNIT, BOTH | REPR | _FIRST_TABLE,
          mean_label="Mean min. rate", heading="min rate"),
    # results.json has this one's mean for every scheme, under ``robustness``.
    Field(UNDER_ERRORS, "minimum rate under errors", RATE_UNIT,
          BOTH | FEATURED | REPR | _FIRST_TABLE,
          average=None, mean_label="Under errors", heading="under errors"),
    Field("bound", "upper bound", RATE_UNIT, SAMPLES | REPR, average=None),
    Field("sum_rate", "sum rate", RATE_UNIT, BOTH | REPR | RATES_TABLE,
          derived=("rates", _sum_over_users), heading="sum rate"),
    _index("min_max", "min-max index"),
    _index("jain", "Jain's index", BOTH | RATES_TABLE, heading="Jain"),
    _index("one_minus_gini", "1 $-$ Gini index"),
    Field("user_rate", "a user's rate", RATE_UNIT, SAMPLES,
          derived=("rates", lambda rates: rates), average=None),

    _of_policy("min_rate_ci95", "interval over samples of the fading", RATE_UNIT, NONE),
    _of_policy("upper_bound", "upper bound", RATE_UNIT, POLICY_TABLE, heading="paper's bound"),
    _of_policy("outage_probability", "outage probability", "", MEANS | POLICY_TABLE,
               heading="P(min < {target_rate:g})"),
    _of_policy("outage_rate", "outage rate", RATE_UNIT, MEANS | POLICY_TABLE,
               heading="{outage_level:.0%} outage rate"),

    Field("bits", "phase resolution", "bits", _FIRST_TABLE, per="run", average=total,
          heading="bits", printed=lambda bits: str(bits or "cont.")),
    Field("seconds", "time", "s", MEANS | _FIRST_TABLE, per="run", average=total,
          heading="seconds", printed="{:.1f}".format),
    _count(Status.FAILED, "failed", MEANS | RATES_TABLE, heading="failed"),

    Field("total_power_mw", "power", "mW", REPR,
          derived=("power_w", lambda watts: 1e3 * _sum_over_users(watts)), average=None),
    Field("spent_dbm", "power spent", "dBm", MEANS | FEATURED | POWER_TABLE,
          derived=("power_w", _sum_over_users), average=_mean_dbm_where_rates_were_reached,
          featured_if=_is_not_budget, mean_label="Mean power spent", heading="dBm spent",
          printed="{:.2f}".format),
    _count(Status.UNREACHABLE, "unreachable realisations", MEANS | FEATURED | POWER_TABLE,
           featured_if=lambda count, config: count > 0, heading="unreachable"),
    Field("bits_per_joule", "efficiency", "bit/J", BOTH | FEATURED | REPR | POWER_TABLE,
          printed=lambda value: f"{value / 1e6:.5g} M"),

    Field("net_min_rate", "net minimum rate", RATE_UNIT, BOTH | REPR | PILOT_TABLE,
          derived=("net_rates", lambda rates: rates.amin(-1)), heading="net min rate"),
    Field("net_sum_rate", "net sum rate", RATE_UNIT, BOTH | PILOT_TABLE,
          derived=("net_rates", _sum_over_users), heading="net sum rate"),
    Field("estimate_nmse_db", "weakest user's NMSE", "dB", MEANS | FEATURED | PILOT_TABLE,
          derived=("estimate_errors", lambda errors: errors), average=_weakest_users_nmse_db,
          heading="NMSE (dB)", printed="{:.2f}".format),

    _of_fit("nmse", "NMSE of the fit", "", BOTH | FEATURED | FIT_TABLE, logarithmic=True),
    _of_fit("sum_rate_with_free_gain", "with free gain", RATE_UNIT, MEANS | FIT_TABLE,
            derived=("rates_with_free_gain", _sum_over_users), heading="rate with free gain"),
    _of_fit("free_gain_db", "free gain", "dB", BOTH | FIT_TABLE),

    _only_stored("uplink", "uplink", per="run"),
    _only_stored("own_rates", "rates by the scheme's own formula", per="run"),
    _only_stored("status", "status"),
    _only_stored("phases", "phase", "rad"),
    _only_stored("states", "state"),
    _only_stored("receive_phases", "receiver's phase", "rad"),
    _only_stored("receive_states", "receiver's state"),
    _only_stored("precoder", "precoder"),
    _only_stored("power_w", "power", "W"),
    _only_stored("rates", "rate", RATE_UNIT, mean_label="Each user's mean rate"),
    _only_stored("rates_under_errors", "rate under errors", RATE_UNIT),
    _only_stored("net_rates", "net rate", RATE_UNIT),
    _only_stored("estimate_errors", "estimate's relative error"),
    _only_stored("rates_with_free_gain", "rate with free gain", RATE_UNIT),
)
# fmt: on
FIELDS = {field.name: field for field in _FIELDS}


def metric_key(name: str) -> str:
    """Return the name of a metric's array, which is safe as a file's name inside an archive."""
    return f"{METRICS}.{quote(name, safe='')}"


def metric_names(arrays: Collection[str]) -> list[str]:
    """Return the names of the metrics among those of a solution's arrays."""
    return [unquote(key.partition(".")[2]) for key in arrays if key.startswith(f"{METRICS}.")]


def words_and_unit(name: str) -> tuple[str, str]:
    """Split a name such as ``path_loss_db`` into "path loss" and "dB"."""
    *words, last = name.split("_")
    if words and last in UNITS:
        return " ".join(words), UNITS[last]
    return " ".join([*words, last]), ""


def own_field(name: str) -> Field:
    """Return the field of one of a scheme's ``metrics``. Its name gives its label and unit."""
    label, unit = words_and_unit(name)
    unit = unit or RATE_UNIT * name.endswith("sum_rate")
    shown: dict[str, Any] = {"group": METRICS, "heading": name, "mean_label": f"Mean {label}"}
    stored = metric_key(name), lambda values: values
    return Field(name, label, unit, derived=stored, average=_mean_of_finite, **shown)


def field_named(name: str) -> Field:
    """Return one of ``FIELDS``. Any other name is taken for a scheme's own metric."""
    return FIELDS.get(name) or own_field(name)


def names_in(output: Output) -> list[str]:
    """Return the names of all the fields that an output can show."""
    return [name for name, field in FIELDS.items() if output & field.outputs]


def fields_among(names: Collection[str], output: Output = NONE) -> list[Field]:
    """Return the fields with these names, in the table's order. ``output`` keeps only its own."""
    return [each for each in FIELDS.values() if each.name in names and output in each.outputs]


def fields_from(arrays: Collection[str], output: Output = NONE) -> list[Field]:
    """Return the fields that these stored arrays hold or imply. ``output`` keeps only its own."""
    implied = [name for name, field in FIELDS.items() if field.derived and field.source in arrays]
    own = [each for each in map(own_field, metric_names(arrays)) if output in each.outputs]
    return fields_among([*arrays, *implied], output) + own


def samples(arrays: Arrays, output: Output) -> dict[str, Tensor]:
    """Return by name the values ``[B, ...]`` of each field that the output shows of a solution."""
    return {field.name: field.values(arrays) for field in fields_from(arrays, output)}


def averages(arrays: Arrays, fields: Collection[Field]) -> dict[str, float]:
    """Return the average of each of the fields by name, and its interval if it has one."""
    found: dict[str, float] = {}
    for field in fields:
        if field.average:
            numbers = field.average(field.values(arrays), arrays)
            found |= zip((field.name, field.name + CI95), numbers, strict=False)
    return found


@dataclass(frozen=True)
class Reference:
    """A bound or a baseline: a rate that the schemes are compared with.

    Attributes:
        name: Its name in every file.
        kind: A ``baseline`` is a system without a stack. A ``reference`` only sets a scale.
        meaning: For printed tables. With its kind, it must fit beside a rate in 80 columns.
        rate: The field that it is a value of.
        drawn: Whether figures have it without being asked.
        needs_stack: Whether it depends on the stack, and is too high if the stack creates energy.
    """

    name: str
    kind: Literal["upper bound", "baseline", "reference"]
    meaning: str
    rate: str = "min_rate"
    drawn: bool = True
    needs_stack: bool = True


# fmt: off
_REFERENCES = (
    Reference("digital", "upper bound", "this stack cannot do better"),
    Reference("paper", "upper bound", "the paper's, for gp_gd's policy"),
    Reference("full_digital", "baseline", "M digital antennas in the stack's place",
              needs_stack=False),
    Reference("no_stack", "baseline", "the N antennas, digital, with no stack", needs_stack=False),
    Reference("direct", "baseline", "the direct link alone, with a precoder", needs_stack=False),
    # Drawn beside the digital baselines, this one would be taken for one of them.
    Reference("zero_forcing", "reference", "zero-forcing at the stack's output power", drawn=False),
    Reference("time_division", "reference", "users in turn, switching phases for free"),
    Reference("sum_capacity", "upper bound", "this stack, even with a precoder", rate="sum_rate"),
    Reference("wmmse", "baseline", "M digital antennas in the stack's place",
              rate="sum_rate", needs_stack=False),
    Reference("wmmse_no_stack", "baseline", "the N antennas, digital, with no stack",
              rate="sum_rate", needs_stack=False),
    Reference("wmmse_direct", "baseline", "the direct link alone, with a precoder",
              rate="sum_rate", needs_stack=False),
    Reference("full_digital_sum", "baseline", "M digital antennas in each stack's place",
              rate="sum_rate", needs_stack=False),
    Reference("no_stack_sum", "baseline", "the N antennas of each, digital, with no stack",
              rate="sum_rate", needs_stack=False),
    Reference("water_filling", "reference", "digital arrays on the best K modes",
              rate="sum_rate", needs_stack=False),
)
# fmt: on
REFERENCES = {each.name: each for each in _REFERENCES}
STACK_BOUNDS = ("digital", "sum_capacity")  # of each realisation, whatever the scheme
# Only some runs have these, and a user's scheme of such a name takes the reference's place.
SUM_RATE_REFERENCES = tuple(
    each.name for each in _REFERENCES if each.rate == "sum_rate" and each.name != "water_filling"
)


def reference(name: str) -> Reference:
    """Return the row for a bound or a baseline. Any other name gets the defaults."""
    if name.endswith(OWN_BOUND):
        return Reference(name, "upper bound", f"{name.removesuffix(OWN_BOUND)} cannot do better")
    return REFERENCES.get(name) or Reference(name, "reference", "of another release")
