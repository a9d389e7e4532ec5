"""The baseline: CasADi and IPOPT on the paper's SIR problem, tuned.

Multiple shooting by Runge-Kutta steps, on the logarithm of the infected, with each step compiled to
one expression graph and mapped. Usage: `python -m benchmarks.peer.sir peak|table|rows STEPS [SEED]`.
"""

import json
import sys
import time

import casadi as ca
import numpy as np

GAMMA, INFECTED, HORIZON, LAMBDA1 = 0.07, 1e-6, 300.0, 5000.0
EPSILONS = (0.2, 0.15, 0.1, 0.075, 0.05)
Z_UNIT = 0.1  # IPOPT does best with z near 1
QUIET = dict(print_level=0, sb="yes", tol=1e-10, bound_relax_factor=0.0, max_cpu_time=120.0)


def random_rows(count, seed=0):
    """The benchmark's scenarios."""
    random = np.random.default_rng(seed)
    return {"beta": random.uniform(0.18, 0.30, count), "budget": random.uniform(10, 30, count)}


def _softplus(a):
    top = ca.fmax(a, 0)
    return top + ca.log(ca.exp(-top) + ca.exp(a - top))


def _step(steps, with_z):
    """(S, log I, share of the budget spent[, z]) one step on. The parameters are β, the budget, α and λ2."""
    state, u, p = ca.SX.sym("state", 3 + with_z), ca.SX.sym("u"), ca.SX.sym("p", 4)
    beta, budget, alpha, lambda2 = ca.vertsplit(p)

    def rate(state):
        infected, contact = ca.exp(state[1]), beta * (1 - u) * state[0]
        rates = [-contact * infected, contact - GAMMA, u / budget]
        if with_z:
            omega = ca.exp(-alpha * _softplus(lambda2 * (infected - Z_UNIT * state[3])))
            rates.append(_softplus(LAMBDA1 * rates[1] * infected) * (1 - omega) / (LAMBDA1 * Z_UNIT))
        return ca.vertcat(*rates)

    h, slopes = HORIZON / steps, [rate(state)]
    for part in (0.5, 0.5, 1.0):
        slopes.append(rate(state + part * h * slopes[-1]))
    after = state + h * sum(weight * slope for weight, slope in zip((1, 2, 2, 1), slopes, strict=True)) / 6
    return ca.Function("step", [state, u, p], [ca.cse(after)])


class Programme:
    """P0, or with z the smoothed problem, as one sparse nonlinear programme."""

    def __init__(self, steps, with_z=False, **options):
        self.steps, self.with_z, self.step = steps, with_z, _step(steps, with_z)
        self.first = [1 - INFECTED, np.log(INFECTED), 0.0, INFECTED / Z_UNIT][: 3 + with_z]
        self.width = len(self.first) + 1
        grid, p = ca.MX.sym("grid", self.width, steps), ca.MX.sym("p", 4)
        level, u, states = ca.MX.sym("level", not with_z), grid[0, :], grid[1:, :]
        defects = ca.vec(self.step.map(steps)(ca.horzcat(self.first, states[:, :-1]), u, p) - states)
        caps = states[2, -1] - 1 if with_z else ca.vertcat(states[2, -1] - 1, (states[1, :] - level).T)
        unknowns = ca.vertcat(ca.vec(grid), level)
        low, high = np.full((2, unknowns.numel()), np.inf) * [[-1], [1]]
        low[: grid.numel() : self.width], high[: grid.numel() : self.width] = 0, 1
        floor = np.append(np.zeros(defects.numel()), np.full(caps.numel(), -np.inf))
        self.bounds = dict(lbx=low, ubx=high, lbg=floor, ubg=0)
        programme = dict(x=unknowns, p=p, f=states[3, -1] if with_z else level, g=ca.vertcat(defects, caps))
        settings = dict(print_time=False, calc_lam_p=False, no_nlp_grad=True, ipopt=QUIET | options)
        self.solver = ca.nlpsol("baseline", "ipopt", programme, settings)
        self.simulate = self.step.mapaccum(steps)

    def solve(self, p, control=None):
        """The optimal value and control, from `control` or else from spending the budget evenly."""
        control = np.full(self.steps, p[1] / HORIZON) if control is None else control
        states = self.simulate(self.first, control[None], p).full()
        guess = np.vstack([control, states]).ravel(order="F")
        answer = self.solver(
            x0=guess if self.with_z else np.append(guess, states[1].max()), p=p, **self.bounds
        )
        value, unknowns = float(answer["f"]), answer["x"].full().ravel()
        control = unknowns[: self.width * self.steps : self.width]
        return Z_UNIT * value if self.with_z else np.exp(value), control


def replayed_peak(control, p):
    fine = np.repeat(control, 4)[None]
    states = _step(fine.size, False).mapaccum(fine.size)([1 - INFECTED, np.log(INFECTED), 0], fine, p)
    return float(np.exp(states.full()[1].max()))


def run(job, steps, seed=0):
    """Seconds to build and to solve, and the answers. For "rows" the solve is per row, over four rows."""
    began = time.perf_counter()
    if job == "table":
        coarse, fine, values = Programme(600), Programme(steps, True, mu_init=1e-6), []
        built = time.perf_counter()
        control = np.repeat(coarse.solve([0.21, 28, 0, 0])[1], steps // 600)
        for epsilon in EPSILONS:
            alpha = -np.log2(1 - epsilon)
            value, control = fine.solve(
                [0.21, 28, alpha, np.log(epsilon ** (-1 / alpha) - 1) / epsilon**2], control
            )
            values.append(value)
        return dict(build=built - began, solve=time.perf_counter() - built, values=values)
    rows = [(0.21, 28.0)] if job == "peak" else list(zip(*random_rows(4, seed).values(), strict=True))
    programme = Programme(steps)
    built = time.perf_counter()
    controls = [programme.solve([*row, 0, 0])[1] for row in rows]
    solve = (time.perf_counter() - built) / len(rows)
    values = [replayed_peak(control, [*row, 0, 0]) for control, row in zip(controls, rows, strict=True)]
    return dict(build=built - began, solve=solve, values=values, rows=rows)


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], *map(int, sys.argv[2:]))))
