"""A folder of ``simtorch learn``: its checkpoint, and its network as a scheme."""

import inspect
from collections.abc import Collection
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from simtorch.atomic import atomic
from simtorch.channels.draws import Draws, seeded
from simtorch.errors import InputError, warn
from simtorch.experiments.config.schema import GENERAL_MODEL, USUAL_MODEL, LearnConfig, TargetConfig
from simtorch.experiments.user_code import bind_target, source_hash
from simtorch.learning.scheme import Learned, hash_of
from simtorch.nn.imperfections import Errors
from simtorch.nn.internals import deep_copy
from simtorch.nn.propagation import Propagation
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Topology
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Scheme

CHECKPOINT = "checkpoint.pt"
OUR_MODELS = (USUAL_MODEL, GENERAL_MODEL, "simtorch.learning.EquivariantNetwork")

Checkpoint = dict[str, Any]


def load_scheme(
    folder: str | PathLike[str], *, errors: Errors | None = None, trust: str | Collection[str] = ()
) -> Scheme:
    """Return the network that ``simtorch learn`` trained, as a scheme for ``solve``.

    It is built for the link budget and bits that it is asked for, which may differ from training's.
    The stack must be the same, but for its number of antennas.

    Args:
        folder: The run's folder. It is only read.
        errors: See ``as_scheme``.
        trust: Opening a folder never runs code that it names. For a model of your own, repeat its
            name here, as in ``["mine.Network"]``.
    """
    if not isinstance(folder, str | PathLike):
        raise InputError(f"load_scheme takes a folder's path, got {type(folder).__name__}.")
    run = RunFolder(Path(folder).expanduser())
    if not (run.has(CHECKPOINT) and run.has("config.json")):
        point = next((path.parent for path in sorted(run.path.glob(f"*/{CHECKPOINT}"))), None)
        raise InputError(
            f"{run.path} has no {CHECKPOINT} with a config.json. Give a folder of simtorch learn"
            f"{f', such as {point}' if point else ''}."
        )
    with run.reading("config.json"):
        config = run.read_json("config.json")["config"]
        model = TargetConfig.from_keys(config["learn"]["model"])
        planned, file = config["learn"]["iterations"], config["channel"]["file"]
        of_seed = f"realisations {config['realizations']} and up of seed={config['seed']}"
    if model.target not in (*OUR_MODELS, *([trust] if isinstance(trust, str) else trust)):
        raise InputError(
            f"{run.path} was made with {model.target}, and opening a folder never runs code. If "
            f"you trust it, give trust=[{model.target!r}]; on the command line, beside the folder "
            f"as +solvers.NAME.trust={model.target}, or to benchmark as --trust {model.target}."
        )
    checkpoint = read_checkpoint(run)
    if (done := checkpoint["iteration"]) != planned:
        warn(f"The training in {run.path} is not finished: it is at iteration {done} of {planned}.")
    if "stack" not in checkpoint:
        warn(
            f"{run.path} is from a release that did not record the stack. Check that yours is that "
            "of its config.json."
        )
    seen = None if checkpoint.get("apart_from_runs") else of_seed
    if file:
        seen = f"all of {file} but the test_realizations in its report.json"
    return Trained(folder=run, model=model, checkpoint=checkpoint, seen=seen, errors=errors)


@dataclass(frozen=True, kw_only=True)
class Trained(Learned):
    """The ``model`` of a folder's config, its weights, and any test channels it has ``seen``."""

    folder: RunFolder
    model: TargetConfig
    checkpoint: Checkpoint = field(repr=False)
    seen: str | None

    def check(self, topology: Topology) -> None:
        if topology.receive or topology.frequencies_hz:
            raise InputError(
                f"The network in {self.folder.path} is for one stack and one frequency. For other "
                "links, train your own and use as_scheme."
            )
        super().check(topology)
        check_stack_of(self.folder, self.checkpoint, topology.stack)

    def network_for(self, problem: Problem) -> nn.Module:
        if self.seen:
            warn(f"{self.folder.path} was trained on {self.seen}. Those are no fair test of it.")
        return self.network(problem.stack, problem.link.snr, problem.bits)

    def network(self, stack: SIMStack, snr: float, bits: int | None) -> nn.Module:
        """Return the trained network, built for this stack, grid and radiated power over noise."""
        network = make_model(self.model, stack, snr, bits)
        load_weights(self.folder, self.checkpoint, network)
        return network

    def weights_hash(self) -> str:
        own_code = f"+{source_hash(self.model.target)}" if self.model.is_users_code else ""
        return hash_of(self.checkpoint["model"]) + own_code


