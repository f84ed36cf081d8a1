"""True states as exact readings of the estimates."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import part
from fastmhe._codegen.structs import Integers, Matrix, Vector
from fastmhe._solver.vectors import dot, fill


@native
def load_state_errors(x: Vector, truth: Vector, periodic: Integers, errors: Vector) -> None:
    for i in range(truth.size):
        errors[i] = x[i] - truth[i]
        if periodic[i]:
            errors[i] -= 2 * math.pi * ((errors[i] / (2 * math.pi) + 0.5) // 1.0)


@native
def load_attitude_errors(x: Vector, truth: Vector, first: int, errors: Vector, C: Matrix) -> None:
    """Along the three tangents q i, q j and q k. The first row reads nothing."""
    q, true = part(x, first, first + 4), part(truth, first, first + 4)
    sign, errors[first], C[first, first] = math.copysign(1.0, dot(q, true)), 0.0, 0.0
    for axis in range(1, 4):
        tangent = part(C[first + axis], first, first + 4)
        after, before = 1 + axis % 3, 1 + (axis + 1) % 3
        fill(tangent, 0.0)
        tangent[0], tangent[axis] = -q[axis], q[0]
        tangent[after], tangent[before] = q[before], -q[after]
        errors[first + axis] = -sign * dot(tangent, true)
