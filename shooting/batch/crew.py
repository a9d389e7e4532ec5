"""The threads and worker processes that solve a batch's rows on this machine."""

import logging
import multiprocessing
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from shooting.batch.neighbour import in_full
from shooting.batch.parcel import Parcel
from shooting.runtime.deadline import Deadline
from shooting.runtime.parallel import MOST_THREADS, threads
from shooting.statement.model import Model
from shooting.statement.problem import Problem

Result = TypeVar("Result")

ROWS_PER_WORKER = 24  # fewer would mostly be solved before it had compiled the model
MOST_WORKERS = 31  # each holds its own copy of JAX, and one process must feed them all
PATIENCE = 60  # seconds that an idle worker waits for another batch
ONE_CORE = {
    "JAX_PLATFORMS": "cpu",
    "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false",
    "PJRT_NPROC": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}

_log = logging.getLogger(__name__)


class Crew:
    """A thread for each core. All but the first pass their rows to a process, away from Python's lock.

    With no `problem`, or one that does not pickle, there are only the threads. On leaving the context,
    all work that is still under way is called off.
    """

    def __init__(self, problem: Problem | None, models: Sequence[Model], cores: int) -> None:
        self.first, self.deadline, self._own = models[0], Deadline(), threading.local()
        self._pending: set[Future] = set()
        count = min(cores - 1, len(models) // ROWS_PER_WORKER, MOST_WORKERS)
        self.workers = self._hired(problem, count) if problem and count else None
        count *= self.workers is not None
        self.size, self._remote = min(cores, count + MOST_THREADS), iter([False] + [True] * count)
        self._leaving = ExitStack()
        self.pool = self._leaving.enter_context(threads(self.size, self.deadline, self._join))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._leaving.close()
        if self.workers and not all(future.done() for future in self._pending):
            self.workers.shutdown(kill_workers=True)

    def call(self, function: Callable[..., Result], model: Model, *arguments: Any) -> Result:
        """From a thread of the pool. What a worker fails to do is done in this process."""
        if self._own.remote and (answer := self._sent(function, model, *arguments)):
            return answer[0]
        self.deadline.check()
        return function(model, *arguments)

    def _hired(self, problem: Problem, count: int) -> Any:
        import loky

        if multiprocessing.parent_process():  # whoever started this process is sharing out the cores
            return None
        try:
            self._parcel = Parcel.of(problem)
            return loky.get_reusable_executor(count, timeout=PATIENCE, env=ONE_CORE)
        except Exception:
            _log.info("the batch has no worker processes", exc_info=True)
            return None

    def _join(self) -> None:
        """A thread takes no row until a worker has compiled the model, so that no row waits for that."""
        self._own.remote = next(self._remote, False)
        if self._own.remote:
            self._sent(_warm_up, self.first)

    def _sent(self, function: Callable[..., Result], model: Model, *arguments: Any) -> list[Result]:
        numbers = {
            name: getattr(model, name) for name in ("params", "numbers", "breakpoints", "initial_output")
        }
        try:
            assert self.workers
            self._pending.add(
                future := self.workers.submit(_work, self._parcel, numbers, function, arguments)
            )
            while not wait([future], timeout=0.05).done:
                if self.deadline.passed():
                    return []
            self._pending.remove(future)
            return [future.result()]
        except Exception:
            _log.info("a worker process failed, and the batch goes on without it", exc_info=True)
            self._own.remote = False
            return []


def _work(
    parcel: Parcel, numbers: dict[str, Any], function: Callable[..., Result], arguments: tuple
) -> Result:
    return function(parcel.opened()._replace(**numbers), *arguments)


def _warm_up(model: Model) -> None:
    if "warm" not in model.equations.cache:
        in_full(model, 1e-2, Deadline(PATIENCE))
        model.equations.cache["warm"] = True
