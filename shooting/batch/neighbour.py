"""Solve one row, by continuation in the parameters from a solved neighbour or else in full."""

from typing import NamedTuple

from shooting.attempt import Attempt
from shooting.deadline import Deadline
from shooting.extremal import Extremal
from shooting.hamiltonian import Pontryagin, parts
from shooting.homotopy import Path, Settled, follow, settle
from shooting.problem import Problem
from shooting.quiet import quiet_numerics
from shooting.run import Run
from shooting.scaling import Scaled, Units
from shooting.schedule import Coupling
from shooting.shooter import Shooter
from shooting.structure import find_structure

SHORTEST_STRIDE = 4e-3  # of the way from a row to its neighbour
SPARE = 1e-3  # of the gap, spent on slack in each inequality so that most controls need no repair


class Seed(NamedTuple):
    """What a solved row hands to its neighbours."""

    model: Pontryagin
    units: Units  # with Δ as that row measured it
    coupling: Coupling
    settled: Settled  # on a sliding mesh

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
    return _solution(attempt)


def from_neighbour(
    problem: Problem, gap: float, deadline: Deadline, seed: Seed, guess: Extremal | None = None
) -> Solution:
    """`guess` is the seed's extremal for this problem, if that is already converged or nearly."""
    attempt, scaled = Attempt(problem, gap, None, deadline), seed.scaled(problem)
    stepper = attempt.begin(scaled, seed.model)
    with quiet_numerics():
        stepper.shooter.sliding = True
        if (here := _carry(stepper.shooter, seed, scaled, guess)) is not None:
            list(attempt.record(stepper.close(here, seed.coupling, gap, polish=False)))
    return _solution(attempt)


def _carry(shooter: Shooter, seed: Seed, scaled: Scaled, guess: Extremal | None) -> Settled | None:
    tolerance = seed.settled.tolerance
    here = None if guess is None else settle(shooter, guess, tolerance)
    if here is None:
        here, arrived = follow(shooter, seed.settled, seed.path(scaled), 1.0, tolerance, SHORTEST_STRIDE)
        if not arrived:
            return None
    # A parameter that was 0 for the neighbour may bring in a term that its control law lacks.
    structure = find_structure(scaled, here.extremal.times, parts(here.extremal.nodes).state)
    return here if seed.model.structure.covers(structure) else None


def _solution(attempt: Attempt) -> Solution:
    run, stepper, last = attempt.result(), attempt.stepper, attempt.best.last
    if not (run.success and stepper and last):
        return Solution(run, None)
    shooter, units, here = stepper.shooter, attempt.scaled.units, last.settled
    weights, spare = here.extremal.weights, SPARE * attempt.gap
    settled: Settled | None = here
    if weights.slackness < spare or not shooter.sliding:
        shooter.sliding, weights = True, weights._replace(slackness=max(weights.slackness, spare))
        with quiet_numerics():
            settled = settle(shooter, here.extremal._replace(weights=weights), here.tolerance)
    measured = units._replace(output=units.output * attempt.best.range)
    return Solution(run, settled and Seed(shooter.model, measured, last.coupling, settled))
