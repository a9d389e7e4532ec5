"""Reading a certificate's arrays, none of which is taken on trust."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from jaxtyping import Float

from shooting.proofs.trusted.interval import Refusal
from shooting.proofs.trusted.model import Model
from shooting.proofs.trusted.polynomial import Polynomial

Data = Mapping[str, Any]
MAX_ENTRIES = 4_000_000
MAX_CONTROL_PIECES = 256


def require(condition: Any, otherwise: str) -> None:
    if not np.all(condition):
        raise Refusal(otherwise)


def read(data: Data, name: str, *shape: int | None, least: float = -np.inf) -> Float[np.ndarray, "..."]:
    """A finite array of this shape, in which None stands for any length."""
    array: Any = data.get(name)
    require(isinstance(array, np.ndarray) and array.dtype.kind in "fi", f"{name} is not an array of numbers")
    fits = array.ndim == len(shape) and all(n in (None, k) for n, k in zip(shape, array.shape, strict=True))
    require(fits and array.size <= MAX_ENTRIES, f"{name} has the wrong shape")
    array = np.array(array, dtype=float)
    require(np.isfinite(array) & (array >= least), f"{name} has a value out of range")
    return array


def read_counts(data: Data, name: str, *shape: int | None, least: int, most: int) -> Any:
    array = read(data, name, *shape, least=least)
    require((array <= most) & (array % 1 == 0), f"{name} has a value out of range")
    return array.astype(int).tolist()


def read_mesh(data: Data, name: str) -> Float[np.ndarray, " breaks"]:
    mesh = read(data, name, None)
    require(len(mesh) >= 2 and np.all(mesh[1:] > mesh[:-1]), f"{name} does not increase")
    return mesh


def control_pieces(model: Model, counts: list[int]) -> list[Polynomial]:
    """The controls, as the variables after t and x, on pieces (the last axis) that cover their bounds."""
    require(prod(counts) <= MAX_CONTROL_PIECES, "the controls are cut into too many pieces")
    bounds, controls = zip(model.numbers.low, model.numbers.high, strict=True), []
    pieces = np.array(list(np.ndindex(*counts))).T
    for k, ((low, high), piece) in enumerate(zip(bounds, pieces, strict=True)):
        inner = np.linspace(low, high, counts[k] + 1)[1:-1]
        if len(inner) and low < 0 < high:
            inner[np.abs(inner).argmin()] = 0  # where |u| has its corner
        cuts = np.r_[low, inner, high]
        control = Polynomial.spanning(1 + model.states + k, cuts[piece], cuts[piece + 1])
        controls.append(control if low < high else Polynomial.of(low))
    return controls
