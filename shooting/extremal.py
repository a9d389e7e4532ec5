"""An extremal on a mesh, or a guess at one: the unknowns of multiple shooting and what they depend on."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from shooting.flow import Segments
from shooting.hamiltonian import Weights, parts

# How far the anchor's logit may lie from 0. Beyond it the barrier alone would hold the control on a bound.
ANCHOR_LIMIT = 7.0


class Extremal(NamedTuple):
    """In scaled units. Its methods serve NumPy arrays and traced JAX arrays alike."""

    times: Float[Any, " n+1"]
    nodes: Float[Any, "n+1 k"]
    multipliers: Float[Any, " q"]
    anchors: Float[Any, "n+1 m"]  # logits
    gains: Float[Any, "n+1 d"]  # log of how much the dynamics later amplify a nudge to each state
    weights: Weights
    data: Float[Any, " data"]

    @property
    def unknowns(self) -> Float[Any, " unknowns"]:
        return self.nodes.__array_namespace__().concatenate([self.nodes.ravel(), self.multipliers])

    def with_unknowns(self, unknowns: Float[Any, " unknowns"]) -> "Extremal":
        size = self.nodes.size
        return self._replace(nodes=unknowns[:size].reshape(self.nodes.shape), multipliers=unknowns[size:])

    def segments(self, which: Any = slice(None), part: Any = 1.0) -> Segments:
        """The first `part` of each of the segments `which`."""
        lengths, changes = self.times[1:] - self.times[:-1], self.anchors[1:] - self.anchors[:-1]
        first = (array[:-1][which] for array in (self.times, self.nodes, self.anchors))
        start, node, anchor = first
        return Segments(start, lengths[which] * part, node, anchor, (changes[which].T * part).T)

    def node_scales(self) -> Float[Any, "n+1 k"]:
        """The size against which a change or an error in each unknown is judged."""
        xp = self.nodes.__array_namespace__()
        _, xi, p, log_p_xi = parts(xp.abs(self.nodes))
        gain = xp.exp(self.gains)
        columns = [1 / gain, (xi + 1 / self.weights.smoothing.theta)[:, None], p + gain, 1 + log_p_xi[:, None]]
        return xp.concatenate(columns, axis=1)

    def scales(self) -> Float[Any, " unknowns"]:
        return self._replace(nodes=self.node_scales(), multipliers=1 + abs(self.multipliers)).unknowns

    def move(self, unknowns: Float[Any, " unknowns"], change: Float[Any, " unknowns"]) -> Float[Any, " unknowns"]:
        """Add a Newton correction. Below ξ = 0 the gate ω closes, so a fall of ξ is only logarithmic."""
        xp, theta = unknowns.__array_namespace__(), self.weights.smoothing.theta
        k = self.nodes.shape[1]
        index = xp.arange(len(unknowns))
        is_xi = (index % k == k // 2 - 1) & (index < self.nodes.size)
        fall = xp.where(is_xi, xp.maximum(-change - xp.maximum(unknowns, 0), 0), 0)
        return unknowns + change + fall - xp.log1p(theta * fall) / theta

    def anchored(self, logits: Float[Any, "n+1 m"]) -> "Extremal":
        return self._replace(anchors=logits.clip(-ANCHOR_LIMIT, ANCHOR_LIMIT))

    def subdivided(self, which: Int[np.ndarray, " j"], part: Float[np.ndarray, " j"]) -> "Extremal":
        """With a node `part` of the way through each of the segments `which`, and the last node."""
        return self.on_mesh(np.append(self.times[which] + part * np.diff(self.times)[which], 1.0))

    def on_mesh(self, times: Float[np.ndarray, " j"]) -> "Extremal":
        """Everything interpolated linearly to other times."""
        along = (interpolate(times, self.times, array) for array in (self.nodes, self.anchors, self.gains))
        nodes, anchors, gains = along
        return self._replace(times=times, nodes=nodes, anchors=anchors, gains=gains)


def interpolate(
    new: Float[np.ndarray, " j"], old: Float[np.ndarray, " n"], values: Float[np.ndarray, "n c"]
) -> Float[np.ndarray, "j c"]:
    return np.stack([np.interp(new, old, column) for column in values.T], axis=1)
