"""A user's metrics and own rates in every output of a run, and what a run leads with."""

import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import BUDGET_W, NOISE_W, TINY_RUN, results, table
from scipy.io import loadmat
from scipy.stats import sem, t
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from simtorch import InputError, load_dataframe, load_run, plot
from simtorch.experiments.config.schema import FigureConfig
from simtorch.experiments.gather import gather
from simtorch.metrics import sum_rate_bound, wmmse_rate
from simtorch.runs.export import export

MINE = """
    import torch

    def sensing(problem, name="crb_db", shift=0.0, goal=None, gap=False):
        values = shift - problem.channels.abs().sum((1, 2)).log()
        if gap:
            values[torch.tensor(problem.draws.realizations) == 0] = torch.inf
        phases = problem.zero_phases() + shift * torch.arange(4)
        return problem.solution(phases, problem.equal_shares(), metrics={name: values}, goal=goal)

    def split(problem):
        shares, rates = torch.full((len(problem.draws), 3), 0.25), problem.channels.abs().sum(-1)
        return problem.solution(problem.zero_phases(), shares, rates=rates.log2(), goal="sum_rate")

    def some(problem):
        return problem.solve("equal_random", problem.channels[:, :1])

    def searched(problem):
        best = problem.optimize(lambda V, rows: -V.abs().sum((1, 2)), effort=0.01)
        return problem.solution(best, problem.equal_shares())

    def bare(problem):
        return problem.solution(rates=torch.full((len(problem.draws), 1), 7.0))
"""
TARGETS = [f"+solvers.{name}._target_=mine.{name}" for name in ("sensing", "split", "bare")]
SENSING = "schemes=[sensing,equal_random]", TARGETS[0]
pytestmark = pytest.mark.usefixtures("_mine", "unrendered", "few_draws")


@pytest.fixture
def _mine(module):
    module("mine", MINE)


def expected_crb(folder):
    return -np.log(10**5.25 * abs(np.load(folder / "channels.npy")).sum((1, 2)))


def drawn(folder, **figure):
    """The first panel, and its lines by scheme."""
    axes = gather(folder, FigureConfig(**figure))[1].brief().axes[0]
    return axes, {line.get_gid(): line for line in axes.lines if line.get_gid()}


