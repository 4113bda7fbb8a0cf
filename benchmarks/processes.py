"""The time and the peak memory of code that runs in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# getrusage would report this process's peak too, which a child inherits. So this needs Linux.
PEAK = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def process(code, folder=ROOT, **variables):
    """Return the seconds that a new process takes over the code, and its peak memory in GB."""
    command = [sys.executable, "-W", "ignore", "-c", f"{code}\n{PEAK}"]
    options = {"cwd": folder, "env": os.environ | variables, "capture_output": True, "text": True}
    start = time.perf_counter()
    output = subprocess.run(command, check=True, **options).stdout
    return time.perf_counter() - start, int(output.split()[-1]) * 1024 / 1e9


def train(*arguments):
    """Return the same for ``python train.py`` with these arguments."""
    with tempfile.TemporaryDirectory() as folder:
        argv = ["train.py", *arguments, f"hydra.run.dir={folder}"]
        code = f"import runpy, sys; sys.argv = {argv}\nrunpy.run_path('train.py', None, '__main__')"
        return process(code)
