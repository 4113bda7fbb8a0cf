"""This checkout and the first release side by side, each in a process of its own."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from functools import cache
from io import BytesIO
from pathlib import Path

BEFORE = "b94cffc"
NOW = Path(__file__).resolve().parents[1]
SERVER = """
import json, sys, time, torch, simtorch
torch.set_num_threads(1)
for line in sys.stdin:
    layers, elements, first, count, options = json.loads(line)
    stack = simtorch.SIMStack(layers, elements)
    H = simtorch.channels.Rayleigh().sample(stack.geometry, 4, first + count, seed=0)[first:]
    start = time.perf_counter()
    rate = simtorch.solve(stack, H, **options).min_rate.mean().item()
    print(json.dumps([time.perf_counter() - start, rate, H.abs().sum().item()]), flush=True)
"""
# getrusage would report this process's peak too, which a child inherits. So this needs Linux.
PEAK = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


@cache
def _scratch():
    return tempfile.TemporaryDirectory()


@cache
def before():
    """A folder with the first release."""
    archive = subprocess.run(["git", "archive", BEFORE], cwd=NOW, capture_output=True)
    if archive.returncode:
        sys.exit(f"This row needs commit {BEFORE}. Run it in a clone with the whole history.")
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(_scratch().name, filter="data")
    return Path(_scratch().name)


@contextmanager
def solver(release):
    """A function that solves in that release, and gives the seconds, the rate and a checksum."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=release, **pipes) as process:

        def solve(layers, elements, count, first=0, **options):
            print(json.dumps([layers, elements, first, count, options]), file=process.stdin)
            process.stdin.flush()
            return json.loads(process.stdout.readline())

        solve(2, 4, 1, effort=0.01)  # imports, and the kernels' cache
        yield solve


def process(code, release=NOW, **variables):
    """The seconds that a new process takes over the code, and its peak memory in GB."""
    command = [sys.executable, "-W", "ignore", "-c", f"{code}\n{PEAK}"]
    options = {"cwd": release, "env": os.environ | variables, "capture_output": True, "text": True}
    start = time.perf_counter()
    output = subprocess.run(command, check=True, **options).stdout
    return time.perf_counter() - start, int(output.split()[-1]) * 1024 / 1e9


def train(*arguments, release=NOW):
    """The same for ``python train.py``."""
    with tempfile.TemporaryDirectory() as folder:
        argv = ["train.py", *arguments, f"hydra.run.dir={folder}"]
        code = f"import runpy, sys; sys.argv = {argv}\nrunpy.run_path('train.py', None, '__main__')"
        return process(code, release)
