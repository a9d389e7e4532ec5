"""Solve one row, by continuation in the parameters from a solved neighbour or else in full.

A finished extremal has layers too thin to survive a change of parameters. So what passes from row
to row is a softened one, which each row then sharpens for itself.
"""

from typing import NamedTuple

from shooting.attempt import Attempt
from shooting.deadline import Deadline
from shooting.extremal import Extremal
from shooting.hamiltonian import Pontryagin, parts
from shooting.homotopy import LOOSEST_MESH, PASSING_MESH, Path, Settled, follow, settle, tightened
from shooting.moves import level_anchor, reanchor, reweigh
from shooting.problem import Problem
from shooting.quiet import quiet_numerics
from shooting.run import Run
from shooting.scaling import Scaled, Units
from shooting.schedule import Coupling
from shooting.shooter import Shooter
from shooting.structure import find_structure

SOFT_THETA, SOFT_BARRIER = 1e3, 0.3
RANGES = 0.3, 3.0  # of Δ against the unit that a row inherited; outside them it starts no other row


class Seed(NamedTuple):
    """What a solved row hands to its neighbours."""

    model: Pontryagin
    units: Units
    coupling: Coupling
    theta: float  # at which the gap closed
    settled: Settled  # a softened extremal

    def scaled(self, problem: Problem) -> Scaled:
        origin = problem._equations.initial_output(problem._numbers)
        return Scaled.of(problem, self.units._replace(output_origin=origin))

    def path(self, scaled: Scaled) -> Path:
        """From this seed's data at 0 to another problem's at 1."""
        first, last = self.settled.extremal.data, scaled.data
        return lambda e, place: e._replace(data=first + place * (last - first) if place < 1 - 1e-9 else last)


class Solution(NamedTuple):
    run: Run
    seed: Seed | None


def in_full(problem: Problem, gap: float, deadline: Deadline) -> Solution:
    attempt = Attempt(problem, gap, None, deadline)
    list(attempt.steps())
    run, stepper, last = attempt.result(), attempt.stepper, attempt.best.last
    if not (run.success and stepper and last):
        return Solution(run, None)
    with quiet_numerics():
        soft = _softened(stepper.shooter, last.settled, last.coupling)
    theta = last.settled.extremal.weights.smoothing.theta
    return Solution(
        run, soft and Seed(stepper.shooter.model, attempt.scaled.units, last.coupling, theta, soft)
    )


def from_neighbour(
    problem: Problem, gap: float, deadline: Deadline, seed: Seed, guess: Extremal | None = None
) -> Solution:
    """`guess` is the seed's extremal for this problem, if that is already converged or nearly."""
    attempt, scaled = Attempt(problem, gap, None, deadline), seed.scaled(problem)
    stepper = attempt.begin(scaled, seed.model)
    with quiet_numerics():
        soft = _carry(stepper.shooter, seed, scaled, guess)
        sharp = soft and _sharpened(stepper.shooter, soft, seed, gap)
        if sharp is not None:
            list(attempt.record(stepper.close(sharp, seed.coupling, gap, polish=False)))
    run = attempt.result()
    usable = run.success and RANGES[0] < attempt.best.range < RANGES[1]
    return Solution(run, seed._replace(settled=soft) if soft and usable else None)


def _carry(shooter: Shooter, seed: Seed, scaled: Scaled, guess: Extremal | None) -> Settled | None:
    here = None if guess is None else settle(shooter, guess, PASSING_MESH)
    if here is None:
        here, arrived = follow(shooter, seed.settled, seed.path(scaled), 1.0, PASSING_MESH, shortest=2e-3)
        if not arrived:
            return None
    # A parameter that was 0 for the neighbour may bring in a term that its control law lacks.
    structure = find_structure(scaled, here.extremal.times, parts(here.extremal.nodes).state)
    return here if seed.model.structure.covers(structure) else None


def _softened(shooter: Shooter, sharp: Settled, coupling: Coupling) -> Settled | None:
    theta = min(sharp.extremal.weights.smoothing.theta, SOFT_THETA)
    soft, arrived = reweigh(shooter, sharp, coupling, theta, SOFT_BARRIER)
    return level_anchor(shooter, soft) if arrived else None


def _sharpened(shooter: Shooter, soft: Settled, seed: Seed, gap: float) -> Settled | None:
    """Back to weights at which the gap should close. The barrier's cost goes as its weight squared."""
    anchored = reanchor(shooter, soft, PASSING_MESH)
    sharp = reweigh(shooter, anchored, seed.coupling, seed.theta, 0.3 * gap**0.5, stride=3.2)[0]
    return tightened(shooter, sharp, min(LOOSEST_MESH, 3e-3 * gap))
