"""The continuation over ε: where to step next, when to lower the barrier, and how to recover from a stall."""

from collections.abc import Iterator, Sequence
from itertools import cycle
import os

import numpy as np

from shooting.best import Best, Found
from shooting.bracket import bracket
from shooting.curve import Curve
from shooting.extremal import Extremal
from shooting.first_guess import first_guess
from shooting.homotopy import LOOSEST_MESH, Path, Settled, advance, follow, settle
from shooting.scaling import Scaled
from shooting.schedule import Coupling, epsilon_of
from shooting.shooter import Shooter
from shooting.starting import Start

E=lambda k,d: float(os.environ.get(k,d))
DEBUG = os.environ.get("DBG")
FIRST_THETA = 40.0  # Lemma 4.1's at ε = 0.2
HOLDING_BARRIER = 30.0  # the control then stays by its anchor, so Newton starts next to its root
FIRST_BARRIER = 0.3
LEAST_BARRIER = 1e-7
LARGEST_THETA = 1e10
AIM = 0.75  # of the gap that was asked for
EXACT_STEP = 2e-7  # the regret that is left at an ε that the user chose


class Stepper:
    """Yields extremals with their brackets, and keeps the best."""

    def __init__(self, shooter: Shooter, scaled: Scaled, best: Best) -> None:
        self.shooter, self.scaled, self.best = shooter, scaled, best

    def to_gap(self, start: Start, couplings: Sequence[Coupling], gap: float) -> Iterator[Found]:
        """Lower ε until the gap closes. After a stall, come at a smaller ε afresh, smoothed another way."""
        theta, barrier, fruitless = FIRST_THETA, FIRST_BARRIER, 0
        for coupling in cycle(couplings):
            before, above = self.best.gap, self.best.above
            better = above is not None and above.bracket.upper < self.best.rival
            control = above.bracket.replay.control if above and better else start.control
            multipliers = above.settled.extremal.multipliers if above and better else start.guess.multipliers
            if DEBUG: print("RESTART", coupling, theta, better)
            here = self._descend(control, multipliers, coupling, coupling.epsilon(theta), barrier)
            if here is not None:
                yield from self.close(here, coupling, gap)
            fruitless = 0 if self.best.gap < 0.7 * before else fruitless + 1
            if self.best.gap <= gap or fruitless >= 2 * len(couplings):
                return
            reached = self.best.last.settled.extremal.weights.smoothing.theta if self.best.last else theta
            theta = min(2 * max(theta, reached), LARGEST_THETA)
            barrier = max(FIRST_BARRIER * (FIRST_THETA / theta) ** 0.5, 0.03)

    def close(self, here: Settled, coupling: Coupling, gap: float, polish: bool = True) -> Iterator[Found]:
        """Step on from `here`, each time against the largest part of the gap, until it closes or stalls."""
        stride, polished, tolerance, idle = 1.0, 0, here.tolerance, 0
        while True:
            before = self.best.gap
            found = self._record(here, coupling)
            yield found
            b, aim = found.bracket, AIM * gap * self.best.range
            smoothing, barriers = b.smoothing_gap, b.regret + abs(b.slackness)
            if DEBUG: print(f"  S {smoothing:.1e} B {barriers:.1e} I {b.integration:.1e} missed {b.missed:.0e} miss {b.replay.rollout.miss:.0e} err {b.replay.error:.0e} steps {len(b.replay.rollout.times)} gap {self.best.gap:.1e} up {b.upper:.8f} lo {b.lower:.8f}")
            closed = self.best.gap <= AIM * gap
            idle = 0 if self.best.gap < 0.9 * before else idle + 1
            if closed and (barriers <= (0.03 if polish else 0.15) * aim or polished >= 3 or self.best.gap <= 0.01 * gap):
                return
            if idle > 12 or here.extremal.weights.smoothing.theta > LARGEST_THETA:
                return
            polished += closed
            scale = max(smoothing, aim)
            tolerance = min(tolerance, 1e-3 * scale) / (3 if b.integration > 0.05 * scale else 1)
            if smoothing > 0.8 * aim and not closed:
                rates = 1.0, E("MP",0.5) * (barriers > E("BS",0.02) * scale)
                longest = np.log(smoothing / (0.6 * aim)) * 1.1
            else:
                rates, longest = (0.1, 1.0), 1.0
            if barriers > E("RA",0.3) * smoothing or closed:
                here = self._reanchor(here, tolerance)
            made = advance(self.shooter, here, _path(here.extremal, coupling, *rates), tolerance, stride, longest)
            if made is None:
                return
            here, stride = made.reached, made.next_length

    def through(self, start: Start, coupling: Coupling, epsilons: Sequence[float]) -> Iterator[Found]:
        """Solve P3^θ at each ε from the warm start, because the branch between two of them may fold."""
        for epsilon in epsilons:
            here = self._descend(start.control, start.guess.multipliers, coupling, epsilon, 0.01)
            found = None if here is None else self._exact(here, coupling)
            if found is None:
                return
            self.best.add(found)
            yield found

    def _exact(self, here: Settled, coupling: Coupling) -> Found | None:
        """Take the barriers away, at a fixed ε."""
        for _ in range(12):
            here = self._reanchor(here, LOOSEST_MESH / 10)
            found = Found(here, coupling, bracket(self.shooter, self.scaled, here.extremal))
            cost = found.bracket.regret + abs(found.bracket.slackness)
            if DEBUG: print(f"  exact {cost:.1e} {found.bracket.integration:.1e}", self.scaled.user_output(found.bracket.value))
            if cost <= EXACT_STEP:
                return found
            length = np.clip(np.log(cost / EXACT_STEP) / 1.5, 0.5, 3)
            here = follow(self.shooter, here, _path(here.extremal, coupling, 0, 1), length, LOOSEST_MESH / 10)[0]
        return None

    def _descend(
        self, control: Curve, multipliers: np.ndarray, coupling: Coupling, epsilon: float, barrier: float
    ) -> Settled | None:
        """Reach ε with the control held by its anchor, where nothing can fold, and then let it go."""
        weights = coupling.weights(max(epsilon, coupling.epsilon(FIRST_THETA)), HOLDING_BARRIER)
        guess = first_guess(self.shooter, self.scaled, control, multipliers, weights)
        here = settle(self.shooter, guess, LOOSEST_MESH, max_jacobians=40)
        if here is None:
            return None
        length = np.log(coupling.weights(epsilon, barrier).smoothing.theta / weights.smoothing.theta)
        here, arrived = follow(self.shooter, here, _path(here.extremal, coupling, 1, 0), length, LOOSEST_MESH)
        if not arrived:
            return None
        length = np.log(HOLDING_BARRIER / barrier)
        return follow(self.shooter, here, _path(here.extremal, coupling, 0, 1), length, LOOSEST_MESH)[0]

    def _reanchor(self, here: Settled, tolerance: float) -> Settled:
        """Move the anchor to the present control, which makes the barrier cheaper without making it stiffer."""
        e = here.extremal
        target = e.anchored(self.shooter.look(e).logit).anchors
        for share in (1.0, 0.3):
            found = settle(self.shooter, e._replace(anchors=e.anchors + share * (target - e.anchors)), tolerance)
            if DEBUG: print("   reanchor", share, found and (len(found.too_long), found.effort), self.shooter.jacobians)
            if found is not None:
                return found
        return here

    def _record(self, here: Settled, coupling: Coupling) -> Found:
        found = Found(here, coupling, bracket(self.shooter, self.scaled, here.extremal))
        self.best.add(found)
        return found


def _path(start: Extremal, coupling: Coupling, sharpen: float, release: float) -> Path:
    """θ grows at the rate `sharpen`, and the barrier's weight falls at the rate `release`."""
    theta, barrier = start.weights.smoothing.theta, start.weights.barrier

    def path(extremal: Extremal, place: float) -> Extremal:
        epsilon = coupling.epsilon(theta * np.exp(sharpen * place)) if sharpen else epsilon_of(start.weights)
        return extremal._replace(weights=coupling.weights(epsilon, max(barrier * np.exp(-release * place), LEAST_BARRIER)))

    return path
