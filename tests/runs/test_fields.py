"""One row of the table of result fields is all that a new result needs."""

from dataclasses import dataclass, fields

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from reference import results, table
from scipy.io import loadmat
from scipy.stats import sem, t
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from simtorch import Solution, load_dataframe, load_run, plot
from simtorch.experiments.config import schema
from simtorch.experiments.gather import gather
from simtorch.runs.export import export
from simtorch.solvers.fields import FIELDS, Field
from simtorch.solvers.mimo import MimoSolution

SCHEME = """
    from simtorch.runs.opened import Solution

    def sensing(problem):
        found = problem.solution(problem.zero_phases(), problem.equal_shares())
        leakage = 1 + found.rates
        return Solution(**vars(found), crb_db=-20 - found.rates[:, 0], leakage=leakage)
"""


@dataclass(frozen=True, repr=False)
class Extended(Solution):
    crb_db: torch.Tensor | None = None
    leakage: torch.Tensor | None = None


def test_a_new_row_reaches_every_output(execute, module, monkeypatch):
    monkeypatch.setattr("simtorch.runs.opened.Solution", Extended)
    monkeypatch.setitem(FIELDS, "crb_db", Field("crb_db", "CRB", "dB"))
    monkeypatch.setitem(FIELDS, "leakage", Field("leakage", "leakage"))
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    module("mine", SCHEME)
    keys = "schemes=[sensing,gp_random]", "+solvers.sensing._target_=mine.sensing", "chunk_size=4"
    folder, output = execute("evaluate", "a", *keys)

    stored = np.load(folder / "solutions" / "sensing.npz")
    crb, leakage = -20 - stored["rates"][:, 0], 1 + stored["rates"]
    np.testing.assert_array_equal(stored["crb_db"], crb)
    means = results(folder)["schemes"]
    assert means["sensing"]["crb_db"] == pytest.approx(crb.mean())
    assert means["sensing"]["crb_db_ci95"] == pytest.approx(t.ppf(0.975, 5) * sem(crb))
    assert means["sensing"]["leakage"] == pytest.approx(leakage.mean())
    assert "crb_db" not in means["gp_random"]
    assert f"{crb.mean():.3f}" in output.partition("CRB (dB)")[2]

    own = "scheme == 'sensing'"
    assert load_dataframe(folder).query(own).crb_db.item() == pytest.approx(crb.mean())
    each = load_dataframe(folder, "realization").query(own)
    np.testing.assert_array_equal(each.crb_db, crb)
    np.testing.assert_array_equal(each.leakage_of_user_2, leakage[:, 1])

    export(folder, out := folder / "export", ["mat", "csv"])
    matlab = loadmat(out / "run.mat", simplify_cells=True)
    np.testing.assert_array_equal(matlab["sensing"]["crb_db"], crb)
    assert [float(row["crb_db"]) for row in table(out / "sensing_status.csv")] == crb.tolist()
    users = table(out / "sensing_users.csv")
    assert [float(row["leakage"]) for row in users] == leakage.ravel().tolist()

    (bars,) = (axes for axes in figures[0].axes if axes.get_xlabel() == "Mean CRB (dB)")
    assert bars.patches[0].get_width() == pytest.approx(crb.mean())
    (curve,) = gather(folder, schema.FigureConfig(y="crb_db"))[1].brief().axes[0].lines
    assert curve.get_ydata() == pytest.approx([crb.mean()])
    (cdf,) = gather(folder, schema.FigureConfig(x="cdf", y="leakage"))[1].brief().axes[0].lines
    np.testing.assert_array_equal(cdf.get_xdata()[1:], np.sort(leakage, axis=None))

    opened = load_run(folder)
    assert f"{crb.mean():.4g} dB on average" in repr(opened.solutions["sensing"])
    axes = plot.cdf(opened, of="crb_db", ax=Figure().add_subplot())
    np.testing.assert_array_equal(axes.lines[0].get_xdata()[1:], np.sort(crb))
    assert axes.get_xlabel() == "CRB (dB)"
    board = EventAccumulator(str(folder / "tensorboard" / "sensing")).Reload()
    assert board.Scalars("mean/crb_db")[-1].value == pytest.approx(crb.mean())


def test_every_tensor_of_a_solution_has_its_row():
    types = {each.name: str(each.type) for each in fields(MimoSolution)}
    tensors = {name for name, kind in types.items() if "Tensor" in kind and "dict" not in kind}
    assert tensors == {f.source for f in FIELDS.values() if f.per == "realization"}
