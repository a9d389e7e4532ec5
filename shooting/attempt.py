"""One solve from start to finish: the stages in order, and an honest account of how they ended."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from shooting.arguments import positive_number
from shooting.bounds.best import Best, Found
from shooting.bounds.repair import repaired
from shooting.bounds.replay import Replay
from shooting.bounds.sensitivities import sensitivities
from shooting.errors import Failure, ProblemError
from shooting.newton.shooter import Shooter
from shooting.pontryagin.running_peak.descent import Stepper
from shooting.pontryagin.running_peak.formulation import RunningPeak
from shooting.pontryagin.running_peak.hamiltonian import Pontryagin
from shooting.pontryagin.running_peak.schedule import Schedule, couplings
from shooting.results.record import Step, Trajectories
from shooting.results.run import Run
from shooting.runtime.deadline import Deadline
from shooting.runtime.quiet import quiet_numerics
from shooting.scaled.structure import find_structure
from shooting.scaled.units import Scaled
from shooting.start.survey import find_start
from shooting.statement.model import Model

LEAST_GAP = 1e-9
INFEASIBLE = 1e-3  # a scaled miss that a finer control than the warm start's will not mend


class Attempt:
    """Holds all that has been found, so that a run can be made of it at any moment."""

    def __init__(
        self, model: Model, gap: float, schedule: Schedule | None, deadline: Deadline | None
    ) -> None:
        if not isinstance(schedule, Schedule | None):
            raise ProblemError(f"schedule must be Schedule.paper() or Schedule.coupled(), not {schedule!r}")
        self.model, self.gap, self.schedule = model, checked_gap(gap), schedule or Schedule.coupled()
        self.deadline = deadline or Deadline()
        self.scaled, self.best = Scaled.of(model), Best()
        self.made: list[Step] = []
        self.failure: Failure | None = None
        self.direct: Replay | None = None  # the warm start's control
        self.stepper: Stepper | None = None
        self.several_basins = False  # as far as the warm start saw
        self._counted = 0
        self._converted: tuple[Found, Trajectories] | None = None

    def steps(self, start: Any = None) -> Iterator[Step]:
        return self.record(self._from_warm_start(start))

    def record(self, source: Iterator[Found]) -> Iterator[Step]:
        """Turn extremals into steps, and a numerical failure into an ending."""
        while True:
            with quiet_numerics():
                try:
                    found = next(source, None)
                except Failure as failure:
                    self.failure, found = failure, None
                if found is None:
                    return
                self.made.append(self._step(found))
            yield self.made[-1]

    def begin(self, scaled: Scaled, laws: Pontryagin) -> Stepper:
        self.scaled, self.stepper = (
            scaled,
            Stepper(Shooter(RunningPeak(laws), self.deadline), scaled, self.best),
        )
        return self.stepper

    def _from_warm_start(self, given: Any) -> Iterator[Found]:
        start = find_start(self.model, given, self.deadline.passed)
        self.scaled, self.direct = start.scaled, repaired(start.scaled, start.control)
        self.best.rival, self.several_basins = self.direct.upper, start.several_basins
        self.deadline.check()
        if min(start.guess.rollout.miss, self.direct.rollout.miss) > INFEASIBLE:
            raise self._infeasible()
        structure = find_structure(start.scaled, start.guess.rollout.times, start.guess.rollout.states)
        stepper = self.begin(start.scaled, Pontryagin(start.scaled.system, structure))
        ways = couplings(self.schedule, start.scaled, structure, start.guess.rollout.outputs)
        if self.schedule.epsilons is None:
            yield from stepper.to_gap(start, ways, self.gap)
        else:
            yield from stepper.through(start, ways[0], self.schedule.epsilons)

    def ending(self) -> tuple[str, str]:
        """The status and the message."""
        best, epsilons = self.best, self.schedule.epsilons
        if epsilons is None and best.gap <= self.gap:
            doubt = " The warm start met other local optima, so `lower` may be only local."
            return (
                "reached",
                f"The bracket is {best.gap:.1e} of the output's range.{doubt * self.several_basins}",
            )
        if epsilons is not None and len(self.made) == len(epsilons) and best.above:
            return "reached", f"Solved at every ε; the bracket is {best.gap:.1e} of the output's range."
        failure = self.failure or self._shortfall()
        advice = " Raise time_limit, or pass this run as start=." if failure.status == "time_limit" else ""
        if self._falls_back():
            advice += " The control and upper are the direct warm start's, which shooting has not bettered."
        return failure.status, failure.message + advice

    def result(self) -> Run:
        best, scaled, model = self.best, self.scaled, self.model
        status, message = self.ending()
        upper, trajectories, slopes = np.inf, None, {}
        with quiet_numerics():
            if status != "reached" and self.direct and self._falls_back():
                upper, trajectories = best.rival, self.direct.trajectories(scaled)
            elif best.above:
                upper, trajectories = best.upper, self._trajectories(best.above)
            if best.last and model.params:
                slopes = sensitivities(scaled, best.last.bracket.by_data())
        first = model.initial_output
        return Run(
            status=status,
            message=message,
            lower=float(scaled.user_output(best.lower)) if best.lower > 0 else first,
            upper=max(float(scaled.user_output(upper)), first),
            steps=tuple(self.made),
            sensitivities=slopes,
            **model.labels({}),
            _trajectories=trajectories,
        )

    def _falls_back(self) -> bool:
        return self.best.rival < self.best.upper

    def _shortfall(self) -> Failure:
        """Why a continuation that ran its course did not get there."""
        best, epsilons = self.best, self.schedule.epsilons
        if best.above is None and best.rival == np.inf and self.direct and self.direct.rollout.miss > 1e-6:
            return self._infeasible()
        if best.last is None and epsilons is None:
            return Failure(
                "warm_start_failed",
                "Shooting did not converge from the direct solution. If the model has a kink in a state, "
                "smooth it (x**2 for abs(x), logsumexp for max); if it is very unstable, add a feedback to "
                "it; or try another start=.",
            )
        if epsilons is not None and len(self.made) < len(epsilons):
            reason = f"No extremal was found at ε = {epsilons[len(self.made)]:g}. Try the default schedule."
        elif best.last and best.last.bracket.missed > 0.1 * self.gap:
            reason = (
                "The Hamiltonian has several minima in u, and shooting could not follow the lowest; the best "
                "control may chatter. Narrow control_bounds, or write the model so that u enters linearly."
            )
        elif best.above is None:
            reason = (
                "No extremal's control kept the constraints when integrated again. The dynamics may be too "
                "unstable for a control that is a function of time: add a feedback to the model."
            )
        else:
            reason = f"The continuation stalled at a gap of {best.gap:.1e}. Widen gap, or try another start=."
        return Failure("gap_not_reached", reason)

    def _infeasible(self) -> Failure:
        assert self.direct is not None
        equations, rollout = self.model.equations, self.direct.rollout
        names = [f"budgets[{k}]" for k in range(equations.budgets)]
        names += [f"terminal_ineq[{k}]" for k in range(equations.inequalities)]
        names += [f"terminal_eq[{k}]" for k in range(equations.equalities)]
        worst = int(np.argmax(rollout.misses))
        return Failure(
            "infeasible",
            f"The problem appears infeasible: the best control found misses {names[worst]} by "
            f"{rollout.misses[worst] * self.scaled.units.constraints[worst]:.3g}. Relax it, widen "
            "control_bounds, or give start= a control that meets it.",
        )

    def _step(self, found: Found) -> Step:
        assert self.stepper is not None
        scaled, bounds = self.scaled, found.bracket
        listed, before, self._counted = self.schedule.epsilons, self._counted, self.stepper.shooter.jacobians
        smoothing = bounds.smoothing(scaled) | (dict(epsilon=listed[len(self.made)]) if listed else {})
        return Step(
            **smoothing,
            value=float(scaled.user_output(bounds.value)),
            peak=float(scaled.user_output(bounds.replay.peak)),
            lower=float(scaled.user_output(bounds.lower)),
            admissible=bounds.replay.admissible,
            residual=found.settled.solved.residual,
            iterations=self._counted - before,
            _trajectories=self._trajectories(found),
        )

    def _trajectories(self, found: Found) -> Trajectories:
        """The run shares those of its last step, which halves the memory of a batch."""
        if self._converted is None or self._converted[0] is not found:
            self._converted = found, found.bracket.trajectories(self.scaled)
        return self._converted[1]


def checked_gap(gap: float) -> float:
    gap = positive_number("gap", gap)
    if gap < LEAST_GAP:
        raise ProblemError(f"gap must be at least {LEAST_GAP:g}, since rounding hides anything finer")
    return gap
