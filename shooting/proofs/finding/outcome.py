"""What the searches share: their clock and their result."""

import time
from typing import NamedTuple

import numpy as np


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        return self._end - time.monotonic()


class Proof(NamedTuple):
    lower: float
    method: str
    data: dict[str, np.ndarray]
    summary: str
    finished: bool  # False if more time would have been used
    tight: bool = False  # True if no other method could do noticeably better


class NoProof(Exception):
    """A search gave nothing, for the reason given."""


OUT_OF_TIME = "time ran out first; raise time_limit"
