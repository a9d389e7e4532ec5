"""How the value of P3^θ changes with the data. By the envelope theorem, only as its Lagrangian does."""

import jax
import numpy as np
from jaxtyping import Array

from shooting.bounds.sensitivities import Envelope
from shooting.newton.extremal import Extremal
from shooting.pontryagin.running_peak.control_law import Choice
from shooting.pontryagin.running_peak.flow import Local
from shooting.pontryagin.running_peak.hamiltonian import Pontryagin, Weights, parts
from shooting.results.curve import Curve
from shooting.runtime.chunks import chunks
from shooting.runtime.kernels import compiled
from shooting.scaled.rollout import INSIDE

CHUNK = 512


def envelope(laws: Pontryagin, e: Extremal, local: Local) -> Envelope:
    """`e` has four nodes to each segment."""
    pieces = Curve.quartic(e.times, np.arange(len(e.times)))
    rows, count = pieces.samples.ravel(), pieces.samples.size
    times = (pieces.times + INSIDE * np.linspace(1, -1, 5)).ravel()
    weights = np.pad(pieces.quadrature().ravel(), (0, -count % CHUNK)).reshape(-1, CHUNK)
    columns = zip(
        weights, chunks([times, e.nodes[rows], local.logit[rows], local.r[rows]], CHUNK), strict=True
    )
    results = [
        _slopes(laws, np.array(e.weights), e.data, e.nodes[[0, -1]], e.multipliers, *c) for c in columns
    ]
    ends, running, values, by_time = map(np.array, zip(*results, strict=True))
    return Envelope(ends[0] + running.sum(axis=0), times, values.ravel()[:count], by_time.ravel()[:count])


@compiled
def _slopes(
    laws: Pontryagin, weights: Array, data: Array, ends: Array, nu: Array, weight: Array, rows: list[Array]
) -> tuple[Array, ...]:
    def boundary(data: Array) -> Array:
        first, last = parts(ends[0]), parts(ends[1])
        return first.costate @ laws.system.start(data) + laws.terminal_cost(last.state, nu, data)

    def running(data: Array, times: Array) -> tuple[Array, Array]:
        def hamiltonian(t: Array, node: Array, logit: Array, r: Array) -> Array:
            return laws.hamiltonian(t, node, Choice(logit, r), Weights(*weights), data)

        values = weight * jax.vmap(hamiltonian)(times, *rows[1:])
        return values.sum(), values

    (by_data, by_time), values = jax.grad(running, (0, 1), has_aux=True)(data, rows[0])
    return jax.grad(boundary)(data), by_data, values, by_time
