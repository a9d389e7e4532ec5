"""The bounds that one extremal gives on the least peak.

Above: the peak under its control, repaired and replayed independently. Below: z(1), less what the
barriers, the smoothing and the integration may have added to it. That holds if the extremal is the
global minimum of P3^θ, which shooting cannot know.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from shooting.curve import Curve
from shooting.extremal import Extremal
from shooting.flow import Local
from shooting.general_law import candidates
from shooting.hamiltonian import parts
from shooting.repair import repaired
from shooting.replay import Replay
from shooting.run import Trajectories
from shooting.scaling import Scaled
from shooting.shooter import Shooter
from shooting.smoothing import overshoot, xi_rate
from shooting.structure import sample


class Bracket(NamedTuple):
    """In scaled units."""

    dense: Extremal  # with four nodes to each segment
    local: Local  # at those nodes
    replay: Replay
    value: float  # z(1)
    regret: float  # ∫ (H − min H) dt, at most
    missed: float  # the part of the regret that is due to a lower minimum of H elsewhere in the box
    slackness: float  # Σ multiplier × slack
    overshoot: float  # δ, or the drift if that is more
    drift: float  # how far the rounding of max(g, 0) could lift z along a plateau
    integration: float

    @property
    def lower(self) -> float:
        bound = self.value - self.regret - self.slackness - self.overshoot - self.integration
        return bound if bound > 0 else 0.0  # y(0) is a bound too

    @property
    def upper(self) -> float:
        return self.replay.upper

    @property
    def smoothing_gap(self) -> float:
        """The part of the gap that only a smaller ε removes."""
        return self.replay.peak - max(self.value - self.overshoot, 0.0)

    @property
    def barrier_gap(self) -> float:
        return self.regret + abs(self.slackness)

    @property
    def strayed(self) -> float:
        """How far the replay rises above the extremal near the peak, for want of a finer mesh."""
        times, y = self.dense.times[::4], self.local.output[::4]
        high = y >= y.max() - 0.01
        return float(np.max(self.replay.output(times[high]) - y[high], initial=0))

    def trajectories(self, scaled: Scaled) -> Trajectories:
        xi, costate = parts(self.dense.nodes).xi, self.local.peak_by_state
        units, n, times = scaled.units, scaled.problem._equations.states, self.dense.times
        return replace(
            self.replay.trajectories(scaled),
            costate=scaled.user_curve(Curve.quartic(times, costate[:, :n]), units.output / units.states[:n]),
            z=scaled.user_curve(
                Curve.quartic(times, self.local.output + xi), units.output, units.output_origin
            ),
        )


def bracket(shooter: Shooter, scaled: Scaled, extremal: Extremal) -> Bracket:
    dense = _with_quarters(shooter, extremal)
    local = shooter.look(dense)
    found = repaired(scaled, Curve.quartic(dense.times, expit(local.logit)))
    regret, missed = _regret(shooter, scaled, dense, local)
    delta = overshoot(np.maximum(np.diff(local.output), 0).sum(), extremal.weights.smoothing)
    drift = _plateau_drift(dense, local) if shooter.model.structure.direct else 0.0
    return Bracket(
        dense=dense,
        local=local,
        replay=found,
        value=float(local.output[-1] + parts(extremal.nodes).xi[-1]),
        regret=regret,
        missed=missed,
        slackness=_slackness(shooter, extremal),
        overshoot=max(delta, drift),
        drift=drift,
        integration=_integration_error(shooter, extremal),
    )


def barrier_gap(shooter: Shooter, scaled: Scaled, extremal: Extremal) -> float:
    """That of the extremal's bracket, without the cost of a replay."""
    dense = _with_quarters(shooter, extremal)
    return _regret(shooter, scaled, dense, shooter.look(dense))[0] + abs(_slackness(shooter, extremal))


def _slackness(shooter: Shooter, extremal: Extremal) -> float:
    return float(-extremal.multipliers @ shooter.constraints(extremal))


def _regret(shooter: Shooter, scaled: Scaled, dense: Extremal, local: Local) -> tuple[float, float]:
    """The whole of it, and the part that is missed."""
    regret = _barrier_regret(dense, local)
    missed = np.zeros_like(regret)
    if shooter.model.structure.general:
        missed = np.maximum(_best_elsewhere(scaled, dense, local) - regret, 0)
    return float(np.trapezoid(regret + missed, dense.times)), float(np.trapezoid(missed, dense.times))


def _with_quarters(shooter: Shooter, extremal: Extremal) -> Extremal:
    n = len(extremal.times) - 1
    which, part = np.repeat(np.arange(n), 4), np.tile(np.arange(4) / 4, n)
    dense = extremal.subdivided(which, part)
    inner = np.flatnonzero(part)
    dense.nodes[inner] = shooter.cross(extremal, extremal.segments(which[inner], part[inner])).node
    return dense


def _barrier_regret(dense: Extremal, local: Local) -> Float[np.ndarray, " n"]:
    """Where H is convex in s it lies above its tangent, whose slope is minus the barrier's."""
    slope = dense.weights.barrier * (dense.anchors - local.logit)
    return np.maximum(slope * expit(local.logit), -slope * expit(-local.logit)).sum(axis=1)


def _plateau_drift(dense: Extremal, local: Local) -> float:
    """At g = 0, z still rises at the rate log 2/λ1 until it meets y.

    A control that tilts the plateau avoids that, and is a local minimum of P3^θ whose z(1) can pass
    the least peak by more than δ, though not by more than this.
    """
    level = (np.abs(local.r) < 8) & (local.output > local.output.max() - 0.01)
    return float(np.trapezoid(level.astype(float), dense.times) * np.log(2) / dense.weights.lambda1)


def _best_elsewhere(scaled: Scaled, dense: Extremal, local: Local) -> Float[np.ndarray, " n"]:
    """How much lower H is at the best of many controls across the box, where it need not be convex."""
    x, xi, p, log_p_xi = parts(dense.nodes)
    others = candidates(scaled.system.controls, fineness=4)
    controls = np.concatenate([expit(local.logit)[:, None], np.tile(others, (len(x), 1, 1))], axis=1)
    field, g = sample(scaled, dense.times, x, controls)
    rate = xi_rate(g, xi[:, None], dense.weights.smoothing)
    hamiltonian = np.einsum("nd,njd->nj", p, field) + np.exp(log_p_xi)[:, None] * rate
    return hamiltonian[:, 0] - np.fmin.reduce(hamiltonian, axis=1)


def _integration_error(shooter: Shooter, extremal: Extremal) -> float:
    """Each segment's error and defect, weighed by the costates, which are their effect on z(1)."""
    crossing = shooter.cross(extremal, extremal.segments())
    wrong = parts(np.abs(crossing.error) + np.abs(crossing.node - extremal.nodes[1:]))
    _, _, p, log_p_xi = parts(extremal.nodes[1:])
    return float(np.sum(np.abs(p) * wrong.state) + np.exp(log_p_xi) @ wrong.xi)
