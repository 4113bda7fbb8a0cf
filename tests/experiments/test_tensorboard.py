"""What TensorBoard's own reader finds, while a run goes on and after it."""

import threading

import numpy as np
import pytest
from reference import TINY_RUN, results
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

import simtorch
from simtorch.experiments.output import board, events
from simtorch.runs.folder import RunFolder

pytestmark = pytest.mark.usefixtures("unrendered")

FIRST = "convergence/min_rate"
PAPER = "solvers.gp_gda.steps=30", "bits=1"  # rounding to one bit takes it far below its curve


def read(path):
    return EventAccumulator(str(path), {"scalars": 0}).Reload()


def curve(path, tag=FIRST):
    return np.array([(each.step, each.value) for each in read(path).Scalars(tag)]).T


def as_smoothed(values, weight=0.6):
    """The last point as it is drawn by default."""
    return np.average(values, weights=weight ** np.arange(len(values))[::-1])


@pytest.mark.pictures
@pytest.mark.parametrize(
    ("mode", "scheme", "tags"),
    [
        ("instantaneous", "gp_gda", ["rate/user_2", "lambda/user_1", "step_size/lambda"]),
        ("statistical", "gp_gd", ["convergence/noise_times_zeta", "convergence/upper_bound"]),
    ],
)
def test_tensorboard_has_curves_and_pictures_but_no_single_dot(execute, mode, scheme, tags):
    folder, _ = execute("train", "a", f"mode={mode}", "bits=null", f"schemes={scheme}")
    own = read(folder / "tensorboard" / scheme)
    assert all(len(own.Scalars(tag)) == 5 for tag in tags)
    assert all(own.Images(tag)[0].width > 100 for tag in ("phases", "pattern/beams"))
    assert read(folder / "tensorboard" / "all-schemes").Images(f"{FIRST}_achieved")
    for each in map(read, (folder / "tensorboard").iterdir()):
        assert all(len(each.Scalars(tag)) > 1 and tag >= FIRST for tag in each.Tags()["scalars"])
    percent, rates = curve(folder / "tensorboard" / scheme, "distribution/min_rate_by_percentile")
    if mode == "instantaneous":
        stored = np.load(folder / "solutions" / f"{scheme}.npz")["min_rate"]
        assert rates[[0, 50, 100]] == pytest.approx([stored.min(), np.median(stored), stored.max()])
    else:
        mean = np.trapezoid(rates, percent) / 100
        assert mean == pytest.approx(results(folder)["schemes"][scheme]["min_rate"], rel=0.15)


def test_the_first_card_ends_at_the_results_and_cuts_off_none(execute):
    folder, _ = execute("train", "a", *PAPER, "schemes=[joint,gp_gda,gp_random]", "chunk_size=4")
    report = results(folder)
    ends = {name: own["min_rate"] for name, own in report["schemes"].items()}
    ends["upper-bound"] = report["bounds"]["digital"]
    curves = {name: curve(folder / "tensorboard" / name) for name in ends}
    assert len({steps[-1] for steps, _ in curves.values()}) == 1
    for name, (steps, values) in curves.items():
        assert (np.diff(steps) > 0).all()
        assert values[-1] == pytest.approx(ends[name])
        assert as_smoothed(values) == pytest.approx(ends[name], rel=0.03)
    # By default, the axis spans only the points from the 5th to the 95th percentile.
    top = np.percentile(np.concatenate([values for _, values in curves.values()]), 95)
    assert top == pytest.approx(ends["upper-bound"])
    counts, means = curve(folder / "tensorboard" / "joint", "mean/min_rate")
    stored = np.load(folder / "solutions" / "joint.npz")["min_rate"]
    assert means == pytest.approx([stored[: int(count)].mean() for count in counts])


def test_curves_are_on_disk_while_a_scheme_is_solved_and_change_nothing(
    execute, monkeypatch, tmp_path
):
    lengths, flush = [], board.Board._flush  # noqa: SLF001

    def look(self):
        flush(self)
        if not any(tmp_path.glob("a/**/solutions/*.npz")):
            lengths.append(curve(self.path / "gp_gda").shape[1])
            assert curve(self.path / "upper-bound").size

    monkeypatch.setattr(board, "SECONDS_BETWEEN_FLUSHES", 0)
    monkeypatch.setattr(board.Board, "_flush", look)
    stored = simtorch.load_run(execute("train", "a", "schemes=[gp_gda,joint]")[0])
    assert lengths == [1, 2, 3, 4, 5]
    unwatched = simtorch.solve(stored.stack, stored.channels, effort=0.02)
    assert (unwatched.phases == stored.solutions["joint"].phases).all()


def test_a_watching_tensorboard_holds_no_point_twice_after_a_resume(
    command, execute, monkeypatch, tmp_path
):
    def points(reader):
        return [(each.step, each.tensor_proto.float_val[0]) for each in reader.Tensors("j", FIRST)]

    def watching(folder):
        return EventMultiplexer({"j": str(folder / "tensorboard" / "joint")}).Reload()

    def stop(*_):
        raise KeyboardInterrupt

    keys = "chunk_size=4", "schemes=joint"
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "join_inputs", stop)
        assert command("train", *TINY_RUN, *keys, "hydra.run.dir=a")[0] == 130
    watcher = watching(tmp_path / "a")
    before = points(watcher)
    execute("train", "a", *keys)
    assert points(watcher.Reload()) == points(watching(execute("train", "b", *keys)[0]))
    assert points(watcher) != before


@pytest.mark.parametrize("mode", ["instantaneous", "statistical"])
def test_hparams_open_on_the_scheme_and_the_swept_keys(command, tmp_path, mode):
    sweep = "-m", "hardware.loss_db=0,1", "schemes=equal_random", "hydra.sweep.dir=s"
    assert command("train", *TINY_RUN, *sweep, f"mode={mode}")[0] == 0
    own = read(tmp_path / "s" / "hardware.loss_db=1" / "tensorboard" / "equal_random")
    content = own.PluginTagToContent("hparams")
    experiment, start = (
        HParamsPluginData.FromString(content[f"_hparams_/{name}"])
        for name in ("experiment", "session_start_info")
    )
    columns, row = experiment.experiment.hparam_infos, start.session_start_info.hparams
    assert {each.name for each in columns if each.differs} == {"scheme", "hardware.loss_db"}
    assert (row["scheme"].string_value, row["hardware.loss_db"].number_value) == ("equal_random", 1)
    assert {m.name.tag for m in experiment.experiment.metric_infos} <= {*own.Tags()["scalars"]}
    assert read(tmp_path / "s" / "tensorboard").Images("all_points")


def test_a_long_curve_is_thinned_but_keeps_its_ends(tmp_path):
    with events.Events(tmp_path) as written:
        written.curve("a", np.sqrt(range(100_000)), range(100_000))
    steps, values = curve(tmp_path, "a")
    assert (steps[0], steps[-1]) == (0, 99_999)
    assert 100 < len(steps) < 300
    assert values == pytest.approx(steps**0.5)


@pytest.mark.parametrize("values", [[0.0, 0.0], [1.0, 1 + 2e-16], [1e-7, 3e-7, 3e-7]])
def test_a_histogram_counts_all_however_close(tmp_path, values):
    threads = threading.active_count()
    with events.Events(tmp_path) as written:
        written.histogram("a", np.array(values))
        assert threading.active_count() == threads  # Ctrl-C can leave a thread's queue locked
    assert sum(read(tmp_path).Histograms("a")[0].histogram_value.bucket) == len(values)
