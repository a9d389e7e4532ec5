"""Coordinates in which y passes z without a layer.

While y rises, ξ' = −g·ω(ξ) and p_ξ·ω(ξ) is constant. So where y meets z, both ξ and log p_ξ turn
within a time 1/(θ·g), and that place moves by many such widths in one Newton step. The lead
η = ∫ dξ/ω simply falls at the rate g, and log(p_ξ·ω) stays put. Those two are what is integrated,
interpolated and corrected wherever y is rising. Where y falls it is ξ and log p_ξ that are smooth.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from shooting.hamiltonian import parts
from shooting.smoothing import Smoothing, log_omega

Nodes = Float[Any, "*n k"]  # NumPy or JAX arrays


class Chart(NamedTuple):
    """The identity wherever `rising` is false."""

    smoothing: Smoothing
    rising: Bool[Any, "*n"]

    def from_node(self, nodes: Nodes) -> Nodes:
        xp, xi, theta = nodes.__array_namespace__(), parts(nodes).xi, self.smoothing.theta
        # η takes ω as exp(θ·min(ξ, 0)), for which the integral has a closed form and an inverse.
        lead = xp.where(
            xi > 0, xi, -xp.expm1(-theta * xp.where(xi > 0, 0, xp.maximum(xi, -200 / theta))) / theta
        )
        return self._with(nodes, lead, log_omega(xi, self.smoothing))

    def to_node(self, points: Nodes) -> Nodes:
        xp, lead, theta = points.__array_namespace__(), parts(points).xi, self.smoothing.theta
        xi = xp.where(lead > 0, lead, -xp.log1p(-theta * xp.where(lead > 0, 0, lead)) / theta)
        return self._with(points, xi, -log_omega(xi, self.smoothing))

    def push(self, nodes: Nodes, change: Nodes) -> Nodes:
        """The derivative of `from_node` along `change`."""
        xp, xi, (alpha, _, lambda2) = nodes.__array_namespace__(), parts(nodes).xi, self.smoothing
        theta, moved = alpha * lambda2, parts(change).xi
        closing = xp.exp(-xp.logaddexp(0, lambda2 * xi))
        return self._with(change, moved * xp.exp(xp.clip(-theta * xi, 0, 200)), theta * closing * moved)

    def _with(self, nodes: Nodes, xi: Any, added_to_last: Any) -> Nodes:
        xp, old = nodes.__array_namespace__(), parts(nodes)
        xi, last = (
            xp.where(self.rising, xi, old.xi),
            old.log_xi_costate + xp.where(self.rising, added_to_last, 0),
        )
        return xp.concatenate([old.state, xi[..., None], old.costate, last[..., None]], axis=-1)
