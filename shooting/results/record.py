"""What a solve gives back. All of it is plain data in the user's units, with no tie to the model's code."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from shooting.results.curve import Curve


@dataclass(frozen=True, eq=False)
class Trajectories:
    """A control, the states and output that it produces, and the extremal's costates and z."""

    control: Curve  # (m,), to be clipped to the bounds
    low: Float[np.ndarray, " m"]
    high: Float[np.ndarray, " m"]
    state: Curve  # (n,)
    output: Curve  # ()
    costate: Curve | None = None  # (n,); None for a control that did not come from shooting
    z: Curve | None = None  # ()


class FunctionsOfTime:
    """Each method takes a time or an array of times, which becomes the result's first axis."""

    _trajectories: Trajectories | None

    def control(self, t: Any) -> Float[np.ndarray, "*time m"]:
        """The control u(t), always within its bounds."""
        held = held_by(self)
        return np.clip(held.control(t), held.low, held.high)

    def state(self, t: Any) -> Float[np.ndarray, "*time n"]:
        """The state x(t) under that control."""
        return held_by(self).state(t)

    def output(self, t: Any) -> Float[np.ndarray, "*time"]:
        """The output y(t) under that control."""
        return held_by(self).output(t)

    def costate(self, t: Any) -> Float[np.ndarray, "*time n"]:
        """The costate: how fast the least peak rises with a push on each state at time t."""
        costate = held_by(self).costate
        if costate is None:
            raise ValueError("there is no costate, since shooting found no extremal; see the run's message")
        return costate(t)


def trajectories_of(result: FunctionsOfTime) -> Trajectories | None:
    return result._trajectories


def held_by(result: FunctionsOfTime) -> Trajectories:
    if (held := trajectories_of(result)) is None:
        raise ValueError("there is no trajectory, since no control was found; see the run's message")
    return held


@dataclass(frozen=True, eq=False, kw_only=True)
class Step(FunctionsOfTime):
    """One converged extremal of the smoothed problem.

    Attributes:
        epsilon, alpha, lambda1, lambda2: the smoothing, in the user's units.
        value: z(T).
        peak: the maximum of the output under this step's control, from an independent integration.
        lower: the lower bound that this step gives, if it is the global optimum.
        admissible: whether that control keeps the budgets and the terminal constraints.
        residual: the scaled size of Newton's last correction.
        iterations: the Jacobians spent since the step before.
    """

    epsilon: float
    alpha: float
    lambda1: float
    lambda2: float
    value: float
    peak: float
    lower: float
    admissible: bool
    residual: float
    iterations: int
    _trajectories: Trajectories = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Record(FunctionsOfTime):
    """All that a `Run` holds, for the code that prints, draws and stores it."""

    status: str
    message: str
    lower: float
    upper: float
    steps: tuple[Step, ...]
    sensitivities: dict[str, Any]
    params: dict[str, Any]
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    _trajectories: Trajectories | None

    @property
    def success(self) -> bool:
        """Whether what was asked for was reached."""
        return self.status == "reached"
