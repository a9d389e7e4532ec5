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
from shooting.smoothing import log_omega, positive_part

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
    """The node at the segment's end, and its error estimate.

    Where y passes z, the rate of log p_ξ jumps at the corner of ω, which is far thinner than a step.
    The rate of log ω jumps there too, in the ratio −g : sp(g), and its integral is known. So it is
    integrated alongside, and the error made in it is taken out of log p_ξ.
    """
    smoothing = weights.smoothing

    def field(part: Array, extended: Array, _: None) -> Array:
        t, anchor = segment.start + part * segment.length, segment.anchor + part * segment.anchor_change
        node = extended[:-3]
        rate, choice = _rate(model, weights, data, t, node, anchor)
        g = choice.r / weights.lambda1
        log_omega_rate = jax.jvp(lambda xi: log_omega(xi, smoothing), (parts(node).xi,), (parts(rate).xi,))[1]
        return segment.length * jnp.concatenate([rate, jnp.stack([log_omega_rate, g, positive_part(g, smoothing)])])

    # Times of 0 and 1 are static, which keeps host callbacks out of the compiled code.
    term, first = diffrax.ODETerm(field), jnp.pad(segment.node, (0, 3))  # type: ignore[arg-type]
    end, error, *_ = SOLVER.step(term, 0.0, 1.0, first, None, (jnp.array(True), jnp.zeros_like(first)), False)
    node, (integrated, rise, positive_rise) = end[:-3], end[-3:]
    exact = log_omega(parts(node).xi, smoothing) - log_omega(parts(segment.node).xi, smoothing)
    ratio = positive_rise * rise / (rise**2 + 0.01 * positive_rise**2 + 1e-60)
    return Crossing(node.at[-1].add(ratio * (integrated - exact)), error[:-3].at[-1].add(ratio * error[-3]))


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
