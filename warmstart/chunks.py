"""Run a compiled function over any number of rows without compiling it again."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

# XLA's older CPU code generator compiles these many small kernels in half the time, and they run as fast.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}


def compiled(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit`, with the arguments at the positions `static` held fixed."""
    return jax.jit(function, static_argnums=static, compiler_options=QUICK_COMPILE)


def chunks(arrays: Sequence[np.ndarray], size: int) -> Iterator[list[np.ndarray]]:
    """Cut the arrays into runs of `size` rows. The last run repeats its last row to fill up."""
    count = len(arrays[0])
    for start in range(0, count, size):
        rows: Any = slice(start, start + size)
        if start + size > count:
            rows = np.minimum(np.arange(start, start + size), count - 1)
        yield [array[rows] for array in arrays]


def joined(parts: Sequence[Any], count: int) -> Any:
    """Put the results for `chunks` together again, as NumPy arrays."""
    if len(parts) == 1:
        return jax.tree.map(lambda piece: np.asarray(piece)[:count], parts[0])
    return jax.tree.map(lambda *pieces: np.concatenate([np.asarray(p) for p in pieces])[:count], *parts)


def map_chunks(kernel: Callable[..., Any], arrays: Sequence[np.ndarray], size: int) -> Any:
    return joined([kernel(*chunk) for chunk in chunks(arrays, size)], len(arrays[0]))
