"""The extremal flow across one segment of the mesh, and its Jacobian.

Each segment is a single Diffrax step. An adaptive integrator would step over switching layers and
make the Jacobian noise; here the shooting function is smooth, every segment costs the same, and the
error is controlled by the mesh.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from shooting.control_law import Choice
from shooting.hamiltonian import Node, Pontryagin, Weights, parts

SOLVER = diffrax.Tsit5(scan_kind="lax")


class Segments(NamedTuple):
    """One segment, or many along a first axis. The anchor's logit is linear across each."""

    start: Float[Any, "*n"]
    length: Float[Any, "*n"]
    node: Float[Any, "*n k"]
    anchor: Float[Any, "*n m"]
    anchor_change: Float[Any, "*n m"]


class Crossing(NamedTuple):
    node: Float[Any, "*n k"]
    error: Float[Any, "*n k"]


class Local(NamedTuple):
    rate: Float[Any, "*n k"]
    logit: Float[Any, "*n m"]  # of the control
    r: Float[Any, "*n"]  # λ1·g
    output: Float[Any, "*n"]
    output_by_state: Float[Any, "*n d"]


def cross(model: Pontryagin, weights: Weights, data: Array, segment: Segments) -> Crossing:
    def field(part: Array, node: Node, _: None) -> Node:
        t, anchor = segment.start + part * segment.length, segment.anchor + part * segment.anchor_change
        return segment.length * _rate(model, weights, data, t, node, anchor)[0]

    # Times of 0 and 1 are static, which keeps host callbacks out of the compiled code.
    term = diffrax.ODETerm(field)  # type: ignore[arg-type]
    state = (jnp.array(True), jnp.zeros_like(segment.node))
    node, error, *_ = SOLVER.step(term, 0.0, 1.0, segment.node, None, state, False)
    return Crossing(node, error)


def cross_jacobian(model: Pontryagin, weights: Weights, data: Array, segment: Segments) -> Float[Array, "k k"]:
    return jax.jacfwd(lambda node: cross(model, weights, data, segment._replace(node=node)).node)(segment.node)


def look(model: Pontryagin, weights: Weights, data: Array, segment: Segments) -> Local:
    """What holds at the segment's start."""
    rate, choice = _rate(model, weights, data, segment.start, segment.node, segment.anchor)
    output = jax.value_and_grad(model.system.output, 1)(segment.start, parts(segment.node).state, data)
    return Local(rate, *choice, *output)


def _rate_and_choice(
    model: Pontryagin, weights: Weights, data: Array, t: Array, node: Node, anchor: Array
) -> tuple[Node, Choice]:
    choice = model.control(t, node, anchor, weights, data)
    return model.field(t, node, choice, weights, data), choice


# Under jit the user's model is traced once, however often Diffrax and the transforms call it.
_rate = jax.jit(_rate_and_choice, static_argnums=0)
