"""Rewrites the reference in api.md, and the table in systems.md: python docs/api.py."""

import inspect
import re
import textwrap
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

from simtorch.solvers import schemes

SYSTEMS = Path(__file__).with_name("systems.md")
PAGE = Path(__file__).with_name("api.md")
MARK = "<!-- What follows is written by docs/api.py. -->"
PACKAGES = ("plot", "nn", "channels", "metrics", "power", "optim", "solvers", "learning")
UNEXPORTED = (  # which calls return, or others build on
    "simtorch.physics.geometry.Geometry",
    "simtorch.solvers.solution.MimoSolution",
    "simtorch.search.api.Optimum",
    "simtorch.search.fit.Fit",
    "simtorch.runs.opened.Run",
    "simtorch.solvers.pilots.Pilots",
    "simtorch.solvers.pilots.Estimate",
    "simtorch.nn.imperfections.EstimateErrors",
    "simtorch.channels.model.PathLoss",
    "simtorch.channels.model.PlacedUsers",
    "simtorch.channels.taps.Taps",
    "simtorch.channels.motion.UserMotion",
    "simtorch.optim.batched.BatchedOptimizer",
    "simtorch.solvers.problem.BaseProblem",
)
MEMBERS = {
    "SIMStack": "forward propagate transfer_matrix beamformer fields field_at set_phases save load",
    "MetasurfaceLayer": "response",
    "Tracker": "step reset",
    "Solution": "radiated_w under_errors beam_pattern",
    "ChannelModel": "sample batches trajectories covariance draw draw_band draw_moving",
    "Errors": "true_channels",
    "BeamformingEnv": "action_for vectorized",
    "UserMotion": "positions fading",
    "Kronecker": "sample",
    "Network": "sample user_positions",
    "Environment": "sample",
    "Pilots": "estimate",
    "Problem": "budget_w zero_phases on_grid received optimize solve solution",
    "StatisticalProblem": "solution",
    "Geometry": "atom_positions_wl steering subcarriers_hz",
}
NEVER_BUILT = ("Solution", "Status", "Problem", "StatisticalProblem", "InputError", "Warning")


def signature(name, function):
    """Without annotations: the text below it gives the shapes."""
    parameters = [
        each.replace(annotation=each.empty, default=shown(each.default))
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def shown(default):
    if default is inspect.Parameter.empty or not callable(default):
        return default
    return type("Name", (), {"__repr__": lambda _: default.__name__})()


def markdown(docstring):
    """Google's sections as lists."""
    blocks = []
    for block in docstring.replace("``", "`").split("\n\n"):
        title, _, body = block.partition("\n")
        if title in ("Args:", "Attributes:"):
            items = re.split(r"\n(?=\S)", textwrap.dedent(body))
            pairs = (" ".join(item.split()).split(": ", 1) for item in items)
            lead = ["It has:", ""] if title == "Attributes:" else []
            blocks.append("\n".join([*lead, *(f"- `{name}`: {text}" for name, text in pairs)]))
        elif title in ("Returns:", "Raises:"):
            blocks.append(" ".join(block.split()))
        else:
            blocks.append(block.replace("::", ":"))
    return "\n\n".join(blocks)


def described(name, thing, called):
    call = f"`{signature(name, thing)}`" if called else f"`{name}`" * ("." in name)
    return [call, markdown(inspect.getdoc(thing))]


def entry(name, thing, called):
    parts = [f"### {name}", *described(name, thing, called)]
    for member in MEMBERS.get(name, "").split():
        own = getattr(thing, member)
        call, text = described(f"{name}.{member}", own, callable(own))
        parts += [f"**{call}**", text]
    return "\n\n".join(filter(None, parts))


def reference():
    parts, seen = [], set()
    for module in map(import_module, ["simtorch", *(f"simtorch.{name}" for name in PACKAGES)]):
        names = [name for name in module.__all__ if name not in PACKAGES]
        names += ["BeamformingEnv"] * module.__name__.endswith("learning")  # needs an extra
        parts.append(f"## {module.__name__}")
        if again := [f"`{name}`" for name in names if name in seen]:
            parts.append(f"Also here, as above: {', '.join(again)}.")
        for name in (name for name in names if name not in seen):
            parts.append(entry(name, getattr(module, name), not name.endswith(NEVER_BUILT)))
        seen.update(names)
    parts.append(
        "## Results and base classes\n\nThese need no import, and their modules may change."
    )
    parts += [entry(kind.__name__, kind, called=False) for kind in map(resolve_name, UNEXPORTED)]
    return "\n\n".join(parts) + "\n"


def page():
    return f"{PAGE.read_text('utf-8').partition(MARK)[0]}{MARK}\n\n{reference()}"


def systems_page():
    """With its table of what each scheme can be combined with."""
    columns = {
        schemes.PRECODER: '`precoder="digital"`',
        schemes.UPLINK: '`direction="uplink"`',
        schemes.USER_LIMITS: "With `user_power_dbm`",
        schemes.ERRORS: "[`errors`](hardware.md#random-errors)",
        schemes.BAND: "[A band](wideband.md)",
    }
    rows = [["Scheme", "Goal", "`mode`", *columns.values()], ["---"] * (3 + len(columns))]
    for family in schemes.FAMILIES:
        names, modes = (
            ", ".join(f"`{n}`" for n in each) for each in (family.schemes, family.modes)
        )
        cells = ("Yes" if feature in family.features else "No" for feature in columns)
        rows.append([names, family.goal, modes, *cells])
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return re.sub(
        r"\| Scheme \| Goal .*?\n(?=\n)", table, SYSTEMS.read_text("utf-8"), count=1, flags=re.S
    )


if __name__ == "__main__":
    SYSTEMS.write_text(systems_page(), "utf-8")
    PAGE.write_text(page(), "utf-8")
