"""Small operations on vectors."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Vector


@native
def fill(x: Vector, value: float) -> None:
    for i in range(x.size):
        x[i] = value


@native
def add(alpha: float, x: Vector, y: Vector) -> None:
    for i in range(x.size):
        y[i] += alpha * x[i]


@native
def scale(alpha: float, x: Vector) -> None:
    for i in range(x.size):
        x[i] *= alpha


@native
def dot(x: Vector, y: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@native
def same(x: Vector, y: Vector) -> bool:
    equal = True
    for i in range(x.size):
        equal &= x[i] == y[i]
    return equal


@native
def set_identity(M: Matrix) -> None:
    fill(flat(M), 0.0)
    for i in range(M.shape[0]):
        M[i, i] = 1.0


@native
def all_finite(x: Vector) -> bool:
    """False too for values whose squares overflow, since no cost can be formed from them."""
    return math.isfinite(dot(x, x))


@native
def leading(M: Matrix, count: int) -> Vector:
    """The first rows of M, as one vector."""
    return flat(part(M, 0, count))


@native
def starting_at(M: Matrix, row: int, column: int) -> Vector:
    return part(flat(M), row * M.shape[1] + column, M.size)


@native
def shift(M: Matrix, count: int, stages: int) -> None:
    """Removes the first `count` of `stages` rows."""
    copy(part(M, count, stages), M)
