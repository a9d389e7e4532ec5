"""The peer's seconds for a row of SEIR: `python -m benchmarks.peer.rows INTERVALS SEED`.

Each row starts from a solution at 2% more β, and only that last solve is timed.
"""

import json
import sys
import time

import numpy as np

from benchmarks.peer.general import WARM, Peer
from benchmarks.peer.sir import random_rows
from benchmarks.problems import CASES


def run(intervals, seed):
    problem, seconds = CASES["seir"].problem, []
    for beta, budget in zip(*random_rows(4, seed).values(), strict=True):
        near = Peer(problem.with_params(beta=1.02 * beta, budget=budget))
        start = near.solve(next(near.solutions()), intervals, WARM)
        peer, began = Peer(problem.with_params(beta=beta, budget=budget)), time.perf_counter()
        assert peer.solve(start, intervals, WARM)
        seconds.append(time.perf_counter() - began)
    return dict(solve=np.mean(seconds))


if __name__ == "__main__":
    print(json.dumps(run(*map(int, sys.argv[1:]))))
