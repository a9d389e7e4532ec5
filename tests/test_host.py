"""The process that calls the library is left as it was found."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import shooting
from shooting.models import toy

AFTER_A_TIME_LIMIT = """
import multiprocessing, signal, threading
import shooting
from shooting.cli.console import say
from shooting.models import toy

handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
assert shooting.solve(toy(), time_limit=1e-3, progress=True).status == "time_limit"
say("a line")
assert threading.enumerate() == [threading.main_thread()], "the process would wait for a thread"
assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
multiprocessing.set_start_method("spawn")
"""


def test_a_solve_that_runs_out_of_time_leaves_no_thread_handler_or_start_method():
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    subprocess.run([sys.executable, "-c", AFTER_A_TIME_LIMIT], env=environment, check=True)


def test_a_certify_that_outlasts_a_solve_gives_blas_its_threads_back(monkeypatch):
    """Each is held at its first work under the limit, so that they end in the order in which they began."""
    solving, certifying, solved = (threading.Event() for _ in range(3))

    def threads():
        return {
            pool["filepath"]: pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        }

    def start(t):
        solving.set()
        assert certifying.wait(300)
        raise KeyboardInterrupt

    def search(*_):
        certifying.set()
        assert solved.wait(300)
        return threads()

    monkeypatch.setattr("shooting.proofs.search._Search.certificate", search)
    before, problem = threads(), toy()
    if max(before.values(), default=1) == 1:
        pytest.skip("BLAS has one thread here anyway")
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(shooting.solve, problem, start=start)
        assert solving.wait(300)
        second = pool.submit(shooting.certify, problem)
        assert first.result().status == "interrupted"
        solved.set()
        assert 1 in second.result().values() and before.items() <= threads().items()
