"""The threads and helper processes that share out the work."""

import dataclasses
import os
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest

import shooting
from benchmarks.problems import sir_optimum
from shooting.batch import reserve
from shooting.batch.crew import ROWS_PER_HELPER, Crew
from shooting.batch.helper import Helper
from shooting.batch.neighbour import from_neighbour, in_full
from shooting.bounds.replay import replay
from shooting.errors import Failure
from shooting.models import sir
from shooting.results.curve import Curve
from shooting.runtime import parallel
from shooting.runtime.deadline import Deadline
from shooting.runtime.kernels import Kernel
from shooting.scaled.units import Scaled

SIR = sir()._model


@pytest.fixture(autouse=True)
def _no_helper_in_reserve():
    reserve.release()
    yield
    reserve.release()


def test_a_helper_solves_a_row_from_its_neighbour_and_then_another_model():
    seed, helper = in_full(SIR, 1e-4, Deadline()).seed, Helper()
    try:
        helper.prepare(SIR)
        run, own, _ = helper.call(
            from_neighbour, SIR.with_params(dict(budget=27)), 1e-4, Deadline(), seed, 1.0
        )
        other = dataclasses.replace(
            sir(), output=lambda t, x, p: x[1] + 0.01 * t
        )._model  # with the same shapes
        assert helper.prepare(SIR) and not helper.prepare(other)
        scaled, constant = Scaled.of(other), Curve.linear(np.array([0.0, 1.0]), np.ones((2, 1)))
        locked_down = helper.call(replay, scaled, constant)
    finally:
        helper.end()
    optimum = sir_optimum(0.21, 0.07, 27)
    assert run.success and run.lower <= optimum <= run.upper <= optimum * (1 + 1e-5)
    assert run.sensitivities["budget"] == pytest.approx(-0.07 * optimum / (1 + 0.07 * 27), rel=1e-3)
    assert run.params["budget"] == 27 and own.laws == seed.laws
    assert locked_down.peak == pytest.approx(0.01 * 300)


WITH_A_MODEL_THAT_DOES_NOT_PICKLE = """
import os, threading, jax, jax.numpy as jnp, shooting
from shooting.batch.helper import Helper
from shooting.batch.neighbour import in_full
from shooting.runtime.deadline import Deadline
from shooting.runtime.kernels import Kernel

def dynamics(t, x, u, p, unpicklable=threading.Lock()):
    return jnp.linalg.solve(jnp.eye(1) * p["mass"], 3 - u)

problem = shooting.Problem(
    dynamics=dynamics, output=lambda t, x, p: x[0], x0=[0], horizon=lambda p: p["mass"] ** 2,
    control_bounds=[(0, 1)], params={"mass": 2.0},
)
helper, events, lend = Helper(), [], Kernel.lend
shooting.solve(problem)
heavier = problem.with_params(mass=3)._model
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
Kernel.lend = lambda name, arguments, machine_code: lend(name, arguments, machine_code or 1 / 0)
helper.prepare(problem._model)
run = helper.call(in_full, heavier, 1e-4, Deadline()).run
print(run.lower, run.upper, run.sensitivities["mass"], sum("compile" in e for e in events), flush=True)
print(helper.process.pid, flush=True)
os._exit(0)  # as if it were killed
"""


def running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def test_a_helper_needs_no_model_and_no_compiler_and_ends_with_its_parent():
    """The peak is 2·mass."""
    no_cache = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    printed = subprocess.check_output([sys.executable, "-c", WITH_A_MODEL_THAT_DOES_NOT_PICKLE], env=no_cache)
    lower, upper, slope, compilations, pid = map(float, printed.split())
    assert lower <= 6 <= upper <= 6 + 6e-4 and slope == pytest.approx(2, rel=1e-3) and compilations == 0
    waited = time.monotonic() + 30
    while running(int(pid)):
        assert time.monotonic() < waited


def test_a_kernel_that_cannot_be_lent_as_machine_code_is_lent_as_a_program(monkeypatch):
    def lender(name, arguments, machine_code):
        if machine_code:
            raise jax.errors.JaxRuntimeError("NOT_FOUND")
        return Kernel.lend(name, arguments, machine_code)

    kernel = Kernel(lambda _, power, x: x**power, statics=2, name="power")
    owner = Scaled.of(SIR).system
    monkeypatch.setattr(Kernel, "lender", lender)
    assert [kernel(owner, power, np.array([2.0, 3.0])).tolist() for power in (2, 3)] == [[4, 9], [8, 27]]


def pids(crew):
    """Of the process in which each of two threads works."""
    both = threading.Barrier(2)

    def pid(_):
        found = crew.call(os.getpid)
        both.wait(timeout=120)
        return found

    return set(crew.pool.map(pid, range(2)))


def test_the_work_of_a_killed_helper_is_done_all_the_same():
    with Crew([SIR] * ROWS_PER_HELPER, cores=2) as crew:
        (helper,) = crew.helpers
        assert pids(crew) == {os.getpid(), helper.process.pid}
        helper.process.kill()
        assert pids(crew) == {os.getpid()}


@pytest.mark.parametrize("python", ["/no/such/python", "false"])
def test_a_crew_whose_helpers_cannot_start_works_alone(monkeypatch, python):
    monkeypatch.setattr(sys, "executable", python)
    with Crew([SIR] * ROWS_PER_HELPER, cores=2) as crew:
        assert pids(crew) == {os.getpid()}


def test_no_helper_outlives_an_interrupted_batch():
    with pytest.raises(KeyboardInterrupt), Crew([SIR] * 2 * ROWS_PER_HELPER, cores=8) as crew:
        raise KeyboardInterrupt
    assert len(crew.helpers) == 2 and not any(running(helper.process.pid) for helper in crew.helpers)


def test_a_helper_waits_for_the_next_batch_but_not_for_ever(monkeypatch):
    with Crew([SIR] * ROWS_PER_HELPER, cores=2) as crew:
        first = pids(crew)
    monkeypatch.setattr(reserve, "PATIENCE", 0.01)
    with Crew([SIR] * ROWS_PER_HELPER, cores=2) as crew:
        assert pids(crew) == first and len(first) == 2
    assert crew.helpers[0].process.wait(timeout=60) != 0


@pytest.mark.parametrize(("quota", "cores"), [("150000 100000\n", 2), ("max 100000\n", 64), (None, 64)])
def test_a_containers_quota_limits_the_cores(monkeypatch, tmp_path, quota, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(parallel, "CPU_QUOTA", tmp_path / "cpu.max")
    if quota:
        parallel.CPU_QUOTA.write_text(quota)
    assert parallel.cores() == cores


def test_work_done_ahead_comes_in_order():
    assert list(parallel.map_ahead(lambda k, _: k * k, range(17), Deadline())) == [k * k for k in range(17)]


def test_work_done_ahead_stops_when_its_reader_does():
    def endless_but_the_first(item, deadline):
        while item:
            deadline.check()
            time.sleep(0.001)
        return item

    outer = Deadline(60)
    results = parallel.map_ahead(endless_but_the_first, range(50), outer)
    assert next(results) == 0
    results.close()
    assert not outer.passed()
    with pytest.raises(Failure, match="time limit"):
        list(parallel.map_ahead(endless_but_the_first, range(3), Deadline(0.01)))


def test_an_abandoned_continuation_leaves_no_thread_at_work():
    before, steps = threading.active_count(), shooting.continuation(sir(), schedule=shooting.Schedule.paper())
    assert next(steps).epsilon == 0.2
    steps.close()
    assert threading.active_count() <= before
