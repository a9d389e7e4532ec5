"""Print each table of the paper beside our values, and draw its figures.

The paper is Molina, Rapaport and Ramirez, "Equivalent formulations of optimal control problems with
maximum cost and applications".
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import shooting
from shooting.models import sir, toy

# The figures as the paper prints them. Times are in seconds, on the authors' laptop.
PAPER_SWITCHING = {0.0: 2.24985, 1e-5: 2.24985, 1e-4: 2.25010, 1e-3: 2.69457}
PAPER_TOY = {  # peak, time
    "P": (2.24705, None),
    "P0": (2.249888, 0.5),
    "P1": (2.24998, 1.8),
    "P2": (2.249941, 3.8),
    "P3": (2.26778, 248),
}
PAPER_PARAMETERS = {"beta": 0.21, "gamma": 0.07, "T": 300, "Q": 28, "S(0)": 1 - 1e-6, "I(0)": 1e-6}
PAPER_LEMMA = {  # alpha, lambda2
    0.2: (0.32, 124),
    0.15: (0.234, 360),
    0.1: (0.152, 1514),
    0.075: (0.112, 4094),
    0.05: (0.074, 16193),
}
PAPER_SIR = {"P0": (0.1015, 10), "P1": (0.1015, 12), "P2": (0.1015, 13)}  # peak, time
PAPER_SMOOTHED = {  # z(T), peak, time
    0.2: (0.0684, 0.1038, 80),
    0.15: (0.0823, 0.1038, 65),
    0.1: (0.0954, 0.1037, 51),
    0.075: (0.0993, 0.1050, 83),
    0.05: (0.1010, 0.1036, 97),
}
PAPER_LP = {  # norm, peak, time
    2: (1.0222, 0.119653, 34),
    5: (0.2474, 0.105244, 14),
    10: (0.15678, 0.105375, 13),
    15: (0.13549, 0.105170, 17),
}


class Report:
    """Prints tables, draws figures, and remembers which solves fell short."""

    def __init__(self, folder, quick):
        self.folder, self.quick, self.failures = folder, quick, []

    def solve(self, method, *arguments, **options):
        """The solution, and the seconds that it took."""
        if self.quick and method is shooting.solve_direct:
            options["intervals"] = 300
        began = time.perf_counter()
        solution = method(*arguments, **options)
        if not solution.success:
            self.failures.append(solution.message)
        return solution, round(time.perf_counter() - began, 1)

    def rows_of(self, table):
        return {key: table[key] for key in list(table)[2:3]} if self.quick else table

    def table(self, title, header, rows):
        print(f"\n{title}")
        for row in [header, *rows]:
            cells = ("-" if c is None else c if isinstance(c, str) else f"{c:.7g}" for c in row)
            print("".join(f"{cell:>14}" for cell in cells), flush=True)

    def figure(self, name, x, panels, xlabel="t"):
        """`panels` maps a title to its curves, and those map a label to a function of `x`."""
        figure = Figure(figsize=(4.2 * len(panels), 3.4), layout="constrained")
        for axes, (title, curves) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            for label, curve in curves.items():
                axes.plot(x, curve(x), label=label)
            axes.set(title=title, xlabel=xlabel)
            axes.legend()
        figure.savefig(self.folder / f"{name}.png")

    def compare(self, name, problem, solutions, z=(), v=()):
        """Draw y and u of all the solutions, and z and v of those that are listed."""
        solved = {label: solution for label, solution in solutions.items() if solution.success}
        panels = {
            title: {label: getattr(solved[label], method) for label in labels if label in solved}
            for title, method, labels in [
                ("y", "output", solved),
                ("u", "control", solved),
                ("z", "z", z),
                ("v", "v", v),
            ]
            if labels
        }
        if solved:
            self.figure(name, np.linspace(0, problem.horizon, 3001), panels)


def late_switching_peak(delay):
    """The toy's peak, exactly, when each switch comes late by the share `delay` of its time."""
    primitive = (-np.polynomial.Polynomial.fromroots([1, 2, 4])).integ()
    switches = np.array([1, 2, 4]) * (1 + delay)
    times = np.unique([0, 1, 2, 4, 5, *switches])
    u = (-1.0) ** (1 + np.searchsorted(switches, times[:-1], side="right"))
    return np.cumsum(np.diff(primitive(times)) * (1 + u / 2)).max()


