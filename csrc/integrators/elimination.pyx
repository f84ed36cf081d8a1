"""The algebraic part of a DAE."""

cimport cython
from libc.math cimport NAN, fabs, isfinite
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from estimator_schema cimport ALGEBRAIC_ITERATIONS, NEWTON_FLOOR, NEWTON_STEP, ROUNDING, WIDE
from fastmhe._ext.wrapper cimport Wrapper
from integrators.newton cimport TINY, Int, solve, subtract, worst

from fastmhe._codegen.layout import padded


@cython.final
cdef class Elimination(Wrapper):
    """Solves the inner function's last values for its last unknowns, and returns the others.

    Newton's method always starts from `guess`, so the result depends on the arguments alone.
    """

    cdef Int size, unknowns, stride, algebraic
    cdef double* guess
    cdef double* start
    cdef double* step
    cdef double* scale
    cdef double* factor
    cdef double* system

    def __init__(self, inner, Int size, Int unknowns, guess):
        cdef Int i, count = len(guess)
        self.wrap(eliminate, inner, size + count, unknowns + count, 1)
        self.size, self.algebraic = size, count
        self.unknowns, self.stride = unknowns, padded(unknowns)
        self.guess, self.start = self.reserve(count), self.reserve(count)
        self.scale, self.step = self.reserve(count), self.reserve(count)
        self.system = self.reserve(count * (count + 1 + unknowns))
        self.factor = self.reserve(count * count)
        for i in range(count):
            self.guess[i] = guess[i]

    cdef bint correction(self, Int width) noexcept nogil:
        """The inverse of `factor` times the residual and, if there is room, its derivatives."""
        cdef Int i, n = self.algebraic
        cdef double* row
        for i in range(n):
            row = self.system + i * width
            memcpy(row, self.factor + i * n, n * sizeof(double))
            row[n] = self.values[self.size + i]
            memcpy(row + n + 1, self.slopes + (self.size + i) * self.ld,
                   (width - n - 1) * sizeof(double))
        return solve(self.system, n, width)

    cdef bint damped_step(self, double move) noexcept nogil:
        """Shorten the step until the next one would be shorter. Units play no part in this."""
        cdef Int i, n = self.algebraic
        cdef double following, fraction = 1
        while fraction > ROUNDING:
            for i in range(n):
                self.points[self.unknowns + i] = self.start[i] - fraction * self.step[i]
            self.evaluate(1)
            self.correction(n + 1)
            following = 0
            for i in range(n):
                following = worst(following, self.system[i * (n + 1) + n] / self.scale[i])
            if following < move or move <= NEWTON_STEP:
                return True
            fraction /= 2
        return False

    cdef bint settle(self) noexcept nogil:
        cdef Int i, j, n = self.algebraic, m = self.unknowns, width = n + 1 + m
        cdef double move = 1
        cdef double* row
        memcpy(self.points + m, self.guess, n * sizeof(double))
        self.evaluate(1)
        for _ in range(ALGEBRAIC_ITERATIONS):
            for i in range(n):
                row = self.slopes + (self.size + i) * self.ld
                memcpy(self.factor + i * n, row + m, n * sizeof(double))
            if not self.correction(width):
                return False
            if move <= NEWTON_STEP:
                return True
            move = 0
            for i in range(n):
                row = self.system + i * width + n
                self.start[i], self.step[i] = self.points[m + i], row[0]
                self.scale[i] = fabs(self.start[i]) + fabs(row[0])
                self.scale[i] += NEWTON_FLOOR * fabs(self.guess[i])
                for j in range(m):
                    if isfinite(row[1 + j]):
                        self.scale[i] += fabs(row[1 + j] * self.points[j]) / WIDE
                self.scale[i] += TINY
                move = worst(move, row[0] / self.scale[i])
            if not (isfinite(move) and self.damped_step(move)):
                return False
        return False

    cdef void sample(self, double* x, double* known,
                     double* value, double* jacobian) noexcept nogil:
        cdef Int i, j, n = self.algebraic, m = self.unknowns
        cdef bint done
        self.known = known
        memcpy(self.points, x, m * sizeof(double))
        done = self.settle()
        for i in range(self.size):
            value[i] = self.values[i] if done else NAN
            memcpy(jacobian + i * self.stride, self.slopes + i * self.ld, m * sizeof(double))
            for j in range(n * done):
                subtract(jacobian + i * self.stride, self.system + j * (n + 1 + m) + n + 1,
                         self.slopes[i * self.ld + m + j], m)


cdef void eliminate(
    void* context, int64_t count, double* x, double* w, int64_t w_stride,
    double* known, int64_t known_stride, double* value, int64_t value_stride,
    double* jacobian, int64_t jacobian_stride, double* noise_jacobian, int64_t noise_stride,
) noexcept nogil:
    cdef Int k
    for k in range(count):
        (<Elimination>context).sample(
            x + k * (<Elimination>context).stride, known + k * known_stride,
            value + k * value_stride, jacobian + k * jacobian_stride)
