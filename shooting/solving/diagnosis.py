"""Look for the cause of a dead end before giving any advice."""

from typing import Any

import numpy as np

from shooting.bounds.replay import Replay
from shooting.direct.formulations import p0
from shooting.direct.mayer import POINTS
from shooting.errors import Failure
from shooting.start.collocation import Planned, blows_up

SPANS, NARROWINGS = 256, 20  # of a trajectory; each is cut in three this many times
SUDDEN = 1e-3  # of a value's greatest size


def infeasible(replay: Replay) -> Failure:
    name, _, amount = replay.worst_miss()
    return Failure(
        "infeasible",
        f"The problem appears infeasible: the best control found misses {name} by {amount:.3g}. Relax it, "
        "widen control_bounds, or give start= a control that meets it.",
    )


def check_continuity(direct: Replay) -> None:
    """The costates would miss what crossing a threshold sooner or later does, and `lower` could be false."""
    if direct.scaled.system.sizes.switched and (when := _sudden_change(direct, POINTS.values)):
        raise Failure(
            "gap_not_reached",
            f"The model jumps where a state crosses a threshold, near {when}, and shooting can't bound that. "
            "Blend the two sides with jax.nn.sigmoid.",
        )


def no_extremal(planned: Planned, direct: Replay) -> Failure:
    """Why shooting found nothing from this warm start."""
    plan, lasted = planned.plan, planned.lasted
    if not direct.rollout.finite and lasted < 1:
        return blows_up(direct.scaled, lasted)
    if not plan.converged:
        cause = f"That had not converged itself ({plan.reason}). Give start= a function t -> (x, u)."
    elif when := _sudden_change(direct, POINTS.jacobians):
        cause = f"The model has a kink in its states near {when}. Round it off, as with jnp.logaddexp."
    else:
        cause = "No cause was found in the model. solve_direct(problem, 'P0') gives a control with no bound."
    return Failure("warm_start_failed", f"Shooting did not converge from the direct solution. {cause}")


def _sudden_change(replay: Replay, kernel: Any) -> str | None:
    """The first time at which the kernel's values jump as the states move, with all else held."""
    rollout, scaled = replay.rollout, replay.scaled
    if not rollout.finite:
        return None
    rows = np.unique(np.linspace(0, len(rollout.controls), SPANS + 1).astype(int))
    states, every = np.pad(rollout.states[rows], ((0, 0), (0, 1))), np.arange(len(rows) - 1)
    times, controls = rollout.times[rows[:-1]], rollout.controls[rows[:-1], 1]
    low, high, mayer, data = states[:-1], states[1:], p0(scaled.system, ()), (scaled.data, np.zeros((0, 2)))
    for _ in range(NARROWINGS):
        cuts = np.linspace(low, high, 4)
        found = [kernel(mayer, data, [times, np.hstack([x, controls])]) for x in cuts]
        values = np.nan_to_num(found, posinf=0, neginf=0).reshape(4, len(every), -1)
        changes = np.diff(values, axis=0) / (np.abs(values).max(axis=(0, 1)) + 1e-6)
        oddness = np.abs(changes - np.median(changes, axis=0)).max(axis=2)
        low, high = (cuts[oddness.argmax(axis=0) + side, every] for side in (0, 1))
    # The first span is left out, since a state may well start on its threshold.
    sudden = 1 + np.flatnonzero(oddness.max(axis=0)[1:] > SUDDEN)
    return f"t = {scaled.model.time_at(times[sudden[0]]):.4g}" if len(sudden) else None
