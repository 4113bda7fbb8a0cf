"""Compiling, caching and doing without, each in a process of its own."""

import os
import subprocess
import sys

import pytest

from simtorch.kernels import compiler, lanes

SCRIPT = """
import torch, simtorch
from simtorch.kernels.lanes import WIDTH

torch.set_num_threads(1)
stack, exact = (simtorch.SIMStack(3, shape=(3, 5), antennas=3) for _ in range(2))
phases = torch.rand(11, 3, 15).requires_grad_()
found, expected = (each.beamformer(phases) for each in (stack, exact.double()))
slopes = [torch.autograd.grad(V.sum(1).abs().sum(), phases)[0] for V in (found, expected)]
assert (found - expected).norm() < 1e-5 * expected.norm()
assert (slopes[0] - slopes[1]).norm() < 1e-5 * slopes[1].norm()
H = simtorch.channels.Rayleigh().sample(stack.geometry, 3, 11)
ours, torchs = (simtorch.solve(each, H, bits=3, effort=0.03) for each in (stack, exact))
assert 0.97 < ours.min_rate.mean() / torchs.min_rate.mean() < 1.11
print(ours.engine, WIDTH)
"""
COMPILING = "Compiling simtorch's kernels"


def start(code=SCRIPT, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    return subprocess.Popen(
        [sys.executable, "-c", code],
        env=environment | {name: str(value) for name, value in variables.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(process):
    output, _ = process.communicate()
    assert process.returncode == 0, output
    return output


@pytest.mark.slow
@pytest.mark.skipif("+avx2" not in lanes.FEATURES, reason="needs a processor with AVX2")
def test_of_two_jobs_for_avx2_one_compiles_and_the_other_loads(tmp_path):
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    jobs = [start(NUMBA_CACHE_DIR=tmp_path, **target) for _ in range(2)]
    outputs = list(map(output_of, jobs))
    assert sorted(output.count(COMPILING) for output in outputs) == [0, 1]
    assert all(output.endswith("compiled 8\n") for output in outputs)


@pytest.mark.slow
def test_a_generic_target_is_cached_without_a_home_and_survives_damage(tmp_path):
    (tmp_path / "file").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), tmp_path / "file" / "below")
    variables = {"NUMBA_CPU_NAME": "generic", "TMPDIR": tmp_path, **nowhere}
    output = output_of(start(**variables))
    assert f"They are kept in {tmp_path}" in output
    assert output.endswith("compiled 4\n")

    (damaged,) = tmp_path.glob("simtorch-*/*/beams/**/*.nbc")
    size = len(code := damaged.read_bytes())
    damaged.write_bytes(code[:4096] + bytes(4096) + code[8192:])  # it still unpickles
    intact = {path: path.stat().st_mtime_ns for path in tmp_path.glob("**/descend/**/*.nbc")}
    assert COMPILING in output_of(start(**variables))
    assert abs(damaged.stat().st_size - size) < 100
    assert any(damaged.read_bytes()[4096:8192])
    assert COMPILING not in output_of(
        start("import simtorch; simtorch.SIMStack(engine='compiled')", **variables)
    )
    assert [path.stat().st_mtime_ns for path in intact] == list(intact.values()) != []


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_no_code_is_loaded_from_a_folder_that_others_can_write_to(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    compiler.cache_folder().parent.chmod(0o777)
    assert compiler.cache_folder() is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prefix", "variables"),
    [("import sys; sys.modules['numba'] = None", {}), ("", {"NUMBA_DISABLE_JIT": 1})],
)
def test_without_a_usable_numba_it_falls_back_with_one_notice(prefix, variables):
    code = (
        f"{prefix}\nimport torch; from simtorch import SIMStack, solve\nfor _ in range(2):\n"
        "    found = solve(SIMStack(2, 4, 2), torch.eye(2, 4) / 1e4, effort=0.01)\n"
        "assert found.min_rate > 0; print(found.engine)"
    )
    output = output_of(start(code, **variables))
    assert output.count("so simtorch uses its torch engine") == 1
    assert output.splitlines()[-1].startswith("torch, since Numba is not usable")
