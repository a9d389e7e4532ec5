"""d optimum/d parameter by the envelope theorem: only the Lagrangian's explicit dependence counts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from shooting.scaled.features import feature_speeds, features_of
from shooting.scaled.units import Scaled
from shooting.statement.inputs import unpacked
from shooting.statement.model import number_slopes

MOST_MOVERS = 200  # entries of one parameter that move jumps; each costs a search, so more give NaN


class Envelope(NamedTuple):
    """The Lagrangian of the scaled problem. The last two are already weighted for a sum over `times`."""

    by_data: Float[np.ndarray, " data"]
    times: Float[np.ndarray, " k"]
    hamiltonian: Float[np.ndarray, " k"]  # its part that scales with the pace of time
    by_time: Float[np.ndarray, " k"]


def sensitivities(scaled: Scaled, envelope: Envelope) -> dict[str, Any]:
    count, slopes = len(scaled.model.numbers.params), number_slopes(scaled.model)
    found = envelope.by_data[:count].copy()
    for index, slope in slopes.items():
        found[index] += envelope.by_data[count : count + len(slope)][slope != 0] @ slope[slope != 0]
    if len(jumps := features_of(scaled).jumps):
        found += _by_moving_jumps(scaled, jumps, _by_jump(envelope, jumps), slopes)
    found[scaled.model.free.indices] = 0.0  # they are only first guesses
    named = unpacked(scaled.units.output * found, scaled.model.params)
    return {name: slope if slope.ndim else float(slope) for name, slope in named.items()}


def _by_jump(envelope: Envelope, jumps: Float[np.ndarray, " j"]) -> Float[np.ndarray, " j"]:
    """The jump of H at each. Found by stretching time between its neighbours, it needs no point value."""
    edges = np.concatenate([[0], jumps, [1]])
    span = np.searchsorted(jumps, envelope.times)
    part = (envelope.times - edges[span]) / np.diff(edges)[span]
    mean = envelope.hamiltonian / np.diff(edges)[span]
    before, after = mean + part * envelope.by_time, (1 - part) * envelope.by_time - mean
    return np.bincount(span, before, len(jumps) + 1)[:-1] + np.bincount(span, after, len(jumps) + 1)[1:]


def _by_moving_jumps(
    scaled: Scaled, jumps: np.ndarray, worth: np.ndarray, slopes: dict[int, np.ndarray]
) -> Float[np.ndarray, " p"]:
    model, numbers = scaled.model, scaled.model.numbers
    found, steps = (
        np.zeros(len(numbers.params)),
        1e-6 * np.where(numbers.params == 0, 1, np.abs(numbers.params)),
    )
    by_horizon = np.array([slopes[k][len(numbers.x0)] if k in slopes else 0.0 for k in range(len(found))])

    def moves(indices: Any, sizes: Any) -> Float[np.ndarray, " j"]:
        change = np.zeros(len(found))
        change[indices] = sizes
        ahead, behind = (
            Scaled.of(
                model._replace(
                    numbers=numbers._replace(
                        params=numbers.params + c, horizon=numbers.horizon + by_horizon @ c
                    )
                ),
                scaled.units,
            )
            for c in (change, -change)
        )
        return feature_speeds(scaled, jumps, ahead, behind)[1] / 2

    for indices in map(np.ravel, unpacked(np.arange(len(found)), model.params).values()):
        if len(indices) == 1 or moves(indices, steps[indices] * (2 + np.sin(indices))).any():
            few = len(indices) <= MOST_MOVERS
            found[indices] = [worth @ moves(k, steps[k]) / steps[k] for k in indices] if few else np.nan
    return found
