"""Read `start=`: an earlier run, a direct solution, a function t -> u, or a function t -> (x, u)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from shooting.arguments import finite_array
from shooting.errors import ProblemError
from shooting.scaled.units import Scaled


class Given(NamedTuple):
    scaled: Scaled  # with the free parameters of an earlier run
    controls: Float[np.ndarray, "k m"]  # scaled
    states: Float[np.ndarray, "k n"] | None  # in the user's units
    drawn: bool  # whether those are a path that the user has in mind, and not the control's own


def read_start(scaled: Scaled, start: Any, times: Float[np.ndarray, " k"]) -> Given:
    function, e = getattr(start, "control", start), scaled.model.equations
    if not callable(function):
        raise ProblemError(
            "start must be an earlier run, a direct solution, or a function t -> u or t -> (x, u)"
        )
    scaled = _with_free(scaled, getattr(start, "params", {}))
    times = times * scaled.model.numbers.horizon
    try:
        values = [function(float(t)) for t in times]
    except Exception as error:
        raise ProblemError(f"start gave no control: {error}") from error
    states: Any = None
    if all(_is_pair(value, e.controls) for value in values):
        states, values = map(list, zip(*values, strict=True))
        states = None if any(x is None for x in states) else _table("a state", "states", states, e.states)
    controls = scaled.scaled_control(_table("a value", "controls", values, e.controls))
    if states is None and hasattr(start, "state") and np.shape(own := start.state(times))[1:] == (e.states,):
        return Given(scaled, controls, own, False)
    return Given(scaled, controls, states, states is not None)


def _is_pair(value: Any, controls: int) -> bool:
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    nested = value[0] is None or any(np.ndim(part) for part in value)
    return (nested and np.size(value[0]) + np.size(value[1]) != controls) or (
        controls == 1 and isinstance(value, tuple)
    )


def _table(what: str, kind: str, values: list[Any], count: int) -> Float[np.ndarray, "k count"]:
    for value in values:
        if np.size(value) != count:
            raise ProblemError(f"start must give {what} for each of the {count} {kind}, not {np.size(value)}")
    return finite_array("start", list(map(np.ravel, values)))


def _with_free(scaled: Scaled, earlier: dict[str, Any]) -> Scaled:
    params, names = scaled.model.params, scaled.model.free.names
    if not names or any(
        name not in earlier or np.shape(earlier[name]) != np.shape(params[name]) for name in names
    ):
        return scaled
    values = np.concatenate([np.ravel(earlier[name]) for name in names])
    return scaled.choosing(scaled.model.free.scaled(values))
