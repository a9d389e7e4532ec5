"""An inequality and its multiplier as one equation."""

from typing import Any


def fischer_burmeister(nu: Any, slack: Any, slackness: Any) -> tuple[Any, Any]:
    """Zero when ν > 0, slack > 0 and ν·slack = slackness; and its root term. For NumPy or JAX arrays."""
    xp, total = nu.__array_namespace__(), nu + slack
    root = xp.sqrt(nu**2 + slack**2 + 2 * slackness)
    # In total − root, a large multiplier would round away its tiny slack.
    return xp.where(total > 0, 2 * (nu * slack - slackness) / (abs(total) + root), total - root), root
