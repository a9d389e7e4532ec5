"""The warm start of any problem, stiff, unstable or constrained: P0 by collocation, from several starts."""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from shooting.direct.nlp import Effort
from shooting.errors import Failure
from shooting.results.curve import Curve
from shooting.runtime.deadline import Deadline
from shooting.scaled.building import Units
from shooting.scaled.features import along_features
from shooting.scaled.rollout import Rollout, first_state, roll_out_curve, terminal_constraints
from shooting.scaled.units import Scaled
from shooting.start.angles import unwrapped
from shooting.start.given import read_start
from shooting.start.kinks import without_kinks
from shooting.start.plan import Plan
from shooting.start.survey import DISTINCT, MOST_STEPS, trial_controls

SURVEY_INTERVALS, INTERVALS = 24, 100
SURVEY_ITERATIONS, ITERATIONS = 120, 300
SURVEY_WORK = 6e7  # of iterations·intervals·(states + controls)², after which no further start is tried
MOST_FINALISTS = 3  # basins that are solved on the finer mesh, since a coarse one can rank them wrongly
TIE, CONTENDING = 2e-3, 0.2  # of the output's range, from the best: the same basin, and one worth refining
UNSEEN = 1 / 15  # of all starts, the share that may lead to basins not yet met: six starts, if they agree
CONFIRMED = 3  # starts that end in the best basin will do, where each is dear
RANDOM_STARTS = 6
USUAL = 0.3  # of the trials' scales, which a guess's own are not to fall below
SIMULATION_STEPS, MOST_HALVINGS = 120, 5
RUNAWAY = 1e6  # a trial that grows this much after its opening tells nothing of the solution

_log = logging.getLogger(__name__)


class Planned(NamedTuple):
    plan: Plan  # the best, which has converged unless none did
    several_basins: bool
    lasted: float  # the scaled time for which the best trial control kept the model finite


def find_plan(scaled: Scaled, start: Any, deadline: Deadline, known: Curve | None = None) -> Planned:
    """`start` is a user's guess, which then is the only one tried. A `known` control is tried first."""
    given = None if start is None else read_start(scaled, start, np.linspace(0, 1, 4 * INTERVALS + 1))
    survey = _Survey(given.scaled if given else scaled, deadline)
    if given:
        control = Curve.linear(
            np.linspace(0, 1, len(given.controls)), survey.own(given.controls, given.scaled)
        )
        finalists = [
            survey.guess(control, INTERVALS, given.states).solved(
                Effort(ITERATIONS, given.drawn or given.states is None, deadline.check)
            )
        ]
    else:
        finalists = survey.basins(known and known._replace(samples=survey.own(known.samples, scaled)))
    if survey.lasted < 1 and not (given or finalists[0].converged):
        raise blows_up(scaled, survey.lasted)
    plans = sorted(
        map(survey.refined, finalists), key=lambda plan: (not plan.converged, plan.converged and plan.cost)
    )
    best, worst = plans[0], max(plan.cost for plan in plans if plan.converged or plan is plans[0])
    several_basins = survey.far_worse or worst > best.cost + DISTINCT * best.scaled.units.output
    return Planned(best, several_basins, survey.lasted)


def blows_up(scaled: Scaled, lasted: float) -> Failure:
    when = scaled.model.time_at(lasted)
    return Failure(
        "integration_failed",
        f"Under every trial control the model gives NaN or infinity by t = {when:.4g}. Check the equations, "
        "shorten the horizon, or give start= a control that keeps them finite.",
    )


