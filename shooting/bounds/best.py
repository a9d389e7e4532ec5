"""The narrowest bracket that the extremals so far give between them."""

from typing import Any, NamedTuple

import numpy as np

from shooting.homotopy.strides import Settled
from shooting.scaled.units import output_range


class Found(NamedTuple):
    """A formulation's bracket has `lower`, `upper`, `value` and `replay`, and can describe its extremal."""

    settled: Settled
    coupling: Any  # how the formulation ties its weights together
    bracket: Any


class Best:
    """In scaled units. The two ends may come from different extremals."""

    def __init__(self) -> None:
        self.above: Found | None = None  # the one with the best admissible control
        self.last: Found | None = None
        self.rival = np.inf  # the peak of an admissible control from elsewhere
        self.range = 1.0  # Δ, along the best control
        self.lowers = [0.0]

    def add(self, found: Found) -> None:
        self.last = found
        self.lowers.append(found.bracket.lower)
        if found.bracket.upper < np.inf and found.bracket.upper <= self.upper:
            measured = output_range(found.bracket.replay.rollout.outputs)
            # An output that can be held constant has no range of its own.
            self.above, self.range = found, measured if measured > 1e-3 else 1.0

    @property
    def upper(self) -> float:
        return self.above.bracket.upper if self.above else np.inf

    @property
    def lower(self) -> float:
        """An extremal whose bound some control beats is not the global optimum, and counts for nothing."""
        return max((lower for lower in self.lowers if lower <= min(self.upper, self.rival)), default=0.0)

    @property
    def gap(self) -> float:
        return (self.upper - self.lower) / self.range
