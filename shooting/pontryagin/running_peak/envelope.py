"""How the value of P3^θ changes with the data. By the envelope theorem, only as its Lagrangian does."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shooting.newton.extremal import Extremal
from shooting.pontryagin.running_peak.control_law import Choice
from shooting.pontryagin.running_peak.flow import Local
from shooting.pontryagin.running_peak.hamiltonian import Pontryagin, Weights, parts
from shooting.results.curve import Curve
from shooting.runtime.chunks import chunks
from shooting.runtime.kernels import Kernel

CHUNK = 512


def lagrangian_by_data(laws: Pontryagin, e: Extremal, local: Local) -> Float[np.ndarray, " data"]:
    # Each node's weight in the integral over time, and zero for the rows that fill up a chunk.
    weight = np.zeros(len(e.times) + -len(e.times) % CHUNK)
    pieces = Curve.quartic(e.times, np.arange(len(e.times)))
    np.add.at(weight, pieces.samples, pieces.quadrature())
    rows = zip(
        weight.reshape(-1, CHUNK), chunks([e.times, e.nodes, local.logit, local.r], CHUNK), strict=True
    )
    results = [_by_data(laws, np.array(e.weights), e.data, e.nodes[[0, -1]], e.multipliers, *r) for r in rows]
    return np.asarray(results[0][0]) + sum(np.asarray(r[1]) for r in results)


@Kernel
def _by_data(
    laws: Pontryagin, weights: Array, data: Array, ends: Array, nu: Array, weight: Array, rows: list[Array]
) -> tuple[Array, Array]:
    def boundary(data: Array) -> Array:
        first, last = parts(ends[0]), parts(ends[1])
        return first.costate @ laws.system.start(data) + laws.terminal_cost(last.state, nu, data)

    def running(data: Array) -> Array:
        def hamiltonian(t: Array, node: Array, logit: Array, r: Array) -> Array:
            return laws.hamiltonian(t, node, Choice(logit, r), Weights(*weights), data)

        return jnp.sum(weight * jax.vmap(hamiltonian)(*rows))

    return jax.grad(boundary)(data), jax.grad(running)(data)
