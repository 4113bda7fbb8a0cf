"""A stack as one .npz file, whose format docs/run-folder.md describes."""

import json
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from simtorch.atomic import atomic
from simtorch.errors import DAMAGE, InputError
from simtorch.nn.atom import PORTS, Atom
from simtorch.nn.atoms import FORMULA_OPTIONS, TABLE_POINTS, FormulaLayer, TableLayer
from simtorch.nn.constant import Constant
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.setting import copied, own_phase
from simtorch.nn.states import StateLayer

if TYPE_CHECKING:
    from simtorch.nn.stack import SIMStack

FORMAT = 1
KINDS = {
    MetasurfaceLayer: "ideal",
    FormulaLayer: "formula",
    TableLayer: "table",
    StateLayer: "states",
}
PRECISIONS = {"single": torch.float32, "double": torch.float64}

Arrays = dict[str, Any]
MakeLayer = Callable[[int], nn.Module]


def save(kind: "type[SIMStack]", stack: "SIMStack", path: str | PathLike[str]) -> None:
    """With its beamformer, by which loading tells whether it has made the same stack."""
    geometry, methods = vars(stack.geometry).copy(), {hop.method for hop in stack._onward}
    hardware = {"shape": geometry.pop("shapes"), **geometry, "loss_db": stack._loss_db}
    hardware |= {"return_loss_db": stack.return_loss_db, "engine": stack.engine}
    hardware["propagation"] = methods.pop() if len(methods) == 1 else "auto"
    layers, each = zip(*map(_described, stack.layers), strict=True)
    precision = "single" if stack._feed.pairs.dtype == torch.float32 else "double"
    content = {"format": FORMAT, "hardware": hardware, "precision": precision, "layers": layers}
    arrays = {f"layers.{i}.{key}": own[key] for i, own in enumerate(each) for key in own}
    arrays |= {"stack": np.array(json.dumps(content)), "beamformer": _beams(stack).numpy()}
    with atomic(Path(path).expanduser()) as file:
        np.savez(file, **arrays)
    if all(layer["kind"] != "own" for layer in layers):
        load(kind, path, None)  # warns now, while what the file lacks is still there


def load(kind: "type[SIMStack]", path: str | PathLike[str], layer: MakeLayer | None) -> "SIMStack":
    """See ``SIMStack.load``."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path; for a run, use load_run.")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        stack = _rebuilt(kind, json.loads(str(arrays["stack"])), arrays, layer)
        then = torch.from_numpy(arrays["beamformer"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise
    except DAMAGE:
        raise InputError(
            f"{path} is damaged, or no file of stack.save. For a state_dict, build the stack and "
            "use load_state_dict."
        ) from None
    now = _beams(stack)
    if now.shape != then.shape or not (now - then).norm() <= 1e-4 * then.norm():
        warnings.warn(
            f"The stack in {path} has another beamformer than the one that was saved. A file holds "
            "no hooks, no methods of a subclass, and no arguments of your own layers.",
            stacklevel=3,
        )
    return stack


def _beams(stack: "SIMStack") -> Tensor:
    twin = copied(stack).eval()
    twin.engine = "torch"  # so that saving never waits for the compiler
    with torch.no_grad():
        return twin.double().beamformer().cpu()


def _described(layer: Any) -> tuple[dict[str, Any], Arrays]:
    """A layer's entry in the JSON, and its arrays."""
    own_class = parametrize.type_before_parametrizations(layer)
    if (kind := KINDS.get(own_class)) is None:
        state = {key: value.numpy(force=True) for key, value in layer.state_dict().items()}
        return {"kind": "own", "class": own_class.__name__}, state
    phase, options = own_phase(layer), {}
    assert phase is not None
    arrays = {"phase": phase.numpy(force=True)}
    if kind == "formula":
        options = {name: getattr(layer, name) for name in FORMULA_OPTIONS}
    elif kind == "table":
        arrays["amplitude"] = layer.amplitude.exact[:, 0].numpy()
        arrays["measured_deg"] = getattr(layer, "_measured_deg", np.arange(360.0))
    elif kind == "states":
        options = {"settings": layer.atom.settings, "allow_gain": layer.atom.allow_gain}
        tables = {name: getattr(layer.atom, name) for name in (*PORTS, "frequencies_hz")}
        arrays |= {name: table for name, table in tables.items() if table is not None}
    return {"kind": kind, **options}, arrays


def _rebuilt(
    kind: "type[SIMStack]", content: dict[str, Any], arrays: Arrays, own: MakeLayer | None
) -> "SIMStack":
    if content["format"] > FORMAT:
        raise InputError(
            f"Its format {content['format']} is newer than this release's. Upgrade simtorch."
        )
    entries, dtype = enumerate(content["layers"]), PRECISIONS[content["precision"]]

    def next_layer(elements: int) -> nn.Module:
        index, entry = next(entries)
        prefix = f"layers.{index}."
        values = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        layer = _layer(elements, dict(entry), values, own).to(dtype)
        state = values if entry["kind"] == "own" else {"phase": values["phase"]}
        try:
            layer.load_state_dict({key: torch.from_numpy(value) for key, value in state.items()})
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise InputError(f"Layer {index} does not fit what was saved. {reason}") from None
        return layer

    with torch.device("cpu"):
        return kind(len(content["layers"]), layer=next_layer, **content["hardware"]).to(dtype)


def _layer(elements: int, options: dict[str, Any], values: Arrays, own: MakeLayer | None) -> Any:
    match options.pop("kind"):
        case "ideal":
            return MetasurfaceLayer(elements)
        case "formula":
            return FormulaLayer(elements, **options)
        case "table":
            layer = TableLayer(elements, [0, 180], [0, 0])
            layer._measured_deg = values["measured_deg"]
            layer.amplitude = Constant(torch.from_numpy(values["amplitude"].reshape(TABLE_POINTS)))
            return layer
        case "states":
            tables = {name: table for name, table in values.items() if name != "phase"}
            return StateLayer(elements, Atom(**tables, **options))
    name = options["class"]
    if own is None:
        raise InputError(
            f"It has layers of the class {name!r}, and loading never runs code that a file names. "
            "Pass that class, as in SIMStack.load(path, layer=MyLayer)."
        )
    return own(elements)
