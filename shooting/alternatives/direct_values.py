"""For each direct formulation: the way to its solution, and what its value means in the user's units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from shooting.bounds.replay import Replay
from shooting.direct import fine, formulations
from shooting.direct.transcription import Found, Iterate, Limits
from shooting.pontryagin.running_peak.smoothing import Smoothing, h_theta
from shooting.results.curve import Curve
from shooting.scaled.features import features_of
from shooting.scaled.units import Scaled
from shooting.start.plan import Plan

# IPOPT takes these from the warm start in one go. Anything sharper is reached by steps.
MILD_LAMBDAS = np.array([5.0, 200.0])  # scaled
MILD_POWER = 15.0
SHARPENINGS = (6.0, 2.5, 1.5)  # of the lambdas, at each step
STEP_ITERATIONS = 100
MOST_RESCALINGS = 10
THRIFT = 1e-6  # of the output's range, for a whole budget or a whole control


class Attempt(NamedTuple):
    task: fine.Task  # the last one that was solved
    found: Found
    value: Callable[[float], float]  # from the final z, plus the running cost
    replayed: Callable[[Replay], float]  # the same quantity, from a replay
    scale: float  # against which those two are compared
    advice: str = "Try another formulation or number of intervals, or use solve."


def attempt_level(plan: Plan, held: Float[np.ndarray, " times"] | None) -> Attempt:
    """P0, which takes every kind of problem. The control may change only at the `held` scaled times."""
    scaled, (mesh, states, controls), sizes = plan.scaled, plan.iterate, plan.scaled.system.sizes
    limits = Limits(
        both_ends=bool(scaled.model.extensions or len(features_of(scaled).jumps)), least=scaled.floor
    )
    if held is not None:
        spans = np.searchsorted(held, (mesh[:-1] + mesh[1:]) / 2)
        # Among equal peaks: spend the least of each budget, and rest on the bound that is nearest to 0.
        (low, high), spending = scaled.box, np.zeros(states.shape[1])
        spending[scaled.model.equations.states : sizes.moving] = THRIFT
        rest = np.append(
            np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, 0.0)), np.ones(len(plan.posing.split))
        )
        rest[list(plan.posing.split)] = 1.0
        limits = limits._replace(stages=np.searchsorted(spans, spans), thrift=(spending, THRIFT * rest))
    lifted = states + fine.HEADROOM * np.eye(states.shape[1])[-1]
    task = fine.Task(plan.mayer, plan.data, Iterate(mesh, lifted, controls), limits=limits)
    return _attempt_peak(scaled, task)


def attempt_envelope(scaled: Scaled, path: fine.Path, formulation: str) -> Attempt:
    """P1 or P2."""
    mayer = formulations.p1 if formulation == "P1" else formulations.p2
    return _attempt_peak(scaled, fine.envelope_task(path, mayer(scaled.system)))


def _attempt_peak(scaled: Scaled, task: fine.Task) -> Attempt:
    def replayed(played: Replay) -> float:
        return scaled.user_output(played.peak + played.running)

    return Attempt(task, task.solve(), scaled.user_output, replayed, scaled.units.output)


def attempt_smoothed(scaled: Scaled, path: fine.Path, given: Smoothing) -> Attempt:
    """P3θ, for a smoothing in the user's units."""
    unit, horizon = scaled.units.output, scaled.model.numbers.horizon
    target = Smoothing(given.alpha, given.lambda1 * unit / horizon, given.lambda2 * unit)
    task, found = _sharpen(path, target)

    def replayed(played: Replay) -> float:
        times = np.linspace(0, 1, 32 * max(len(path.controls), 1000) + 1)
        y = played.output(times)
        close, rough = (float(fine.follow(h_theta, target, times[::k], y[::k])[-1]) for k in (1, 2))
        return scaled.user_output(2 * close - rough)  # Richardson's extrapolation

    advice = (
        "The paper's smoothing is sharp in this problem's units: raise epsilon, or scale the output down."
    )
    return Attempt(task, found, scaled.user_output, replayed, unit, advice)


def _sharpen(path: fine.Path, target: Smoothing) -> tuple[fine.Task, Found]:
    """Solve a mild smoothing, then sharper ones up to `target`, with shorter steps after a failure."""
    solved = None
    for factor in SHARPENINGS:
        while True:
            limits = MILD_LAMBDAS if solved is None else factor * np.array(solved[1:])
            smoothing = Smoothing(target.alpha, *np.minimum(target[1:], limits).tolist())
            task = fine.smoothed_task(path, h_theta, smoothing)
            found = (task if solved is None else task._replace(max_iterations=STEP_ITERATIONS)).solve()
            if not found.converged:
                break
            if smoothing == target:
                return task, found
            path, solved = path.moved_to(found.iterate), smoothing
        if solved is None:
            break
    return task, found


def attempt_norm(scaled: Scaled, path: fine.Path, power: float) -> Attempt:
    """The L_p relaxation."""
    zero = -scaled.units.output_origin / scaled.units.output
    scale = scaled.units.output * scaled.model.numbers.horizon ** (1 / power)
    reached = min(power, MILD_POWER)
    for _ in range(MOST_RESCALINGS):
        task, unit = fine.norm_task(path, zero, reached)
        found = task.solve()
        # z(1) is 1 for the guess. Once it is far smaller, IPOPT's tolerance no longer sees it.
        is_resolved = found.iterate.states[-1, -1] > 0.01 or unit < 1e-4
        if not found.converged or (is_resolved and reached == power):
            break
        path, reached = path.moved_to(found.iterate), min(power, 4 * reached) if is_resolved else reached
    else:
        found = found._replace(converged=False, reason="the norm was still falling")

    def replayed(played: Replay) -> float:
        size = np.abs(played.output.samples - zero)
        top = size.max() or 1.0
        return (
            scale * top * float(Curve(played.output.breaks, (size / top) ** power).integral()) ** (1 / power)
        )

    return Attempt(
        task,
        found,
        lambda z: scale * unit * max(z, 0.0) ** (1 / power),
        replayed,
        scale * max(1, 1e-3 * unit),
    )
