"""Minimise H(s) + μ·KL(s ‖ anchor) at one point, by Newton's method in the logits v of s.

The search starts at the anchor, so it follows the minimum that the anchor lies in.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import logistic
from jaxtyping import Array, Float

from shooting.pontryagin.level.multipliers import raised
from shooting.pontryagin.logits import between, divergence

Controls = Float[Array, " m"]

MOST_TRIALS = 60
RETREAT = 4.0
ROUNDING = 1e-13
TO_BOUND = 0.99  # the share of the way to a bound that a straight step may go


class Expansion(NamedTuple):
    """Of H without its barrier, in s."""

    value: Float[Any, ""]
    slope: Float[Any, " m"]
    hessian: Float[Any, "m m"]
    walls: Float[Any, " c"]  # the r of each inequality, which H hardly feels until it nears 0
    wall_slopes: Float[Any, "c m"]


def minimise(
    expand: Callable[[Controls], Expansion], anchor: Controls, barrier: Array, prices: Array
) -> Controls:
    """The logits. `expand` takes those too, and `prices` are dH/dr at r = 0."""

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        v, best, step, trial, _, count = state  # `best` is the expansion at v, with the barrier in its value
        found = expand(trial)
        height = found.value + barrier * divergence(trial, anchor)
        lower = (height <= best.value + ROUNDING * (1 + abs(found.value))) & jnp.isfinite(found.hessian).all()
        reach = jnp.where(lower, jnp.inf, _size(logistic(trial) - logistic(v)) / RETREAT)
        v, best = jax.tree.map(partial(jnp.where, lower), (trial, found._replace(value=height)), (v, best))
        slope, spread = best.slope + barrier * (v - anchor), logistic(v) * logistic(-v)
        step = jnp.where(lower, _downhill(best.hessian * spread, barrier, slope), step / RETREAT)
        felt = abs(best.wall_slopes @ (spread * step)) * (best.walls > -40)
        going = (_size(step / (1 + abs(v))) > 1e-5) | (felt > 1e-5).any()
        trial = _moved(v, step, abs(best.hessian * jnp.eye(m)).sum(axis=1) / barrier)
        trial = _shortened(v, trial, best._replace(slope=slope), prices, reach)
        return jnp.where(lower & ~going, v + step, v), best, step, trial, going, count + 1

    m, c = len(anchor), len(prices)
    nowhere = Expansion(jnp.inf, *map(jnp.zeros, (m, (m, m), c, (c, m))))
    first: Any = anchor, nowhere, jnp.zeros(m), anchor, True, 0
    return jax.lax.while_loop(lambda state: state[-2] & (state[-1] < MOST_TRIALS), improve, first)[0]


def _size(change: Controls) -> Float[Array, ""]:
    return abs(change).max() + 1e-300


def _downhill(bend: Float[Array, "m m"], barrier: Array, slope: Controls) -> Controls:
    """Newton's step for the matrix μ + `bend`, with any pivot below μ reflected to lie above it."""
    rows = jnp.column_stack([bend, -slope])
    for j in range(len(slope)):
        own = rows[j] / (barrier + abs(rows[j, j]))
        rows = jnp.where(jnp.arange(len(slope))[:, None] == j, own, rows - rows[:, j, None] * own)
    return rows[:, -1]


def _shortened(v: Controls, trial: Controls, at: Expansion, prices: Array, reach: Array) -> Controls:
    """A step ends where any one multiplier would have grown enough to stop it, and within `reach`."""
    change = logistic(trial) - logistic(v)
    climbs = jnp.maximum(at.wall_slopes @ change, 1e-300)
    allowed = jnp.fmax(raised(at.walls, abs(at.slope @ change) / (climbs * prices)) - at.walls, 0.5)
    share = jnp.minimum((allowed / climbs).min(), reach / _size(change))
    return jnp.where(share < 1, between(v, trial, share), trial)


def _moved(v: Controls, change: Controls, stiffness: Controls) -> Controls:
    """Along a line in s where H bends more than the barrier does, and along a line in v elsewhere."""
    up, down = logistic(v), logistic(-v)
    bent = stiffness * up * down > 1
    shrinking = jnp.where(bent, jnp.maximum(-down * change, up * change), 0).max()
    change *= jnp.minimum(TO_BOUND / jnp.maximum(shrinking, 1e-300), 1)
    straight = v + jnp.log1p(down * change) - jnp.log1p(-up * change)
    # A control that leaves its bound stops where H's curvature starts to show, short of crossing the box.
    shows = jnp.where(stiffness > 4, 1 - jnp.log(stiffness), jnp.inf)
    free = jnp.where(v < 0, jnp.minimum(v + change, shows), jnp.maximum(v + change, -shows))
    return jnp.where(bent, straight, free)
