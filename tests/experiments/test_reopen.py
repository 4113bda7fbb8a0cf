import numpy as np
import pytest
import reference
from reference import contents, results
from scenarios import CHANNELS

pytestmark = pytest.mark.usefixtures("unrendered")


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ["channel=rician", "channel.k_factor_db=3", "atom=formula", "hardware.loss_db=[1,2]"],
        ["channel=line_of_sight", "channel.region_m=[[-1,1],[-1,1],[2,3]]", "precision=double"],
        [
            "hardware.shape=[[3,3],[1,4]]",
            "hardware.gaps_wl=[1,2]",
            "N=3",
            "solvers.joint.weights=[1,2]",
        ],
        ["atom=table", "atom.file=atom.csv", "schemes=[sum_rate,maximize,exhaustive]"],
        ["mode=statistical", "channel=local_scattering", "channel.azimuth_deg=[-30,30]"],
        ["mode=statistical", "channel=gaussian", "channel.covariance=r.npy"],
        ["mode=statistical", "channel.file=h.npy"],
    ],
)
@pytest.mark.usefixtures("few_draws")
def test_configured_scenarios_can_be_evaluated_later(execute, tmp_path, arguments):
    (tmp_path / "atom.csv").write_text("0,-1\n120,-3\n240,-0.5\n")
    np.save(tmp_path / "r.npy", 1e-8 * np.eye(4))
    np.save(tmp_path / "h.npy", CHANNELS)
    first, _ = execute("train", "first", *arguments)
    for name in ("atom.csv", "h.npy"):
        (tmp_path / name).unlink()
    no_errors = [
        "errors.phase_std_deg=0",
        "errors.dead_fraction=0",
        "errors.estimation_nmse_db=-300",
    ]
    schemes = results(first)["schemes"]
    second, _ = execute(
        "evaluate", "second", "run=first", f"schemes=[{','.join(schemes)}]", *no_errors, scenario=[]
    )
    assert results(second)["schemes"] == schemes
    for name, figures in schemes.items():
        assert results(second)["robustness"][name]["all"] == pytest.approx(
            figures["min_rate"], rel=1e-4
        )


@pytest.mark.usefixtures("few_draws")
def test_evaluating_a_run_adds_benchmarks_and_leaves_it_alone(run, execute, command):
    first, _ = execute("train", "first", "seed=3")
    before = contents(first)
    second, output = run("evaluate", "second", "run=first", "errors.dead_fraction=1", scenario=[])
    direct, _ = execute("evaluate", "direct", "seed=3", "errors.dead_fraction=1")
    assert contents(first) == before
    for name, figures in results(direct)["schemes"].items():
        assert results(second)["schemes"][name]["min_rate"] == pytest.approx(figures["min_rate"])
        assert results(second)["robustness"][name]["dead_atoms"] == 0
    assert "5 deg phase error" in output
    assert "are for L=2, not 3" in command("evaluate", "run=first", "L=3")[1]
    assert "joint.effort=0.02, not 8" in command("evaluate", "run=first", "effort=8")[1]


def test_errors_have_the_stated_size(execute):
    first, _ = execute("train", "first", "schemes=[joint]", "realizations=400")
    errors = ["errors.phase_std_deg=20", "errors.estimation_nmse_db=-10"]
    second, _ = execute("evaluate", "second", "run=first", "schemes=[joint]", *errors, scenario=[])
    solution, rng = np.load(first / "solutions" / "joint.npz"), np.random.default_rng(0)
    H, phases, power = (
        a.repeat(4, 0)
        for a in (np.load(first / "channels.npy"), solution["phases"], solution["power_w"])
    )
    white = (
        rng.standard_normal((*H.shape, 2))
        @ [1, 1j]
        * np.sqrt((abs(H) ** 2).mean(-1, keepdims=True) / 2)
    )
    expected = {
        "phase_errors": reference.rates(
            H, phases + np.radians(20) * rng.standard_normal(phases.shape), power
        ),
        "estimation_error": reference.rates(0.9**0.5 * H + 0.1**0.5 * white, phases, power),
    }
    for kind, rates in expected.items():
        assert results(second)["robustness"]["joint"][kind] == pytest.approx(
            rates.min(1).mean(), rel=0.06
        )
