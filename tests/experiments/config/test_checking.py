import inspect

import numpy as np
import pytest
from reference import contents, results
from scenarios import CHANNELS

from simtorch import SIMStack
from simtorch.channels import load_channels
from simtorch.experiments.config.checking import checked
from simtorch.experiments.config.schema import ChannelConfig, HardwareConfig, as_dict


@pytest.mark.parametrize(
    ("section", "function", "differing"),
    [
        (HardwareConfig, SIMStack, {"layer", "engine", "file"}),
        (ChannelConfig, load_channels, {"file", "dtype", "frequencies_hz", "access_points"}),
    ],
)
def test_a_section_has_the_keywords_and_defaults_of_the_library(section, function, differing):
    parameters = inspect.signature(function).parameters.values()
    keywords = [(p.name, p.default) for p in parameters if p.kind == p.KEYWORD_ONLY]
    own = as_dict(section()).items()
    assert [k for k in own if k[0] not in differing] == [
        k for k in keywords if k[0] not in differing
    ]


def test_a_users_class_keeps_options_of_any_name():
    keys = {"_target_": "mine.Model", "target": 1, "options": 2}
    config = checked({"channel": {"file": None} | keys}, "train")
    assert config.channel.options == {"target": 1, "options": 2}
    assert list(config.recorded()["channel"].items())[-3:] == list(keys.items())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_config_files_saved_on_windows(run, tmp_path, encoding):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    text = "# @package _global_\r\n# für Süd\r\npower_dbm: 23\r\nschemes: [equal_random]\r\n"
    (tmp_path / "mine" / "experiment" / "loud.yaml").write_bytes(text.encode(encoding))
    folder, _ = run("train", "a", "experiment=loud", scenario=["--config-dir", "mine"])
    assert results(folder)["config"]["power_dbm"] == 23


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("powr_dbm=3", "Did you mean 'power_dbm'"),
        ("rate=3", "Did you mean 'solvers.min_power.rate'"),
        ("+bitz=3", "Did you mean 'bits'"),
        ("+hardware.pich_wl=1", "Did you mean 'pitch_wl'"),
        ("+hardware.engine=torch", "Did you mean 'engine'"),
        ("channel.fle=x", "Did you mean 'channel.file'"),
        ("channel=rican", "Did you mean 'rician'"),
        ("schemes=[gp_gda,jiont]", "Did you mean 'joint'"),
        ("schemes=[]", "list of names"),
        ("mode=statistic", "Did you mean 'statistical'"),
        ("mode=statistical schemes=[joint]", "mode=instantaneous"),
        ("L=0", "from 1 to 64"),
        ("L=two", "whole number"),
        ("L=1,2", "Add -m"),
        ("L", "Cannot parse"),
        ("power_dbm=10,5", "takes a point: power_dbm=10.5"),
        ("hardware.frequency_hz=28", "in hertz"),
        ("atom.file=x.csv", "belongs to atom=table"),
        ("+atom.file=x.csv", "belongs to atom=table"),
        ("atom.steepness=2", "belongs to atom=formula"),
        ("channel.k_factor_db=3", "belongs to channel=rician"),
        ("+channel.spread_deg=3", "belongs to channel=local_scattering"),
        ("channel.file=h.npy K=2 M=4 channel.index=1", "Mark it I"),
        ("M=35", "shape=[5,7]"),
        ("M=40000", "16384"),
        ("K=5 N=4", "N=4"),
        ("K=65", "from 1 to 64"),
        ("bits=0", "from 1 to 16"),
        ("power_dbm=nan", "finite"),
        ("precision=half", "single"),
        ("device=cuda:99", "device=cpu"),
        ("atom=table", "atom.file"),
        ("channel.file=absent.npy", "no such file"),
        ("channel.file=h.npy", "K=2 and M=4"),
        ("channel.file=h.npy K=2 M=4 realizations=7", "only 6"),
        ("schemes=[gp_gda,exhaustive]", "would not finish"),
        ("mode=statistical schemes=[gp_gd,exhaustive]", "would not finish"),
        ("schemes=[gp_gda,joint] solvers.joint.weights=[1,2]", "each user"),
        ("solvers.gp_gda.steps=0", "steps"),
        ("solvers.joint=3", "is a section"),
        ("+solvers.jiont.effort=3", "Did you mean 'joint'"),
        ("channel.conjugate=true", "no effect"),
        ("channel.file=h.npy channel.reference_gain_db=-60", "no effect"),
        ("-m L=1,2 figure.y=[minrate]", "Did you mean 'min_rate'"),
        ("L=40", "precision=double"),
        ("realizations=1000000000000", "disk"),
        ("realizations=1000000000000 chunk_size=1000000000000", "memory"),
        ("run=absent", "no run folder"),
        ("hydra.run.dir=h.npy/inside", "h.npy"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(command, tmp_path, arguments, message):
    np.save(tmp_path / "h.npy", CHANNELS)
    code, output = command("evaluate", *arguments.split())
    assert code == 1
    assert output.count("Error") == 1
    assert message in output.partition("Error: ")[2]
    assert "%|" not in output
    assert list(contents(tmp_path)) == [tmp_path / "h.npy"]
