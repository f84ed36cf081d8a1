"""One sample by RK4, with error control.

Takes each step whole and in two halves. The difference is the error, and improves on both.

Steps are halved and doubled, as Radau's are.
"""

from libc.math cimport NAN, fabs, fmax, ldexp, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from integrator_schema cimport (
    EXPLICIT_ERROR, FINEST_LEVEL, MOST_ATTEMPTS, ROUNDING, SENSITIVITY_ERROR, TINY, StepDoubling,
)
from integrators.newton cimport Int, must_give_up, subtract, worst


cdef void take_steps(
    StepDoubling* self, Int count, double* x, double* w, Int w_stride, double share, double* out
) noexcept nogil:
    cdef Int k
    for k in range(count):
        self.known[k * self.columns + self.dt_column] = share * ldexp(
            self.dt[k], -self.level[k]
        )
    self.inner.call(
        self.inner.context, count, x, w, w_stride, self.known, self.columns, out, self.size,
        out + self.ld, self.size, out + (1 + self.unknowns) * self.ld, self.size,
    )


cdef void chain(StepDoubling* self, double* later, double* earlier, double* out) noexcept nogil:
    cdef Int i, j, ld = self.ld
    memcpy(out, later, self.size * sizeof(double))
    memset(out + ld, 0, self.unknowns * ld * sizeof(double))
    for j in range(1, 1 + self.variables):
        for i in range(self.unknowns):
            subtract(out + j * ld, later + (1 + i) * ld, -earlier[j * ld + i], ld)


cdef double sensitivity_error(StepDoubling* self) noexcept nogil:
    """From products of entries (i, j) and (j, i), which have no unit.

    At an equilibrium every step is exact, and only its derivatives show that it is too long.
    """
    cdef Int i, j, ld = self.ld
    cdef double error = 0, squared, size
    for i in range(self.rows):
        squared, size = 0, 1
        for j in range(self.rows):
            squared += fabs(self.change[(1 + j) * ld + i] * self.change[(1 + i) * ld + j])
            size += fabs(self.trial[(1 + j) * ld + i] * self.trial[(1 + i) * ld + j])
        error = worst(error, squared / size)
    return sqrt(error) / SENSITIVITY_ERROR


cdef double attempt(StepDoubling* self, Int k, bint is_first) noexcept nogil:
    """Leaves the map up to the step's end in `trial`. Returns its error over the allowed."""
    cdef Int i, j, ld = self.ld
    cdef double* whole = self.whole + k * self.size
    cdef double* start = self.points + k * ld
    cdef double* middle = self.middles + k * ld
    cdef double* travel = self.travel + k * ld
    cdef double error, terms, way
    chain(self, self.second + k * self.size, self.first + k * self.size, self.halves)
    if is_first:
        memcpy(self.trial, self.halves, self.size * sizeof(double))
        memcpy(self.change, whole, self.size * sizeof(double))
    else:
        chain(self, self.halves, self.so_far + k * self.size, self.trial)
        chain(self, whole, self.so_far + k * self.size, self.change)
    for i in range(self.size):
        self.change[i] = (self.trial[i] - self.change[i]) / 15  # Richardson, for order 4
        self.trial[i] += self.change[i]
    error = sensitivity_error(self)
    if not error <= 1:
        return error
    for i in range(self.rows):
        # A step that is refused counts too, or a state that starts at rest would have no scale.
        way = fabs(middle[i] - start[i]) + fabs(self.trial[i] - middle[i])
        travel[i] = fmax(travel[i], way)
        terms = fabs(start[i])
        for j in range(self.unknowns):
            terms += fabs(whole[(1 + j) * ld + i] * start[j])
        error = worst(
            error, self.change[i] / (EXPLICIT_ERROR * travel[i] + ROUNDING * terms + TINY)
        )
    return error


cdef void advance(StepDoubling* self, Int k) noexcept nogil:
    cdef int64_t ticks = <int64_t>1 << (FINEST_LEVEL - self.level[k])
    cdef double error = attempt(self, k, self.remaining[k] == <int64_t>1 << FINEST_LEVEL)
    if not error <= 1:
        self.level[k] += 1
        if self.level[k] > FINEST_LEVEL:
            self.remaining[k] = -1
        return
    memcpy(self.so_far + k * self.size, self.trial, self.size * sizeof(double))
    memcpy(self.points + k * self.ld, self.trial, self.ld * sizeof(double))
    self.remaining[k] -= ticks
    if error < 1.0 / 32 and self.level[k] and self.remaining[k] % (2 * ticks) == 0:
        self.level[k] -= 1


cdef void cross(
    StepDoubling* self, Int count, double* x, double* w, Int w_stride, double* known,
    Int known_stride,
) noexcept nogil:
    """Leaves each lane's map over its sample in `so_far`."""
    cdef Int k, attempts, ld = self.ld
    memcpy(self.points, x, count * ld * sizeof(double))
    memset(self.travel, 0, count * ld * sizeof(double))
    for k in range(count):
        memcpy(self.known + k * self.columns, known + k * known_stride,
               self.columns * sizeof(double))
        self.level[k], self.remaining[k] = 0, <int64_t>1 << FINEST_LEVEL
        self.dt[k] = known[k * known_stride + self.dt_column]
    for attempts in range(MOST_ATTEMPTS):
        while count and self.remaining[count - 1] <= 0:
            count -= 1
        if not count or (attempts and must_give_up(self.deadline)):
            return
        take_steps(self, count, self.points, w, w_stride, 1, self.whole)
        take_steps(self, count, self.points, w, w_stride, 0.5, self.first)
        for k in range(count):
            memcpy(self.middles + k * ld, self.first + k * self.size, ld * sizeof(double))
        take_steps(self, count, self.middles, w, w_stride, 0.5, self.second)
        for k in range(count):
            if self.remaining[k] > 0:
                advance(self, k)


cdef void write(
    StepDoubling* self, Int k, double* value, double* jacobian, double* noise_jacobian
) noexcept nogil:
    cdef Int i, ld = self.ld
    cdef double* result = self.so_far + k * self.size
    for i in range(self.unknowns):
        value[i] = NAN if self.remaining[k] else result[i]
    memcpy(jacobian, result + ld, self.unknowns * ld * sizeof(double))
    for i in range(self.noises * ld):
        noise_jacobian[i] = result[(1 + self.unknowns) * ld + i]


cdef void integrate(
    void* context, int64_t count, double* x, double* w, int64_t w_stride,
    double* known, int64_t known_stride, double* value, int64_t value_stride,
    double* jacobian, int64_t jacobian_stride, double* noise_jacobian, int64_t noise_stride,
) noexcept nogil:
    cdef StepDoubling* self = <StepDoubling*>context
    cdef Int k, lanes = self.lanes
    for k in range(count):
        if k % lanes == 0:
            cross(
                self, min(lanes, count - k), x + k * self.ld, w + k * w_stride,
                w_stride, known + k * known_stride, known_stride,
            )
        write(
            self, k % lanes, value + k * value_stride, jacobian + k * jacobian_stride,
            noise_jacobian + k * noise_stride,
        )


ADDRESS = <size_t>integrate
