import copy
import gc
import importlib
import re
import sys
import textwrap
from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import omegaconf
import pytest
import torch
from hydra._internal.hydra import Hydra
from hydra.core.config_store import ConfigStore
from hypothesis import settings
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from reference import TINY_RUN

from simtorch.experiments import cli, tools
from simtorch.experiments.config.checking import checked
from simtorch.experiments.output import console, gallery
from simtorch.runs.folder import RunFolder
from simtorch.search.plan import Stage
from simtorch.solvers.statistical import baselines

GET_MODE = Hydra.get_mode
COMPOSED = {}  # Hydra's config for each choice of channel and atom
SHORT_SEARCH = replace(baselines.ONE_BEAM, stages=[Stage(3, 0.0)], freeze_rounds=0, greedy_passes=0)

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Collect garbage less often, and skip the imported modules: it took a tenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


def _copied_metadata(metadata, memo):
    twin = object.__new__(type(metadata))
    vars(twin).update(vars(metadata), flags=dict(metadata.flags))
    cached = metadata.resolver_cache
    twin.resolver_cache = copy.deepcopy(cached) if cached else cached.copy()
    return twin


@pytest.fixture(autouse=True, scope="session")
def _quicker_hydra():
    """Spare Hydra the copying and parsing that it repeats for each command, with equal results."""
    with pytest.MonkeyPatch.context() as patch:
        # The store copies each config that it hands out, so it needs no copy of itself.
        patch.setattr(ConfigStore, "__deepcopy__", lambda store, memo: store, raising=False)
        patch.setattr(omegaconf.base.Metadata, "__deepcopy__", _copied_metadata, raising=False)
        patch.setattr(omegaconf.base, "parse", cache(omegaconf.base.parse))
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path, request):
    """Run ``simtorch ...`` in this process and in tmp_path, and return its exit code and output.

    Two costly parts are cut short, unless the test is marked ``pictures`` or ``full_baselines``.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr(gallery, "picture", lambda *_: np.zeros((1, 1, 3), np.uint8))
    if not request.node.get_closest_marker("full_baselines"):
        monkeypatch.setattr(baselines, "STEPS", 3)
        monkeypatch.setattr(baselines, "ONE_BEAM", SHORT_SEARCH)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["simtorch", *map(str, arguments)])
        code, message = 0, ""
        # Hydra composes a config twice, first only to see if an experiment or a key sets its mode.
        # That is a third of a tiny run's time, and no public interface skips it.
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
def unrendered(monkeypatch, request):
    """Build figures but save them as empty files, unless the test is marked ``pictures``."""
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@pytest.fixture
def few_draws(monkeypatch):
    """Score under 4 draws of the errors in two batches, and not 200, where any number will do."""
    monkeypatch.setattr("simtorch.experiments.rescoring.LEAST_DRAWS", 4)
    monkeypatch.setattr("simtorch.experiments.rescoring.POLICY_DRAWS_AT_ONCE", 2)


@pytest.fixture
def run(command, tmp_path):
    """Run a command on a tiny scenario into a named folder, and return the folder and output."""

    def succeed(name, folder, *arguments, scenario=TINY_RUN):
        code, output = command(name, *scenario, *arguments, f"hydra.run.dir={folder}")
        assert code == 0, output
        return tmp_path / folder, output

    return succeed


@pytest.fixture
def execute(command, capsys, tmp_path):
    """Like ``run``, but past Hydra, for tests of what a command computes. It takes half the time.

    The arguments are plain ``key=value`` pairs, with values in YAML. Bad input raises.
    """

    def succeed(name, folder, *arguments, scenario=TINY_RUN):
        overrides = [*scenario, *arguments]
        groups = tuple(each for each in overrides if each.startswith(("channel=", "atom=")))
        if groups not in COMPOSED:
            COMPOSED[groups] = OmegaConf.create(command("train", *groups, "--cfg", "job")[1])
        keys = OmegaConf.from_dotlist(
            [each.lstrip("+") for each in overrides if each not in groups]
        )
        values = OmegaConf.to_container(OmegaConf.merge(COMPOSED[groups], keys), resolve=True)
        choices = dict(each.split("=") for each in groups)
        (tmp_path / folder).mkdir(exist_ok=True)
        with console.notices():
            cli.execute(name, checked(values, name), RunFolder(Path(folder)), overrides, choices)
        return tmp_path / folder, "".join(capsys.readouterr())

    return succeed


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Save a user's module in the working folder, as a new process would find it."""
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
