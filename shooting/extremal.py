"""An extremal on a mesh, or a guess at one: the unknowns of multiple shooting and what they depend on."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from shooting.chart import Chart
from shooting.flow import Segments
from shooting.hamiltonian import Weights, parts

# How far the anchor's logit may lie from 0. Beyond it the barrier alone would hold the control on a bound.
ANCHOR_LIMIT = 7.0
RISE = 0.1  # the fall of θ·ξ across a segment from which it counts as rising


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
        return Segments(
            start, lengths[which] * part, node, anchor, (changes[which].T * part).T, self.rising[which]
        )

    def node_scales(self) -> Float[Any, "n+1 k"]:
        """The size against which a change or an error in each unknown is judged."""
        xp = self.nodes.__array_namespace__()
        _, xi, p, log_p_xi = parts(xp.abs(self.nodes))
        gain = xp.exp(self.gains)
        columns = [
            1 / gain,
            (xi + 1 / self.weights.smoothing.theta)[:, None],
            p + gain,
            1 + log_p_xi[:, None],
        ]
        return xp.concatenate(columns, axis=1)

    def scales(self) -> Float[Any, " unknowns"]:
        return self._replace(nodes=self.node_scales(), multipliers=1 + abs(self.multipliers)).unknowns

    @property
    def rising(self) -> Bool[Any, " n"]:
        """The segments across which y gains on z."""
        xi = parts(self.nodes).xi
        return self.weights.smoothing.theta * (xi[1:] - xi[:-1]) < -RISE

    def node_chart(self) -> Chart:
        """A node takes the chart of the segment that leads to it."""
        rising = self.rising
        return Chart(self.weights.smoothing, rising.__array_namespace__().concatenate([rising[:1], rising]))

    def move(
        self, unknowns: Float[Any, " unknowns"], change: Float[Any, " unknowns"]
    ) -> Float[Any, " unknowns"]:
        """Add a Newton correction, along a straight line in each node's chart."""
        here, change_of = self.with_unknowns(unknowns), self.with_unknowns(change)
        chart = here.node_chart()
        nodes = chart.to_node(chart.from_node(here.nodes) + chart.push(here.nodes, change_of.nodes))
        return here._replace(nodes=nodes, multipliers=here.multipliers + change_of.multipliers).unknowns

    def anchored(self, logits: Float[Any, "n+1 m"]) -> "Extremal":
        return self._replace(anchors=logits.clip(-ANCHOR_LIMIT, ANCHOR_LIMIT))

    def subdivided(self, which: Int[np.ndarray, " j"], part: Float[np.ndarray, " j"]) -> "Extremal":
        """With a node `part` of the way through each of the segments `which`, and the last node."""
        finer = self.on_mesh(np.append(self.times[which] + part * np.diff(self.times)[which], 1.0))
        chart = Chart(self.weights.smoothing, self.rising[which] & (part > 0))
        first, last = chart.from_node(self.nodes[which]), chart.from_node(self.nodes[which + 1])
        finer.nodes[:-1] = chart.to_node(first + part[:, None] * (last - first))
        return finer

    def at_nodes(self, which: Any) -> "Extremal":
        return self._replace(
            times=self.times[which],
            nodes=self.nodes[which],
            anchors=self.anchors[which],
            gains=self.gains[which],
        )

    def on_mesh(self, times: Float[np.ndarray, " j"]) -> "Extremal":
        """Everything interpolated linearly to other times."""
        along = (interpolate(times, self.times, array) for array in (self.nodes, self.anchors, self.gains))
        nodes, anchors, gains = along
        return self._replace(times=times, nodes=nodes, anchors=anchors, gains=gains)


def interpolate(
    new: Float[np.ndarray, " j"], old: Float[np.ndarray, " n"], values: Float[np.ndarray, "n c"]
) -> Float[np.ndarray, "j c"]:
    return np.stack([np.interp(new, old, column) for column in values.T], axis=1)
