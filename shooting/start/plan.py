"""A solution of P0 by collocation, or a guess at one, with the scales and variables that it is in."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from shooting.direct.formulations import p0
from shooting.direct.mayer import POINTS, Mayer
from shooting.direct.nlp import Effort
from shooting.direct.posing import Posing
from shooting.direct.transcription import Iterate, Limits, solve_mayer, state_times
from shooting.results.curve import Curve, interpolate
from shooting.scaled.building import Units
from shooting.scaled.features import features_of, with_features
from shooting.scaled.rollout import Rollout, recorded
from shooting.scaled.units import Scaled


class Plan(NamedTuple):
    scaled: Scaled
    posing: Posing
    iterate: Iterate
    converged: bool = False
    iterations: int = 0
    reason: str = ""  # in IPOPT's words
    prices: Any = None  # its multipliers of the path constraints, at each state but the first

    @classmethod
    def through(
        cls, scaled: Scaled, split: tuple[int, ...], times: Any, states: Any, control: Curve, intervals: int
    ) -> "Plan":
        """A guess, from the system's own states at some times, and its control."""
        posing, mesh = Posing.of(scaled, split), even_mesh(scaled, intervals)
        states = np.pad(interpolate(state_times(mesh), times, states), ((0, 0), (0, 1)))
        plan = cls(
            scaled, posing, Iterate(mesh, states, posing.parts(control((mesh[:-1] + mesh[1:]) / 2), scaled))
        )
        states[:, -1] = np.nan_to_num(plan.path()[:, : scaled.system.sizes.outputs], posinf=0).max()
        return plan

    @property
    def mayer(self) -> Mayer:
        return p0(self.scaled.system, self.posing.split)

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        return self.scaled.data, self.posing.warp

    @property
    def chosen(self) -> Scaled:
        """With the free parameters that it chose."""
        return self.scaled.choosing(self.iterate.states[0, -1 - self.mayer.free : -1])

    @property
    def cost(self) -> float:
        """In the user's units."""
        last = self.iterate.states[-1]
        return float(self.scaled.user_output(self.mayer.cost(len(last)) @ last))

    @property
    def control(self) -> Curve:
        mesh, _, controls = self.iterate
        return self.posing.control(Curve(mesh, np.stack([controls] * 2, axis=1)), self.chosen)

    def path(self) -> Float[np.ndarray, "1+3*intervals c"]:
        """The outputs and the path constraints."""
        mesh, states, controls = self.iterate
        own = controls[np.arange(-1, len(states) - 1).clip(0) // 3]
        values = POINTS.values(self.mayer, self.data, [state_times(mesh), np.hstack([states, own])])
        return values[:, states.shape[1] :] + states[:, -1:] * (
            np.arange(self.mayer.paths) < self.scaled.system.sizes.outputs
        )

    def rollout(self) -> Rollout:
        times, path = state_times(self.iterate.mesh), self.path()
        sides = np.stack([path[:-1], path[1:]], axis=1)
        return recorded(
            self.scaled.system,
            self.scaled.data,
            times,
            self.iterate.controls,
            self.iterate.states[:, :-1],
            sides,
        )

    def solved(self, effort: Effort, limits: Limits | None = None) -> "Plan":
        found = solve_mayer(self.mayer, self.data, self.iterate, effort, limits)
        return Plan(
            self.scaled,
            self.posing,
            found.iterate,
            found.converged,
            found.iterations,
            found.reason,
            found.prices,
        )

    def rescaled(self, floor: Units | None, intervals: int, scaled: Scaled | None = None) -> "Plan":
        """On a new mesh, in the units that its own trajectory suggests unless `scaled` gives others."""
        chosen, (mesh, states, controls), sizes = self.chosen, self.iterate, self.scaled.system.sizes
        rollout = self.rollout()
        scaled = scaled or (chosen.fitted([rollout], floor) if rollout.finite else chosen)
        old, new = chosen.units, scaled.units
        ratios = np.concatenate(
            [old.states / new.states, [old.output / new.output] * sizes.costs, np.ones(sizes.free)]
        )
        times = self.posing.times(state_times(mesh), chosen)
        plan = Plan.through(
            scaled, self.posing.split, times, states[:, :-1] * ratios, self.control, intervals
        )
        middles = (plan.iterate.mesh[:-1] + plan.iterate.mesh[1:]) / 2
        plan.iterate.controls[:] = controls[np.searchsorted(self.posing.times(mesh, chosen)[1:-1], middles)]
        return plan._replace(converged=self.converged)


def even_mesh(scaled: Scaled, intervals: int) -> Float[np.ndarray, " n+1"]:
    """As even as the model's features allow."""
    return with_features(np.linspace(0, 1, intervals + 1), features_of(scaled).times, 0.3 / intervals)
