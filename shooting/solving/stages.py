"""The order of the work: P3^θ wherever it applies, and the level form otherwise or when that stalls."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from shooting.bounds.best import Best, Found
from shooting.bounds.repair import repaired
from shooting.bounds.replay import Replay
from shooting.errors import Failure
from shooting.newton.shooter import Shooter
from shooting.pontryagin.level.descent import Descent
from shooting.pontryagin.level.formulation import Level
from shooting.pontryagin.running_peak.descent import Stepper
from shooting.pontryagin.running_peak.formulation import RunningPeak
from shooting.pontryagin.running_peak.hamiltonian import Pontryagin
from shooting.pontryagin.running_peak.schedule import Schedule, coupling_for
from shooting.results.curve import Curve
from shooting.runtime.deadline import Deadline
from shooting.scaled.features import features_of
from shooting.scaled.structure import find_structure
from shooting.scaled.units import Scaled
from shooting.solving.diagnosis import check_continuity, infeasible, no_extremal
from shooting.start.box import MOST_WIDENINGS, first_box, narrowed, own_sides, widened
from shooting.start.collocation import find_plan
from shooting.start.given import read_start
from shooting.start.kinks import without_kinks
from shooting.start.survey import MOST_STEPS, find_start
from shooting.statement.model import Model

INFEASIBLE = 1e-3  # a scaled miss that a finer control than the warm start's will not mend
EXPLICIT_STEPS = 3840  # a model that needs more is left to the level form
FIRST_WORK, MOST_WORK = 120, 1400  # and so is one that costs P3^θ this much, to its first extremal or in all
LEVEL_WORK, WORK_PER_FEATURE = 5000, 10  # after which the level form gives up too
NEARLY = 1e-2  # a bracket this narrow, within its box, shows whether the control presses on that
STOPS = "time_limit", "interrupted"

_log = logging.getLogger(__name__)


def outside_running_peak(model: Model) -> list[str]:
    """What keeps P3^θ from a problem, as far as its statement shows."""
    kinked = Scaled.of(model).system.sizes.outputs > model.equations.entries
    return model.extensions + ["abs or max in its output"] * kinked


class _AnotherBox(Exception):
    """The work must start again, in the box of the `Scaled` that is its argument."""


class Stages:
    """Yields each extremal, and holds what is known beside them."""

    def __init__(self, model: Model, gap: float, schedule: Schedule, deadline: Deadline) -> None:
        self.model, self.gap, self.schedule, self.deadline = model, gap, schedule, deadline
        self.best, self.method = Best(model.floor), "level" if outside_running_peak(model) else "P3theta"
        self.shooters: list[Shooter] = []
        self.direct: Replay | None = None  # of the latest warm start's control
        self.several_basins = False  # as far as the warm start saw
        self._may_narrow = True

    def shooter(self, form: Any, sliding: bool = False) -> Shooter:
        self.shooters.append(Shooter(form, self.deadline, sliding))
        return self.shooters[-1]

    def extremals(self, start: Any) -> Iterator[Found]:
        scaled = first_box(Scaled.of(self.model))
        for boxes_left in reversed(range(MOST_WIDENINGS)):
            self.best.above = self.best.last = None
            try:
                for found in self._within(scaled, start):
                    yield found
                    bounds = found.bracket
                    near = abs(bounds.replay.peak + bounds.replay.running - bounds.value) < NEARLY
                    if boxes_left and near and bounds.pressure.max() > 0.01 * self.gap:
                        raise _AnotherBox(widened(scaled, bounds.pressure > 0))
                return
            except _AnotherBox as another:
                (scaled,) = another.args
            except Failure as failure:
                if not (
                    failure.status == "infeasible"
                    and boxes_left > MOST_WIDENINGS / 2
                    and own_sides(scaled).any()
                ):
                    raise
                scaled = widened(scaled, own_sides(scaled), 2)
            self._may_narrow = False
            _log.debug("the box is now %s", scaled.box)

    def _compare(self, direct: Replay) -> Replay:
        self.direct = direct
        self.best.compare(direct)
        check_continuity(direct)
        if self._may_narrow and direct.rollout.finite and (scaled := narrowed(direct.scaled, direct.control)):
            raise _AnotherBox(Scaled.of(self.model, scaled.units))
        return direct

    def _within(self, scaled: Scaled, start: Any) -> Iterator[Found]:
        self.direct = None
        if self.schedule.epsilons is not None:
            yield from self._running_peak(scaled, start, MOST_STEPS)
            return
        if not outside_running_peak(self.model):
            try:
                yield from self._running_peak(scaled, start, EXPLICIT_STEPS)
            except Failure as failure:
                if failure.status in STOPS:
                    raise
                _log.debug("P3θ gave up: %s", failure.message)
            if self.best.gap <= self.gap:
                return
        yield from self._level(scaled, start)

    def _running_peak(self, scaled: Scaled, given: Any, most_steps: int) -> Iterator[Found]:
        self.method = "P3theta"
        if given is not None and read_start(scaled, given, np.linspace(0, 1, 3)).drawn:
            plan = find_plan(scaled, given, self.deadline).plan
            low, high = plan.scaled.box
            given = plan.scaled.user_curve(plan.control, high - low, low)
        start = find_start(scaled, given, self.deadline.passed, most_steps)
        direct, self.several_basins = (
            self._compare(repaired(start.scaled, start.control)),
            start.several_basins,
        )
        self.deadline.check()
        if min(start.guess.rollout.miss, direct.rollout.miss) > INFEASIBLE:
            raise infeasible(direct)
        if direct.jumps:
            raise Failure(
                "gap_not_reached", "The output jumps, which P3^θ cannot follow. Use the default schedule."
            )
        structure = find_structure(start.scaled, start.guess.rollout.times, start.guess.rollout.states)
        if structure.general and self.schedule.epsilons is None:
            halved, split = without_kinks(start.scaled, start.guess.rollout)
            if split or not np.array_equal(halved.box, start.scaled.box):
                raise Failure("gap_not_reached", "The Hamiltonian has a kink in the control.")
        shooter = self.shooter(RunningPeak(Pontryagin(scaled.system, structure), features_of(scaled).times))
        stepper = Stepper(shooter, start.scaled, self.best)
        coupling = coupling_for(self.schedule, start.scaled, structure, start.guess.rollout.outputs)
        if self.schedule.epsilons is None:
            shooter.allowance = FIRST_WORK
            for found in stepper.to_gap(start, coupling, self.gap):
                shooter.allowance = MOST_WORK
                yield found
        else:
            yield from stepper.through(start, coupling, self.schedule.epsilons)

    def _level(self, scaled: Scaled, given: Any) -> Iterator[Found]:
        self.method = "level"
        known: Curve | None = self.direct.control if self.direct else None
        planned = find_plan(scaled, given, self.deadline, known)
        plan, self.several_basins = planned.plan, planned.several_basins
        direct = self._compare(repaired(plan.chosen, plan.control))
        if not plan.converged and direct.worst_miss()[1] > INFEASIBLE and self.best.rival is None:
            raise infeasible(direct)
        shooter = self.shooter(Level(plan.mayer, features_of(plan.scaled).times))
        shooter.allowance = LEVEL_WORK + WORK_PER_FEATURE * len(shooter.form.pinned)
        yield from Descent(shooter, plan.scaled, plan.posing, self.best).to_gap(plan, self.gap)
        if self.best.last is None:
            raise no_extremal(planned, direct)
