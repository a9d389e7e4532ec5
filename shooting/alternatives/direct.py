"""The paper's direct formulations: solve one on a fine mesh, and check it by a replay."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from shooting.alternatives.direct_values import Attempt, attempt_norm, attempt_peak, attempt_smoothed
from shooting.alternatives.solution import Solution, judged, no_control, own_range, replay_fault
from shooting.arguments import finite_number, whole_number
from shooting.bounds.replay import TOLERANCE, Replay, replay
from shooting.direct import fine
from shooting.direct.coarse import FEASIBLE
from shooting.direct.nlp import import_casadi
from shooting.direct.transcription import Found
from shooting.errors import Failure, ProblemError
from shooting.pontryagin.running_peak.smoothing import PAPER_LAMBDA1, Smoothing, lemma_parameters
from shooting.results.curve import Curve
from shooting.scaled.units import Scaled
from shooting.start.survey import find_start
from shooting.statement.model import Model
from shooting.statement.problem import Problem, plain_model_of

DEFAULT_INTERVALS = {"P0": 600, "P1": 600, "P2": 600, "P3theta": 1800, "Lp": 600}
MAX_SIZE = 5_000_000  # of intervals·(states + budgets + controls + 2)², which the memory follows
MAX_POWER = 200.0
AGREEMENT = 1e-3  # between the value and its replay, as a share of the output's range

_INFEASIBLE = "No control was found that keeps the budgets and terminal constraints; check that one exists."


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectSolution(Solution):
    """The result of `solve_direct`. `value` is z(T), or the norm for "Lp"."""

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
) -> DirectSolution:
    """Solve one of the paper's formulations by collocation and IPOPT. Needs the extra `direct`.

    Args:
        formulation: "P0", "P1" or "P2", which all give the least peak; "P3theta", the smoothed
            problem; or "Lp", which minimises (∫ |y|^power dt)^(1/power).
        intervals: the control is constant on each. The default is 600, and 1,800 for "P3theta".
        epsilon: for "P3theta" only. It sets α and λ2 by Lemma 4.1, with λ1 = 5000, in the problem's units.
        power: for "Lp" only, from 1 to 200.

    The optimum is a local one. A numerical failure is returned with `success` false.
    """
    model = plain_model_of(problem, "solve_direct")
    intervals = _read_intervals(model, formulation, intervals)
    smoothing, power = _read_options(formulation, epsilon, power)
    import_casadi()
    try:
        scaled, guess, _ = find_start(model)
    except Failure as failure:
        return DirectSolution(formulation=formulation, **no_control(failure.message))
    rollout = guess.rollout
    for rescalings_left in (2, 1, 0):
        path = fine.Path.along(scaled.system, scaled.data, rollout, intervals)
        if smoothing is not None:
            attempt = attempt_smoothed(scaled, path, smoothing)
        elif power is not None:
            attempt = attempt_norm(scaled, path, power)
        else:
            attempt = attempt_peak(scaled, path, formulation)
        found, played = _replay_and_correct(scaled, attempt)
        # Every tolerance is a share of the warm start's range, which can be far wider than the answer's.
        own = own_range(scaled, played)
        if not rescalings_left or own > scaled.units.output / 10:
            break
        units = scaled.fitted([played.rollout], scaled.units).units
        scaled = Scaled.of(model, units._replace(output=max(own, 1e-6 * scaled.units.output)))
        rollout = replay(scaled, played.control).rollout
    z, v = found.iterate.states[:, -1], found.iterate.controls[:, scaled.system.controls :]
    value = np.nan
    if found.converged:
        value, replayed = attempt.value(z[-1]), attempt.replayed(played) if played.rollout.finite else np.nan
        advice = f"Raise intervals from {intervals}."
        fault = replay_fault(played, value, replayed, AGREEMENT * attempt.scale, advice)
    else:
        advice = attempt.advice if guess.rollout.miss <= FEASIBLE else _INFEASIBLE
        fault = f"IPOPT stopped after {found.iterations} iterations: {found.reason}. {advice}"
    praise = f"Solved {formulation} on {intervals} intervals, and a replay of the control agrees."
    z_curve = scaled.user_curve(Curve.linear(path.times, z), scaled.units.output, scaled.units.output_origin)
    return DirectSolution(
        formulation=formulation,
        _z=z_curve if power is None else None,
        _v=scaled.user_curve(Curve.staircase(v[:, 0]), 1.0) if v.size else None,
        **judged(scaled, played, value, fault, praise),
    )


def _replay_and_correct(scaled: Scaled, attempt: Attempt) -> tuple[Found, Replay]:
    """If the replay misses a constraint, solve again with the constraints moved by the mesh's error."""
    found = attempt.found
    for corrections_left in (2, 1, 0):
        played = replay(scaled, Curve.staircase(found.iterate.controls[:, : scaled.system.controls]))
        if not (corrections_left and found.converged and TOLERANCE < played.rollout.miss < np.inf):
            break
        planned = scaled.system.constraints(
            jnp.asarray(found.iterate.states[-1, :-1]), jnp.asarray(scaled.data)
        )
        shift = played.rollout.constraints - np.asarray(planned)
        if not (corrected := attempt.task._replace(guess=found.iterate).solve(shift)).converged:
            break
        found = corrected
    return found, played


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
