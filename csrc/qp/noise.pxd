# Process noise. The noises are independent, so rows on one of them are scalar Kalman updates.
# Q is never inverted: a noise held at a bound, or absent, simply has no variance.

from libc.math cimport INFINITY
from kernels cimport ADD, Size, assign, axpy, combine, outer_products, project
from qp.rows cimport stride
from qp_schema cimport Qp


cdef inline double factor_noise(Qp* qp, Size k) noexcept nogil:
    """Returns the largest square of a linear cost, per deviation of its noise."""
    cdef Size i, j, row
    cdef double total, linear, strongest = 0
    cdef double* variance = qp.factor.noise_variance + k * qp.nw
    cdef double* gain = qp.factor.noise_gain + k * (qp.rows - qp.state_rows) - qp.state_rows
    if qp.rows == qp.state_rows:
        return 0
    for j in range(qp.nw):
        variance[j] = qp.dynamics.noise_variance[k * qp.nw + j]
    for i in range(qp.state_rows, qp.rows):
        row = k * qp.rows + i
        if qp.system.variance[row] < INFINITY:
            j = qp.residuals.index[i]
            total = variance[j] + qp.system.variance[row]
            qp.factor.precision[row] = 1 / total if total > 0 else 0
            gain[i] = variance[j] * qp.factor.precision[row]
            variance[j] = gain[i] * qp.system.variance[row]
        linear = qp.system.linear[row]
        if linear != 0:
            strongest = max(strongest, linear * linear * variance[qp.residuals.index[i]])
    return strongest


cdef inline bint noise_forward(Qp* qp, Size k, double* linear) noexcept nogil:
    """Sets w[k] to its mean given the rows on it, and sums their linear costs. False if none."""
    cdef Size i, j, row
    cdef double residual
    cdef bint moved = False
    cdef double* w = qp.solution.w + k * qp.nw
    cdef double* gain = qp.factor.noise_gain + k * (qp.rows - qp.state_rows) - qp.state_rows
    for j in range(qp.nw):
        w[j] = 0
        linear[j] = 0
    for i in range(qp.state_rows, qp.rows):
        row = k * qp.rows + i
        j = qp.residuals.index[i]
        if qp.system.variance[row] < INFINITY:
            residual = qp.residuals.offset[row] + w[j] - qp.system.target[row]
            qp.solution.multiplier[row] = residual * qp.factor.precision[row]
            w[j] -= gain[i] * residual
            moved = True
        if qp.system.linear[row] != 0:
            linear[j] += qp.system.linear[row]
            moved = True
    return moved


cdef inline void move_noise(Qp* qp, Size k, double* gradient) noexcept nogil:
    """As a linear cost with this gradient does."""
    cdef Size j
    for j in range(qp.nw):
        qp.solution.w[k * qp.nw + j] -= qp.factor.noise_variance[k * qp.nw + j] * gradient[j]


cdef inline void noise_backward(Qp* qp, Size k, double* gradient) noexcept nogil:
    """Finds the noise rows' values and multipliers, given the gradient of all later terms."""
    cdef Size i, j, row
    cdef double multiplier
    cdef double* gain = qp.factor.noise_gain + k * (qp.rows - qp.state_rows) - qp.state_rows
    for i in range(qp.state_rows, qp.rows):
        if qp.system.linear[k * qp.rows + i] != 0:
            gradient[qp.residuals.index[i]] += qp.system.linear[k * qp.rows + i]
    for i in range(qp.rows - 1, qp.state_rows - 1, -1):
        row = k * qp.rows + i
        j = qp.residuals.index[i]
        multiplier = 0
        if qp.system.variance[row] < INFINITY:
            multiplier = qp.solution.multiplier[row] - gain[i] * gradient[j]
            gradient[j] += multiplier
        qp.solution.multiplier[row] = multiplier + qp.system.linear[row]
        qp.solution.value[row] = qp.residuals.offset[row] + qp.solution.w[k * qp.nw + j]


cdef inline void add_noise(Qp* qp, Size k, double* w, double* x, Size ld) noexcept nogil:
    """x += G w"""
    cdef Size i, j
    cdef double* G = qp.dynamics.G + k * qp.G_stride
    if ld > 4 and qp.sparse_noise:
        for j in range(qp.nw):
            i = qp.dynamics.noise_state[j]
            x[i] += G[j * ld + i] * w[j]
    else:
        combine(ld, qp.nw, 1, G, w, x, x)


cdef inline void noise_gradient(
    Qp* qp, Size k, double* costate, double* gradient, Size ld
) noexcept nogil:
    """gradient = G' costate"""
    cdef Size i, j
    cdef double* G = qp.dynamics.G + k * qp.G_stride
    if qp.sparse_noise:
        for j in range(qp.nw):
            i = qp.dynamics.noise_state[j]
            gradient[j] = G[j * stride(ld) + i] * costate[i]
    else:
        project(ld, qp.nw, G, costate, gradient)


cdef inline void smooth_noise(Qp* qp, Size k, double* costate, Size ld) noexcept nogil:
    """w[k] for a QP without rows on noises, from the next stage's costate."""
    cdef Size i, j
    cdef double* G = qp.dynamics.G + k * qp.G_stride
    cdef double* variance = qp.factor.noise_variance + k * qp.nw
    cdef double* w = qp.solution.w + k * qp.nw
    if qp.sparse_noise:
        for j in range(qp.nw):
            i = qp.dynamics.noise_state[j]
            w[j] = -variance[j] * (G[j * stride(ld) + i] * costate[i])
    else:
        project(ld, qp.nw, G, costate, qp.work.gradient)
        for j in range(qp.nw):
            w[j] = -variance[j] * qp.work.gradient[j]


cdef inline void add_noise_covariance(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """P += G diag(noise_variance) G'"""
    cdef Size i, j
    cdef double* G = qp.dynamics.G + k * qp.G_stride
    cdef double* variance = qp.factor.noise_variance + k * qp.nw
    if qp.sparse_noise and ld > 4:
        for j in range(qp.nw):
            i = qp.dynamics.noise_state[j]
            P[i * ld + i] += variance[j] * G[j * ld + i] * G[j * ld + i]
    elif qp.sparse_noise:
        for j in range(qp.nw):
            i = qp.dynamics.noise_state[j]
            axpy(ld, variance[j] * G[j * ld + i], G + j * ld, P + i * ld)
    else:
        for j in range(qp.nw):
            assign(ld, variance[j], G + j * ld, qp.work.noise_columns + j * ld)
        outer_products(ADD, n, ld, qp.nw, G, qp.work.noise_columns, P)
