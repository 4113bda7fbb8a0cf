import threading

import pytest
from scenarios import compiled_scenario

from simtorch import solve
from simtorch.kernels import threads


@pytest.mark.parametrize(("scheme", "bits"), [("joint", None), ("joint", 1), ("sum_rate", 8)])
def test_a_search_reports_while_it_runs_and_stops_when_interrupted(scheme, bits):
    shares, before = [], threading.active_count()

    def progress(share):
        shares.append(share)
        if len(shares) == 2:
            raise KeyboardInterrupt

    with threads.using(2), pytest.raises(KeyboardInterrupt):
        solve(*compiled_scenario(4, 36, 4, 64), scheme, bits=bits, progress=progress)
    assert 0 < shares[0] < shares[1] < 0.5
    assert threading.active_count() == before


def test_each_task_is_done_once_and_a_workers_error_is_raised():
    done = []
    threads.share(lambda _, tasks: done.extend(tasks), range(100), 3)
    assert sorted(done) == list(range(100))
    with pytest.raises(ZeroDivisionError):
        threads.share(lambda number, tasks: 1 / (number - 2), range(100), 3)
