"""TensorBoard: one run for each scheme, with its convergence, phase maps and final figures."""

import shutil
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from simtorch.plot.phase_maps import phase_image
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import flattened
from simtorch.runs.system import stored_shapes

TAGS = {
    "min_rate": "convergence/min_rate",
    "objective": "convergence/objective",
    "upper_bound": "convergence/upper_bound",
    "noise_zeta": "convergence/noise_times_zeta",
    "phase_step": "step_size/phases",
    "lambda_step": "step_size/lambda",
    "rates": "rate",
    "lambda": "lambda",
}
FINAL = ("min_rate", "sum_rate", "seconds", "spent_dbm", "bits_per_joule", "nmse")
# The dashboard needs the same keys in every run, so those that depend on a choice are left out.
HYPERPARAMETERS = (
    *("mode", "L", "M", "K", "N", "power_dbm", "noise_dbm", "gain_dbi", "effort", "realizations"),
    *("seed", "precision", "channel.file", "channel._target_", "atom._target_"),
    *("band.width_hz", "band.subcarriers"),
)


def write_run(folder: RunFolder, results: dict[str, Any]) -> None:
    """Writes the events beside their place, and then moves them there."""
    draft, final = folder.path / ".tensorboard.tmp", folder.path / "tensorboard"
    for stale in (draft, final):
        shutil.rmtree(stale, ignore_errors=True)
    shapes = stored_shapes(results["config"])
    for scheme, figures in results["schemes"].items():
        history = folder.history(scheme)
        with SummaryWriter(str(draft / scheme), max_queue=10_000) as writer:
            writer.add_image("phases", phase_image(history["phase_map"], shapes), dataformats="HWC")
            for name, phases in folder.extras(scheme, "receive_phases").items():
                image = phase_image(phases[0], stored_shapes(results["config"], 1))
                writer.add_image(name, image, dataformats="HWC")
            _write_curves(writer, history)
            final_figures = {key: figures[key] for key in FINAL if key in figures}
            metrics = {f"final/{k}": v for k, v in (final_figures | figures["fairness"]).items()}
            settings = _hyperparameters(results["config"], scheme, figures["bits"])
            writer.add_hparams(settings, metrics, run_name=".")
    draft.rename(final)


def _write_curves(writer: SummaryWriter, history: dict[str, np.ndarray]) -> None:
    for name in history.keys() - {"step", "phase_map", "min_rate_squared"}:
        tag, curve = TAGS.get(name, f"convergence/{name}"), history[name]
        users = enumerate(curve.T, start=1) if curve.ndim > 1 else []
        lines = {f"{tag}/user_{user}": values for user, values in users} or {tag: curve}
        for line, values in lines.items():
            for step, value in zip(history.get("step", range(len(values))), values, strict=True):
                writer.add_scalar(line, float(value), int(step))


def _hyperparameters(config: dict[str, Any], scheme: str, bits: int | None) -> dict[str, Any]:
    flat = flattened(config) | {"N": config["N"] or config["K"]}
    chosen = {key.removesuffix("._target_"): flat.get(key) for key in HYPERPARAMETERS}
    settings = {key: "none" if value is None else value for key, value in chosen.items()}
    return {"scheme": scheme, "bits": bits or 0, **settings}
