"""One sample of a stiff system.

Three-stage Radau IIA, with the exact derivatives of the steps that it takes.

Steps are halved and doubled, never scaled freely, so nearby states share one mesh, on which
the map is smooth.
"""

from libc.math cimport NAN, fabs, fmax, isfinite, ldexp
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from integrator_schema cimport (
    COLLOCATION_ITERATIONS, FINEST_LEVEL, MOST_ATTEMPTS, NEWTON_FLOOR, NEWTON_STEP, RADAU_ERROR,
    TINY, WIDE, Radau,
)
from integrators.newton cimport Int, must_give_up, solve, worst


cdef void evaluate(Radau* self, Int count) noexcept nogil:
    cdef Int i
    self.inner.call(self.inner.context, count, self.points, NULL, 0, self.known, 0,
                    self.values, self.rows, self.slopes, self.rows * self.ld, NULL, 0)
    # An infinite slope, such as that of an empty tank, would stop Newton's method for good.
    for i in range(count * self.rows * self.ld):
        if not isfinite(self.slopes[i]):
            self.slopes[i] = 0


cdef inline double slope(Radau* self, Int stage, Int i, Int j) noexcept nogil:
    return self.slopes[(stage * self.rows + i) * self.ld + j]


cdef double magnitude(Radau* self, Int i, double h) noexcept nogil:
    """The size of state i, with a floor above the rounding error of its rate."""
    cdef Int j
    cdef double terms = 0, size = self.scale[i]
    for j in range(self.variables):
        terms += fabs(slope(self, 2, i, j) * self.points[2 * self.ld + j])
    for j in range(3):
        size = max(size, fabs(self.points[j * self.ld + i]))
    return size + NEWTON_FLOOR * h * terms / (1 + h * fabs(slope(self, 2, i, i))) + TINY


cdef bint solve_stages(Radau* self, double h, Int width) noexcept nogil:
    """Newton's step in column 3n and, if there is room, the sensitivities after it."""
    cdef Int i, j, s, t, n = self.rows
    cdef double weight
    cdef double* row
    cdef double* slopes
    memset(self.system, 0, 3 * n * width * sizeof(double))
    for i in range(n):
        for s in range(3):
            row = self.system + (3 * i + s) * width
            row[3 * i + s] = 1
            row[3 * n] = self.state[i] - self.points[s * self.ld + i]
            for j in range(width - 3 * n - 1):
                row[3 * n + 1 + j] = self.sensitivity[i * self.variables + j]
            for t in range(3):
                weight = h * self.tableau[3 * s + t]
                row[3 * n] += weight * self.values[t * n + i]
                slopes = self.slopes + (t * n + i) * self.ld
                for j in range(n):
                    row[3 * j + t] -= weight * slopes[j]
                for j in range(n, width - 3 * n - 1):
                    row[3 * n + 1 + j] += weight * slopes[j]
    return solve(self.system, 3 * n, width)


cdef bint collocate(Radau* self, double h) noexcept nogil:
    cdef Int i, s, iteration, width, n = self.rows
    cdef double size, move = 1
    cdef bint last
    for s in range(3):
        memcpy(self.points + s * self.ld, self.state, n * sizeof(double))
    for iteration in range(COLLOCATION_ITERATIONS):
        evaluate(self, 3)
        if iteration == 0:
            memcpy(self.first_rate, self.values, n * sizeof(double))
        last = move * move <= NEWTON_STEP * WIDE  # so the next may be short enough
        width = 3 * n + 1 + last * self.variables
        if not solve_stages(self, h, width):
            return False
        move = 0
        for i in range(n):
            for s in range(3):
                self.points[s * self.ld + i] += self.system[(3 * i + s) * width + 3 * n]
            size = magnitude(self, i, h)
            for s in range(3):
                move = worst(move, self.system[(3 * i + s) * width + 3 * n] / size)
        if last and move <= NEWTON_STEP:
            return True
        if not isfinite(move):
            return False
    return False


