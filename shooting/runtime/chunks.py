"""Run a compiled function over any number of rows without compiling it again."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from shooting.runtime.kernels import compiled

Shapes = tuple[tuple[int, ...], ...]


def chunks(arrays: Sequence[np.ndarray], size: int) -> Iterator[list[np.ndarray]]:
    """Cut the arrays into runs of `size` rows. The last run repeats its last row to fill up."""
    for start in range(0, len(arrays[0]), size):
        rows = np.arange(start, start + size)
        yield [array.take(rows, axis=0, mode="clip") for array in arrays]


def map_chunks(kernel: Callable[..., Any], arrays: Sequence[np.ndarray], size: int) -> Any:
    """The results for `chunks`, put together again as NumPy arrays."""
    parts = [kernel(*chunk) for chunk in chunks(arrays, size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(arrays[0])], *parts)


def as_table(arrays: Sequence[Any]) -> Float[Any, "rows columns"]:
    """Side by side. Each array that passes to or from compiled code costs as much as a small kernel."""
    xp = np if isinstance(arrays[0], np.ndarray) else jax.numpy
    return xp.concatenate([array.reshape(len(array), math.prod(array.shape[1:])) for array in arrays], axis=1)


def from_table(table: Float[Any, "rows columns"], shapes: Shapes) -> list[Any]:
    """`shapes` are those of one row of each array."""
    arrays, used = [], 0
    for shape in shapes:
        arrays.append(table[:, used : (used := used + math.prod(shape))].reshape(len(table), *shape))
    return arrays


class RowKernel:
    """`function(static, shared, *row)` over any number of rows, which go in and come out as one table."""

    def __init__(self, function: Callable[..., Any], size: int) -> None:
        def kernel(static: Any, shapes: Shapes, shared: Array, table: Array) -> "_Packed":
            results = jax.vmap(lambda *row: function(static, shared, *row))(*from_table(table, shapes))
            arrays, structure = jax.tree.flatten(results)
            return _Packed(as_table(arrays), (structure, tuple(array.shape[1:] for array in arrays)))

        self.size, self.kernel = size, compiled(kernel, statics=2)

    def __call__(self, static: Any, shared: Any, arrays: Sequence[np.ndarray]) -> Any:
        shapes, table = tuple([array.shape[1:] for array in arrays]), as_table(arrays)
        parts = [self.kernel(static, shapes, shared, *chunk) for chunk in chunks([table], self.size)]
        results = np.concatenate([np.asarray(part.table) for part in parts])[: len(table)]
        structure, shapes = parts[0].layout
        return structure.unflatten(from_table(results, shapes))


@jax.tree_util.register_dataclass
@dataclass
class _Packed:
    table: Array
    layout: tuple[Any, Shapes] = field(metadata=dict(static=True))
