import importlib
import re
import sys
import textwrap

import matplotlib
import numpy as np
import pytest
import torch
from hydra._internal.hydra import Hydra
from hypothesis import settings
from reference import TINY_RUN

from simtorch.experiments import tools
from simtorch.experiments.output import gallery

GET_MODE = Hydra.get_mode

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
    monkeypatch.setenv("COLUMNS", "200")
    if "pictures" not in request.node.name:  # drawing pictures is most of a tiny run's time
        monkeypatch.setattr(gallery, "picture", lambda *_: np.zeros((1, 1, 3), np.uint8))
    if "baseline" not in request.node.nodeid:  # and so are these, with statistical CSI
        monkeypatch.setattr("simtorch.solvers.statistical.digital.STEPS", 3)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["simtorch", *map(str, arguments)])
        code, message = 0, ""
        # Hydra composes a config twice, first only to see if an experiment or a key sets its mode.
        may_set_mode = re.search("experiment|hydra.mode", " ".join(sys.argv))
        monkeypatch.setattr(Hydra, "get_mode", GET_MODE if may_set_mode else lambda *_, **__: None)
        try:
            tools.main()
        except SystemExit as stop:
            code, message = (1, stop.code) if isinstance(stop.code, str) else (stop.code, "")
        captured = capsys.readouterr()
        return code, captured.out + captured.err + message

    return run


@pytest.fixture
def run(command, tmp_path):
    """Runs a command on a tiny scenario into a named folder. Returns it and the output."""

    def succeed(name, folder, *arguments, scenario=TINY_RUN):
        code, output = command(name, *scenario, *arguments, f"hydra.run.dir={folder}")
        assert code == 0, output
        return tmp_path / folder, output

    return succeed


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Saves a user's module in the working folder, as a new process would find it."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def forget():
        importlib.invalidate_caches()
        for name in names:
            sys.modules.pop(name, None)

    def save(name, text):
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(text))
        names.add(name)
        forget()

    yield save
    forget()
