"""One sample over which the inputs move in straight lines.

Calls an integrator whose first state is a clock, and whose inputs end in their slopes.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy
from integrator_schema cimport Ramp
from integrators.newton cimport Int


cdef void load(Ramp* self, Int lane, double* x, double* known) noexcept nogil:
    cdef Int i, nu = self.inputs, rest = 2 * nu + self.params
    cdef double* own = self.known + lane * self.columns
    cdef double dt = known[rest]
    memcpy(self.points + lane * self.ld + 1, x, self.unknowns * sizeof(double))
    for i in range(nu):
        own[i], own[nu + i] = known[i], known[nu + self.params + i] / dt if dt > 0 else 0
    memcpy(own + 2 * nu, known + nu, self.params * sizeof(double))
    memcpy(own + rest, known + rest, (self.columns - rest) * sizeof(double))


cdef void take_steps(Ramp* self, Int count, double* w, Int w_stride) noexcept nogil:
    self.inner.call(
        self.inner.context, count, self.points, w, w_stride, self.known, self.columns,
        self.values, self.ld, self.slopes, self.rows * self.ld,
        self.noise_slopes, self.noises * self.ld,
    )


cdef void write(
    Ramp* self, Int lane, double* value, double* jacobian, double* noise_jacobian
) noexcept nogil:
    cdef Int j, ld = self.ld, size = self.unknowns * sizeof(double)
    cdef double* slopes = self.slopes + (lane * self.rows + 1) * ld + 1
    cdef double* noise_slopes = self.noise_slopes + lane * self.noises * ld + 1
    memcpy(value, self.values + lane * ld + 1, size)
    for j in range(self.unknowns):
        memcpy(jacobian + j * self.stride, slopes + j * ld, size)
    for j in range(self.noises):
        memcpy(noise_jacobian + j * self.stride, noise_slopes + j * ld, size)


cdef void integrate(
    void* context, int64_t count, double* x, double* w, int64_t w_stride,
    double* known, int64_t known_stride, double* value, int64_t value_stride,
    double* jacobian, int64_t jacobian_stride, double* noise_jacobian, int64_t noise_stride,
) noexcept nogil:
    cdef Ramp* self = <Ramp*>context
    cdef Int k, lane, lanes = self.lanes
    for k in range(count):
        if k % lanes == 0:
            for lane in range(min(lanes, count - k)):
                load(
                    self, lane, x + (k + lane) * self.stride, known + (k + lane) * known_stride
                )
            take_steps(self, min(lanes, count - k), w + k * w_stride, w_stride)
        write(
            self, k % lanes, value + k * value_stride, jacobian + k * jacobian_stride,
            noise_jacobian + k * noise_stride,
        )


ADDRESS = <size_t>integrate
