import sys

import matplotlib
import numpy as np
import pytest
import torch
from hypothesis import settings

from simtorch.experiments import board, tools

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path, request):
    """Runs ``simtorch ...`` in this process and in tmp_path. Returns exit code and output."""
    monkeypatch.chdir(tmp_path)
    if "tensorboard" not in request.node.name:  # drawing phase maps is most of a tiny run's time
        monkeypatch.setattr(board, "phase_image", lambda *_: np.zeros((1, 1, 3), np.uint8))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["simtorch", *map(str, arguments)])
        code, message = 0, ""
        try:
            tools.main()
        except SystemExit as stop:
            code, message = (1, stop.code) if isinstance(stop.code, str) else (stop.code, "")
        captured = capsys.readouterr()
        return code, captured.out + captured.err + message

    return run