def test_a_metric_reaches_every_output(execute, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    folder, output = execute("evaluate", "a", *SENSING, "chunk_size=4")
    crb = expected_crb(folder)

    means = results(folder)["schemes"]
    expected = {"crb_db": crb.mean(), "crb_db_ci95": t.ppf(0.975, 5) * sem(crb)}
    assert means["sensing"]["metrics"] == pytest.approx(expected)
    assert "metrics" not in means["equal_random"]
    assert f"{crb.mean():.3f}" in output.partition("crb_db")[2]
    own = "scheme == 'sensing'"
    assert load_dataframe(folder).query(own).crb_db.item() == pytest.approx(crb.mean())
    np.testing.assert_allclose(load_dataframe(folder, "realization").query(own).crb_db, crb)

    export(folder, out := folder / "export", ["mat", "csv"])
    matlab = loadmat(out / "run.mat", simplify_cells=True)
    np.testing.assert_allclose(matlab["sensing"]["crb_db"], crb)
    np.testing.assert_allclose([float(r["crb_db"]) for r in table(out / "sensing_status.csv")], crb)

    (bars,) = (axes for axes in figures[0].axes if axes.get_xlabel() == "Mean crb (dB)")
    assert bars.patches[0].get_width() == pytest.approx(crb.mean())
    assert drawn(folder, y="crb_db")[1]["sensing"].get_ydata() == pytest.approx([crb.mean()])
    cdfs = drawn(folder, x="cdf", y="crb_db")[1]["sensing"], plot.cdf(load_run(folder), of="crb_db")
    for line in cdfs[0], cdfs[1].lines[0]:
        np.testing.assert_allclose(line.get_xdata()[1:], np.sort(crb))
    board = EventAccumulator(str(folder / "tensorboard" / "sensing")).Reload()
    assert board.Scalars("mean/crb_db")[-1].value == pytest.approx(crb.mean())


def test_resuming_and_merging_keep_metrics_and_leave_out_missing_values(execute, command):
    keys = *SENSING, "+solvers.sensing.gap=true"
    whole, output = execute("train", "whole", *keys, "chunk_size=1")
    crb = expected_crb(whole)
    assert "NaN or infinite in 1 of 6" in output
    assert results(whole)["schemes"]["sensing"]["metrics"]["crb_db"] == pytest.approx(
        crb[1:].mean()
    )

    shards = [execute("train", f"s{n}", *keys, "shards=2", f"shard={n}")[0] for n in (0, 1)]
    assert command("merge", *shards, "--out", "merged")[0] == 0
    execute("train", "whole", *keys, "schemes=[sensing,equal_random,gp_random]")
    for folder in "merged", whole:
        values = load_run(folder).solutions["sensing"].metrics["crb_db"]
        np.testing.assert_allclose(values, [np.inf, *crb[1:]])


def test_a_sweep_draws_one_result_against_another(command, tmp_path):
    swept = "-m", "+solvers.sensing.shift=0,1,2", "hydra.sweep.dir=s", "figure.x=crb_db"
    code, output = command("train", *TINY_RUN, *SENSING, *swept)
    assert code == 0, output
    frame = load_dataframe("s").query("scheme == 'sensing'")
    axes, lines = drawn(tmp_path / "s", x="crb_db")
    np.testing.assert_allclose(lines["sensing"].get_xydata(), frame[["crb_db", "min_rate"]])
    assert axes.get_xlabel() == "Mean crb (dB)"
    bound = results(tmp_path / "s" / "solvers.sensing.shift=0")["bounds"]["digital"]
    assert lines["digital"].get_ydata() == [bound, bound]
    assert "Did you mean 'crb_db'" in command("gather", "s", "--x", "crb")[1]


@pytest.mark.pictures
def test_a_name_stays_text(execute):
    name = r"=../$\oops{0}$ (dB)"
    folder, output = execute("evaluate", "a", *SENSING, f"+solvers.sensing.name={name}")
    assert name in output
    assert not any("/" in key for key in np.load(folder / "solutions" / "sensing.npz"))
    assert name in load_run(folder).solutions["sensing"].metrics
    assert drawn(folder, x="cdf", y=name)[0].get_xlabel() == name.replace("$", r"\$")
    export(folder, out := folder / "export", ["mat", "csv"])
    assert f"'{name}" in table(out / "sensing_status.csv")[0]
    assert "oops_0_dB" in loadmat(out / "run.mat", simplify_cells=True)["sensing"]


@pytest.mark.parametrize("name", ["effort", "errors"])
def test_a_metric_cannot_take_a_config_keys_column(execute, name):
    with pytest.raises(InputError, match=f"Call it 'own_{name}'"):
        execute("train", "a", *SENSING, f"+solvers.sensing.name={name}")


def test_a_solution_for_some_users_is_refused_before_it_is_stored(execute, tmp_path):
    with pytest.raises(InputError, match="must be for all K=2 users"):
        execute("train", "a", "schemes=[some]", "+solvers.some._target_=mine.some")
    assert not list(tmp_path.rglob("some.npz"))


def test_the_loss_of_optimize_is_drawn_against_the_step(execute):
    folder, _ = execute("train", "a", "schemes=[mine]", "+solvers.mine._target_=mine.searched")
    history = load_run(folder).solutions["mine"].history
    np.testing.assert_allclose(drawn(folder, x="step")[1]["mine"].get_ydata(), history["loss"][0])


def test_a_run_with_more_users_than_antennas_is_evaluated_without_our_schemes(execute):
    folder, _ = execute("train", "a", "schemes=[split]", TARGETS[1], "K=3", "N=2")
    plain = "L=2", "M=4"
    again = results(execute("evaluate", "b", f"run={folder}", scenario=plain)[0])
    assert (list(again["schemes"]), list(again["bounds"])) == (["split"], ["sum_capacity"])


def test_all_schemes_are_scored_by_the_weights_of_sum_rate(execute):
    keys = "schemes=[sum_rate,equal_random]", "solvers.sum_rate.weights=[1,3]"
    run = load_run(execute("train", "a", *keys)[0])
    expected = run.solutions["equal_random"].rates.mean(0).numpy() @ [1, 3]
    assert f"equal_random  {expected:7.3f}" in repr(run)


def test_own_rates_are_marked_everywhere_and_not_scored_again(execute):
    folder, output = execute("evaluate", "a", "schemes=[split,bare,equal_random]", *TARGETS[1:])
    assert "split (own)" in output
    assert "own formula" in output
    assert "stored rates" not in output
    assert list(results(folder)["robustness"]) == ["equal_random"]
    frame = load_dataframe(folder).set_index("scheme")
    assert frame.index[frame.own_rates].tolist() == ["split", "bare"]
    assert (frame.kind["bare"], frame.kind["split"]) == ("reference", "scheme")
    opened = load_run(folder)
    assert [each.own_rates for each in opened.solutions.values()] == [True, True, False]

    export(folder, out := folder / "export", ["mat", "csv"])
    assert [path.name for path in sorted(out.glob("bare*"))] == [
        "bare_status.csv",
        "bare_users.csv",
    ]
    assert (len(table(out / "split_streams.csv")), len(table(out / "split_users.csv"))) == (18, 12)
    assert {row["own_rates"] for row in table(out / "split_users.csv")} == {"True"}
    assert loadmat(out / "run.mat", simplify_cells=True)["split"]["own_rates"] == 1

    assert {"bare", "wmmse"} < drawn(folder)[1].keys()
    alone = drawn(folder, references=False)[1]
    assert alone.keys() == {"split", "equal_random"}
    assert alone["split"].get_color() == drawn(folder)[1]["split"].get_color()
    again, _ = execute("evaluate", "b", f"run={folder}", scenario=["schemes=[split,bare]"])
    assert results(again)["schemes"]["bare"]["min_rate"] == 7


def test_a_policy_may_have_own_rates(execute):
    folder, output = execute("evaluate", "a", "mode=statistical", "schemes=[bare]", TARGETS[2])
    assert "bare (own)" in output
    assert "not zero-mean" not in output
    assert load_run(folder).solutions["bare"].figures["outage_rate"] == 7


def test_a_sum_rate_run_leads_with_it_and_its_references(execute):
    folder, output = execute("train", "a", "schemes=[sum_rate,equal_random]")
    assert "scheme          sum rate  +/- 95%  min rate" in output
    assert "full_digital" not in output
    run = load_run(folder)
    H, bare = run.channels, run.stack.geometry.atoms_facing_antennas()
    expected = {
        "wmmse": wmmse_rate(H, BUDGET_W, NOISE_W),
        "wmmse_no_stack": wmmse_rate(H[..., bare], BUDGET_W, NOISE_W),
        "sum_capacity": sum_rate_bound(run.stack, H, BUDGET_W, NOISE_W),
    }
    for name, rates in expected.items():
        np.testing.assert_allclose((run.references | run.bounds)[name], rates, rtol=1e-5)
        assert f"{rates.mean():.3f}" in output
    axes, lines = drawn(folder, labels={"sum_rate": "Proposed"})
    assert lines.keys() == {"sum_rate", "equal_random", *expected}
    assert axes.get_ylabel() == "Mean sum rate (bit/s/Hz)"
    assert drawn(folder, labels={"y": "Total"})[0].get_ylabel() == "Total"
    board = EventAccumulator(str(folder / "tensorboard" / "upper-bound")).Reload()
    assert board.Scalars("comparison/sum_rate")[0].value == pytest.approx(rates.mean())


@pytest.mark.parametrize(
    ("keys", "in_order", "absent"),
    [
        (["schemes=[joint,sum_rate]"], ["min rate", "no_stack", "sum rate", "wmmse"], "objective"),
        (["schemes=[joint]"], ["min rate", "no_stack"], "wmmse"),
        (["schemes=[energy_efficiency]"], ["Efficiency", "sum rate", "wmmse"], "full_digital"),
        (["schemes=[maximize]"], ["objective", "min rate"], "wmmse"),
        ([*SENSING, "+solvers.sensing.goal=crb_db"], ["crb_db", "min rate"], "no_stack"),
    ],
)
def test_the_tables_follow_the_goals(execute, keys, in_order, absent):
    output = execute("train", "a", *keys)[1].partition("Rates are in")[2]
    assert absent not in output
    for text in in_order:
        _, found, output = output.partition(text)
        assert found, text


def test_a_users_scheme_named_wmmse_keeps_its_name(execute):
    folder, _ = execute("train", "a", "schemes=[wmmse]", "+solvers.wmmse._target_=mine.split")
    assert load_dataframe(folder).query("scheme == 'wmmse'").kind.tolist() == ["scheme"]


def test_a_module_may_lie_in_the_config_folder(command, tmp_path):
    (tmp_path / "work" / "experiment").mkdir(parents=True)
    shutil.move(tmp_path / "mine.py", tmp_path / "work")
    text = "schemes: [bare]\nsolvers.bare._target_: mine.bare\n"
    (tmp_path / "work" / "experiment" / "own.yaml").write_text(text)
    code, output = command("train", "--config-dir", "work", "experiment=own", *TINY_RUN)
    assert code == 0, output
