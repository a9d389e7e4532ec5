"""The linear programme for one part of a subsolution proof.

Its rows are the Bernstein coefficients that the checker will look at. Its unknowns are V's spline
coefficients, a multiplier on each cell that y = level cuts through, the leak, and the budgets' weights.
"""

from collections import defaultdict
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from shooting.proofs.finding.interior import BandedProgramme, Block, Iterate
from shooting.proofs.finding.outcome import NoProof
from shooting.proofs.finding.splines import Spline, product_matrix
from shooting.proofs.trusted import subsolution as trusted
from shooting.proofs.trusted.model import Model
from shooting.proofs.trusted.polynomial import Polynomial

CEILING = 1e3  # on |V|, in budgets; without one, V is homogeneous and this only sets its scale
MAX_ENTRIES = 30_000_000


class Task(NamedTuple):
    """What a part must refute, and with what."""

    endings: list[int]
    degrees: list[int]
    limits: dict[int, float]  # of the budgets that may be used, with any refund added
    pieces: list[int]
    order: int


class TooLarge(Exception):
    """The programme would not fit in memory."""


class Rows:
    def __init__(self, model: Model, task: Task, mesh: trusted.Mesh, level: float) -> None:
        self.model, self.task, self.spline = model, task, Spline(mesh, task.degrees)
        spline, budgets = self.spline, len(task.limits)
        if prod(spline.cells) * prod(task.pieces) > trusted.MAX_CELLS:
            raise TooLarge
        self.cells = np.flatnonzero(trusted.possible_cells(model, mesh, level))
        self.index = np.array(np.unravel_index(self.cells, spline.cells))
        drift, rates, self.excess = self._drift(level)

        # A cut cell's multiplier is numbered beside the cell's first coefficient, to keep the band narrow.
        numbering = spline.numbering()
        order = np.argsort(
            np.argsort(np.r_[numbering.ravel(), numbering[tuple(self.index[:, self.cut])] + 0.5])
        )
        self.numbering, self.multipliers = (
            order[: numbering.size].reshape(spline.shape),
            order[numbering.size :],
        )
        border = len(order) + np.arange(max(budgets, 1))  # the leak, and each weight but the first
        columns = spline.local(self.numbering, self.index)
        own = columns[:, :1].copy()
        own[self.cut, 0] = self.multipliers

        # The weights, in units of the limits, sum to 1.
        usual = np.abs(rates).max(axis=(0, 1), initial=0.0) + 1e-100
        self.units = np.maximum(np.abs(list(task.limits.values())), 1e-3 * usual)
        rates, limits = rates / self.units, np.array(list(task.limits.values())) / self.units
        first, self.offset = rates[..., :1].sum(axis=-1), limits[:1].sum()
        extras = [self.excess[..., None]] * bool(self.cut.any()) + [np.ones_like(first)[..., None]]
        entries = np.concatenate([drift, *extras, rates[..., 1:] - first[..., None]], axis=-1)
        if not np.isfinite(entries).all():
            raise NoProof(
                "the model has no finite enclosure on part of the region that trajectories may reach"
            )
        columns = np.hstack([columns, *[own] * bool(self.cut.any()), np.tile(border, (len(own), 1))])
        blocks = [Block(entries, columns, first), *(self._ending(ending, level) for ending in task.endings)]
        blocks += [
            _between(self.numbering.ravel(), -CEILING, CEILING),
            _between(border[:1], 0, 1e3 * CEILING),
        ]
        blocks += [_between(self.multipliers, 0, 1e3 * CEILING), _between(border[1:], 0, 1)]
        blocks += [Block(-np.ones((1, 1, len(border) - 1)), border[None, 1:], np.ones((1, 1)))] * (
            budgets > 2
        )

        gain, start = np.zeros((2, border[-1] + 1))
        gain[self.numbering] = spline.at(np.r_[0.0, model.numbers.x0])
        gain[border] = np.r_[-1, self.offset - limits[1:]]
        start[self.numbering], start[self.multipliers], start[border[1:]] = (
            -0.5 * CEILING,
            1.0,
            1 / len(border),
        )
        start[border[0]] = 0.1 * CEILING + np.abs(rates).max(initial=0.0)
        self.programme = BandedProgramme(blocks, gain, start, len(border))

    def part(self, point: Float[np.ndarray, " v"]) -> tuple[trusted.Part, float]:
        """The solution in the checker's form, and the programme's own figure for the overspend."""
        others = point[len(point) - self.programme.border + 1 :]
        weights, multiplier = np.zeros(len(self.model.numbers.limits)), np.zeros(prod(self.spline.cells))
        weights[list(self.task.limits)] = np.maximum(np.r_[1 - others.sum(), others], 1e-100) / self.units
        multiplier[self.cells[self.cut]] = np.maximum(point[self.multipliers], 1e-100) / self.excess_unit
        value = self.spline.bernstein(point[self.numbering])
        part = trusted.Part(self.spline.mesh, value, weights, multiplier, self.task.pieces, self.task.order)
        return part, float(self.programme.gain @ point - self.offset)

    def blame(self, solution: Iterate) -> list[Float[np.ndarray, " cells"]]:
        """For each axis and each interval on it, how much halving that interval promises.

        The multipliers are the time that the best cheating trajectory spends at each coefficient. It
        gains where the coefficients bend, for there they lie below the polynomial that they bound.
        """
        shape = (len(self.cells), -1, *(degree + 1 for degree in self.row_degrees))
        slack, time = (self.programme.split(rows)[0].reshape(shape) for rows in solution[1:3])
        promises = []
        for axis, (degree, count) in enumerate(zip(self.row_degrees, self.spline.cells, strict=True)):
            bend = np.abs(np.diff(slack, min(2, degree), axis=2 + axis)).mean(axis=2 + axis, keepdims=True)
            promises.append(
                np.bincount(self.index[axis], (time * bend).reshape(len(time), -1).sum(axis=1), count)
            )
        return promises

    def escapes(self, solution: Iterate) -> dict[int, float]:
        """The share of the cheating trajectory that has each ending."""
        shares = self.programme.split(solution.multipliers)[1:]
        return {ending: float(share.sum()) for ending, share in zip(self.task.endings, shares, strict=False)}

    def _drift(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of ∂V/∂t + ∇V·f and of the rates, both times the last time, and those of y − level."""
        task, mesh = self.task, self.spline.mesh
        axes, cells = len(mesh), len(self.cells)
        low, high = (corner[self.cells] for corner in trusted.corners(mesh))
        speeds, rates, output = trusted.enclose_cells(self.model, low, high, task.pieces, task.order)
        values = output.range()
        above, below = (
            np.broadcast_to(a, (cells, 1))[:, 0] for a in (values.high - level, level - values.low)
        )
        self.cut = above > 1e-4 * below
        self.excess_unit = np.maximum(above + below, 1e-100)[self.cut]
        sources = {k: speed for k, speed in enumerate(speeds) if task.degrees[k]}
        sources |= {axes + k: rates[budget] for k, budget in enumerate(task.limits)}
        sources |= {-1: output - level} if self.cut.any() else {}
        keys, factors = _by_monomial(sources, axes, (cells, prod(task.pieces)))

        def degree(k: int, powers: tuple[int, ...], axis: int) -> int:
            return powers[axis] + (task.degrees[axis] - (k == axis) if 0 <= k < axes else 0)

        self.row_degrees = [max((degree(*key, axis) for key in keys), default=0) for axis in range(axes)]
        size, local = prod(d + 1 for d in self.row_degrees), prod(d + 1 for d in task.degrees)
        if factors[..., 0].size * size * local > MAX_ENTRIES:
            raise TooLarge

        def rows(wanted: range, degrees: list[int]) -> np.ndarray:
            chosen = [j for j, (k, _) in enumerate(keys) if k in wanted]
            matrices = np.zeros((len(chosen), size, prod(d + 1 for d in degrees)))
            for matrix, (k, powers) in zip(matrices, (keys[j] for j in chosen), strict=True):
                each = map(product_matrix, degrees, np.arange(axes) == k, powers, self.row_degrees)
                matrix[:] = reduce(np.kron, each)
            return np.tensordot(factors[..., chosen], matrices, 1).reshape(cells, -1, matrices.shape[-1])

        span, constant = mesh[0][-1], [0] * axes
        drift = rows(range(axes), task.degrees) @ (span * self.spline.to_bernstein(self.index))
        spending = [span * rows(range(axes + k, axes + k + 1), constant) for k in range(len(task.limits))]
        excess = rows(range(-1, 0), constant)[..., 0] * self.cut[:, None]
        excess[self.cut] /= self.excess_unit[:, None]
        self.excess_unit = self.excess_unit * span
        return drift, np.concatenate([drift[..., :0], *spending], axis=-1), excess

    def _ending(self, ending: int, level: float) -> Block:
        """V ≤ 0 wherever a trajectory may have this ending."""
        axis, side = trusted.place(ending)
        possible = trusted.possible_ends(self.model, self.spline.mesh, ending, level)
        index = np.array(
            np.nonzero(possible.reshape([1 if k == axis else n for k, n in enumerate(self.spline.cells)]))
        )
        index[axis] = side % self.spline.cells[axis]
        entries = -self.spline.to_bernstein(index, (axis, side))
        return Block(entries, self.spline.local(self.numbering, index), np.zeros(entries.shape[:2]))


def _between(columns: np.ndarray, low: float, high: float) -> Block:
    count = len(columns)
    return Block(
        np.tile([[1.0], [-1.0]], (count, 1, 1)), columns[:, None], np.tile([-low, high], (count, 1)) * 1.0
    )


def _by_monomial(
    sources: dict[int, Polynomial], axes: int, shape: tuple[int, int]
) -> tuple[list[tuple[int, tuple[int, ...]]], Float[np.ndarray, "cells options keys"]]:
    """The factor of each (source, powers of t and x), for each extreme choice of controls and remainders."""
    groups = defaultdict(list)
    for k, source in sources.items():
        for monomial, c in source.terms.items():
            groups[k, tuple(map(monomial.count, range(axes)))].append(
                (tuple(v for v in monomial if v >= axes), c)
            )
    others = sorted({v for source in sources.values() for v in source.variables if v >= axes})
    degrees = [max(source.degree(v) for source in sources.values()) for v in others]
    if prod(shape) * prod(d + 1 for d in degrees) * len(groups) > MAX_ENTRIES // 4:
        raise TooLarge
    columns = [(Polynomial(terms) + np.zeros(shape)).bernstein(others, degrees) for terms in groups.values()]
    factors = np.stack([(c.low / 2 + c.high / 2).reshape(shape[0], -1) for c in columns], axis=-1)
    # An option that repeats another, or lies midway between two, adds nothing.
    scaled = factors / (np.abs(factors).max(axis=1, keepdims=True) + 1e-100)
    marks = np.einsum("cok,ck->o", scaled, np.random.default_rng(0).normal(size=scaled[:, 0].shape))
    distinct = np.argsort(marks)[np.diff(np.sort(marks), prepend=-np.inf) > 1e-10]
    if 0 < len(distinct) <= 200:
        means = np.add.outer(marks[distinct], marks[distinct])[np.triu_indices(len(distinct), 1)] / 2
        factors = factors[:, distinct[np.abs(marks[distinct, None] - means).min(axis=1, initial=1.0) > 1e-10]]
    return list(groups), factors
