"""Solve one row, by continuation in the parameters from a solved neighbour or else in full."""

from collections.abc import Iterator
from typing import NamedTuple

from shooting.attempt import Attempt
from shooting.best import Found
from shooting.extremal import Extremal
from shooting.hamiltonian import Pontryagin, parts
from shooting.homotopy import Path, Settled, follow, settle
from shooting.problem import Problem
from shooting.run import Run
from shooting.scaling import Scaled, Units
from shooting.schedule import Coupling
from shooting.structure import find_structure

RANGES = 0.3, 3.0  # of Δ against the unit that a row inherited; outside them it starts no other row


class Seed(NamedTuple):
    """What a solved row hands to its neighbours."""

    model: Pontryagin
    units: Units
    coupling: Coupling
    settled: Settled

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


def solve_row(problem: Problem, gap: float, seed: Seed | None, guess: Extremal | None = None) -> Solution:
    near = None if seed is None else from_neighbour(problem, gap, seed, guess)
    return near if near is not None and near.run.success else in_full(problem, gap)


def in_full(problem: Problem, gap: float) -> Solution:
    attempt = Attempt(problem, gap, None, None)
    list(attempt.steps())
    return _solution(attempt)


def from_neighbour(problem: Problem, gap: float, seed: Seed, guess: Extremal | None = None) -> Solution:
    """`guess` is an extremal of this problem that is already converged, or nearly."""
    attempt, scaled = Attempt(problem, gap, None, None), seed.scaled(problem)
    stepper = attempt.begin(scaled, seed.model)

    def extremals() -> Iterator[Found]:
        tolerance = seed.settled.tolerance
        here = None if guess is None else settle(stepper.shooter, guess, tolerance)
        if here is None:
            here, arrived = follow(stepper.shooter, seed.settled, seed.path(scaled), 1.0, tolerance, shortest=1e-3)
            if not arrived:
                return
        # A parameter that was 0 for the neighbour may bring in a term that its control law lacks.
        if seed.model.structure.covers(find_structure(scaled, here.extremal.times, parts(here.extremal.nodes).state)):
            yield from stepper.close(here, seed.coupling, gap, polish=False)

    list(attempt.record(extremals()))
    return _solution(attempt)


def _solution(attempt: Attempt) -> Solution:
    run, best = attempt.result(), attempt.best
    if not (run.success and best.last and attempt.stepper and RANGES[0] < best.range < RANGES[1]):
        return Solution(run, None)
    model = attempt.stepper.shooter.model
    return Solution(run, Seed(model, attempt.scaled.units, best.last.coupling, best.last.settled))
