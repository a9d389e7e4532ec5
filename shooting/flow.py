"""The extremal flow across one segment of the mesh, and its Jacobian.

Each segment is a single Diffrax step. An adaptive integrator would step over switching layers and
make the Jacobian noise; here the shooting function is smooth, every segment costs the same, and the
error is controlled by the mesh.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from shooting.chart import Chart
from shooting.control_law import Choice
from shooting.hamiltonian import Node, Pontryagin, Weights, parts
from shooting.smoothing import xi_rate

SOLVER = diffrax.Tsit5(scan_kind="lax")


class Segments(NamedTuple):
    """One segment, or many along a first axis. The anchor's logit is linear across each."""

    start: Float[Any, "*n"]
    length: Float[Any, "*n"]
    node: Float[Any, "*n k"]
    anchor: Float[Any, "*n m"]
    anchor_change: Float[Any, "*n m"]
    rising: Bool[Any, "*n"]  # selects the chart


class Crossing(NamedTuple):
    node: Float[Any, "*n k"]
    error: Float[Any, "*n k"]


class Local(NamedTuple):
    rate: Float[Any, "*n k"]
    logit: Float[Any, "*n m"]  # of the control
    r: Float[Any, "*n"]  # λ1·g
    output: Float[Any, "*n"]
    peak_by_state: Float[Any, "*n d"]  # the costate of the peak itself


def cross(model: Pontryagin, weights: Weights, data: Array, segment: Segments) -> Crossing:
    """The node at the segment's end, and Diffrax's estimate of its error."""
    chart = Chart(weights.smoothing, segment.rising)

    def field(part: Array, point: Node, _: None) -> Node:
        t, anchor = segment.start + part * segment.length, segment.anchor + part * segment.anchor_change
        node = chart.to_node(point)
        return segment.length * chart.push(node, _rate(model, weights, data, t, node, anchor)[0])

    # Times of 0 and 1 are static, which keeps host callbacks out of the compiled code.
    term, first = diffrax.ODETerm(field), chart.from_node(segment.node)  # type: ignore[arg-type]
    last, error, *_ = SOLVER.step(
        term, 0.0, 1.0, first, None, (jnp.array(True), jnp.zeros_like(first)), False
    )
    return Crossing(*jax.jvp(chart.to_node, (last,), (error,)))


def cross_jacobian(
    model: Pontryagin, weights: Weights, data: Array, segment: Segments
) -> Float[Array, "k k"]:
    return jax.jacfwd(lambda node: cross(model, weights, data, segment._replace(node=node)).node)(
        segment.node
    )


def sliding_jacobian(
    model: Pontryagin, weights: Weights, data: Array, segment: Segments
) -> Float[Array, "k k+2"]:
    """By the node, the segment's start and its length."""

    def end(given: Array) -> Node:
        return cross(
            model, weights, data, segment._replace(node=given[:-2], start=given[-2], length=given[-1])
        ).node

    return jax.jacfwd(end)(jnp.append(segment.node, jnp.stack([segment.start, segment.length])))


def look(model: Pontryagin, weights: Weights, data: Array, segment: Segments) -> Local:
    """What holds at the segment's start."""
    rate, choice = _rate(model, weights, data, segment.start, segment.node, segment.anchor)
    y, y_by_state = jax.value_and_grad(model.system.output, 1)(segment.start, parts(segment.node).state, data)
    # p_ξ·∂ξ'/∂g is minus the share of the peak that is already behind, which a push can no longer raise.
    _, xi, p, log_p_xi = parts(segment.node)
    behind = -jnp.exp(log_p_xi) * jax.grad(xi_rate)(choice.r / weights.lambda1, xi, weights.smoothing)
    return Local(rate, choice.logit, choice.r, y, p - behind * y_by_state)


def _rate_and_choice(
    model: Pontryagin, weights: Weights, data: Array, t: Array, node: Node, anchor: Array
) -> tuple[Node, Choice]:
    choice = model.control(t, node, anchor, weights, data)
    return model.field(t, node, choice, weights, data), choice


# Under jit the user's model is traced once, however often Diffrax and the transforms call it.
_rate = jax.jit(_rate_and_choice, static_argnums=0)
