"""The paper's direct formulations: solve one on a fine mesh, and check it by a replay."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from shooting.alternatives.direct_values import (
    Attempt,
    attempt_envelope,
    attempt_level,
    attempt_norm,
    attempt_smoothed,
)
from shooting.alternatives.solution import Solution, judged, no_control, own_range, replay_fault
from shooting.arguments import check_size, finite_array, finite_number, whole_number
from shooting.bounds.replay import Replay, replay
from shooting.direct import fine
from shooting.direct.coarse import FEASIBLE
from shooting.direct.transcription import Found, state_times
from shooting.errors import Failure, ProblemError
from shooting.pontryagin.running_peak.smoothing import PAPER_LAMBDA1, Smoothing, lemma_parameters
from shooting.results.curve import Curve
from shooting.runtime.deadline import Deadline
from shooting.runtime.quiet import quiet_numerics
from shooting.scaled.rollout import terminal_constraints
from shooting.scaled.units import Scaled
from shooting.start.box import MOST_WIDENINGS, first_box, own_sides, widened
from shooting.start.collocation import find_plan
from shooting.start.kinks import without_kinks
from shooting.start.plan import Plan
from shooting.start.survey import find_start
from shooting.statement.inputs import MAX_BREAKPOINTS
from shooting.statement.model import Model
from shooting.statement.problem import Problem, model_of

DEFAULT_INTERVALS = {"P0": 600, "P1": 600, "P2": 600, "P3theta": 1800, "Lp": 600}
MAX_SIZE = 5_000_000  # of intervals·(states + budgets + controls + 2)², which the memory follows
MAX_POWER = 200.0
AGREEMENT = 1e-3  # between the value and its replay, as a share of the output's range

_INFEASIBLE = (
    "No control was found that keeps the budgets, path and terminal constraints; check that one exists."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectSolution(Solution):
    """The result of `solve_direct`. `value` is z(T) plus the running cost, or the norm for "Lp"."""

    formulation: str
    _z: Curve | None = field(default=None, repr=False)
    _v: Curve | None = field(default=None, repr=False)

    def z(self, t: Any) -> Float[np.ndarray, "*time"]:
        """The paper's added state z(t), as the solver left it. "Lp" has none."""
        if self._z is None:
            raise ValueError(f"this solution of {self.formulation} has no z")
        return self._z(t)

    def v(self, t: Any) -> Float[np.ndarray, "*time"]:
        """The paper's added control v(t), of "P1" and "P2"."""
        if self._v is None:
            raise ValueError(f"this solution of {self.formulation} has no v")
        return self._v(t)


def solve_direct(
    problem: Problem,
    formulation: str = "P1",
    *,
    intervals: int | None = None,
    epsilon: float | None = None,
    power: float | None = None,
    times: Any = None,
) -> DirectSolution:
    """Solve one of the paper's formulations by collocation and IPOPT.

    Args:
        formulation: "P0", "P1" or "P2", which all give the least peak; "P3theta", the smoothed
            problem; or "Lp", which minimises (∫ |y|^power dt)^(1/power).
        intervals: the control is constant on each. The default is 600, and 1,800 for "P3theta".
        epsilon: for "P3theta" only. It sets α and λ2 by Lemma 4.1, with λ1 = 5000, in the problem's units.
        power: for "Lp" only, from 1 to 200.
        times: for "P0" only. The control changes only at these times; any outside the horizon are ignored.

    "P0" takes every kind of problem, and the others one output of the state. The optimum is a local one.
    A numerical failure is returned with `success` false.
    """
    model = model_of(problem)
    intervals = _read_intervals(model, formulation, intervals)
    smoothing, power = _read_options(formulation, epsilon, power)
    held = _read_times(model, formulation, times)
    if formulation != "P0" and model.extensions:
        raise ProblemError(
            f"formulation {formulation!r} cannot take {' or '.join(model.extensions)}; use 'P0'"
        )
    if held is not None:  # as breakpoints they are nodes of every mesh, wherever a free horizon takes them
        model = model._replace(breakpoints=np.append(model.breakpoints, held))

    def attempted(plan: Plan) -> Attempt:
        if formulation == "P0":
            return attempt_level(plan, None if held is None else held / plan.scaled.model.numbers.horizon)
        mesh, states, controls = plan.iterate
        path = fine.Path(plan.scaled.system, plan.scaled.data, states[:, :-1], controls, mesh)
        if smoothing is not None:
            return attempt_smoothed(plan.scaled, path, smoothing)
        if power is not None:
            return attempt_norm(plan.scaled, path, power)
        return attempt_envelope(plan.scaled, path, formulation)

    try:
        with quiet_numerics():
            plan = _warm_start(model, intervals, formulation == "P0")
            feasible, (attempt, found, played) = plan.converged, _solved(plan, attempted, intervals)
    except Failure as failure:
        return DirectSolution(formulation=formulation, **no_control(failure.message))
    scaled, (mesh, states, controls), value = played.scaled, found.iterate, np.nan
    if found.converged:
        value = attempt.value(attempt.task.mayer.cost(states.shape[1]) @ states[-1])
        replayed = attempt.replayed(played) if played.rollout.finite else np.nan
        advice = f"Raise intervals from {intervals}."
        fault = replay_fault(played, value, replayed, AGREEMENT * attempt.scale, advice)
    else:
        advice = attempt.advice if feasible and held is None else _INFEASIBLE
        fault = f"IPOPT stopped after {found.iterations} iterations: {found.reason}. {advice}"
    praise = f"Solved {formulation} on {len(controls)} intervals, and a replay of the control agrees."
    z, v = Curve.linear(state_times(mesh), states[:, -1]), Curve(mesh, controls[:, [-1, -1]])
    return DirectSolution(
        formulation=formulation,
        _z=scaled.user_curve(z, scaled.units.output, scaled.units.output_origin) if power is None else None,
        _v=scaled.user_curve(v, 1.0) if formulation in ("P1", "P2") else None,
        **judged(scaled, played, value, fault, praise),
    )


