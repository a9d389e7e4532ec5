"""The `cpu` back end: a row at a time on each core."""

from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

from shooting.batch.frontier import Frontier
from shooting.batch.neighbour import Solution
from shooting.parallel import cores, threads
from shooting.problem import Problem
from shooting.run import Run


def on_threads(
    problems: Sequence[Problem], gap: float, workers: int | None = None
) -> Iterator[tuple[int, Run]]:
    frontier, workers = Frontier(problems, gap), workers or cores()
    with threads(workers, frontier.deadline) as pool:
        yield from frontier.pilots(pool)
        running: dict[Future[Solution], int] = {}
        while running or frontier.waiting.any():
            while len(running) < workers and frontier.waiting.any():
                row, seed = frontier.take()
                running[pool.submit(frontier.solve, row, seed)] = row
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                row = running.pop(future)
                yield row, frontier.finish(row, future.result())
