"""The power that a stored scheme spends, and the bits that it gets for a joule."""

import math
from dataclasses import fields
from typing import Any

import torch

from simtorch.metrics.instantaneous import Consumption
from simtorch.runs.folder import RunFolder
from simtorch.runs.system import stored_shapes
from simtorch.solvers.solution import Status
from simtorch.solvers.statistical.problem import confidence


def spending(folder: RunFolder, scheme: str, config: dict[str, Any]) -> dict[str, float]:
    """Its figures for results.json. A realisation that failed or missed its rates has no power."""
    arrays = folder.solution(scheme, "power_w", "status")
    missed = arrays["status"] == Status.UNREACHABLE
    served = ~missed & (arrays["status"] != Status.FAILED)
    spent_w = torch.from_numpy(arrays["power_w"][served]).flatten(1).sum(-1)
    figures: dict[str, float] = {"unreachable": int(missed.sum())}
    if (mean_w := float(spent_w.mean())) > 0:
        figures["spent_dbm"] = 10 * math.log10(mean_w) + 30
        figures["spent_dbm_ci95"] = 10 / math.log(10) * confidence(spent_w) / mean_w
    if (efficiency := _bits_per_joule(folder, scheme, config)) is not None:
        figures["bits_per_joule"] = float(efficiency.mean())
        figures["bits_per_joule_ci95"] = confidence(efficiency)
    return figures


def _bits_per_joule(folder: RunFolder, scheme: str, config: dict[str, Any]) -> torch.Tensor | None:
    """Beside ``energy_efficiency``, every scheme is scored by its model."""
    options = config["solvers"].get("energy_efficiency", {})
    if "energy_efficiency" not in config["schemes"] or "_target_" in options:
        return None
    model = Consumption(**{f.name: options[f.name] for f in fields(Consumption)})
    rates, power_w = map(torch.from_numpy, folder.solution(scheme, "rates", "power_w").values())
    precoder = folder.extras(scheme, "precoder").get("precoder")
    chains = config["K"] if precoder is None else precoder.shape[1]
    return model.bits_per_joule(rates, power_w, chains, sum(map(math.prod, stored_shapes(config))))
