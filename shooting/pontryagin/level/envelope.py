"""How the level form's Lagrangian changes with the data."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shooting.bounds.sensitivities import Envelope
from shooting.direct.mayer import Mayer
from shooting.direct.posing import Posing
from shooting.newton.extremal import Extremal
from shooting.newton.gauss import STAGES
from shooting.pontryagin.level.control_law import squashed
from shooting.pontryagin.level.formulation import Level
from shooting.runtime.chunks import chunks
from shooting.runtime.kernels import compiled
from shooting.scaled.units import Scaled

CHUNK = 512


def envelope(
    form: Level, posing: Posing, chosen: Scaled, e: Extremal, dt: Float[np.ndarray, " 3n"]
) -> Envelope:
    """In the problem's own time, with no warp."""
    at, here, d = form.points(e, STAGES), form.at(e, STAGES), e.nodes.shape[1] // 2
    times, count = posing.times(at.times, chosen), len(dt)
    pace = np.repeat(np.diff(posing.times(e.times, chosen)) / np.diff(e.times), 3)
    prices = dt[:, None] * np.hstack([pace[:, None] * at.nodes[:, d:], here.multipliers])
    padded = np.pad(prices, ((0, -count % CHUNK), (0, 0))).reshape(-1, CHUNK, prices.shape[1])
    rows = zip(
        padded, chunks([times, np.hstack([at.nodes[:, :d], squashed(here.logit)])], CHUNK), strict=True
    )
    results = [_slopes(form.mayer, chosen.data, e.nodes[[0, -1]], e.multipliers, p, *row) for p, row in rows]
    ends, running, by_time = map(np.array, zip(*results, strict=True))
    hamiltonian = dt * np.sum(at.nodes[:, d:] * here.rate[:, :d], axis=1)
    return Envelope(ends[0] + running.sum(axis=0), times, hamiltonian, by_time.ravel()[:count])


@compiled
def _slopes(
    mayer: Mayer, data: Array, ends: Array, nu: Array, prices: Array, times: Array, points: Array
) -> tuple[Array, ...]:
    d, no_warp = ends.shape[1] // 2, np.zeros((0, 2))

    def boundary(data: Array) -> Array:
        missed = mayer.at_start((data, no_warp), times[0], ends[0, :d])
        return nu @ mayer.terminal(ends[1, :d], (data, no_warp)) - ends[0, d : d + len(missed)] @ missed

    def running(data: Array, times: Array) -> Array:
        return jnp.sum(prices * jax.vmap(mayer.at_point, (None, 0, 0))((data, no_warp), times, points))

    return jax.grad(boundary)(data), *jax.grad(running, (0, 1))(data, times)
