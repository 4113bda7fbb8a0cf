import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, **size):
        result = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](**size)
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return result

    return run


def test_network(example):
    rates = example("network", steps=60)
    assert np.mean(rates[-5:]) > np.mean(rates[:5]) + 1


@pytest.mark.slow
def test_bench(example, tmp_path):
    drawn, calibrated, best = example("bench", realizations=16).values()
    assert calibrated > 0.97 * best > 3 * drawn
    assert len((tmp_path / "states.csv").read_text().splitlines()) == 1 + 4 * 36


def test_beam_pattern(example):
    assert example("beam_pattern", elements=64, effort=0.1).tolist() == pytest.approx(
        [-40, -10, 25], abs=5
    )


def test_sionna_channels(example):
    def free_space(places, scene_name, stations=([8.5, 21, 27],), look_at=None):
        """Stands in for the ray tracer, with the layout and the sign that Sionna documents."""
        atoms = [
            (0, (column - 2.5) / 2, (2.5 - row) / 2) for column in range(6) for row in range(6)
        ]
        offsets = (np.array(places)[:, None] - stations)[:, :, None] * 28e9 / 3e8 - atoms
        distances = np.linalg.norm(offsets, axis=-1)
        delays = (distances / 28e9)[:, None, :, :, None]
        gains = np.exp(-2j * np.pi * 28e9 * delays) / (4 * np.pi * 28e9 * delays)
        return SimpleNamespace(
            cir=lambda out_type: (gains[..., None], delays),
            cfr=lambda frequencies, **_: (gains * np.exp(-2j * np.pi * delays * frequencies))[
                ..., None, :
            ],
        )

    agreement, off, rates = example("sionna_channels", groups=1, trace=free_space)
    assert agreement > 0.999
    assert off < 1e-6
    assert rates["joint"] > rates["carrier"] > 0
    assert rates["all, precoded"] > rates["all three"] > rates["first alone"]


@pytest.mark.slow
def test_digits(example):
    assert min(example("digits", epochs=5).values()) > 0.8


@pytest.mark.slow
def test_the_tutorial_runs_and_draws(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(EXAMPLES / "tutorial.ipynb", 4)
    said = "scores['For these atoms'].mean() > 1.5 * scores['For ideal hardware'].mean()"
    quieter = "leaked_db(V).mean() < leaked_db(stack.beamformer(best.phases)).mean() - 15"
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {said}\nassert {quieter}"))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert sum("image/png" in each.get("data", {}) for each in outputs) == 4
    assert not any("Warning" in each.get("text", "") for each in outputs)
