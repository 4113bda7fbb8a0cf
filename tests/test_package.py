import subprocess
import sys


def test_importing_the_library_loads_no_heavy_tool():
    heavy = {"hydra", "tensorboard", "matplotlib", "cvxpy", "numba", "pandas", "gymnasium"}
    code = f"import simtorch, sys; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
