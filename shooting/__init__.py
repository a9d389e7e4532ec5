"""Minimise the peak of a controlled system's output, with a bound from below."""

import importlib
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

_HOMES = {
    "Problem": "problem",
    "Budget": "problem",
    "ProblemError": "errors",
    "Run": "run",
    "Step": "run",
    "Schedule": "schedule",
    "lemma_parameters": "smoothing",
    "solve": "solver",
    "continuation": "solver",
    "solve_batch": "batch",
    "Batch": "batch",
    "certify": "proofs.search",
    "verify": "proofs.checker",
    "Certificate": "proofs.certificate",
    "solve_direct": "alternatives.direct",
    "solve_grid": "alternatives.grid",
    "solve_feedback": "alternatives.feedback",
    "load": "files.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"shooting.{_HOMES[name]}"), name)
