"""A row for each problem with a known optimum: `python -m benchmarks.corpus [--gap G] [NAME...]`.

The gap and the errors are in units of the problem's scale. The seconds include compilation.
"""

import argparse
import time

import numpy as np

import shooting
from benchmarks import fields, problems

CASES = problems.CASES | fields.CASES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(CASES))
    parser.add_argument("--gap", type=float, default=1e-4)
    options, times = parser.parse_args(), []
    print("| Problem | Status | Gap | lower − optimum | upper − optimum | Newton iterations | Seconds |")
    print("|---" * 7 + "|")
    for name in options.names:
        case, began = CASES[name], time.perf_counter()
        run = shooting.solve(case.problem, gap=options.gap, time_limit=120, progress=False)
        times.append(time.perf_counter() - began)
        below, above = ((bound - case.optimum) / case.scale for bound in (run.lower, run.upper))
        iterations = sum(step.iterations for step in run.steps)
        cells = f"{above - below:.1e} | {below:+.1e} | {above:+.1e} | {iterations} | {times[-1]:.1f}"
        print(f"| {name} | {run.status} | {cells} |", flush=True)
    print(f"\nMedian {np.median(times):.1f} s")


if __name__ == "__main__":
    main()
