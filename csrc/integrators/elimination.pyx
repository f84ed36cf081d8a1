"""The algebraic part of a DAE.

Solves the inner function's last values for its last unknowns, and returns the others.

Newton's method always starts from `guess`, so the result depends on the arguments alone.
"""

from libc.math cimport NAN, fabs, isfinite
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from integrator_schema cimport (
    ALGEBRAIC_ITERATIONS, NEWTON_FLOOR, NEWTON_STEP, ROUNDING, TINY, WIDE, Elimination,
)
from integrators.newton cimport Int, solve, subtract, worst


cdef void evaluate(Elimination* self, Int count) noexcept nogil:
    self.inner.call(self.inner.context, count, self.points, NULL, 0, self.known, 0,
                    self.values, self.rows, self.slopes, self.rows * self.ld, NULL, 0)


cdef bint correction(Elimination* self, Int width) noexcept nogil:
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


cdef bint damped_step(Elimination* self, double move) noexcept nogil:
    """Shorten the step until the next one would be shorter. Units play no part in this."""
    cdef Int i, n = self.algebraic
    cdef double following, fraction = 1
    while fraction > ROUNDING:
        for i in range(n):
            self.points[self.unknowns + i] = self.start[i] - fraction * self.step[i]
        evaluate(self, 1)
        correction(self, n + 1)
        following = 0
        for i in range(n):
            following = worst(following, self.system[i * (n + 1) + n] / self.scale[i])
        if following < move or move <= NEWTON_STEP:
            return True
        fraction /= 2
    return False


cdef bint settle(Elimination* self) noexcept nogil:
    cdef Int i, j, n = self.algebraic, m = self.unknowns, width = n + 1 + m
    cdef double move = 1
    cdef double* row
    memcpy(self.points + m, self.guess, n * sizeof(double))
    evaluate(self, 1)
    for _ in range(ALGEBRAIC_ITERATIONS):
        for i in range(n):
            row = self.slopes + (self.size + i) * self.ld
            memcpy(self.factor + i * n, row + m, n * sizeof(double))
        if not correction(self, width):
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
        if not (isfinite(move) and damped_step(self, move)):
            return False
    return False


cdef void sample(Elimination* self, double* x, double* known,
                 double* value, double* jacobian) noexcept nogil:
    cdef Int i, j, n = self.algebraic, m = self.unknowns
    cdef bint done
    self.known = known
    memcpy(self.points, x, m * sizeof(double))
    done = settle(self)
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
    cdef Elimination* self = <Elimination*>context
    cdef Int k
    for k in range(count):
        sample(
            self, x + k * self.stride, known + k * known_stride,
            value + k * value_stride, jacobian + k * jacobian_stride)


ADDRESS = <size_t>eliminate
