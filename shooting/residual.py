"""The multiple-shooting function and its derivatives, for NumPy arrays and traced JAX arrays alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float

from shooting import flow
from shooting.banded import Blocks
from shooting.extremal import Extremal
from shooting.flow import Crossing, Local, Segments
from shooting.hamiltonian import Pontryagin, Weights
from shooting.switches import Point, Switches, switches


def boundary_conditions(
    model: Pontryagin, weights: Weights, data: Array, first: Array, last: Array
) -> tuple[Float[Array, " d"], Float[Array, " d+q"], Float[Array, "d+q k+q"]]:
    """`last` is the last node followed by the multipliers. The third result is the second's Jacobian."""

    def terminal(last: Array) -> Array:
        return model.terminal_conditions(last[: len(first)], last[len(first) :], weights, data)

    return model.initial_conditions(first, data), terminal(last), jax.jacfwd(terminal)(last)


class ShootingFunction(ABC):
    """A subclass says where the work is done: driven from the host, or traced for a device."""

    @abstractmethod
    def over(self, function: Callable[..., Any], extremal: Extremal, rows: Any) -> Any:
        """`function(model, weights, data, row)` for each row."""

    @abstractmethod
    def boundary(self, extremal: Extremal) -> tuple[Any, Any, Any]:
        """Its `boundary_conditions`."""

    @abstractmethod
    def factor(self, blocks: Blocks, scales: Float[Any, " unknowns"]) -> Any:
        """The Newton matrix, ready to solve with."""

    @abstractmethod
    def invert(self, matrix: Float[Any, "j j"]) -> Float[Any, "j j"]: ...

    def cross(self, extremal: Extremal, segments: Segments) -> Crossing:
        return self.over(flow.cross, extremal, segments)

    def look(self, extremal: Extremal) -> Local:
        """The field and the control at every node."""
        e = extremal
        return self.over(flow.look, e, Segments(e.times, e.times, e.nodes, e.anchors, e.anchors, e.times < 0))

    def switches(self, extremal: Extremal, held: Local) -> Switches:
        return self.over(switches, extremal, Point(extremal.times, extremal.nodes, held.logit, held.r))

    def residual(self, extremal: Extremal) -> tuple[Float[Any, " unknowns"], Float[Any, "n k"]]:
        """The shooting function, and each segment's error estimate."""
        crossing, xp = self.cross(extremal, extremal.segments()), extremal.nodes.__array_namespace__()
        initial, terminal, _ = self.boundary(extremal)
        defects = crossing.node - extremal.nodes[1:]
        return xp.concatenate([initial, defects.ravel(), terminal]), crossing.error

    def jacobian(self, extremal: Extremal, sliding: bool = False) -> tuple[Blocks, Float[Any, "n k 2"]]:
        """By the unknowns and, for a `sliding` mesh, each segment's by its start and its length."""
        function, k = flow.sliding_jacobian if sliding else flow.cross_jacobian, extremal.nodes.shape[1]
        both = self.over(function, extremal, extremal.segments())
        return Blocks(both[..., :k], self.boundary(extremal)[2]), both[..., k:]
