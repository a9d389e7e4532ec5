"""The control that minimises the Hamiltonian plus a barrier.

With s in (0, 1)^m the scaled control, the part of H that depends on s is L(s) + w·sp(g(s)), w ≥ 0.
Its minimiser jumps, and on a plateau of y is nearly undetermined, so a barrier μ·KL(s ‖ c) pulls s
toward an anchor c. In logits v and with r = λ1·g, the minimum solves

    μ·(v − anchor) + ∇L + w·sigmoid(r)·∇g = 0,        r/λ1 − g = 0.

The search for that root is not differentiated. A last Newton step from it carries the implicit derivative.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.nn import sigmoid, softplus
from jaxtyping import Array, Float

from shooting.structure import Structure

Scalar = Float[Array, ""]
Controls = Float[Array, " m"]
Terms = Callable[[Controls], tuple[Scalar, Scalar]]  # s -> (L, g)

SATURATED = 40.0  # beyond this, sigmoid is 0 or 1 in floating point
BISECTIONS = 32


class Barrier(NamedTuple):
    weight: Scalar  # μ
    anchor: Controls  # logit of c


class Choice(NamedTuple):
    logit: Controls  # v
    r: Scalar  # λ1·g; found with v, since multiplying g by λ1 afterwards would amplify its rounding


class _Model(NamedTuple):
    """∇L = slope + bend·s and g = g0 + reach·s: exact unless the structure is general."""

    slope: Controls
    bend: Controls
    g0: Scalar
    reach: Controls


def minimise(terms: Terms, w: Scalar, lambda1: Scalar, barrier: Barrier, structure: Structure) -> Choice:
    if structure.general:
        return _minimise_general(terms, w, lambda1, barrier, structure)
    middle = jnp.full_like(barrier.anchor, 0.5)
    g, reach = jax.value_and_grad(lambda s: terms(s)[1])(middle)
    slope, bend = jax.jvp(jax.grad(lambda s: terms(s)[0]), (middle,), (jnp.ones_like(middle),))
    model = _Model(slope - bend / 2, bend, g - reach.sum() / 2, reach)
    if not (structure.direct or structure.curved):
        return Choice(barrier.anchor - slope / barrier.weight, lambda1 * g)
    choice = _minimise_model(*stop_gradient((model, w, lambda1, barrier)), structure)
    if structure.direct:
        choice = _newton(choice, *stop_gradient((model, w, lambda1, barrier)))
    return _newton(choice, model, w, lambda1, barrier)


def _minimise_model(model: _Model, w: Scalar, lambda1: Scalar, barrier: Barrier, structure: Structure) -> Choice:
    """Given r the controls separate, and r − λ1·g(s(r)) increases: bisect it."""

    def logit(r: Scalar) -> Controls:
        v = barrier.anchor - (model.slope + w * sigmoid(r) * model.reach) / barrier.weight
        return _invert(jnp.maximum(model.bend, 0) / barrier.weight, v) if structure.curved else v

    def image(r: Scalar) -> Scalar:
        return lambda1 * (model.g0 + jnp.sum(model.reach * sigmoid(logit(r))))

    def halve(k: int, r: Scalar) -> Scalar:
        return r + jnp.where(image(r) > r, SATURATED, -SATURATED) * jnp.exp2(-1.0 - k)

    if not structure.direct:
        return Choice(logit(lambda1 * model.g0), lambda1 * model.g0)
    r = jax.lax.fori_loop(0, BISECTIONS, halve, jnp.zeros_like(model.g0))
    return Choice(logit(r), jnp.where(jnp.abs(r) > SATURATED - 1, image(r), r))


def _invert(k: Controls, b: Controls) -> Controls:
    """The v with v + k·sigmoid(v) = b, for k ≥ 0."""
    # By symmetry the root is negative, where the left side is convex; the start is Lambert's W, roughly.
    flip = b > k / 2
    b, log_k = jnp.where(flip, k - b, b), jnp.log(k + 1e-300)
    share = jnp.clip(jnp.maximum(b + log_k, 1.0) / (k + 1e-300), 0, 0.5)
    v = jnp.minimum(b, jnp.log(share / (1 - share)))
    for _ in range(4):
        s = sigmoid(v)
        v = v - (v + k * s - b) / (1 + k * s * (1 - s))
    return jnp.where(flip, -v, v)


def _newton(
    choice: Choice, model: _Model, w: Scalar, lambda1: Scalar, barrier: Barrier, hessian: Array | None = None
) -> Choice:
    """One Newton step in (v, r). Only its right-hand side is differentiated."""
    v, r = stop_gradient(choice)
    s, gate = sigmoid(v), sigmoid(r)
    stationarity = barrier.weight * (v - barrier.anchor) + model.slope + model.bend * s + w * gate * model.reach
    mismatch = r / lambda1 - model.g0 - jnp.sum(model.reach * s)
    model, w, lambda1, weight = stop_gradient((model, w, lambda1, barrier.weight))
    spread, pull = s * sigmoid(-v), w * gate * sigmoid(-r) * model.reach
    if hessian is None:
        diagonal = weight + model.bend * spread
        free, per_r = stationarity / diagonal, pull / diagonal
    else:
        inverse = jnp.linalg.inv(stop_gradient(weight * jnp.eye(len(v)) + hessian * spread))
        free, per_r = inverse @ stationarity, inverse @ pull
    g_by_v = model.reach * spread
    dr = -(mismatch + jnp.sum(g_by_v * free)) / (1 / lambda1 + jnp.sum(g_by_v * per_r))
    return Choice(v - free - per_r * dr, r + dr)


@cache
def candidates(controls: int, fineness: int = 1) -> Float[np.ndarray, "k m"]:
    """Controls spread over the box, faces and corners included, among which to look for the lowest basin."""
    if controls == 1:
        return np.linspace(0, 1, 16 * fineness + 1)[:, None]
    from scipy.stats import qmc  # slow to import, and seldom needed

    return np.clip(1.5 * qmc.Sobol(controls, seed=0).random(32 * fineness) - 0.25, 0, 1)


def _minimise_general(terms: Terms, w: Scalar, lambda1: Scalar, barrier: Barrier, structure: Structure) -> Choice:
    """Descend from the best candidate, by minimising one convex model after another."""

    def objective(v: Controls) -> Scalar:
        s, (cost, g) = sigmoid(v), terms(_inside(v))
        surprise = s * (softplus(-barrier.anchor) - softplus(-v)) + (1 - s) * (softplus(barrier.anchor) - softplus(v))
        total = cost + w * softplus(lambda1 * g) / lambda1 + barrier.weight * surprise.sum()
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    def expand(choice: Choice) -> tuple[_Model, Array]:
        s = _inside(choice.logit)
        (_, g), (slope, reach) = terms(s), jax.jacfwd(terms)(s)
        hessian = jax.hessian(lambda s: terms(s)[0] + w * sigmoid(choice.r) * terms(s)[1])(s)
        bend = stop_gradient(jnp.maximum(jnp.diag(hessian), 0))
        return _Model(slope - bend * s, bend, g - jnp.sum(reach * s), reach), hessian

    def newton(choice: Choice) -> Choice:
        model, hessian = expand(stop_gradient(choice))
        return _newton(choice, model, w, lambda1, barrier, hessian)

    def improve(state: tuple[Choice, Scalar, Array]) -> tuple[Choice, Scalar, Array]:
        here, _, rounds = state
        there = _minimise_model(*stop_gradient((expand(here)[0], w, lambda1, barrier)), structure)
        further = newton(there)
        parts = jnp.array([1.0, 0.4, 0.15, 0.05])[:, None]
        toward = [_between(here.logit, there.logit, parts), _between(there.logit, further.logit, parts)]
        trials = stop_gradient(jnp.concatenate(toward))
        best = jnp.argmin(stop_gradient(jax.vmap(objective)(trials)))
        moved = jnp.abs(sigmoid(further.logit) - sigmoid(here.logit)).max()
        # Close to the root the objective is too flat to compare, and Newton needs no guard.
        close = moved < 1e-4
        v, r = jnp.where(close, further.logit, trials[best]), jnp.where(close, further.r, there.r)
        return stop_gradient((Choice(v, r), moved, rounds + 1))

    spread = np.clip(candidates(len(barrier.anchor)), 1e-6, 1 - 1e-6)
    starts = stop_gradient(jnp.vstack([barrier.anchor, np.log(spread / (1 - spread))]))
    v = starts[jnp.argmin(stop_gradient(jax.vmap(objective)(starts)))]
    first = stop_gradient(Choice(v, lambda1 * terms(_inside(v))[1]))
    found = jax.lax.while_loop(
        lambda state: ~(state[1] < 1e-6) & (state[2] < 25), improve, (first, jnp.ones(()), jnp.zeros((), int))
    )
    return newton(found[0])


def _inside(v: Controls) -> Controls:
    """The control, kept off its bounds, where a root or a logarithm of it has no derivative."""
    return jnp.clip(sigmoid(v), 1e-14, 1 - 1e-14)


def _between(a: Controls, b: Controls, parts: Float[Array, "k 1"]) -> Float[Array, "k m"]:
    """Logits of the points `parts` of the way from sigmoid(a) to sigmoid(b)."""
    up = jnp.logaddexp(jnp.log1p(-parts) - softplus(-a), jnp.log(parts) - softplus(-b))
    return up - jnp.logaddexp(jnp.log1p(-parts) - softplus(a), jnp.log(parts) - softplus(b))
