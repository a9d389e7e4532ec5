"""The `cpu` back end: a row at a time on each core."""

from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

from shooting.batch.crew import Crew
from shooting.batch.frontier import Frontier
from shooting.batch.neighbour import Solution
from shooting.results.run import Run
from shooting.runtime.parallel import cores
from shooting.statement.model import Model


def on_cores(models: Sequence[Model], gap: float, workers: int | None = None) -> Iterator[tuple[int, Run]]:
    with Crew(models, workers or cores()) as crew:
        frontier = Frontier(models, gap, crew)
        yield from frontier.pilots()
        running: dict[Future[Solution], int] = {}
        while running or frontier.waiting.any():
            while len(running) < crew.size and frontier.waiting.any():
                row, seed = frontier.take()
                running[crew.pool.submit(frontier.solve, row, seed)] = row
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                row = running.pop(future)
                yield row, frontier.finish(row, future.result())
