"""Minimise H(s) + μ·KL(s ‖ anchor) at many points at once, by Newton's method in the logits v of s.

The search starts at the anchor, so it follows the minimum that the anchor lies in.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, log_expit

from shooting.pontryagin.level.multipliers import raised

Controls = Float[np.ndarray, "j m"]

EDGE = 1e-14  # s is kept this far from its bounds, where a root or a logarithm of it has no derivative
MOST_TRIALS = 60
RETREAT = 4.0
ROUNDING = 1e-13
TO_BOUND = 0.99  # the share of the way to a bound that a straight step may go


class Expansion(NamedTuple):
    """Of H without its barrier, in s."""

    value: Float[Any, " j"]
    slope: Controls
    hessian: Float[Any, "j m m"]
    walls: Float[Any, "j c"]  # the r of each inequality, which H hardly feels until it nears 0
    wall_slopes: Float[Any, "j c m"]
    wall_prices: Float[Any, "j c"]  # dH/dr at r = 0


def squashed(v: Controls) -> Controls:
    return expit(v).clip(EDGE, 1 - EDGE)


def minimise(expand: Callable[[Any, Controls], Expansion], anchor: Controls, barrier: float) -> Controls:
    """The logits. `expand` takes the indices of some of the points, and their controls."""
    v, trial, step, rows = anchor.copy(), anchor, np.zeros_like(anchor), np.arange(len(anchor))
    reach = np.full(len(v), np.inf)  # the furthest that s may move, after a step that did not go down
    best: Any = None  # the expansion at v, with the barrier in its value and its Hessian made convex
    for _ in range(MOST_TRIALS):
        found = expand(rows, squashed(trial))
        height = found.value + barrier * _divergence(trial, anchor[rows])
        best = best or Expansion(np.full(len(v), np.inf), *map(np.zeros_like, found[1:]))
        lower = height <= best.value[rows] + ROUNDING * (1 + np.abs(found.value))
        lower &= np.isfinite(found.hessian).all(axis=(1, 2))
        moved, back = rows[lower], rows[~lower]
        reach[moved], reach[back] = np.inf, _size(expit(trial[~lower]) - expit(v[back])) / RETREAT
        step[back] /= RETREAT
        v[moved] = trial[lower]
        for kept, new in zip(best, found._replace(value=height), strict=True):
            kept[moved] = new[lower]
        best.hessian[moved] = _convex(best.hessian[moved])
        step[moved] = _newton(v[moved], anchor[moved], best.slope[moved], best.hessian[moved], barrier)
        here, change = v[rows], step[rows]
        climbs = (best.wall_slopes[rows] @ (expit(here) * expit(-here) * change)[..., None])[..., 0]
        felt = np.abs(climbs) * (best.walls[rows] > -40)
        done = ~((_size(change / (1 + np.abs(here))) > 1e-5) | (felt > 1e-5).any(axis=1))
        v[rows[done & lower]] += change[done & lower]
        if not len(rows := rows[~done]):
            break
        trial = _moved(v[rows], step[rows], np.einsum("jii->ji", best.hessian[rows]) / barrier)
        near = Expansion(*(part[rows] for part in best))
        trial = _shortened(
            v[rows], trial, near._replace(slope=near.slope + barrier * (v - anchor)[rows]), reach[rows]
        )
    return v


def _size(change: Controls) -> Float[np.ndarray, " j"]:
    return np.abs(change).max(axis=1) + 1e-300


def _shortened(v: Controls, trial: Controls, at: Expansion, reach: np.ndarray) -> Controls:
    """A step ends where any one multiplier would have grown enough to stop it."""
    change = expit(trial) - expit(v)
    climbs = np.maximum((at.wall_slopes @ change[..., None])[..., 0], 1e-300)
    descent = np.abs(np.sum(at.slope * change, axis=1, keepdims=True))
    allowed = np.fmax(raised(at.walls, descent / (climbs * at.wall_prices)) - at.walls, 0.5)
    share = np.minimum((allowed / climbs).min(axis=1), reach / _size(change))[:, None]
    if not (cut := share[:, 0] < 1).any():
        return trial
    a, b, part = v[cut], trial[cut], share[cut]
    up, down = (
        np.logaddexp(np.log1p(-part) + log_expit(k * a), np.log(part) + log_expit(k * b)) for k in (1, -1)
    )
    trial[cut] = up - down
    return trial


def _divergence(v: Controls, anchor: Controls) -> Float[np.ndarray, " j"]:
    up, down = (expit(k * v) * (log_expit(k * v) - log_expit(k * anchor)) for k in (1, -1))
    return (up + down).sum(axis=1)


def _convex(hessian: Float[np.ndarray, "j m m"]) -> Float[np.ndarray, "j m m"]:
    """With its eigenvalues made positive, so that every step goes downhill."""
    if hessian.shape[1] == 1 or not (hessian * (1 - np.eye(hessian.shape[1]))).any():
        return np.abs(hessian)
    values, vectors = np.linalg.eigh(hessian)
    return (vectors * np.abs(values)[:, None]) @ vectors.mT


def _newton(v: Controls, anchor: Controls, slope: Controls, hessian: np.ndarray, barrier: float) -> Controls:
    matrix = barrier * np.eye(v.shape[1]) + hessian * (expit(v) * expit(-v))[:, None]
    right = -slope - barrier * (v - anchor)
    return right / matrix[..., 0] if v.shape[1] == 1 else np.linalg.solve(matrix, right[..., None])[..., 0]


def _moved(v: Controls, change: Controls, stiffness: Controls) -> Controls:
    """Along a line in s where H bends more than the barrier does, and along a line in v elsewhere."""
    up, down = expit(v), expit(-v)
    bent = stiffness * up * down > 1
    shrinking = bent * np.maximum(-down * change, up * change)
    change = change * np.minimum(TO_BOUND / np.maximum(shrinking.max(axis=1, keepdims=True), 1e-300), 1)
    straight = v + np.log1p(bent * down * change) - np.log1p(-(bent * up * change))
    # A control that leaves its bound stops where H's curvature starts to show, short of crossing the box.
    shows = np.where(stiffness > 4, 1 - np.log(np.maximum(stiffness, 4)), np.inf)
    return np.where(
        bent, straight, np.where(v < 0, np.minimum(v + change, shows), np.maximum(v + change, -shows))
    )
