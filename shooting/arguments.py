"""Turn a number that a user gives into floats, or say what is wrong with it."""

from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float

from shooting.errors import ProblemError


def finite_array(field: str, value: Any, infinite: bool = False) -> Float[np.ndarray, "..."]:
    """A read-only copy of `value` in 64-bit floats, which must be finite unless they may be `infinite`."""
    try:
        given = np.asarray(value)
        if given.dtype.kind in "USc" or value is None:
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ProblemError(f"{field} must be real numbers in a regular shape, not {value!r:.80}") from None
    if infinite and np.isnan(array).any():
        raise ProblemError(f"{field} holds NaN or None; give numbers, and np.inf where there is no bound")
    if not (infinite or np.isfinite(array).all()):
        raise ProblemError(f"{field} holds NaN or infinity; give finite numbers")
    array.flags.writeable = False
    return array


def finite_number(field: str, value: Any) -> float:
    array = finite_array(field, value)
    if array.size != 1:
        raise ProblemError(f"{field} must be one number, but it has shape {array.shape}")
    return array.item()


def positive_number(field: str, value: Any) -> float:
    number = finite_number(field, value)
    if number <= 0:
        raise ProblemError(f"{field} must be positive, not {number:g}")
    return number


def check_size(field: str, size: int, limit: int) -> None:
    if size > limit:
        raise ProblemError(f"{field} has {size} entries and the limit is {limit}; reduce the model")


def whole_number(field: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ProblemError(f"{field} must be a whole number, at least {least}, not {value!r:.80}")
    return int(value)
