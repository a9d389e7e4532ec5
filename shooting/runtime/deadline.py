"""When a solve must stop: at its time limit, or as soon as it is called off."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from shooting.arguments import positive_number
from shooting.errors import Failure


class Deadline:
    def __init__(self, time_limit: float | None = None) -> None:
        unlimited = time_limit is None or time_limit == math.inf
        self.at = math.inf if unlimited else time.monotonic() + positive_number("time_limit", time_limit)
        self.outer: Deadline | None = None

    def nested(self, time_limit: float | None = None) -> "Deadline":
        """One that passes with this one, but can also pass or be called off alone."""
        inner = Deadline(time_limit)
        inner.outer = self
        return inner

    def call_off(self) -> None:
        self.at = -math.inf

    def passed(self) -> bool:
        return time.monotonic() > self.at or bool(self.outer and self.outer.passed())

    def check(self) -> None:
        if self.outer:
            self.outer.check()
        if self.passed():
            if self.at == -math.inf:
                raise Failure("interrupted", "Interrupted.")
            raise Failure("time_limit", "The time limit was reached.")

    @contextmanager
    def called_off_by_ctrl_c(self) -> Iterator[None]:
        """A KeyboardInterrupt is lost if it lands in a garbage-collection callback, of which JAX has one."""

        def interrupt(*_: object) -> None:
            self.call_off()
            raise KeyboardInterrupt

        ours = threading.current_thread() is threading.main_thread()
        if ours := ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
