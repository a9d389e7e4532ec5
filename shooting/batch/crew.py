"""The threads and helper processes that solve a batch's rows on this machine."""

import logging
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from shooting.batch import reserve
from shooting.batch.helper import Helper
from shooting.runtime.deadline import Deadline
from shooting.runtime.parallel import MOST_THREADS, threads
from shooting.statement.model import Model

Result = TypeVar("Result")

ROWS_PER_HELPER = 24  # fewer would mostly be solved before it had started
MOST_HELPERS = 31  # each holds its own copy of JAX, and one process must feed them all

_log = logging.getLogger(__name__)


class Crew:
    """A pool with a thread for each core. The first works in this process, and the others through helpers.

    On leaving its context, all work that is still under way is called off.
    """

    def __init__(self, models: Sequence[Model], cores: int) -> None:
        wanted = min(cores - 1, len(models) // ROWS_PER_HELPER, MOST_HELPERS)
        self.model, self.helpers = models[0], _hired(wanted)
        self.size, self.deadline = min(cores, len(self.helpers) + MOST_THREADS), Deadline()
        self._places = iter([None, *self.helpers])
        self._own, self._compiled = threading.local(), threading.Event()
        self._leaving = ExitStack()
        self.pool = self._leaving.enter_context(threads(self.size, self.deadline, self._join))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self.deadline.call_off()  # first, so that no thread takes over from a helper that is killed here
        self._compiled.set()
        # One that is cut off in the middle of a message is of no further use.
        spent = [helper for helper in self.helpers if error or not helper.ready]
        for helper in spent:
            helper.process.kill()
        self._leaving.close()
        for helper in self.helpers:
            if helper in spent:
                helper.end()
            else:
                reserve.keep(helper)

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """From a thread of the pool. The work of a helper that fails is done in this process."""
        if self._own.helper:
            try:
                return self._own.helper.call(function, *arguments)
            except Exception:
                self._dismiss()
        try:
            self.deadline.check()
            return function(*arguments)
        finally:
            self._compiled.set()

    def _join(self) -> None:
        """A thread takes no work until its helper is ready, so no row waits for one."""
        self._own.helper = helper = next(self._places, None)
        if helper:
            try:
                if not helper.prepare(self.model):
                    self._compiled.wait()  # or the code that it borrows might be compiled twice at once
            except Exception:
                self._dismiss()

    def _dismiss(self) -> None:
        if not self.deadline.passed():
            _log.info("a helper process failed, and the batch goes on without it", exc_info=True)
        self._own.helper.end()
        self._own.helper = None


def _hired(count: int) -> list[Helper]:
    helpers: list[Helper] = []
    try:
        while len(helpers) < count and sys.executable and not getattr(sys, "frozen", False):
            helpers.append(reserve.take() or Helper())
    except OSError:
        _log.info("a helper process could not be started", exc_info=True)
    return helpers
