"""What a batch gives back."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shooting.results.run import Run
from shooting.statement.model import Model


class Batch:
    """The runs of a batch, in the order of its rows. `batch[k]` is the `Run` of row k.

    Attributes:
        lower, upper, success, status: arrays with an entry for each row.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs = tuple(runs)
        self.lower = np.array([run.lower for run in runs], dtype=float)
        self.upper = np.array([run.upper for run in runs], dtype=float)
        self.success = np.array([run.success for run in runs], dtype=bool)
        self.status = np.array([run.status for run in runs], dtype=str)

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, row: int) -> Run:
        return self._runs[row]

    def __iter__(self) -> Iterator[Run]:
        return iter(self._runs)

    def __repr__(self) -> str:
        counts = "".join(f", {count} {status}" for status, count in Counter(self.status).most_common())
        return f"<Batch of {len(self)} rows{counts}>"


def unsolved_run(model: Model, changes: dict[str, Any], status: str, reason: str) -> Run:
    """For a row whose values do not make a problem, or whose worker was lost."""
    nothing: dict[str, Any] = dict(lower=np.nan, upper=np.nan, steps=(), sensitivities={}, _trajectories=None)
    return Run(status=status, message=reason, **nothing, **model.labels(changes))
