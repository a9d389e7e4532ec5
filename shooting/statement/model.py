"""What a `Problem` comes to: a plain record of numbers and traced functions."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from shooting.errors import ProblemError, unknown_parameter
from shooting.statement.equations import Equations
from shooting.statement.inputs import Numbers, Parameters, read_numbers, read_parameters, unpacked


class Model(NamedTuple):
    equations: Equations
    fields: tuple[Any, ...]  # x0, the horizon, the bounds and each limit: a value or a function of `p`
    params: Parameters
    numbers: Numbers
    initial_output: float
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    slopes: dict[int, np.ndarray] | None = None  # its `number_slopes`, in a process that has no `fields`

    def numbers_for(self, params: Parameters) -> Numbers:
        return read_numbers(params, *self.fields)

    def labels(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The fields by which a `Run` says what it is a run of."""
        return dict(
            params=self.params | changes, state_names=self.state_names, control_names=self.control_names
        )

    def with_params(self, changes: dict[str, Any]) -> "Model":
        for name in changes.keys() - self.params.keys():
            raise ProblemError(unknown_parameter(name, self.params))
        params = read_parameters({**self.params, **changes})
        for name in changes:
            if np.shape(params[name]) != (shape := np.shape(self.params[name])):
                wanted = f"an array of shape {shape}" if shape else "one number"
                raise ProblemError(f"params[{name!r}] must stay {wanted}; state a new Problem to change that")
        numbers = self.numbers_for(params)
        if (len(numbers.x0), len(numbers.low)) != (self.equations.states, self.equations.controls):
            raise ProblemError("x0 and control_bounds must keep their lengths; state a new Problem instead")
        return self._replace(
            params=params, numbers=numbers, initial_output=self.equations.initial_output(numbers)
        )


def number_slopes(model: Model) -> dict[int, Float[np.ndarray, " numbers"]]:
    """The derivatives of x0, the horizon, the bounds and the limits, by each parameter value they read.

    Their functions need not be written in JAX, so they are differenced.
    """
    if model.slopes is not None:
        return model.slopes
    values, here = model.numbers.params, np.hstack(model.numbers[1:])

    def quotient(index: Any, step: Any) -> np.ndarray | None:
        moved = values.copy()
        moved[index] += step
        try:
            return (np.hstack(model.numbers_for(unpacked(moved, model.params))[1:]) - here) / np.max(step)
        except ProblemError:  # the parameter is at the edge of its range
            return None

    slopes, steps = {}, 1e-6 * np.where(values == 0, 1, np.abs(values))
    for indices in map(np.ravel, unpacked(np.arange(len(values)), model.params).values()):
        # Most parameters are not read at all, which one uneven change of all their entries shows.
        together = quotient(indices, steps[indices] * (2 + np.sin(indices))) if len(indices) else 0 * here
        for index in indices if together is None or together.any() else ():
            sides = [q for side in (1, -1) if (q := quotient(index, side * steps[index])) is not None]
            slopes[int(index)] = np.mean(sides, axis=0) if sides else np.nan * here
    return slopes
