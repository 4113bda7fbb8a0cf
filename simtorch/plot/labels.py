"""Labels in figures for config keys, their values, and results."""

from pathlib import PurePath
from typing import Any

from simtorch.runs.writing import shortened
from simtorch.solvers.fields import FIELDS, field_named, words_and_unit

LONGEST_LABEL = 48
KEY_LABELS = {  # for the keys whose own words and unit would not do
    "L": "Layers $L$",
    "M": "Atoms a layer $M$",
    "K": "Users $K$",
    "N": "Antennas $N$",
    "power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "errors.phase_std_deg": "Phase error (degrees)",
    "errors.estimation_nmse_db": "Estimation error (dB)",
    "band.width_hz": "Bandwidth (MHz)",
    "hardware.frequency_hz": "Carrier (GHz)",
    "network.access_points": "Access points $A$",
    "pilots.slots": "Pilot slots $T$",
    "receive.L": "Receiving layers",
    "receive.M": "Receiving atoms a layer",
    "solvers.min_power.rate": "Target rate (bit/s/Hz)",
    "solvers.sum_rate.least_rate": "Least rate (bit/s/Hz)",
}
AXIS_UNITS = {"band.width_hz": 1e6, "hardware.frequency_hz": 1e9}
COUNTED_NOUNS = {"L": "layer", "M": "atom", "K": "user", "N": "antenna", "bits": "bit"}
COUNTED_NOUNS |= {"band.subcarriers": "subcarrier", "realizations": "realisation"}
COUNTED_NOUNS |= {"network.access_points": "access point", "pilots.slots": "pilot slot"}
VALUE_LABELS: dict[tuple[str, Any], str] = {
    ("bits", None): "Continuous phases",
    ("N", None): "An antenna a user",
    ("mode", "instantaneous"): "Instantaneous CSI",
    ("mode", "statistical"): "Statistical CSI",
    ("mode", "mimo"): "A stack at each end",
    ("mode", "network"): "Several access points",
    ("mode", "environment"): "In the environment",
    ("pilots.slots", None): "Known channels",
    ("pilots.phases", "designed"): "Designed pilots",
    ("pilots.phases", "random"): "Random pilots",
    ("environment.direct_loss_db", None): "No direct link",
    ("hardware.return_loss_db", None): "No reflections",
    ("hardware.diffraction", "rayleigh_sommerfeld"): "Rayleigh-Sommerfeld",
    ("hardware.diffraction", "band_limited"): "Band-limited",
    ("hardware.diffraction", "dipole"): "Dipoles",
    ("atom._target_", "simtorch.nn.MetasurfaceLayer"): "Ideal atoms",
    ("atom._target_", "simtorch.nn.FormulaLayer"): "Atoms by formula",
    ("atom._target_", "simtorch.nn.TableLayer"): "Atoms from a table",
    ("atom._target_", "simtorch.nn.StateLayer"): "Atoms with states",
}


def axis_label(key: str) -> str:
    """Return a config key or a result's mean in words, with the unit."""
    if key in KEY_LABELS:
        return KEY_LABELS[key]
    if key in FIELDS:
        return FIELDS[key].axis_label(of_mean=True)
    *section, name = key.removesuffix("._target_").split(".")
    words, unit = words_and_unit("_".join([*section, name]) if name == "file" else name)
    owner = f" of {section[1]}" if section[:1] == ["solvers"] and len(section) > 1 else ""
    text = "receiver's " * (section[:1] == ["receive"]) + words + owner
    return verbatim(text[:1].upper() + text[1:] + f" ({unit})" * bool(unit))


def result_label(name: str, of_mean: bool = True) -> str:
    """Return the label for a result's means, or its single values. A metric's name stays text."""
    label = field_named(name).axis_label(of_mean)
    return label if name in FIELDS else label.replace("$", r"\$")


def value_label(key: str, value: Any) -> str:
    """Return a config key's value in words, or in the unit of the key's ``axis_label``."""
    if (key, value) in VALUE_LABELS:
        return VALUE_LABELS[key, value]
    if isinstance(value, str) and key.endswith(("._target_", ".file")):
        return verbatim(PurePath(value).name if key.endswith("file") else value.rpartition(".")[2])
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value / AXIS_UNITS.get(key, 1):.12g}"
    return verbatim("none" if value is None else value)


def panel_label(key: str, value: Any, name: str | None = None) -> str:
    """Return a key and its value, as in "4 layers". ``name`` is the user's label for the key."""
    shown = value_label(key, value)
    if name is None and ((key, value) in VALUE_LABELS or key.endswith("._target_")):
        return shown
    if name is None and key in COUNTED_NOUNS:
        return f"{shown} {COUNTED_NOUNS[key]}{'s' * (value != 1)}"
    name, _, unit = (name or axis_label(key)).removesuffix(")").partition(" (")
    is_number = isinstance(value, int | float)
    return f"{name} {shown} {unit}".strip() if is_number else f"{name}: {shown}"


def verbatim(value: object) -> str:
    """Return a value as a short label that Matplotlib does not take for mathematics."""
    return shortened(str(value), LONGEST_LABEL).replace("$", r"\$")
