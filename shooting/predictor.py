"""Predict the next extremal on a path from the tangent at this one.

Thin layers, where the control switches or ω turns, move by many times their width in one step. A
tangent at fixed times cannot follow that, so the mesh moves with them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solveh_banded
from scipy.special import expit

from shooting.chart import Chart
from shooting.extremal import Extremal, interpolate
from shooting.flow import Local
from shooting.hamiltonian import parts
from shooting.shooter import Shooter, Solved
from shooting.sliding import Sliding
from shooting.smoothing import Smoothing, log_omega

NUDGE = 1e-6
STIFFNESS = 30.0  # of the mesh against stretching


class Tangent(NamedTuple):
    """Derivatives along the path. Those of the nodes are taken as the nodes move in time."""

    times: Float[np.ndarray, " n+1"]
    nodes: Float[np.ndarray, "n+1 k"]
    multipliers: Float[np.ndarray, " q"]
    log_theta: float
    sharpening: float  # the fastest rate at which a layer's width falls


def tangent(shooter: Shooter, solved: Solved, nudged: Extremal) -> Tangent:
    """`nudged` is the solved extremal with the weights and data of `NUDGE` further along the path."""
    here = solved.extremal
    change = shooter.residual(nudged)[0] - shooter.residual(here)[0]
    matrix = solved.matrix.fixed
    slope = here.with_unknowns(-matrix.solve(change / NUDGE) * matrix.scales)
    ahead = nudged._replace(nodes=here.nodes + NUDGE * slope.nodes)
    local = shooter.look(here)
    shift = _mesh_velocity(shooter, here, ahead, local)
    log_theta = np.log(nudged.weights.smoothing.theta / here.weights.smoothing.theta) / NUDGE
    log_barrier = np.log(nudged.weights.barrier / here.weights.barrier) / NUDGE
    nodes = slope.nodes + local.rate * shift[:, None]
    return Tangent(shift, nodes, slope.multipliers, log_theta, max(log_theta, -log_barrier, 1e-9))


def predict(here: Extremal, slope: Tangent, stride: float, target: Extremal) -> Extremal:
    """`target` supplies the weights and data that lie `stride` further along the path."""
    # The extremal is nearly linear in the layers' widths, which fall exponentially along the path.
    reach = -np.expm1(-slope.sharpening * stride) / slope.sharpening
    lengths = np.diff(here.times)
    lengths = np.maximum(lengths + reach * np.diff(slope.times), 0.05 * lengths)
    times = np.append(0, np.cumsum(lengths) / lengths.sum())
    times[-1] = 1.0
    nodes = _predict_nodes(here, slope, stride, reach, target.weights.smoothing)
    anchors, multipliers = (
        interpolate(times, here.times, target.anchors),
        here.multipliers + reach * slope.multipliers,
    )
    return target._replace(times=times, nodes=nodes, anchors=anchors, multipliers=multipliers)


def slide(shooter: Shooter, solved: Solved, nudged: Extremal) -> Callable[[float, Extremal], Extremal]:
    """A predictor like `predict`, for a path of the data alone, along which the layers keep their shapes."""
    here, matrix = solved.extremal, solved.matrix
    system, held = Sliding(shooter, here, solved.layers), shooter.look(here)
    change, switched = (shooter.residual(nudged)[0] - shooter.residual(here)[0]) / NUDGE, 0.0
    if len(solved.layers.widths):
        switched = (shooter.switches(nudged, held).value - shooter.switches(here, held).value) / NUDGE
    slope = -matrix.solve(change, switched) * matrix.scales

    def predicted(stride: float, target: Extremal) -> Extremal:
        moved = system.move(system.start, stride * slope, target, stride * switched)
        return system.extremal(moved)._replace(data=target.data)

    return predicted


def _predict_nodes(
    here: Extremal, slope: Tangent, stride: float, reach: float, smoothing: Smoothing
) -> Float[np.ndarray, "n+1 k"]:
    """By way of the rising chart, in which the lead of z over y depends little on θ."""
    chart, xi = Chart(here.weights.smoothing, True), parts(here.nodes).xi
    point = chart.from_node(here.nodes)
    # The chart itself changes with θ: it is a function of θ·ξ, and its lead is in units of 1/θ.
    change = slope.nodes.copy()
    parts(change).xi[:] += slope.log_theta * xi
    rate = chart.push(here.nodes, change)
    parts(rate).xi[:] -= slope.log_theta * parts(point).xi
    nodes = Chart(smoothing, True).to_node(point + reach * rate)
    rising = _extrapolate(point[:, -1], rate[:, -1], stride) - log_omega(parts(nodes).xi, smoothing)
    falling = _extrapolate(here.nodes[:, -1], slope.nodes[:, -1], stride)
    nodes[:, -1] = np.where(here.node_chart().rising, rising, falling)
    return nodes


def _extrapolate(value: np.ndarray, rate: np.ndarray, stride: float, bend: float = 20.0) -> np.ndarray:
    """Linear while the value is moderate, and exponential once it is large."""
    return bend * np.sinh(np.clip(np.arcsinh(value / bend) + stride * rate / np.hypot(value, bend), -50, 50))


def _mesh_velocity(
    shooter: Shooter, here: Extremal, ahead: Extremal, local: Local
) -> Float[np.ndarray, " n+1"]:
    """The smoothest motion under which each node keeps its place in its layer."""
    lengths = np.diff(here.times)
    moment = 1e-4 * np.append(lengths, lengths[-1])[:, None]
    anchor_rates = np.gradient(here.anchors, here.times, axis=0)
    later = here._replace(
        times=here.times + moment[:, 0],
        nodes=here.nodes + moment * local.rate,
        anchors=here.anchors + moment * anchor_rates,
    )
    now = _switches(here, local)
    weight = (expit(now) * expit(-now)) ** 2
    by_path = np.nan_to_num((_switches(ahead, shooter.look(ahead)) - now) / NUDGE, posinf=0, neginf=0)
    by_time = np.nan_to_num((_switches(later, shooter.look(later)) - now) / moment, posinf=0, neginf=0)
    # Minimise Σ weight·(by_path + by_time·velocity)² + STIFFNESS·∫ (d velocity/dt)² dt, ends fixed.
    spring = STIFFNESS / lengths
    band = np.stack([-spring[:-1], spring[:-1] + spring[1:] + np.sum(weight * by_time**2, axis=1)[1:-1]])
    try:
        return np.pad(solveh_banded(band, -np.sum(weight * by_path * by_time, axis=1)[1:-1]), 1)
    except ValueError:  # overflow, or rounding beside a tiny segment; a fixed mesh still predicts
        return np.zeros_like(here.times)


def _switches(extremal: Extremal, local: Local) -> Float[np.ndarray, "n+1 m+3"]:
    """The arguments of the sigmoids that make the layers."""
    xi, smoothing = parts(extremal.nodes).xi, extremal.weights.smoothing
    return np.column_stack([local.logit, local.r, smoothing.theta * xi, smoothing.lambda2 * xi])