def make_model(section: TargetConfig, stack: SIMStack, snr: float, bits: int | None) -> nn.Module:
    """Return the untrained network of a section ``learn.model``, with a copy of the stack."""
    make = bind_target("learn.model", section, 3, LearnConfig().model.options)
    takes_bits = "bits" in inspect.signature(make).parameters and section.target in OUR_MODELS
    options = {"bits": bits} if takes_bits and "bits" not in section.options else {}
    model = make(deep_copy(stack).requires_grad_(), snr, 1.0, **options)
    if not isinstance(model, nn.Module):
        raise InputError(f"learn.model._target_ must make an nn.Module, got {type(model)}.")
    like = Propagation(stack)
    # Not to(dtype), which would make complex weights real.
    return (model.double() if like.dtype == torch.float64 else model.float()).to(like.device)


def write_checkpoint(folder: RunFolder, state: Checkpoint, stack: SIMStack) -> None:
    """Store a trainer's state, with what tells its stack from others."""
    with atomic(folder.path / CHECKPOINT) as file:
        torch.save({"format": FORMAT, "stack": _fingerprint(stack), **state}, file)


def read_checkpoint(folder: RunFolder) -> Checkpoint:
    """Return the folder's checkpoint. No code that it names is run."""
    with folder.reading(CHECKPOINT) as path:
        checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
        int(checkpoint["iteration"])
        checkpoint["model"].keys()
        if checkpoint["format"] > FORMAT:
            raise InputError(f"{path} is from a newer release. Upgrade simtorch to open it.")
    return checkpoint


def load_weights(folder: RunFolder, checkpoint: Checkpoint, model: nn.Module) -> None:
    """Put a checkpoint's weights into the model, or say why they do not fit."""
    try:
        model.load_state_dict(checkpoint["model"])
    except RuntimeError as error:
        reason = " ".join(str(error).split("\n")[1:2]).strip()[:200]
        raise InputError(
            f"{folder.path / CHECKPOINT} is for another stack or another model ({reason}). Use the "
            "stack and the model that it was trained with, or train anew in another folder."
        ) from None


def check_stack_of(folder: RunFolder, checkpoint: Checkpoint, stack: SIMStack) -> None:
    """Refuse a stack that is not the checkpoint's. It may have another number of antennas."""
    if "stack" not in checkpoint:
        return
    then, now = checkpoint["stack"], _fingerprint(stack)
    with folder.reading(CHECKPOINT):
        if then["shapes"] != now["shapes"]:
            cause = f"its layers are {then['shapes']}, and these are {now['shapes']}"
        elif not (then["field"] - now["field"]).norm() <= 1e-3 * then["field"].norm():
            cause = "the atoms, their spacing, the gaps or the losses differ"
        elif then["first_gap_wl"] != now["first_gap_wl"] or (
            len(then["antennas_wl"]) == len(now["antennas_wl"])
            and then["antennas_wl"] != now["antennas_wl"]
        ):
            cause = "the antennas are in other places"
        else:
            return
    raise InputError(
        f"{folder.path / CHECKPOINT} was trained for another stack: {cause}. Use the stack of its "
        "config.json, or train a network for this one."
    )


@torch.no_grad()
def _fingerprint(stack: SIMStack) -> dict[str, Any]:
    """Return the sizes, the feed's geometry, and what the layers make of a fixed field."""
    geometry, draws = stack.geometry, Draws(0, range(2))
    phases = draws.phases("phases", len(geometry.sizes), max(geometry.sizes))
    with seeded(draws, "atoms", Propagation(stack).device):  # a user's atoms may be random
        field = stack.propagate(draws.normal("field", geometry.sizes[0]), phases)
    return {
        "shapes": ", ".join(f"{rows}x{columns}" for rows, columns in geometry.shapes),
        "field": field.to("cpu", torch.complex64),
        "first_gap_wl": round(geometry.gaps_wl[0], 6),
        "antennas_wl": [[round(x, 6) for x in place] for place in geometry.antenna_positions_wl],
    }
