"""How the smoothing and the barriers depend on ε."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from shooting.arguments import check_size, finite_array
from shooting.errors import ProblemError
from shooting.pontryagin.running_peak.hamiltonian import Weights
from shooting.pontryagin.running_peak.smoothing import PAPER_LAMBDA1, lemma_parameters
from shooting.scaled.structure import Structure
from shooting.scaled.units import Scaled

MAX_EPSILONS = 1000


@dataclass(frozen=True)
class Schedule:
    """The values of ε to solve at, and how λ1 and λ2 follow them. Make one with `paper` or `coupled`."""

    kind: str
    epsilons: tuple[float, ...] | None

    def __post_init__(self) -> None:
        if self.kind not in ("paper", "coupled") or (self.kind == "paper" and self.epsilons is None):
            raise ProblemError("make a schedule with Schedule.paper(epsilons) or Schedule.coupled(epsilons)")
        if self.epsilons is not None:
            values = finite_array("epsilons", self.epsilons).ravel()
            check_size("epsilons", len(values), MAX_EPSILONS)
            if not len(values) or values.min() < 1e-4 or values.max() >= 0.5:
                raise ProblemError("epsilons must be one or more numbers from 1e-4 up to, but not, 0.5")
            object.__setattr__(self, "epsilons", tuple(values.tolist()))

    @classmethod
    def paper(cls, epsilons: Sequence[float] = (0.2, 0.15, 0.1, 0.075, 0.05)) -> "Schedule":
        """λ1 = 5000 and λ2 from Lemma 4.1, both in the problem's own units, as in the paper's table."""
        return cls("paper", epsilons)  # type: ignore[arg-type]

    @classmethod
    def coupled(cls, epsilons: Sequence[float] | None = None) -> "Schedule":
        """λ2 from Lemma 4.1 in units of the output's range, and λ1 tied to it. This is the default.

        With no `epsilons` the solver chooses them, and goes on until the gap is reached.
        """
        return cls("coupled", epsilons)  # type: ignore[arg-type]


class Coupling(NamedTuple):
    """In scaled units, λ2 = `sharpness` × the lemma's and λ1 = `factor`·θ^`power` (≥ 1 if it varies)."""

    sharpness: float
    factor: float
    power: float = 0.0

    def weights(self, epsilon: float, barrier: float) -> Weights:
        alpha, lambda2, theta = lemma_parameters(epsilon)
        lambda1, lambda2 = self.factor * (self.sharpness * theta) ** self.power, self.sharpness * lambda2
        slackness = min(1e-3 / lambda2, 1e-5 * barrier)
        return Weights(alpha, max(lambda1, 1.0) if self.power else lambda1, lambda2, barrier, slackness)

    def theta(self, epsilon: float) -> float:
        return self.sharpness * lemma_parameters(epsilon).theta

    def epsilon(self, theta: float) -> float:
        """The ε at which θ has this value."""

        def excess(log_epsilon: float) -> float:
            return np.log1p(self.theta(np.exp(log_epsilon))) - np.log1p(theta)

        low, high = np.log([1e-30, 0.5 - 1e-13])
        return float(np.exp(high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-15)))


# A sharp max(g, 0) pins g to 0 on a plateau, and so fixes the control there without stiffness.
SHARP = Coupling(1, 0.3, 1)
# At a rounded peak that kink is a thin layer which moves, and a milder one serves better.
MILD = Coupling(1, 1, 0.5)
# When u is not in g a sharp kink makes a plateau stiff. A blunt one also lets z catch up with y, so
# the gap closes at a far larger ε. It is sharpened only to keep that catching up from being stiff.
BLUNT = Coupling(1, 3e4**-0.4, 0.4)


def coupling_for(
    schedule: Schedule, scaled: Scaled, structure: Structure, outputs: Float[np.ndarray, " k"]
) -> Coupling:
    """The way to smooth that suits the problem and the warm start's outputs."""
    if schedule.kind == "paper":
        output, horizon = scaled.units.output, scaled.model.numbers.horizon
        return Coupling(output, PAPER_LAMBDA1 * output / horizon)
    if not structure.direct:
        return BLUNT
    # A parabola stays within a depth d of its top for a time proportional to √d, which here is a half.
    top, shoulders = (np.sum(outputs >= outputs.max() - depth) for depth in (0.03, 0.12))
    return SHARP if top > 0.62 * shoulders else MILD


def epsilon_of(weights: Weights) -> float:
    return float(-np.expm1(-weights.alpha * np.log(2)))
