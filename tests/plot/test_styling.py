"""A figure for the user's own paper."""

import itertools
from pathlib import Path
from shutil import copytree

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image
from reference import TINY_RUN, results, table

from simtorch import InputError
from simtorch.plot.labels import panel_label
from simtorch.plot.style import LOOKS, Styling


@pytest.fixture
def saved(monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    return figures


@pytest.fixture
def sweep(tmp_path):
    return copytree(Path(__file__).parents[1] / "data" / "format1" / "sweep", tmp_path / "s")


def legend(figure):
    return {line.get_label(): line.get_color() for line in figure.legends[0].legend_handles}


def grey(color):
    pixel = tuple(round(255 * part) for part in to_rgb(color))
    return Image.new("RGB", (1, 1), pixel).convert("L").getpixel((0, 0))


def test_a_sweeps_cdfs_have_the_stored_rates_and_the_users_words(command, sweep, saved):
    styling = "--labels", "joint=Proposed", "--colors", "joint=red", "--order", "hybrid", "joint"
    assert command("gather", "s", "--x", "cdf", *styling)[0] == 0
    assert list(legend(saved[0]))[:2] == ["Hybrid precoding", "Proposed"]
    assert legend(saved[0])["Proposed"] == "#ff0000"
    for dbm, axes in zip((0, 10), saved[0].axes, strict=True):
        stored = np.load(sweep / f"power_dbm={dbm}" / "solutions" / "joint.npz")["min_rate"]
        (line,) = (each for each in axes.lines if each.get_label() == "Proposed")
        np.testing.assert_allclose(line.get_xdata()[1:], np.sort(stored))
        assert axes.get_title() == f"Transmit power {dbm} dBm"
    rows = [row for row in table(sweep / "cdf.csv") if row["scheme"] == "joint"]
    assert [float(row["min_rate"]) for row in rows[-len(stored) :]] == pytest.approx(stored)


def test_chosen_schemes_with_long_labels_fit_the_column(command, sweep, saved):
    labels = "joint=" + "A long name " * 8, "hybrid=Alternating optimisation of Ginige et al. [3]"
    schemes = "--schemes", "joint", "hybrid", "jiont"
    assert "no line to draw for jiont" in command("gather", "s", "--labels", *labels, *schemes)[1]
    assert len(legend(saved[0])) == 2
    saved[0].draw_without_rendering()
    assert saved[0].legends[0].get_window_extent().width < saved[0].bbox.width


def test_a_convergence_figure_leads_to_the_result_after_rounding(execute, saved):
    coarse = "schemes=gp_gda", "solvers.gp_gda.steps=30", "bits=1", "figure.x=step"
    result = results(execute("train", "a", *coarse)[0])["schemes"]["gp_gda"]["min_rate"]
    (drop,) = (each for each in saved[-1].axes[0].lines if each.get_markevery() == [1])
    assert drop.get_ydata()[1] == pytest.approx(result)
    assert {"Upper bound for this SIM", "Final result"} <= legend(saved[-1]).keys()


def test_the_config_styles_a_run_and_restyling_solves_nothing(run, saved):
    same = "schemes=[gp_random,equal_random]", "figure.x=cdf"
    run("evaluate", "a", *same)
    chosen = "figure.labels.gp_random='Mine, $N=2$'", "figure.colors.gp_random=teal"
    output = run("evaluate", "a", *same, *chosen, "figure.order=[equal_random,jiont]")[1]
    bars, _, cdf = saved[-3:]
    assert [text.get_text() for text in bars.axes[0].get_yticklabels()][:2] == [
        "Equal power + random",
        "Mine, $N=2$",
    ]
    assert legend(cdf)["Mine, $N=2$"] == "#008080"
    assert "nothing is solved again" in output
    assert "figure.order names 'jiont'" in output


@pytest.mark.parametrize(
    ("choice", "said"),
    [
        ({"colors": {"joint": "blu"}}, "must be a colour"),
        ({"colors": {"joint": 3}}, "must be a colour"),
        ({"labels": {"joint": "$a^^b$"}}, "cannot set"),
    ],
)
def test_a_style_that_cannot_be_drawn_is_refused(choice, said):
    with pytest.raises(InputError, match=said):
        Styling(**choice)


@pytest.mark.parametrize(
    ("choice", "said"),
    [
        ("figure.colors.joint=blu", "must be a colour"),
        (r"figure.labels.joint='${\bf R}$'", "put a space"),
        ("figure.labels=Proposed", "figure.labels"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_any_work(command, tmp_path, choice, said):
    code, output = command("train", *TINY_RUN, choice, "hydra.run.dir=a")
    assert (code, list(tmp_path.glob("a/*.np*"))) == (1, [])
    assert said in output


@pytest.mark.parametrize(("count", "levels_apart"), [(1, 40), (2, 30), (4, 15), (6, 10)])
def test_a_users_schemes_differ_from_all_others_in_grey(count, levels_apart):
    own = [f"mine_{number}" for number in range(count)]
    looks = Styling().looks(["joint", "gp_gda", "digital", *own])
    assert len({look.marker for look in looks.values()}) == len(looks)
    for mine, other in itertools.product(own, looks):
        assert (
            mine == other or abs(grey(looks[mine].color) - grey(looks[other].color)) >= levels_apart
        )


def test_no_label_claims_a_scheme():
    assert not [look for look in LOOKS.values() if "our" in look.label.lower()]


@pytest.mark.parametrize(
    ("key", "value", "title"),
    [
        ("L", 1, "1 layer"),
        ("bits", None, "Continuous phases"),
        ("band.width_hz", 6e8, "Bandwidth 600 MHz"),
        ("hardware.loss_db", 0.5, "Loss 0.5 dB"),
        ("channel._target_", "simtorch.channels.Rician", "Rician"),
        ("channel.file", "data/$hall.mat", r"Channel file: \$hall.mat"),
    ],
)
def test_panel_titles_are_words(key, value, title):
    assert panel_label(key, value) == title
