"""SLSQP corrupts memory, and IPOPT gives up, when there are more equalities than unknowns."""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float


def independent(
    slopes: Float[np.ndarray, "equalities states"], unknowns: int
) -> Bool[np.ndarray, " equalities"]:
    """The equalities to impose: all of them, unless there are too many for all to be independent."""
    if len(slopes) <= min(slopes.shape[1], unknowns):
        return np.ones(len(slopes), bool)
    triangle, order = scipy.linalg.qr(np.nan_to_num(slopes.T, posinf=0, neginf=0), mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return np.isin(np.arange(len(slopes)), order[: min(np.sum(sizes > 1e-9 * sizes[0]), unknowns)])
