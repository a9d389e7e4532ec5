"""The `cpu` back end. Threads share one compilation, and the compiled code runs without Python's lock."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

from shooting.batch.frontier import Frontier
from shooting.batch.neighbour import Solution
from shooting.problem import Problem
from shooting.run import Run


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(
    problems: Sequence[Problem], gap: float, workers: int | None = None
) -> Iterator[tuple[int, Run]]:
    frontier, workers = Frontier(problems, gap), workers or cores()
    with frontier.threads(workers) as pool:
        yield from frontier.pilots(pool)
        running: dict[Future[Solution], int] = {}
        while running or frontier.waiting.any():
            while len(running) < workers and frontier.waiting.any():
                row, seed = frontier.take()
                running[pool.submit(frontier.solve, row, seed)] = row
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                row = running.pop(future)
                yield row, frontier.finish(row, future.result())
