"""What figures call the config's keys, their values, and the results."""

from pathlib import PurePath
from typing import Any

from simtorch.runs.writing import printable

LONGEST_LABEL = 48
AXIS_LABELS = {
    "L": "Layers $L$",
    "M": "Atoms a layer $M$",
    "K": "Users $K$",
    "N": "Antennas $N$",
    "power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "bits": "Phase resolution (bits)",
    "step": "Step",
    "min_rate": "Mean min. rate (bit/s/Hz)",
    "min_rate_under_errors": "Under errors (bit/s/Hz)",
    "hardware.return_loss_db": "Return loss (dB)",
    "errors.phase_std_deg": "Phase error (degrees)",
    "errors.estimation_nmse_db": "Estimation error (dB)",
    "rates": "Each user's mean rate (bit/s/Hz)",
    "sum_rate": "Mean sum rate (bit/s/Hz)",
    "min_max": "Min-max index",
    "jain": "Jain's index",
    "one_minus_gini": "1 $-$ Gini index",
    "seconds": "Time (s)",
    "spent_dbm": "Mean power spent (dBm)",
    "unreachable": "Unreachable realisations",
    "bits_per_joule": "Mean efficiency (bit/J)",
    "band.width_hz": "Bandwidth (MHz)",
    "band.subcarriers": "Subcarriers",
    "hardware.frequency_hz": "Carrier (GHz)",
    "channel.delay_spread_s": "Delay spread (s)",
    "receive.L": "Receiving layers",
    "receive.M": "Receiving atoms a layer",
    "nmse": "NMSE of the fit",
    "free_gain_db": "Free gain (dB)",
    "sum_rate_with_free_gain": "With free gain (bit/s/Hz)",
    "solvers.min_power.rate": "Target rate (bit/s/Hz)",
}
SAMPLE_LABELS = {  # of one realisation, where the above are means
    "min_rate": "Minimum rate (bit/s/Hz)",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "user_rate": "A user's rate (bit/s/Hz)",
    "min_rate_under_errors": "Minimum rate under errors (bit/s/Hz)",
    "bits_per_joule": "Efficiency (bit/J)",
}
AXIS_UNITS = {"band.width_hz": 1e6, "hardware.frequency_hz": 1e9}
UNITS = {
    **{"db": "dB", "dbm": "dBm", "dbi": "dBi", "deg": "degrees", "rad": "rad"},
    **{"hz": "Hz", "wl": "wavelengths", "m": "m", "s": "s", "w": "W"},
}
COUNTED = {"L": "layer", "M": "atom", "K": "user", "N": "antenna", "bits": "bit"}
COUNTED |= {"band.subcarriers": "subcarrier", "realizations": "realisation"}
VALUES: dict[tuple[str, Any], str] = {
    ("bits", None): "Continuous phases",
    ("N", None): "An antenna a user",
    ("mode", "instantaneous"): "Instantaneous CSI",
    ("mode", "statistical"): "Statistical CSI",
    ("mode", "mimo"): "A stack at each end",
    ("hardware.return_loss_db", None): "No reflections",
    ("hardware.diffraction", "rayleigh_sommerfeld"): "Rayleigh-Sommerfeld",
    ("hardware.diffraction", "band_limited"): "Band-limited",
    ("atom._target_", "simtorch.nn.MetasurfaceLayer"): "Ideal atoms",
    ("atom._target_", "simtorch.nn.FormulaLayer"): "Atoms by formula",
    ("atom._target_", "simtorch.nn.TableLayer"): "Atoms from a table",
    ("atom._target_", "simtorch.nn.StateLayer"): "Atoms with states",
}


def axis_label(key: str) -> str:
    """A key in words, with the unit that its name ends in."""
    if key in AXIS_LABELS:
        return AXIS_LABELS[key]
    *section, name = key.removesuffix("._target_").split(".")
    words = name.split("_")
    unit = f" ({UNITS[words.pop()]})" if len(words) > 1 and words[-1] in UNITS else ""
    if name == "file":
        words = [*section, name]
    owner = f" of {section[1]}" if section[:1] == ["solvers"] and len(section) > 1 else ""
    text = "receiver's " * (section[:1] == ["receive"]) + " ".join(words) + owner
    return verbatim(text[:1].upper() + text[1:] + unit)


def value_label(key: str, value: Any) -> str:
    """A value in the unit of its ``axis_label``, or in words."""
    if (key, value) in VALUES:
        return VALUES[key, value]
    if isinstance(value, str) and key.endswith(("._target_", ".file")):
        return verbatim(PurePath(value).name if key.endswith("file") else value.rpartition(".")[2])
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value / AXIS_UNITS.get(key, 1):.12g}"
    return verbatim("none" if value is None else value)


def setting_label(key: str, value: Any, name: str | None = None) -> str:
    """Both, as in "4 layers" or "Transmit power 10 dBm". ``name`` is the user's for the key."""
    shown = value_label(key, value)
    if name is None and ((key, value) in VALUES or key.endswith("._target_")):
        return shown
    if name is None and key in COUNTED:
        return f"{shown} {COUNTED[key]}{'s' * (value != 1)}"
    name, _, unit = (name or axis_label(key)).removesuffix(")").partition(" (")
    return (
        f"{name} {shown} {unit}".strip() if isinstance(value, int | float) else f"{name}: {shown}"
    )


def verbatim(value: object) -> str:
    """A label that shows the value, and that Matplotlib does not take for mathematics."""
    text = printable(str(value))
    shown = text if len(text) <= LONGEST_LABEL else f"...{text[3 - LONGEST_LABEL :]}"
    return shown.replace("$", r"\$")
