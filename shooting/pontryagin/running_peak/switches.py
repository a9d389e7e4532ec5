"""The switching functions, whose zeros are the thin layers of an extremal.

They are ∂H/∂s for each control, and g. With the control and the slope of sp(g) held fixed they are
smooth in the node, however sharply the control itself turns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array, Float

from shooting.newton.formulation import Switches
from shooting.pontryagin.running_peak.control_law import Choice
from shooting.pontryagin.running_peak.hamiltonian import Node, Pontryagin, Scalar, Weights


class Point(NamedTuple):
    """One node with the choice of control that is held, or many along a first axis."""

    time: Float[Any, "*n"]
    node: Float[Any, "*n k"]
    logit: Float[Any, "*n m"]
    r: Float[Any, "*n"]


def switches(laws: Pontryagin, weights: Weights, data: Array, point: Point) -> Switches:
    held = Choice(point.logit, point.r)
    s, gate = sigmoid(held.logit), sigmoid(held.r)

    def functions(t: Scalar, node: Node) -> tuple[Array, tuple[Array, Array]]:
        terms, w = laws.control_terms(t, node, weights, data)
        (_, g), (slope, reach) = terms(s), jax.jacfwd(terms)(s)
        # Off its bounds the control absorbs a change in g, and on a plateau the gate absorbs one in ∂H/∂s.
        width = jnp.append(
            weights.barrier + jnp.abs(w * reach) * gate * (1 - gate),
            1 / weights.lambda1 + jnp.sum(jnp.abs(reach) * s * (1 - s)),
        )
        value = jnp.append(slope + w * gate * reach, g)
        return value, (value, jnp.abs(value) + width)

    (by_time, by_node), (value, room) = jax.jacfwd(functions, (0, 1), has_aux=True)(point.time, point.node)
    return Switches(value, by_node, by_time, room)