def toy_problem(report):
    rows = [
        (f"{100 * delay:g}%", paper, late_switching_peak(delay)) for delay, paper in PAPER_SWITCHING.items()
    ]
    report.table(
        "Table 1. Toy: sensitivity to the switching times", ("disturbance", "paper peak", "our peak"), rows
    )
    print(
        "The paper does not say how it disturbs the switches. Here each comes late by that share of its time."
    )

    problem = toy()
    runs = {"P": report.solve(shooting.solve_feedback, problem)}
    runs |= {name: report.solve(shooting.solve_direct, problem, name) for name in ("P0", "P1", "P2")}
    runs["P3"] = report.solve(shooting.solve_grid, problem)
    rows = [
        (name, PAPER_TOY[name][0], run.peak, f"{run.peak / 2.25 - 1:.1e}", PAPER_TOY[name][1], seconds)
        for name, (run, seconds) in runs.items()
    ]
    header = ("problem", "paper peak", "our peak", "our error", "paper time", "our time")
    report.table("Table 2. Toy: the formulations, against the exact 9/4", header, rows)
    solutions = {name: run for name, (run, _) in runs.items()}
    exact = solutions.pop("P")
    t = np.linspace(0, problem.horizon, 3001)
    envelope = {"y": exact.output, "z": lambda t: np.maximum.accumulate(exact.output(t))}
    report.figure("1-running-maximum", t, {"The least z above y": envelope})
    report.compare("2-toy-optimum", problem, {"P": exact})
    report.compare("3-toy-formulations", problem, solutions, z=("P0", "P1", "P2"), v=("P1", "P2"))


def parameters(report, problem):
    p = problem.params
    ours = (p["beta"], p["gamma"], problem.horizon, p["budget"], *problem.x0)
    rows = [(*paper, value) for paper, value in zip(PAPER_PARAMETERS.items(), ours, strict=True)]
    report.table("Table 3. SIR: the parameters", ("name", "paper", "ours"), rows)

    lemmas = {epsilon: shooting.lemma_parameters(epsilon) for epsilon in PAPER_LEMMA}
    rows = [
        (e, alpha, lemmas[e].alpha, lambda2, lemmas[e].lambda2) for e, (alpha, lambda2) in PAPER_LEMMA.items()
    ]
    header = ("epsilon", "paper alpha", "our alpha", "paper lambda2", "our lambda2")
    report.table("Table 4. The parameters of Lemma 4.1", header, rows)
    omegas = {
        f"ε = {epsilon}": lambda xi, lemma=lemma: np.exp(-lemma.alpha * np.logaddexp(0, -lemma.lambda2 * xi))
        for epsilon, lemma in lemmas.items()
    }
    report.figure("4-indicator", np.linspace(-0.15, 0.05, 2001), {"ω": omegas}, xlabel="z − y")


def sir_constrained(report, problem):
    p, (s0, i0) = problem.params, problem.x0
    herd = p["gamma"] / p["beta"]
    exact = (i0 + s0 - herd - herd * math.log(s0 / herd)) / (1 + p["budget"] * p["gamma"])
    runs = {name: report.solve(shooting.solve_direct, problem, name) for name in report.rows_of(PAPER_SIR)}
    rows = [(name, PAPER_SIR[name][0], run.peak, PAPER_SIR[name][1], s) for name, (run, s) in runs.items()]
    header = ("problem", "paper peak", "our peak", "paper time", "our time")
    report.table(f"Table 5. SIR: P0, P1 and P2, against the exact {exact:.10f}", header, rows)
    solutions = {name: run for name, (run, _) in runs.items()}
    report.compare("5-sir-formulations", problem, solutions, z=list(solutions), v=("P1", "P2"))


def sir_family(report, problem, title, formulation, argument, cost, paper):
    """A table with a row for each value of `argument`. Returns the solutions."""
    rows, solutions = [], {}
    for number, (value, peak, seconds) in report.rows_of(paper).items():
        run, ours = report.solve(shooting.solve_direct, problem, formulation, **{argument: number})
        rows.append((number, value, run.value, peak, run.peak, seconds, ours))
        solutions[f"{argument} = {number}"] = run
    header = (argument, f"paper {cost}", f"our {cost}", "paper peak", "our peak", "paper time", "our time")
    report.table(title, header, rows)
    return solutions


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=Path("paper-figures"), help="the folder to draw in")
    parser.add_argument("--quick", action="store_true", help="a coarser mesh, and one row of each SIR table")
    options = parser.parse_args(arguments)
    try:
        options.figures.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--figures must be a folder that can be made: {error}")
    report, problem = Report(options.figures, options.quick), sir()

    toy_problem(report)
    parameters(report, problem)
    sir_constrained(report, problem)
    smoothed = sir_family(
        report, problem, "Table 6. SIR: P3theta", "P3theta", "epsilon", "z(T)", PAPER_SMOOTHED
    )
    report.compare("6-sir-smoothed", problem, smoothed, z=list(smoothed))
    norms = sir_family(report, problem, "Table 7. SIR: the Lp relaxation", "Lp", "power", "norm", PAPER_LP)
    report.compare("7-sir-norms", problem, norms)
    # The paper's last figure is a run of p = 15 that went astray. Here no power starts from another.
    last = list(norms)[-1]
    report.compare("8-sir-highest-power", problem, {last: norms[last]})

    print(f"\nThe figures are in {options.figures}. Our times include the warm start and compiling.")
    for message in report.failures:
        print(f"Fell short: {message}")
    return 1 if report.failures else 0


if __name__ == "__main__":
    raise SystemExit(main())
