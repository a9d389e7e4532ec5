"""What a batch gives back."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from shooting.results.export import data_frame, distinct, entry_names
from shooting.results.run import Run
from shooting.statement.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame


class Batch:
    """The runs of a batch, in the order of its rows. `batch[k]` is the `Run` of row k.

    Attributes:
        lower: an array with each row's lower bound.
        upper: likewise, its upper bound.
        success: whether it reached the gap.
        status: how it ended.
    """

    def __init__(self, runs: Sequence[Run], varied: Sequence[str] = (), index: Any = None) -> None:
        self._runs, self._varied, self._index = tuple(runs), tuple(varied), index
        self.lower = np.array([run.lower for run in runs], dtype=float)
        self.upper = np.array([run.upper for run in runs], dtype=float)
        self.success = np.array([run.success for run in runs], dtype=bool)
        self.status = np.array([run.status for run in runs], dtype=str)

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame: the varied and free parameters, then how each row ended.

        Rows that came as a DataFrame keep its index. A free parameter's column has the chosen value.
        """
        free, names, columns = self[0].free if self._runs else (), [], []
        for name in dict.fromkeys([*self._varied, *free]):
            values = np.array([run.params[name] for run in self], dtype=float)
            if name in free:  # without an admissible control, it is only the first guess
                values[~np.isfinite(self.upper)] = np.nan
            names += entry_names(name, np.empty(values.shape[1:]))
            columns += list(values.reshape(len(self), math.prod(values.shape[1:])).T)
        results = ("lower", "upper", "peak", "success", "status", "message")
        # The results keep their names, whatever a parameter is called.
        table: dict[str, Any] = dict(zip(distinct([*results, *names])[len(results) :], columns, strict=True))
        table |= {name: [getattr(run, name) for run in self] for name in results}
        return data_frame(table, self._index)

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
