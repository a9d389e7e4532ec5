"""Look at the run and at random controls, to choose the box, the last time and the ways of ending."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from shooting.equations import Equations
from shooting.proofs.finding.outcome import NoProof
from shooting.proofs.finding.sampling import Sampler, stacked
from shooting.run import Run

SCOUTS = 256
INTERVALS = 500  # on each of which a scout's control is constant
SUBSTEPS = 6


class Plan(NamedTuple):
    box: Float[np.ndarray, "n 2"]
    last_time: float
    gate: int | None  # the ending by which a good trajectory leaves once its peak is behind it
    ceiling: float  # a peak that is thought to be attainable
    output_range: float


def plan_proof(
    sampler: Sampler, followed: list[int], run: Run | None, refundable: Bool[np.ndarray, " budgets"]
) -> Plan:
    numbers, equations = sampler.numbers, sampler.equations
    n, times = len(followed), np.linspace(0, numbers.horizon, INTERVALS + 1)
    states, outputs, spent = _scout(sampler, run)
    if run is None:
        best = _best_scout(sampler, states, outputs, spent)
        path, output, ceiling = states[best], outputs[best], float(outputs[best].max())
    else:
        path, output = run.state(times), run.output(times)
        ceiling = max(float(output.max()), run.upper if np.isfinite(run.upper) else -np.inf)
    states, path = states[..., followed], path[:, followed]
    output_range = max(ceiling - output[0], 0.1 * float(np.ptp(output)), 1e-12 * abs(ceiling), 1e-100)

    def surviving(level: float, overspend: float) -> Bool[np.ndarray, "scouts times"]:
        within = spent <= numbers.limits + overspend * np.abs(numbers.limits)
        alive = (outputs <= level) & (within | refundable).all(axis=-1) & np.isfinite(states).all(axis=-1)
        return np.logical_and.accumulate(alive, axis=1)

    # Once the peak is behind it, a trajectory need not be followed, unless the end has constraints
    # or a budget can be won back.
    active, last, gate, edge = INTERVALS, INTERVALS, None, 0.0
    if equations.equalities + equations.inequalities == 0 and not refundable.any():
        active = int(np.flatnonzero(output >= output.max() - 2e-3 * output_range)[-1]) + 1
        last = min(INTERVALS, int(2.5 * active) + 1)
        rivals = states[:, : last + 1][surviving(ceiling - 0.02 * output_range, 0.0)[:, : last + 1]]
        gate, edge = _gate(path[: last + 1], active, rivals)

    alive = surviving(ceiling, 0.25)[:, : last + 1]
    states, path = states[:, : last + 1], path[: last + 1]
    if gate is not None:
        axis, sign = (gate - 1) // 2, (1, -1)[gate % 2]
        alive &= np.logical_and.accumulate(sign * (states[..., axis] - edge) < 0, axis=1)
        path = path[np.logical_and.accumulate(sign * (path[:, axis] - edge) < 0)]
    seen = np.vstack([states[alive], path])
    box = np.array([_widened(seen[:, i].min(), seen[:, i].max()) for i in range(n)])
    if gate is not None:
        box.flat[gate - 1] = edge
    return Plan(box, float(times[last]), gate, ceiling, output_range)


def _widened(low: float, high: float) -> tuple[float, float]:
    """A state that keeps its sign is not let near 0, where the model may be singular or at rest."""
    margin = 0.25 * (high - low) or 0.1 * abs(low) or 1.0
    return max(low - margin, low / 8 if low > 0 else -np.inf), min(
        high + margin, high / 8 if high < 0 else np.inf
    )


def _gate(path: np.ndarray, active: int, rivals: np.ndarray) -> tuple[int | None, float]:
    """The face that the path crosses most clearly after its peak, and that no lower trajectory reaches."""
    best, gate, edge = 0.02, None, 0.0
    for ending in range(1, 2 * path.shape[1] + 1):
        axis, sign = (ending - 1) // 2, (1, -1)[ending % 2]
        along = sign * path[:, axis]
        needed = max(along[: active + 1].max(), (sign * rivals[:, axis]).max(initial=-np.inf))
        if (travel := along.max() - needed) > best * np.ptp(along):
            best, gate, edge = travel / np.ptp(along), ending, sign * (needed + 0.4 * travel)
    return gate, edge


def _best_scout(sampler: Sampler, states: np.ndarray, outputs: np.ndarray, spent: np.ndarray) -> int:
    """The lowest peak among the scouts that come nearest to being admissible."""
    finite = np.flatnonzero(np.isfinite(states).all(axis=(1, 2)) & np.isfinite(outputs).all(axis=1))
    if not len(finite):
        raise NoProof("no trajectory could be integrated to the horizon, so there is no region to work in")
    misses = np.array([sampler.terminal(x)[0] for x in states[finite, -1]])
    misses[:, : sampler.equations.equalities] = np.abs(misses[:, : sampler.equations.equalities])
    misses = np.maximum(np.c_[misses, spent[finite, -1] - sampler.numbers.limits], 0)
    miss = np.nan_to_num(misses / misses.max(axis=0), nan=0.0).sum(axis=1)
    near = finite[miss <= np.quantile(miss, 0.02)]
    return int(near[outputs[near].max(axis=1).argmin()])


def _scout(sampler: Sampler, run: Run | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States, outputs and spending, by scout and time. Each leaves a base control for a few random spells."""
    numbers, random = sampler.numbers, np.random.default_rng(0)
    n, m, clock = len(numbers.x0), len(numbers.low), (np.arange(INTERVALS) + 0.5) / INTERVALS

    def random_values() -> np.ndarray:
        return numbers.low + (numbers.high - numbers.low) * random.uniform(-0.7, 1.7, (SCOUTS, 1, m)).clip(
            0, 1
        )

    controls = np.tile(random_values(), (1, INTERVALS, 1))
    if run is not None:
        controls[::2] = run.control(clock * numbers.horizon)
    for _ in range(4):
        start = random.uniform(-0.2, 1.6, (SCOUTS, 1)).clip(0) ** 2
        spell = (start <= clock) & (clock < start + 10 ** random.uniform(-1.7, 0, (SCOUTS, 1)))
        controls = np.where(spell[..., None], random_values(), controls)
    start = np.r_[numbers.x0, 0.0, np.zeros(len(numbers.limits))]
    paths = np.asarray(_integrate(sampler.equations, start, controls, numbers.horizon, numbers.params))
    paths = np.concatenate([np.tile(start, (SCOUTS, 1, 1)), paths], axis=1)
    outputs = sampler.values(np.linspace(0, numbers.horizon, INTERVALS + 1), paths[..., :n], numbers.low)[
        ..., n
    ]
    return paths[..., :n], outputs, paths[..., n + 1 :]


@partial(jax.jit, static_argnums=0)
def _integrate(equations: Equations, start: Array, controls: Array, horizon: float, p: Array) -> Array:
    """The classical Runge-Kutta method with fixed steps. A scout that it loses is simply left out."""
    h = horizon / (INTERVALS * SUBSTEPS)

    def follow(control: Array) -> Array:
        def advance(z: Array, k: Array) -> tuple[Array, Array]:
            slope = total = jnp.zeros_like(z)
            for part, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
                x = (z + part * h * slope)[: equations.states]
                slope = stacked(equations, (k + part) * h, x, control[k // SUBSTEPS], p)
                total += weight * h / 6 * slope
            return z + total, z + total

        return jax.lax.scan(advance, start, jnp.arange(INTERVALS * SUBSTEPS))[1][SUBSTEPS - 1 :: SUBSTEPS]

    return jax.vmap(follow)(controls)
