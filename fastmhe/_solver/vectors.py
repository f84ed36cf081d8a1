"""Small operations on vectors."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.tolerances import ROUNDING


@native
def larger(a: float, b: float) -> float:
    """One instruction, where `max` takes several over NaN. A NaN in b is passed over."""
    return b if b > a else a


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
def factor_ldl(M: Matrix) -> None:
    """M = L D L', with D on the diagonal and L below it. D is zero where M is singular."""
    for i in range(M.shape[0]):
        variance = M[i, i]
        for j in range(i + 1):
            entry = M[i, j]
            for earlier in range(j):
                entry -= M[i, earlier] * M[j, earlier] * M[earlier, earlier]
            if j < i:
                M[i, j] = entry / M[j, j] if M[j, j] > 0 else 0.0
            else:
                M[i, i] = entry if entry > ROUNDING * variance else 0.0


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
