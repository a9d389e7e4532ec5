"""When a solve must stop: at its time limit, or as soon as another thread calls it off."""

import math
import time

from shooting.errors import Failure
from shooting.inputs import positive_number


class Deadline:
    def __init__(self, time_limit: float | None = None) -> None:
        unlimited = time_limit is None or time_limit == math.inf
        self.at = math.inf if unlimited else time.monotonic() + positive_number("time_limit", time_limit)

    def call_off(self) -> None:
        self.at = -math.inf

    def passed(self) -> bool:
        return time.monotonic() > self.at

    def check(self) -> None:
        if self.passed():
            raise Failure("time_limit", "The time limit was reached.")