class _Survey:
    def __init__(self, scaled: Scaled, deadline: Deadline) -> None:
        self.deadline, self.implicit = deadline, False
        self.far_worse = False  # whether some start ended at an optimum that is not worth refining
        self.scaled, self.floor, along = self._scales(scaled)
        narrowed, self.split = without_kinks(self.scaled, along)
        self.scaled, units = narrowed, narrowed.units
        # What the trials make of each quantity, unless they run away with it.
        self.usual = units._replace(
            states=USUAL * np.minimum(units.states, 100 * self.floor.states),
            output=USUAL * min(units.output, 100 * self.floor.output),
        )

    def own(self, s: np.ndarray, scaled: Scaled) -> np.ndarray:
        """These controls in the survey's box. Where that has lost a side, only the magnitude matters."""
        (low, high), (least, most) = scaled.box, self.scaled.box
        u = low + (high - low) * s
        return self.scaled.scaled_control(
            np.where(least > low, np.abs(u), np.where(most < high, -np.abs(u), u))
        )

    def basins(self, known: Curve | None) -> list[Plan]:
        """The best few local optima that differ, or else the attempts that failed."""
        plans: list[Plan] = []
        work = 0.0
        for guess in self._guesses(known, plans):
            plans.append(
                plan := unwrapped(guess.solved(Effort(SURVEY_ITERATIONS, True, self.deadline.check)))
            )
            _log.debug(
                "a start ended at %.7g after %d iterations: %s", plan.cost, plan.iterations, plan.reason
            )
            intervals, controls = plan.iterate.controls.shape
            work += plan.iterations * intervals * (plan.iterate.states.shape[1] + controls + 10) ** 2
            costs = np.sort([plan.cost for plan in plans if plan.converged])
            if work > SURVEY_WORK * (1 if len(costs) else 3):
                break
            if (count := len(costs)) < CONFIRMED:
                continue
            tie = self._tie(plans)
            # Boender and Rinnooy Kan's estimate, from the numbers of basins and of starts.
            met = 1 + np.sum(np.diff(costs) > tie)
            confirmed = costs[CONFIRMED - 1] < costs[0] + tie and work > SURVEY_WORK / 5
            if confirmed or met * (met + 1) / (count * (count - 1)) <= UNSEEN:
                break
        if not (left := sorted((plan for plan in plans if plan.converged), key=lambda plan: plan.cost)):
            return sorted(plans, key=lambda plan: plan.rollout().miss)[:1]
        tie = self._tie(left)
        finalists: list[Plan] = []
        contending = left[0].cost + tie * CONTENDING / TIE
        self.far_worse = left[-1].cost > contending
        while left and left[0].cost <= contending and len(finalists) < MOST_FINALISTS:
            same = left[0].cost + tie
            # An angle can give one path in many ways, of which the smoothest is the easiest to follow.
            finalists.append(min((plan for plan in left if plan.cost <= same), key=_variation))
            left = [plan for plan in left if plan.cost > same]
        return finalists

    def _tie(self, plans: list[Plan]) -> float:
        """The difference of cost within which two starts have found the same optimum."""
        best = min((plan for plan in plans if plan.converged), key=lambda plan: plan.cost)
        return TIE * best.chosen.fitted([best.rollout()], self.floor).units.output

    def refined(self, plan: Plan) -> Plan:
        """On the finer mesh, until the answer has the scales that it was solved with."""
        for _ in range(3):
            guess = (
                plan.rescaled(self.floor, INTERVALS)
                if plan.converged
                else plan.rescaled(None, INTERVALS, plan.chosen)
            )
            same = len(guess.iterate.mesh) == len(plan.iterate.mesh) and np.allclose(
                guess.iterate.mesh, plan.iterate.mesh, atol=1e-3
            )
            if plan.converged and same and 0.5 < guess.scaled.units.output / plan.scaled.units.output < 2:
                return plan
            found = guess.solved(Effort(ITERATIONS, False, self.deadline.check))
            found = found if found.converged else guess.solved(Effort(ITERATIONS, True, self.deadline.check))
            _log.debug("refined to %.7g after %d iterations: %s", found.cost, found.iterations, found.reason)
            if not found.converged:
                return guess if plan.converged else found
            plan = found
        return plan

    def guess(
        self, control: Curve, intervals: int, states: Float[np.ndarray, "k n"] | None = None, bend: Any = None
    ) -> Plan:
        """With the user's `states`, or those that the control gives, or else an arc to the targets.

        The arc is taken if a `bend` is given: how far each state strays from the straight line, by its way.
        """
        scaled, first = self.scaled, first_state.once(self.scaled.system, self.scaled.data)
        n, moving = scaled.model.equations.states, scaled.system.sizes.moving
        t, way = (
            np.linspace(0, 1, intervals + 1 if states is None else len(states)),
            self._target(first) - first,
        )
        path = first + t[:, None] * way
        if states is not None:
            path[1:, :n] = states[1:] / scaled.units.states[:n]
        elif bend is None and _is_tame(rollout := self._simulated(scaled, control)):
            t, path = rollout.times, rollout.states
        elif bend is not None:
            path[:, :n] += np.outer(np.sin(np.pi * t), bend * np.abs(way[:n]))
        plan = Plan.through(scaled, self.split, t, path, control, intervals)
        # A guess that does little would give scales in which the solution is very far off.
        own, usual = plan.rescaled(self.floor, intervals).scaled.units, self.usual
        sizes = np.max([own.states, np.abs(way[:moving]) * scaled.units.states, usual.states], axis=0)
        fitted = scaled.with_states(sizes, [plan.rollout()])
        output = max(own.output, usual.output)
        return plan.rescaled(None, intervals, fitted.with_units(output=output, paths=own.paths))

    def _guesses(self, known: Curve | None, plans: list[Plan]) -> Iterator[Plan]:
        """`plans` grows with what became of each. Where simulated starts mostly fail, arcs replace them."""
        e, random = self.scaled.model.equations, np.random.default_rng(0)
        simulated: list[bool] = []
        aimed, bend = e.equalities + e.inequalities > 0, np.zeros(e.states)
        if known:
            yield self.guess(known, SURVEY_INTERVALS)
        for k, control in enumerate(_controls(e.controls)):
            hopeless = aimed and len(simulated) >= 3 and np.mean(simulated) < 0.3
            if not hopeless:
                yield self.guess(control, SURVEY_INTERVALS)
                simulated.append(plans[-1].converged)
            if hopeless or (aimed and k in (0, 3, 4)):
                yield self.guess(control, SURVEY_INTERVALS, bend=bend)
                bend = -bend if k % 2 else random.standard_normal(e.states)

    def _scales(self, scaled: Scaled) -> tuple[Scaled, Units, Rollout]:
        """From the trials that stay finite, and a floor from the opening of each."""
        controls = _controls(scaled.system.controls)[:5]
        trials = [self._simulated(scaled, control) for control in controls]
        if not all(map(_is_tame, trials)):
            self.implicit = True
            trials = [self._simulated(scaled, control) for control in controls]
        self.lasted = max(
            trial.times[np.isfinite(trial.states).all(axis=1)].max(initial=0) for trial in trials
        )
        openings = [opening for opening in map(_opening, trials) if opening]
        if not openings:
            raise blows_up(scaled, 0.0)
        floor, tame = scaled.fitted(openings), list(filter(_is_tame, trials))
        fitted = scaled.fitted(tame, floor.units) if tame else floor
        along = self._simulated(fitted, controls[0])
        return fitted, floor.units, along if along.finite else _opening(along) or openings[0]

    def _simulated(self, scaled: Scaled, control: Curve) -> Rollout:
        """NaN from the time at which halving the steps no longer gives the same states."""
        self.deadline.check()
        steps, control = -(-SIMULATION_STEPS // len(control.samples)), along_features(scaled, control)
        fine = roll_out_curve(scaled.system, scaled.data, control, steps, self.implicit)
        for _ in range(MOST_HALVINGS if self.implicit else 1):
            coarse, fine = (
                fine,
                roll_out_curve(scaled.system, scaled.data, control, steps := 2 * steps, self.implicit),
            )
            sizes = np.fmax.reduce(np.abs(coarse.states), axis=0)
            agree = (np.abs(fine.states[::2] - coarse.states) <= 0.01 * sizes).all(axis=1)
            if agree.all() or len(fine.times) > MOST_STEPS:
                break
        fine.states[2 * int(np.cumprod(agree).sum()) :] = np.nan
        return fine._replace(finite=fine.finite and agree.all())

    def _target(self, first: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
        """A state near the first that meets the terminal constraints, by the Gauss-Newton method."""
        last, e = first.copy(), self.scaled.model.equations
        for _ in range(8):
            values, slopes, held = terminal_constraints(self.scaled.system, self.scaled.data, last)
            rows = (np.arange(len(values)) >= e.budgets) & ((values > 0) | (np.arange(len(values)) >= held))
            if not (rows.any() and np.isfinite(values).all() and np.isfinite(slopes).all()):
                break
            last[: e.states] -= np.linalg.lstsq(slopes[rows, : e.states], values[rows])[0]
        return last


def _controls(m: int) -> list[Curve]:
    """Constants, waves, ramps and some at random."""
    fixed, random = trial_controls(m), np.random.default_rng(0)
    t = np.linspace(0, 1, len(fixed[0]))
    ramps = [np.tile(0.5 + side * 0.8 * (t[:, None] - 0.5), m) for side in (1, -1)]
    drawn = [
        Curve.linear(np.linspace(0, 1, k), random.uniform(0.05, 0.95, (k, m)))(t)
        for k in np.resize([2, 3, 5], RANDOM_STARTS)
    ]
    return [Curve.linear(t, knots) for knots in (*fixed, *ramps, *drawn)]


def _opening(rollout: Rollout) -> Rollout | None:
    """The first twentieth, or as much of it as is finite."""
    finite = np.isfinite(rollout.states[1:]).all(axis=1) & np.isfinite(rollout.path).all(axis=(1, 2))
    steps = int(np.cumprod(finite & (rollout.times[:-1] < 0.05)).sum())
    if not steps:
        return None
    parts = dict(times=rollout.times, states=rollout.states, outputs=rollout.outputs)
    return rollout._replace(
        path=rollout.path[:steps], **{k: np.nan_to_num(v[: steps + 1]) for k, v in parts.items()}
    )


def _is_tame(rollout: Rollout) -> bool:
    early = np.abs(rollout.states[rollout.times <= 0.2]).max(axis=0)
    return rollout.finite and not np.any(np.abs(rollout.states).max() > RUNAWAY * early.max() > 0)


def _variation(plan: Plan) -> float:
    return float(np.abs(np.diff(plan.iterate.controls, axis=0)).sum())
