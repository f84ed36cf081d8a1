"""One sample by RK4, with error control."""

cimport cython
from libc.math cimport NAN, fabs, fmax, ldexp, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from estimator_schema cimport (
    EXPLICIT_ERROR, FINEST_LEVEL, MOST_ATTEMPTS, ROUNDING, SENSITIVITY_ERROR,
)
from fastmhe._ext.wrapper cimport Wrapper
from integrators.newton cimport TINY, Int, subtract, worst

from fastmhe._codegen.layout import padded


# A map's value, then its derivatives by the unknowns and by the noises, as columns of `ld`.
ctypedef double* Map

cdef struct Lane:
    Int level  # a step is 2^-level of the sample
    int64_t remaining  # in steps of the finest level; -1 after a failure
    double dt


@cython.final
cdef class StepDoubling(Wrapper):
    """Takes each step whole and in two halves. The difference is the error, and improves on both.

    Steps are halved and doubled, as Radau's are. Several stages advance side by side, since the
    model's code takes a stage in each SIMD lane. Each has its own mesh.
    """

    cdef Int unknowns, noises, columns, dt_column, lanes, size
    cdef Lane* lane
    cdef double* travel  # how far each state has come, against which its error counts
    cdef double* middles
    cdef Map so_far, whole, first, second, halves, trial, change

    def __init__(
        self, step, Int states, Int unknowns, Int noises, Int columns, Int dt_column, Int lanes
    ):
        self.wrap(integrate, step, states, unknowns + noises, 0)
        self.unknowns, self.noises, self.ld = unknowns, noises, padded(unknowns)
        self.columns, self.dt_column, self.lanes = columns, dt_column, lanes
        self.size = (1 + self.variables) * self.ld
        self.lane = <Lane*>self.reserve(lanes * sizeof(Lane) // sizeof(double))
        self.known = self.reserve(lanes * columns)
        self.points, self.middles = self.reserve(lanes * self.ld), self.reserve(lanes * self.ld)
        self.travel = self.reserve(lanes * self.ld)
        self.so_far, self.whole = self.reserve(lanes * self.size), self.reserve(lanes * self.size)
        self.first, self.second = self.reserve(lanes * self.size), self.reserve(lanes * self.size)
        self.halves, self.trial = self.reserve(self.size), self.reserve(self.size)
        self.change = self.reserve(self.size)

    cdef void step(
        self, Int count, double* x, double* w, Int w_stride, double share, Map out
    ) noexcept nogil:
        cdef Int k
        for k in range(count):
            self.known[k * self.columns + self.dt_column] = share * ldexp(
                self.lane[k].dt, -self.lane[k].level
            )
        self.inner(
            self.inner_context, count, x, w, w_stride, self.known, self.columns, out, self.size,
            out + self.ld, self.size, out + (1 + self.unknowns) * self.ld, self.size,
        )

    cdef void chain(self, Map later, Map earlier, Map out) noexcept nogil:
        cdef Int i, j, ld = self.ld
        memcpy(out, later, self.size * sizeof(double))
        memset(out + ld, 0, self.unknowns * ld * sizeof(double))
        for j in range(1, 1 + self.variables):
            for i in range(self.unknowns):
                subtract(out + j * ld, later + (1 + i) * ld, -earlier[j * ld + i], ld)

    cdef double sensitivity_error(self) noexcept nogil:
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

    cdef double attempt(self, Int k, bint is_first) noexcept nogil:
        """Leaves the map up to the step's end in `trial`. Returns its error over the allowed."""
        cdef Int i, j, ld = self.ld
        cdef Map whole = self.whole + k * self.size
        cdef double* start = self.points + k * ld
        cdef double* middle = self.middles + k * ld
        cdef double* travel = self.travel + k * ld
        cdef double error, terms, way
        self.chain(self.second + k * self.size, self.first + k * self.size, self.halves)
        if is_first:
            memcpy(self.trial, self.halves, self.size * sizeof(double))
            memcpy(self.change, whole, self.size * sizeof(double))
        else:
            self.chain(self.halves, self.so_far + k * self.size, self.trial)
            self.chain(whole, self.so_far + k * self.size, self.change)
        for i in range(self.size):
            self.change[i] = (self.trial[i] - self.change[i]) / 15  # Richardson, for order 4
            self.trial[i] += self.change[i]
        error = self.sensitivity_error()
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

    cdef void advance(self, Int k) noexcept nogil:
        cdef Lane* lane = self.lane + k
        cdef int64_t ticks = <int64_t>1 << (FINEST_LEVEL - lane.level)
        cdef double error = self.attempt(k, lane.remaining == <int64_t>1 << FINEST_LEVEL)
        if not error <= 1:
            lane.level += 1
            if lane.level > FINEST_LEVEL:
                lane.remaining = -1
            return
        memcpy(self.so_far + k * self.size, self.trial, self.size * sizeof(double))
        memcpy(self.points + k * self.ld, self.trial, self.ld * sizeof(double))
        lane.remaining -= ticks
        if error < 1.0 / 32 and lane.level and lane.remaining % (2 * ticks) == 0:
            lane.level -= 1

    cdef void cross(
        self, Int count, double* x, double* w, Int w_stride, double* known, Int known_stride
    ) noexcept nogil:
        """Leaves each lane's map over its sample in `so_far`."""
        cdef Int k, ld = self.ld
        memcpy(self.points, x, count * ld * sizeof(double))
        memset(self.travel, 0, count * ld * sizeof(double))
        for k in range(count):
            memcpy(self.known + k * self.columns, known + k * known_stride,
                   self.columns * sizeof(double))
            self.lane[k] = Lane(
                0, <int64_t>1 << FINEST_LEVEL, known[k * known_stride + self.dt_column]
            )
        for _ in range(MOST_ATTEMPTS):
            while count and self.lane[count - 1].remaining <= 0:
                count -= 1
            if not count:
                return
            self.step(count, self.points, w, w_stride, 1, self.whole)
            self.step(count, self.points, w, w_stride, 0.5, self.first)
            for k in range(count):
                memcpy(self.middles + k * ld, self.first + k * self.size, ld * sizeof(double))
            self.step(count, self.middles, w, w_stride, 0.5, self.second)
            for k in range(count):
                if self.lane[k].remaining > 0:
                    self.advance(k)

    cdef void write(
        self, Int k, double* value, double* jacobian, double* noise_jacobian
    ) noexcept nogil:
        cdef Int i, ld = self.ld
        cdef Map result = self.so_far + k * self.size
        for i in range(self.unknowns):
            value[i] = NAN if self.lane[k].remaining else result[i]
        memcpy(jacobian, result + ld, self.unknowns * ld * sizeof(double))
        for i in range(self.noises * ld):
            noise_jacobian[i] = result[(1 + self.unknowns) * ld + i]


cdef void integrate(
    void* context, int64_t count, double* x, double* w, int64_t w_stride,
    double* known, int64_t known_stride, double* value, int64_t value_stride,
    double* jacobian, int64_t jacobian_stride, double* noise_jacobian, int64_t noise_stride,
) noexcept nogil:
    cdef Int k, lanes = (<StepDoubling>context).lanes
    for k in range(count):
        if k % lanes == 0:
            (<StepDoubling>context).cross(
                min(lanes, count - k), x + k * (<StepDoubling>context).ld, w + k * w_stride,
                w_stride, known + k * known_stride, known_stride,
            )
        (<StepDoubling>context).write(
            k % lanes, value + k * value_stride, jacobian + k * jacobian_stride,
            noise_jacobian + k * noise_stride,
        )
