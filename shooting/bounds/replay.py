"""Integrate the model under a given control, with nothing taken from the method that found it."""

from typing import NamedTuple

import numpy as np

from shooting.results.curve import Curve, lagrange_weights
from shooting.results.record import Trajectories
from shooting.scaled.rollout import Rollout, roll_out, stage_times
from shooting.scaled.units import Scaled

TOLERANCE = 1e-8  # on each scaled constraint, for a control to count as admissible
ACCURACY = 2e-9  # sought in the scaled outputs and constraints
MOST_STEPS = 400_000


class Replay(NamedTuple):
    """All in scaled units."""

    control: Curve
    rollout: Rollout
    peak: float  # maximised between the steps; infinite if the integration failed
    error: float  # an estimate, for the outputs and the constraints
    admissible: bool

    @classmethod
    def of(cls, control: Curve, rollout: Rollout, error: float) -> "Replay":
        peak = Curve.quartic(rollout.times, rollout.outputs).maximum() if rollout.finite else np.inf
        return cls(control, rollout, peak, error, rollout.miss <= TOLERANCE and error <= 100 * TOLERANCE)

    @property
    def upper(self) -> float:
        """A bound on the least peak. A peak at t = 0 is exact."""
        if not self.admissible:
            return np.inf
        return self.peak + self.error if self.peak > 1e-12 else 0.0

    @property
    def output(self) -> Curve:
        return Curve.quartic(self.rollout.times, self.rollout.outputs)

    def trajectories(self, scaled: Scaled) -> Trajectories:
        """The control, states and output in the user's units."""
        numbers, units, n = scaled.model.numbers, scaled.units, scaled.model.equations.states
        # Two quartics to each piece of a finely cut control hold the states well, in far less memory.
        steps, pieces = len(self.rollout.controls), len(self.control.samples)
        every = max(1, min(steps // (8 * pieces), 2 ** int(np.log2(max(steps / 1000, 1)))))
        states = Curve.quartic(self.rollout.times[::every], self.rollout.states[::every, :n])
        return Trajectories(
            control=scaled.user_curve(self.control, numbers.high - numbers.low, numbers.low),
            low=numbers.low,
            high=numbers.high,
            state=scaled.user_curve(states, units.states[:n]),
            output=scaled.user_curve(self.output, units.output, units.output_origin),
        )


def replay(scaled: Scaled, control: Curve, accuracy: float = ACCURACY) -> Replay:
    """Halve the steps until the outputs and constraints settle. `control` is clipped to [0, 1]."""
    parts, pieces = 4, len(control.samples)
    coarse, before = roll_out_curve(scaled, control, parts // 2), np.inf
    while True:
        fine = roll_out_curve(scaled, control, parts)
        error = _error(coarse, fine)
        # Once rounding or a jump in the model sets the error, more steps buy little.
        settled = error <= accuracy or (error <= TOLERANCE and error > before / 2)
        if settled or 2 * parts * pieces > (MOST_STEPS if fine.finite else MOST_STEPS / 20):
            break
        # Halving divides the error by 16 at best, so some halvings are not worth a look.
        if accuracy * 16**2 < error < np.inf and 8 * parts * pieces <= MOST_STEPS:
            fine, parts = roll_out_curve(scaled, control, 4 * parts), 4 * parts
        coarse, before, parts = fine, error, 2 * parts
    return Replay.of(control, fine, error)


def roll_out_curve(scaled: Scaled, control: Curve, parts: int) -> Rollout:
    """With `parts` equal steps in each piece of the control, so that none steps over a kink or jump."""
    grid = np.linspace(0, 1, parts + 1)
    weights = lagrange_weights(stage_times(grid).ravel(), control.samples.shape[1])
    controls = np.clip(weights @ control.samples, 0, 1).reshape(-1, 3, control.samples.shape[2])
    times = control.breaks[:-1, None] + np.diff(control.breaks)[:, None] * grid[:-1]
    return roll_out(scaled.system, scaled.data, np.append(times, control.breaks[-1]), controls)


def _error(coarse: Rollout, fine: Rollout) -> float:
    """Richardson's estimate for a fourth-order method. Far below the peak, the output matters less."""
    if not (coarse.finite and fine.finite):
        return np.inf
    depth = fine.outputs.max() - coarse.outputs
    outputs = np.abs(fine.outputs[::2] - coarse.outputs) / (1 + 100 * depth**2)
    return float(max(outputs.max(), np.abs(fine.constraints - coarse.constraints).max(initial=0))) / 15
