"""Our wall time against CasADi and IPOPT's, on the paper's SIR problem: `python -m benchmarks.speed`.

Warm: the code is compiled, but nothing about the answer is kept. Cold: a new process with no compile
cache, against the peer's build and solve. Add `--rows N` for the time and memory of a larger batch.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time

import numpy as np

import shooting
from benchmarks.peer import random_rows
from benchmarks.problems import SIR_TABLE, sir_optimum
from shooting.batch import reserve
from shooting.models import sir
from shooting.runtime.parallel import cores

COLD = "import shooting, shooting.models as m; assert shooting.solve(m.sir(), schedule={}).success"


def peer(job, steps, copies=1):
    """Run that many copies of the peer at once, each on its own rows."""
    command = [sys.executable, "-m", "benchmarks.peer", job, str(steps)]
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    runs = [subprocess.Popen([*command, str(k)], stdout=subprocess.PIPE, env=alone) for k in range(copies)]
    return [json.loads(run.communicate()[0]) for run in runs]


def timed(job, repeats):
    """The median time, and the last result."""
    seconds = []
    for _ in range(repeats):
        began, result = time.perf_counter(), job()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def cold(schedule):
    fresh = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return timed(
        lambda: subprocess.run([sys.executable, "-c", COLD.format(schedule)], env=fresh, check=True), 1
    )[0]


def relative_error(peaks, rows):
    return max(abs(peak / sir_optimum(b, 0.07, q) - 1) for peak, (b, q) in zip(peaks, rows, strict=True))


def table_error(values):
    return max(abs(value - row[0]) for value, row in zip(values, SIR_TABLE.values(), strict=True))


def batch(problem, count, backend):
    """Seconds per row and the worst error. Every bracket must hold."""
    rows = random_rows(count)
    seconds, runs = timed(lambda: shooting.solve_batch(problem, rows, backend=backend), 1)
    pairs = list(zip(*rows.values(), strict=True))
    optima = np.array([sir_optimum(beta, 0.07, budget) for beta, budget in pairs])
    assert runs.success.all() and np.all((runs.lower <= optima) & (optima <= runs.upper))
    return seconds / count, relative_error(runs.upper, pairs)


def compile_batch(problem, backend):
    """With other rows, and enough of them that every helper process gets its code."""
    shooting.solve_batch(problem, random_rows(64 * cores(), seed=1), backend=backend)


def show(job, ours, error, theirs, their_error):
    print(
        f"| {job} | {ours:.3g} s | {error:.0e} | {theirs:.3g} s | {their_error:.0e} | {theirs / ours:.3g} |",
        flush=True,
    )


def compare(problem, backend):
    print("| Job | Ours | Our error | Peer | Peer's error | Ratio |\n|---|---|---|---|---|---|")
    seconds, run = timed(lambda: shooting.solve(problem, schedule=shooting.Schedule.paper()), 3)
    error, (table,) = table_error(step.value for step in run.steps), peer("table", 1800)
    theirs = table_error(table["values"])
    show("The paper's table, warm", seconds, error, table["solve"], theirs)
    show(
        "The paper's table, cold",
        cold("shooting.Schedule.paper()"),
        error,
        table["build"] + table["solve"],
        theirs,
    )

    seconds, run = timed(lambda: shooting.solve(problem), 3)
    error, (fine,), (rough,) = (
        relative_error([run.upper], [(0.21, 28)]),
        peer("peak", 4800),
        peer("peak", 1200),
    )
    show("`solve`, warm", seconds, error, fine["solve"], relative_error(fine["values"], fine["rows"]))

    compile_batch(problem, backend)
    ours, copies = batch(problem, 256, backend), peer("rows", 1200, cores())
    per_row = 1 / sum(1 / copy["solve"] for copy in copies)
    theirs = max(relative_error(copy["values"], copy["rows"]) for copy in copies)
    show("256 random rows, warm, per row", *ours, per_row, theirs)
    theirs = relative_error(rough["values"], rough["rows"])
    show("One rough solve, cold", cold("None"), error, rough["build"] + rough["solve"], theirs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", help="time only batches of these sizes")
    parser.add_argument("--backend", default="cpu")
    options, problem = parser.parse_args(), sir()
    if not options.rows:
        shooting.solve(problem)  # compiles
        return compare(problem, options.backend)
    for count in options.rows:
        compile_batch(problem, options.backend)
        seconds, error = batch(problem, count, options.backend)
        reserve.release()  # a process is counted only once it has ended
        processes = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
        memory = max(resource.getrusage(which).ru_maxrss for which in processes) / 2**20
        print(
            f"{count} rows: {1000 * seconds:.1f} ms a row, error {error:.0e}, peak memory {memory:.2f} GiB",
            flush=True,
        )


if __name__ == "__main__":
    main()
