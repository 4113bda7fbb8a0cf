import csv
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import BUDGET_W, NOISE_W, TINY_RUN, results

from simtorch.metrics import digital_rate
from simtorch.plot.figures import Curves
from simtorch.plot.style import Styling

SNR = BUDGET_W / NOISE_W


@pytest.fixture
def drawn(monkeypatch):
    """The labels of the bars and in the legend of each figure that is saved."""
    labels = []

    def note(figure, *_, **__):
        texts = [
            *figure.axes[0].get_yticklabels(),
            *(t for each in figure.legends for t in each.texts),
        ]
        labels.append(" ".join(text.get_text() for text in texts))

    monkeypatch.setattr(Figure, "savefig", note)
    return labels


def test_tables_and_figures_show_both(command, tmp_path, drawn):
    code, output = command(
        "evaluate", *TINY_RUN, "-m", "L=1,2", "schemes=joint", "hydra.sweep.dir=s"
    )
    rows = list(csv.DictReader((tmp_path / "s" / "sweep.csv").read_text().splitlines()))
    H = np.load(tmp_path / "s" / "L=1" / "channels.npy")
    stored = results(tmp_path / "s" / "L=1")["references"]
    assert code == 0
    for name, seen in [("full_digital", H), ("no_stack", H[..., :2])]:
        rate = digital_rate(seen, SNR, 1).mean().item()
        assert stored[name] == pytest.approx(rate)
        assert len(re.findall(rf"^{name} +{rate:.3f}$", output, re.MULTILINE)) == 2
        assert [float(r["min_rate"]) for r in rows if r["scheme"] == name] == pytest.approx(
            [rate] * 2
        )
    assert f"{stored['zero_forcing']:.3f}" in output
    assert output.count("reference: zero-forcing at the stack's output power") == 1
    assert command("gather", "s", "--x", "step")[0] == 0
    assert len(drawn) == 6
    for labels in drawn:
        assert "$M$ digital antennas" in labels
        assert "no SIM" in labels
        assert "forcing" not in labels


def test_a_line_is_broken_where_a_run_lacks_it():
    has = {"joint": ["a", "b", "c"], "digital": ["a", "c"]}
    rows = [{"mode": x, "scheme": name, "min_rate": 1.0} for name in has for x in has[name]]
    (axes,) = Curves(rows, "mode", ["min_rate"], [], False, Styling()).brief().axes
    lines = {line.get_gid(): line.get_ydata() for line in axes.lines}
    np.testing.assert_array_equal([lines["joint"], lines["digital"]], [[1, 1, 1], [1, np.nan, 1]])
