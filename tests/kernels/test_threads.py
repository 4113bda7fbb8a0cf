import numpy as np
import pytest
import torch

from simtorch import SIMStack
from simtorch.kernels import calls, threads
from simtorch.nn.propagation import Propagation

ENDLESS = 10**12


@pytest.mark.parametrize("kernel", ["descend", "anneal"])
def test_a_kernel_reports_while_it_runs_and_stops_when_interrupted(kernel):
    """Either would otherwise run for hours."""
    search = calls.SearchKernels(Propagation(SIMStack(4, 400)).hardware(4), "max_min", np.ones(4))
    receivers = torch.randn(400, 1, 400, 4, dtype=torch.cfloat).numpy()
    start = receivers, np.zeros((400, search.size), np.float32), np.zeros(400)
    schedule, steps = {
        "descend": (([(ENDLESS, 0.0, 0, False)],), ENDLESS),
        "anneal": ((np.zeros(400), np.full((10**6, 3), 0.1)), 10**6),
    }[kernel]
    shares = []

    def progress(share):
        shares.append(share)
        if len(set(shares)) == 2:
            raise KeyboardInterrupt

    with threads.using(2), pytest.raises(KeyboardInterrupt):
        getattr(search, kernel)(*start, *schedule, 1.0, [steps], progress)
    assert shares[0] < shares[-1] < 1


def test_each_task_is_done_once_and_a_workers_error_is_raised():
    done = []
    with threads.using(3):
        threads.share(lambda tasks, _: done.extend(tasks), range(100))
        with pytest.raises(ZeroDivisionError):
            threads.share(lambda tasks, _: [1 / task for task in tasks], range(100))
    assert sorted(done) == list(range(100))
