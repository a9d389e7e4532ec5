"""d optimum/d parameter, from the derivative of a formulation's Lagrangian by the scaled problem's data."""

from typing import Any

import numpy as np
from jaxtyping import Float

from shooting.scaled.units import Scaled
from shooting.statement.inputs import unpacked
from shooting.statement.model import number_slopes


def sensitivities(scaled: Scaled, by_data: Float[np.ndarray, " data"]) -> dict[str, Any]:
    by_data, count = scaled.units.output * by_data, len(scaled.model.numbers.params)
    for index, slope in number_slopes(scaled.model).items():
        by_data[index] += by_data[count : count + len(slope)] @ slope
    slopes = unpacked(by_data[:count], scaled.model.params)
    return {name: slope if slope.ndim else float(slope) for name, slope in slopes.items()}