cdef double local_error(Radau* self, double h) noexcept nogil:
    """The embedded estimate, filtered twice so that stiff modes count as they decay."""
    cdef Int i, j, n = self.rows
    cdef double error = 0, gamma = self.eigenvalue
    cdef double* row
    for i in range(n):
        row = self.filter + i * (n + 1)
        row[n] = gamma * h * self.first_rate[i]
        for j in range(3):
            row[n] += gamma * self.error_weights[j] * (self.points[j * self.ld + i] - self.state[i])
    for _ in range(2):
        for i in range(n):
            for j in range(n):
                self.filter[i * (n + 1) + j] = (i == j) - gamma * h * slope(self, 0, i, j)
        if not solve(self.filter, n, n + 1):
            return NAN
    for i in range(n):
        error = worst(error, self.filter[i * (n + 1) + n] / magnitude(self, i, h))
    return error / RADAU_ERROR


cdef bint advance(Radau* self, double length) noexcept nogil:
    cdef Int i, attempts, level = 0, n = self.rows, m = self.variables, width = 3 * n + 1 + m
    cdef int64_t ticks, remaining = <int64_t>1 << FINEST_LEVEL
    cdef double h, error
    for attempts in range(MOST_ATTEMPTS):
        if attempts and must_give_up(self.deadline):
            break
        h, ticks = ldexp(length, -level), <int64_t>1 << (FINEST_LEVEL - level)
        error = NAN
        if collocate(self, h):
            error = local_error(self, h)
            # A state that starts from zero takes its scale from a step that was too long.
            for i in range(n):
                self.scale[i] = fmax(self.scale[i], fabs(self.points[2 * self.ld + i]) / WIDE)
        if not error <= 1:
            level += 1
            if level > FINEST_LEVEL:
                return False
            continue
        for i in range(n):
            self.state[i] = self.points[2 * self.ld + i]
            memcpy(self.sensitivity + i * m, self.system + (3 * i + 3) * width - m,
                   m * sizeof(double))
        remaining -= ticks
        if remaining == 0:
            return True
        if error < 1.0 / 24 and remaining % (2 * ticks) == 0:
            level -= 1
    return False


cdef void sample(Radau* self, double* x, double* w, double* known,
                 double* value, double* jacobian, double* noise_jacobian) noexcept nogil:
    cdef Int i, j, n = self.rows, m = self.variables, unknowns = self.unknowns
    cdef bint done = True
    cdef double* column
    self.known = known
    for j in range(m):
        for i in range(3):
            self.points[i * self.ld + j] = x[j] if j < unknowns else w[j - unknowns]
        for i in range(n):
            self.sensitivity[i * m + j] = i == j
    for i in range(n):
        self.state[i], self.scale[i] = x[i], fabs(x[i]) / WIDE
    for _ in range(self.substeps):
        done = done and advance(self, known[self.dt_column] / self.substeps)
    for i in range(unknowns):
        value[i] = x[i] if i >= n else self.state[i] if done else NAN
    for j in range(m):
        column = jacobian + j * self.stride
        if j >= unknowns:
            column = noise_jacobian + (j - unknowns) * self.stride
        for i in range(unknowns):
            column[i] = self.sensitivity[i * m + j] if i < n else i == j


cdef void integrate(
    void* context, int64_t count, double* x, double* w, int64_t w_stride,
    double* known, int64_t known_stride, double* value, int64_t value_stride,
    double* jacobian, int64_t jacobian_stride, double* noise_jacobian, int64_t noise_stride,
) noexcept nogil:
    cdef Radau* self = <Radau*>context
    cdef Int k
    for k in range(count):
        sample(
            self, x + k * self.stride, w + k * w_stride, known + k * known_stride,
            value + k * value_stride, jacobian + k * jacobian_stride,
            noise_jacobian + k * noise_stride)


ADDRESS = <size_t>integrate
