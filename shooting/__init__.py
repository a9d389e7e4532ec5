"""Minimise the peak of a controlled system's output, with a bound from below.

The names here are the whole public interface. Importing the package turns on 64-bit floats in JAX.
"""

import jax

jax.config.update("jax_enable_x64", True)

# ruff: noqa: E402
from shooting.alternatives.direct import solve_direct
from shooting.alternatives.feedback import solve_feedback
from shooting.alternatives.grid import solve_grid
from shooting.batch import Batch, solve_batch
from shooting.errors import ProblemError
from shooting.loading import load
from shooting.pontryagin.running_peak.schedule import Schedule
from shooting.pontryagin.running_peak.smoothing import lemma_parameters
from shooting.proofs.certificate import Certificate
from shooting.proofs.checker import verify
from shooting.proofs.search import certify
from shooting.results.record import Step
from shooting.results.run import Run
from shooting.solver import continuation, solve
from shooting.statement.problem import Budget, Problem

__all__ = [
    "Batch",
    "Budget",
    "Certificate",
    "Problem",
    "ProblemError",
    "Run",
    "Schedule",
    "Step",
    "certify",
    "continuation",
    "lemma_parameters",
    "load",
    "solve",
    "solve_batch",
    "solve_direct",
    "solve_feedback",
    "solve_grid",
    "verify",
]
