"""A problem with linear dynamics as a linear programme, whose multipliers make a duality proof.

On each slab, each control is a mixture of a few values, and the mean of y is at most the peak.
Curved outputs, rates and terminal inequalities are replaced by their tangents at earlier solutions.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from shooting.proofs.finding.collocation import forward, gauss
from shooting.proofs.finding.outcome import Deadline
from shooting.proofs.finding.sampling import Sampler

RULE = gauss(4)
PENALTY = 1e4  # on a missed constraint, in scaled units; it keeps the multipliers finite


class Setting(NamedTuple):
    times: Float[np.ndarray, " slabs+1"]
    control: Float[np.ndarray, "slabs m"]
    choices: list[Float[np.ndarray, "slabs values"]]  # for each control
    tangents: Float[np.ndarray, "cuts slabs+1 n"]  # a state for each slab, and one for the end
    scale: Float[np.ndarray, " n"]


class Solution(NamedTuple):
    peak: float
    control: Float[np.ndarray, "slabs m"]
    state: Float[np.ndarray, "slabs+1 n"]
    inside: Float[np.ndarray, "slabs points n"]
    spent: Float[np.ndarray, "slabs budgets"]
    mass: Float[np.ndarray, " slabs"]
    weights: Float[np.ndarray, " budgets"]
    terminal: Float[np.ndarray, " constraints"]
    centre: Float[np.ndarray, "slabs+1 n"]  # the mean of the tangents' points, by their multipliers


class Programme:
    """Gathers rows of the form `entries·z[columns] + constant`, each = 0 or ≤ 0."""

    def __init__(self) -> None:
        self.size = self.rows = self.equalities = 0
        self._blocks: list[list[np.ndarray]] = []
        self._constants: list[np.ndarray] = []

    def variables(self, *shape: int) -> np.ndarray:
        start, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(start, self.size).reshape(shape)

    def require(self, constant: Any, *terms: tuple[Any, Any], equal: bool = False) -> np.ndarray:
        """Each term is (entries, columns), summed over their last axis. Equalities must come first."""
        rows = self.rows + np.arange(np.size(constant)).reshape(np.shape(constant))
        self.rows += rows.size
        self.equalities += rows.size * equal
        self._constants.append(np.ravel(constant))
        self._blocks += [[a.ravel() for a in np.broadcast_arrays(e, rows[..., None], c)] for e, c in terms]
        return rows

    def minimise(self, cost: np.ndarray, deadline: Deadline) -> tuple[np.ndarray, np.ndarray] | None:
        import clarabel

        entries, rows, columns = map(np.concatenate, zip(*self._blocks, strict=True))
        constants, kept = np.concatenate(self._constants), np.abs(entries) > 1e-14
        if not (np.isfinite(entries).all() and np.isfinite(constants).all()) or deadline.left <= 0:
            return None
        matrix = sparse.csc_matrix((entries[kept], (rows[kept], columns[kept])), (self.rows, self.size))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit, settings.max_threads = False, deadline.left, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
        cones = [clarabel.ZeroConeT(self.equalities), clarabel.NonnegativeConeT(self.rows - self.equalities)]
        flat = sparse.csc_matrix((self.size, self.size))
        result = clarabel.DefaultSolver(flat, cost, matrix, -constants, cones, settings).solve()
        # Even a solve that was cut short has multipliers, and the checker will say what they are worth.
        point, multipliers = np.array(result.x), np.array(result.z)
        return (point, multipliers) if np.isfinite(point).all() and np.isfinite(multipliers).all() else None


def relax(sampler: Sampler, setting: Setting, deadline: Deadline) -> Solution | None:
    times, control, choices, tangents, scale = setting
    numbers, equalities = sampler.numbers, sampler.equations.equalities
    (slabs, m), n, steps, t = control.shape, len(scale), np.diff(times), RULE.times(times)
    owner = np.repeat(np.arange(m), [values.shape[1] for values in choices])
    own, values = owner[:, None] == np.arange(m), np.hstack(choices)

    # What each choice adds to f and to the rates, and x as a map of (x/scale, shares, 1) on each slab.
    latest, u = tangents[-1, :-1, None], control[:, None]
    base, A = sampler.values(t, latest, u), sampler.slopes(t, latest, u)[:, :, :n]
    tried = np.where(own, values[:, :, None], u)
    change = (sampler.values(t[..., None], latest[:, None], tried[:, None]) - base[:, :, None]).mT
    drift = base[..., :n, None] - A @ latest[..., None]
    forcing = np.concatenate([change[:, :, :n], drift], axis=-1) / scale[:, None]
    inside, end = forward(steps, A * scale / scale[:, None], forcing)
    inside *= scale[:, None]

    # The mean over each slab of y and of the rates, by each tangent, as maps of the same.
    means = np.zeros((len(tangents), slabs, 1 + len(numbers.limits), inside.shape[-1]))
    for mean, points in zip(means, tangents[:, :-1, None], strict=True):
        slopes = sampler.slopes(t, points, u)[:, :, n:]
        maps = slopes @ inside
        maps[..., n:-1] += change[:, :, n:]
        maps[..., -1] += sampler.values(t, points, u)[..., n:] - (slopes @ points[..., None])[..., 0]
        mean[:] = np.einsum("a,jark->jrk", RULE.weights, maps)
    units = _positive(np.abs(means[..., :-1]).max(axis=(0, 1, 3)))
    means /= units[:, None]
    misses, gradients = map(np.array, zip(*map(sampler.terminal, tangents[:, -1]), strict=True))
    end_units = _positive(np.abs(gradients * scale).max(axis=(0, 2)))
    misses = (misses - (gradients @ tangents[:, -1, :, None])[..., 0]) / end_units
    gradients = gradients * scale / end_units[:, None]

    lp = Programme()
    x, shares = lp.variables(slabs + 1, n), lp.variables(*values.shape)
    levels, peak = lp.variables(*means.shape[1:3]), lp.variables(1)
    missed, overspent = lp.variables(len(end_units), 1), lp.variables(len(numbers.limits), 1)
    under, local = lp.variables(equalities, 1), np.hstack([x[:-1], shares])[:, None]
    lp.require(-numbers.x0 / scale, (1, x[0, :, None]), equal=True)
    lp.require(end[..., -1], (end[..., :-1], local), (-1, x[1:, :, None]), equal=True)
    lp.require(-np.ones((slabs, m)), (own.T, shares[:, None]), equal=True)
    first, rest = np.s_[:equalities], np.s_[equalities:]
    hits = lp.require(
        misses[-1, first], (gradients[-1, first], x[-1]), (-1, missed[first]), (1, under), equal=True
    )
    stays = lp.require(misses[:, rest], (gradients[:, rest], x[-1]), (-1, missed[rest]))
    cuts = lp.require(means[..., -1], (means[..., :-1], local), (-1, levels[..., None]))
    peaks = lp.require(np.zeros(slabs), (1, levels[:, :1]), (-1, peak))
    budget_units = units[1:] * numbers.horizon
    budgets = lp.require(
        -numbers.limits / budget_units, (steps / numbers.horizon, levels[:, 1:].T), (-1, overspent)
    )
    slack = np.vstack([missed, overspent, under])
    signed = np.vstack([shares.reshape(-1, 1), slack])
    lp.require(np.zeros(len(signed)), (-1, signed))
    cost = np.zeros(lp.size)
    cost[peak], cost[slack] = 1, PENALTY
    if (result := lp.minimise(cost, deadline)) is None:
        return None

    z, duals = result
    duals[lp.equalities :] = np.maximum(duals[lp.equalities :], 1e-100)
    point = np.hstack([z[local[:, 0]], np.ones((slabs, 1))])
    pull = np.hstack([duals[cuts].sum(axis=-1), duals[stays].sum(axis=-1)[:, None] + 1e-100])
    return Solution(
        peak=float(z[peak[0]] * units[0]),
        control=np.clip(z[shares] * values @ own, numbers.low, numbers.high),
        state=z[x] * scale,
        inside=np.einsum("jaik,jk->jai", inside, point),
        spent=np.einsum("cjrk,jk->cjr", means, point).max(axis=0)[:, 1:] * units[1:] * steps[:, None],
        mass=duals[peaks],
        weights=duals[budgets] * units[0] / budget_units,
        terminal=np.r_[duals[hits], duals[stays].sum(axis=0)] * units[0] / end_units,
        centre=np.einsum("cj,cji->ji", pull / pull.sum(axis=0), tangents),
    )


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)
