"""Solve one problem for many rows of parameter values, each from a solved neighbour."""

from shooting.batch.results import Batch
from shooting.batch.rows import BACKENDS, solve_batch, solve_rows

__all__ = ["BACKENDS", "Batch", "solve_batch", "solve_rows"]
