"""Independent solves on threads, which share one compilation and run it without Python's lock."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from shooting.deadline import Deadline
from shooting.quiet import quiet_numerics

Item, Result = TypeVar("Item"), TypeVar("Result")

MOST_AHEAD = 4  # more threads than this would only wait for the lock


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(count: int, deadline: Deadline) -> Iterator[ThreadPoolExecutor]:
    """On leaving, `deadline` is called off, so that abandoned work stops at its next Newton step."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        deadline.call_off()
        pool.shutdown(cancel_futures=True)


def map_ahead(
    solve: Callable[[Item, Deadline], Result], items: Iterable[Item], deadline: Deadline
) -> Generator[Result, None, None]:
    """Results in order. It keeps only a few ahead of its reader, who may never ask for the rest."""
    count, own = min(cores(), MOST_AHEAD), deadline.nested()
    running: deque[Future[Result]] = deque()

    def quietly(item: Item) -> Result:
        with quiet_numerics():
            return solve(item, own)

    with threads(count, own) as pool:
        for item in items:
            running.append(pool.submit(quietly, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
