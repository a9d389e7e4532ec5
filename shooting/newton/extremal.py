"""An extremal on a mesh, or a guess at one: the unknowns of multiple shooting and what they depend on."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

# How far the anchor's logit may lie from 0. Beyond it the barrier alone would hold the control on a bound.
ANCHOR_LIMIT = 7.0


class Extremal(NamedTuple):
    """In scaled units. Its methods serve NumPy arrays and traced JAX arrays alike."""

    times: Float[Any, " n+1"]
    nodes: Float[Any, "n+1 k"]  # the states, then as many costates
    multipliers: Float[Any, " q"]
    anchors: Float[Any, "n+1 m"]  # what the barriers pull toward, first the logits of the controls
    gains: Float[Any, "n+1 d"]  # log of how much the dynamics later amplify a nudge to each state
    weights: Any  # what the continuation moves; their `sharpness` is the inverse of each layer's width
    data: Float[Any, " data"]

    @property
    def unknowns(self) -> Float[Any, " unknowns"]:
        return self.nodes.__array_namespace__().concatenate([self.nodes.ravel(), self.multipliers])

    def with_unknowns(self, unknowns: Float[Any, " unknowns"]) -> "Extremal":
        size = self.nodes.size
        return self._replace(nodes=unknowns[:size].reshape(self.nodes.shape), multipliers=unknowns[size:])

    def at_nodes(self, which: Any) -> "Extremal":
        names = "times", "nodes", "anchors", "gains"
        return self._replace(**{name: getattr(self, name)[which] for name in names})

    def on_mesh(self, times: Float[np.ndarray, " j"]) -> "Extremal":
        """Everything interpolated linearly to other times."""
        nodes, anchors, gains = (
            interpolate(times, self.times, a) for a in (self.nodes, self.anchors, self.gains)
        )
        return self._replace(times=times, nodes=nodes, anchors=anchors, gains=gains)

    def cut(self, which: Int[np.ndarray, " j"], part: Float[np.ndarray, " j"]) -> "Extremal":
        return self.on_mesh(np.append(self.times[which] + part * np.diff(self.times)[which], 1.0))


class Tangent(NamedTuple):
    """Derivatives along a path. Those of the nodes are taken as the nodes move in time."""

    of: Extremal  # in place of the times and the unknowns
    sharpening: Float[np.ndarray, " kinds"]  # of the log of each sharpness

    def reach(self, stride: float) -> float:
        """The extremal is nearly linear in the layers' widths, which fall exponentially along the path."""
        fastest = max(*self.sharpening, 1e-9)
        return -np.expm1(-fastest * stride) / fastest


def interpolate(
    new: Float[np.ndarray, " j"], old: Float[np.ndarray, " n"], values: Float[np.ndarray, "n c"]
) -> Float[np.ndarray, "j c"]:
    return np.stack([np.interp(new, old, column) for column in values.T], axis=1)
