"""What a solve gives back. All of it is plain data in the user's units, with no tie to the model's code."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from shooting.curve import Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        held = self._held()
        return np.clip(held.control(t), held.low, held.high)

    def state(self, t: Any) -> Float[np.ndarray, "*time n"]:
        """The state x(t) under that control."""
        return self._held().state(t)

    def output(self, t: Any) -> Float[np.ndarray, "*time"]:
        """The output y(t) under that control."""
        return self._held().output(t)

    def costate(self, t: Any) -> Float[np.ndarray, "*time n"]:
        """The costate: how fast the least peak rises with a push on each state at time t."""
        costate = self._held().costate
        if costate is None:
            raise ValueError("there is no costate, since shooting found no extremal; see the run's message")
        return costate(t)

    def _held(self) -> Trajectories:
        if self._trajectories is None:
            raise ValueError("there is no trajectory, since no control was found; see the run's message")
        return self._trajectories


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
class Run(FunctionsOfTime):
    """A bracket on the least peak, and the control that attains its upper end.

    Attributes:
        status: "reached", "gap_not_reached", "time_limit", "interrupted", "infeasible",
            "integration_failed" or "warm_start_failed"; for a row of a batch also "invalid".
        message: what happened, and what to try.
        lower: a lower bound, provided that the extremal is the global optimum. `certify` proves one.
        upper: the peak under `control`, which is admissible; infinite if none was found.
        steps: the extremals of the continuation, in order.
        sensitivities: d optimum / d parameter, by name.
        params, state_names, control_names: those of the problem that was solved.
    """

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

    # These import late, so that the solver depends on no presentation or file code.

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw y and z, the control, the costates and the bracket; write the figure to `path` if given."""
        from shooting.plots import plot_run

        return plot_run(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the run to one .npz file, which `shooting.load` reads without the model's code."""
        from shooting.files.runs import save_run

        save_run(self, path)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the time, output, states, controls and costates as columns of a CSV file."""
        from shooting.files.trajectories import write_trajectories

        write_trajectories(self, path)

    def __repr__(self) -> str:
        from shooting.report import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from shooting.report import as_html

        return as_html(self)