def _warm_start(model: Model, intervals: int, may_split: bool) -> Plan:
    """That of `solve`, on the fine mesh."""
    scaled = first_box(Scaled.of(model))
    if not (model.extensions or own_sides(scaled).any()):
        with suppress(Failure):
            start = find_start(scaled)
            rollout = start.guess.rollout
            narrowed, split = without_kinks(start.scaled, rollout) if may_split else (start.scaled, ())
            if np.array_equal(narrowed.box, start.scaled.box):
                plan = Plan.through(
                    start.scaled, split, rollout.times, rollout.states, start.control, intervals
                )
                return plan._replace(converged=rollout.miss <= FEASIBLE)
    for _ in range(MOST_WIDENINGS):
        plan = find_plan(scaled, None, Deadline()).plan
        s = plan.control.samples.reshape(-1, scaled.system.controls)
        pressed = own_sides(scaled) & (
            np.array([s.min(axis=0), 1 - s.max(axis=0)]) < (1e-3 if plan.converged else 2)
        )
        if not pressed.any():
            break
        scaled = widened(scaled, pressed)
    plan = plan.rescaled(None, intervals, plan.chosen)
    if plan.posing.split and not may_split:
        mesh, states, _ = plan.iterate
        plan = Plan.through(plan.scaled, (), state_times(mesh), states[:, :-1], plan.control, intervals)
    return plan


def _solved(
    plan: Plan, attempted: Callable[[Plan], Attempt], intervals: int
) -> tuple[Attempt, Found, Replay]:
    for rescalings_left in (2, 1, 0):
        scaled, attempt = plan.scaled, attempted(plan)
        found, played = _replay_and_correct(plan, attempt)
        # Every tolerance is a share of the warm start's range, which can be far wider than the answer's.
        own = own_range(scaled, played)
        if not rescalings_left or own > scaled.units.output / 10:
            break
        scaled = played.scaled.fitted([played.rollout], scaled.units).with_units(
            output=max(own, 1e-6 * scaled.units.output)
        )
        rollout = replay(scaled, played.control).rollout
        plan = Plan.through(
            scaled, plan.posing.split, rollout.times, rollout.states, played.control, intervals
        )
    return attempt, found, played


def _replay_and_correct(plan: Plan, attempt: Attempt) -> tuple[Found, Replay]:
    """If the replay misses a constraint, solve again with the constraints moved by the mesh's error."""
    found, task, outputs = attempt.found, attempt.task, plan.scaled.system.sizes.outputs
    for corrections_left in (3, 2, 1, 0):
        own = plan._replace(
            iterate=found.iterate._replace(controls=found.iterate.controls[:, : plan.mayer.controls])
        )
        played = replay(own.chosen, own.control)
        if not (corrections_left and found.converged and played.rollout.finite) or played.kept:
            break
        planned = terminal_constraints(plan.scaled.system, plan.scaled.data, found.iterate.states[-1, :-1])[0]
        limits = task.limits._replace(terminal_shift=played.rollout.constraints - planned)
        if len(played.violations):
            more = np.pad(1.5 * np.maximum(played.violations, 0), (outputs, 0))
            limits = limits._replace(path_shift=limits.path_shift + more)
        task = task._replace(guess=found.iterate, limits=limits)
        if not (corrected := task.solve()).converged:
            break
        found = corrected
    return found, played


def _read_times(model: Model, formulation: str, times: Any) -> Float[np.ndarray, " times"] | None:
    if times is None:
        return None
    if formulation != "P0":
        raise ProblemError(f"times belongs to formulation 'P0'; leave it out for {formulation!r}")
    held = finite_array("times", times).ravel()
    check_size("times", len(held), MAX_BREAKPOINTS)
    return np.unique(held)


def _read_intervals(model: Model, formulation: Any, intervals: Any) -> int:
    if not isinstance(formulation, str) or formulation not in DEFAULT_INTERVALS:
        names = ", ".join(map(repr, DEFAULT_INTERVALS))
        raise ProblemError(
            f"formulation must be one of {names}, not {formulation!r:.80}; solve_grid solves P3"
        )
    equations = model.equations
    most = MAX_SIZE // (equations.states + equations.budgets + equations.controls + 2) ** 2
    if intervals is None:
        return min(DEFAULT_INTERVALS[formulation], most)
    if whole_number("intervals", intervals, 1) > most:
        raise ProblemError(f"intervals is {intervals}, and the limit for a problem of this size is {most}")
    return int(intervals)


def _read_options(formulation: str, epsilon: Any, power: Any) -> tuple[Smoothing | None, float | None]:
    for name, given, owner, example in (("epsilon", epsilon, "P3theta", 0.1), ("power", power, "Lp", 10)):
        if given is None and formulation == owner:
            raise ProblemError(f"formulation {owner!r} needs {name}, such as {name}={example}")
        if given is not None and formulation != owner:
            raise ProblemError(f"{name} belongs to formulation {owner!r}; leave it out for {formulation!r}")
    if power is not None and not 1 <= (power := finite_number("power", power)) <= MAX_POWER:
        raise ProblemError(f"power must lie between 1 and {MAX_POWER:g}, not {power:g}")
    if epsilon is None:
        return None, power
    lemma = lemma_parameters(epsilon)
    if lemma.lambda2 < 1e-9:
        raise ProblemError("epsilon must be below 0.5, where the lemma's λ2 is 0")
    return Smoothing(lemma.alpha, PAPER_LAMBDA1, lemma.lambda2), power
