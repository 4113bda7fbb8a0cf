"""A stack as one .npz file, whose format docs/run-folder.md describes."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from simtorch.atomic import atomic
from simtorch.errors import DAMAGE, InputError
from simtorch.nn.atom import PORTS, Atom
from simtorch.nn.atoms import FORMULA_OPTIONS, TABLE_POINTS, FormulaLayer, TableLayer
from simtorch.nn.constant import Constant
from simtorch.nn.construction import OF_ATOMS
from simtorch.nn.internals import Module, own_phase
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.networks import Networks
from simtorch.nn.states import StateLayer

FORMAT = 2
OF_FORMAT_2 = {"networks", "shifts_wl", *OF_ATOMS}  # a stack without them is written as format 1
KINDS = {
    MetasurfaceLayer: "ideal",
    FormulaLayer: "formula",
    TableLayer: "table",
    StateLayer: "states",
}
PRECISIONS = {"single": torch.float32, "double": torch.float64}

Arrays = dict[str, Any]
MakeLayer = Callable[[int], nn.Module]


def is_built_in(layer: nn.Module) -> bool:
    """True if a file can describe the layer's class, so that loading does not need it."""
    return parametrize.type_before_parametrizations(layer) in KINDS


def calibration_of(stack: nn.Module) -> dict[str, float] | None:
    """Return the report of ``calibrate``, if the stack has one. A subclass may use its name."""
    report = vars(stack).get("calibration")
    return report if isinstance(report, dict) and "held_out_error_db" in report else None


def write(
    path: str | PathLike[str], arguments: Arrays, stack: Any, dtype: torch.dtype, beams: Tensor
) -> None:
    """Write a stack's constructor ``arguments``, its layers, and its beamformer as a check."""
    entries, each = zip(*map(_described, stack.layers), strict=True)
    arrays = {f"layers.{i}.{key}": own[key] for i, own in enumerate(each) for key in own}
    if "networks" in arguments:
        places, data = _packed(arguments["networks"])
        arguments, arrays = arguments | {"networks": places}, arrays | data
    precision = "single" if dtype == torch.float32 else "double"
    content = {"format": FORMAT if OF_FORMAT_2 & arguments.keys() else 1, "hardware": arguments}
    content |= {"precision": precision, "layers": entries}
    content |= {"calibration": report} if (report := calibration_of(stack)) else {}
    arrays |= {"stack": np.array(json.dumps(content)), "beamformer": beams.numpy()}
    with atomic(Path(path).expanduser()) as file:
        np.savez(file, **arrays)


def read(
    path: str | PathLike[str], kind: type[Module], layer: MakeLayer | None
) -> tuple[Module, Tensor]:
    """Return the stack, of class ``kind``, and the beamformer that it had when it was saved.

    ``layer`` makes those layers whose class is not built in.
    """
    with _opened(path) as (content, arrays):
        return _rebuilt(kind, content, arrays, layer), torch.from_numpy(arrays["beamformer"])


def saved_arguments(path: str | PathLike[str]) -> Arrays:
    """Return the constructor's arguments for a saved stack, without its atoms."""
    with _opened(path) as (content, _):
        return {"layers": len(content["layers"]), **content["hardware"]}


def saved_atom(path: str | PathLike[str]) -> Atom | None:
    """Return the states of a saved stack's atoms, or None unless all layers have the same."""
    with _opened(path) as (content, arrays):
        entries = content["layers"]
        first, *others = (_of_layer(arrays, index) | {"phase": 0} for index in range(len(entries)))
        alike = (np.array_equal(first[key], own.get(key, ())) for own in others for key in first)
        if (
            entries[0]["kind"] != "states"
            or entries != entries[:1] * len(entries)
            or not all(alike)
        ):
            return None
        return _atom({key: value for key, value in entries[0].items() if key != "kind"}, first)


@contextmanager
def _opened(path: str | PathLike[str]) -> Iterator[tuple[dict[str, Any], Arrays]]:
    """Yield a file's description and its arrays. Any error in the block is put down to the file."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path; for a run, use load_run.")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        if (content := json.loads(str(arrays["stack"])))["format"] > FORMAT:
            raise InputError(
                f"Its format {content['format']} is newer than this release's. Upgrade simtorch."
            )
        if "networks" in (hardware := content["hardware"]):
            hardware["networks"] = _unpacked(hardware["networks"], arrays)
        yield content, arrays
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise
    except DAMAGE:
        raise InputError(
            f"{path} is damaged, or no file of stack.save. For a state_dict, build the stack and "
            "use load_state_dict."
        ) from None


def _packed(networks: Networks) -> tuple[list[int | None], Arrays]:
    """Return the number of each gap's arrays, which equal gaps share, and those arrays."""
    places, arrays = [networks.index(each) if each else None for each in networks], {}
    for place, network in zip(places, networks, strict=True):
        if network:
            arrays[f"networks.{place}.frequencies_hz"] = network.frequencies_hz
            arrays[f"networks.{place}.matrices"] = network.matrices
    return places, arrays


def _unpacked(places: list[int | None], arrays: Arrays) -> list[Any]:
    names = "frequencies_hz", "matrices"
    pairs = {n: tuple(arrays[f"networks.{n}.{name}"] for name in names) for n in {*places} - {None}}
    return [pairs.get(place) for place in places]


def _described(layer: Any) -> tuple[dict[str, Any], Arrays]:
    """Return a layer's entry in the JSON, and its arrays."""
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
    kind: type[Module], content: dict[str, Any], arrays: Arrays, own: MakeLayer | None
) -> Module:
    entries, dtype = enumerate(content["layers"]), PRECISIONS[content["precision"]]

    def next_layer(elements: int) -> nn.Module:
        index, entry = next(entries)
        values = _of_layer(arrays, index)
        layer = _layer(elements, dict(entry), values, own).to(dtype)
        state = values if entry["kind"] == "own" else {"phase": values["phase"]}
        try:
            layer.load_state_dict({key: torch.from_numpy(value) for key, value in state.items()})
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise InputError(f"Layer {index} does not fit what was saved. {reason}") from None
        return layer

    with torch.device("cpu"):
        stack = kind(len(content["layers"]), layer=next_layer, **content["hardware"]).to(dtype)
    if "calibration" in content:
        vars(stack)["calibration"] = dict(content["calibration"])
    return stack


def _of_layer(arrays: Arrays, index: int) -> Arrays:
    prefix = f"layers.{index}."
    return {key.removeprefix(prefix): v for key, v in arrays.items() if key.startswith(prefix)}


def _atom(options: dict[str, Any], values: Arrays) -> Atom:
    return Atom(**{name: table for name, table in values.items() if name != "phase"}, **options)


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
            return StateLayer(elements, _atom(options, values))
    name = options["class"]
    if own is None:
        raise InputError(
            f"It has layers of the class {name!r}, and loading never runs code that a file names. "
            "Pass that class, as in SIMStack.load(path, layer=MyLayer)."
        )
    return own(elements)
