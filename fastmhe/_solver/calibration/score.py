"""The likelihood's terms for one reading."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import part
from fastmhe._schema.calibration import Score
from fastmhe._solver.vectors import add


@native
def add_differences(score: Score, filters: int) -> None:
    """Only the innovation and its variance are differenced, and they are nearly linear."""
    innovation, variance, count = score.innovation, score.variance, filters - 1
    shift, growth = part(score.slopes[0], 0, count), part(score.slopes[1], 0, count)
    deviation = math.sqrt(variance[0])
    error = innovation[0] / deviation
    for j in range(count):
        shift[j] = (innovation[j + 1] - innovation[0]) / deviation
        growth[j] = (variance[j + 1] - variance[0]) / variance[0]
    if not score.determinant:
        add(-error / 2, growth, shift)
    for j in range(count):
        own = growth[j] / 2 if score.determinant else 0.0
        score.gradient[j] += error * shift[j] + (1 - error**2) * own
        for i in range(j + 1):
            score.information[j, i] += shift[j] * shift[i] + own * growth[i]


@native
def add_reading(score: Score, filters: int) -> None:
    """One that is certain beforehand has no term."""
    if score.variance[0] == 0:
        return
    for j in range(1 if score.differences else filters):
        score.cost[j] += score.innovation[j] ** 2 / score.variance[j] / 2
        if score.determinant:
            score.cost[j] += math.log(2 * math.pi * score.variance[j]) / 2
    if score.differences:
        add_differences(score, filters)
