"""The Newton matrix of multiple shooting, factored in time linear in the number of segments.

Its rows are the initial conditions, each segment's defect Φ(node) − next node, and the terminal
conditions. Its columns are the nodes and then the multipliers. So it is banded, and LAPACK's pivoted
elimination stays stable where marching along the segments would overflow.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.lapack import dgbtrf, dgbtrs


class Blocks(NamedTuple):
    """The parts of the matrix that are not identities."""

    segments: Float[Any, "n k k"]
    terminal: Float[Any, "d+q k+q"]
    initial: Float[Any, "d k"] | None = None  # if the initial conditions do more than fix the states


class Equilibrated(NamedTuple):
    """The matrix for scaled unknowns, with each row divided by its largest entry."""

    segments: Float[Any, "n k k"]
    following: Float[Any, "n k"]  # the diagonal that multiplies each segment's next node
    terminal: Float[Any, "d+q k+q"]
    rows: Float[Any, " unknowns"]  # what each row was divided by


def equilibrate(blocks: Blocks, scales: Float[Any, " unknowns"]) -> Equilibrated:
    xp = scales.__array_namespace__()
    n, k, _ = blocks.segments.shape
    at_nodes = scales[: (n + 1) * k].reshape(n + 1, k)
    segments, terminal = blocks.segments * at_nodes[:-1, None, :], blocks.terminal * scales[n * k :]
    rows = xp.maximum(xp.abs(segments).max(axis=2), at_nodes[1:])
    last = xp.abs(terminal).max(axis=1)
    every = xp.concatenate([scales[: k // 2], rows.ravel(), last])
    return Equilibrated(segments / rows[..., None], -at_nodes[1:] / rows, terminal / last[:, None], every)


class BandedLU(NamedTuple):
    band: Float[np.ndarray, "width unknowns"]
    pivots: Int[np.ndarray, " unknowns"]
    below: int
    above: int
    rows: Float[np.ndarray, " unknowns"]
    scales: Float[np.ndarray, " unknowns"]

    @classmethod
    def of(cls, blocks: Blocks, scales: Float[np.ndarray, " unknowns"]) -> "BandedLU":
        matrix = equilibrate(blocks, scales)
        (n, k, _), last = blocks.segments.shape, len(blocks.terminal)
        d = k // 2
        below, above = d + max(k, last) - 1, max(d if blocks.initial is None else k, last - 1)
        width, diagonal = 2 * below + above + 1, below + above
        # LAPACK keeps entry (i, j) at [diagonal + i − j, j], by columns.
        band = np.zeros((len(scales), width))
        row, column = band.itemsize, band.itemsize * (width - 1)
        if blocks.initial is None:
            band[:d, diagonal] = 1
        else:
            initial = blocks.initial * scales[:k]
            matrix.rows[:d] = np.abs(initial).max(axis=1)
            as_strided(band[0, diagonal:], (d, k), (row, column))[:] = initial / matrix.rows[:d, None]
        steps = k * band.strides[0], row, column
        as_strided(band[0, diagonal + d :], (n, k, k), steps)[:] = matrix.segments
        band[k : (n + 1) * k, diagonal - d] = matrix.following.ravel()
        as_strided(band[n * k, diagonal + d :], matrix.terminal.shape, (row, column))[:] = matrix.terminal
        factored, pivots, _ = dgbtrf(band.T, below, above, overwrite_ab=True)
        return cls(factored, pivots, below, above, matrix.rows, scales)

    def solve(self, right: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        """The solution, divided by `scales`. It is not finite if the matrix is singular."""
        return dgbtrs(self.band, self.below, self.above, right / self.rows, self.pivots)[0]
