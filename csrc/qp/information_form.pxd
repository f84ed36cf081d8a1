# The gradient of the optimal cost from stage 1 on, in one backward pass that stores nothing.
# That cost has a Hessian H and a gradient g about the QP's solution. It is the dual of the Kalman
# filter: each row adds to H, and each noise takes from it as a measurement would from P.

from libc.math cimport INFINITY
from kernels cimport Size, axpy, clear
from qp.downdates cimport apply_pending, matrix_times, subtract_square
from qp.rows cimport Direction, add_row, along, direction, peak_along, row_direction
from qp.transition cimport step_costate, step_information
from qp_schema cimport CANCELLATION, Qp


cdef inline double row_slope(Qp* qp, Size row, double precision) noexcept nogil:
    return (qp.solution.value[row] - qp.system.target[row]) * precision


cdef inline bint add_row_costs(
    Qp* qp, Size k, double* H, double* g, Size n, Size ld
) noexcept nogil:
    """False if a row has no noise, and so infinite information."""
    cdef Size i, row, pending = 0
    cdef double precision
    cdef Direction c
    for i in range(qp.state_rows):
        row = k * qp.rows + i
        if qp.system.variance[row] == 0:
            return False
        if qp.system.variance[row] < INFINITY:
            c, precision = row_direction(qp, k, i, ld), 1 / qp.system.variance[row]
            add_row(qp, k, i, row_slope(qp, row, precision), g, ld)
            if c.state < 0:
                pending = subtract_square(qp, H, -precision, c.entries, pending, n, ld)
            else:
                add_row(qp, k, i, c.size * precision, H + c.state * ld, ld)
    apply_pending(qp, H, pending, n, ld)
    return True


cdef inline double noise_slope(Qp* qp, Size k, Size j) noexcept nogil:
    """The gradient of one noise's own cost."""
    cdef Size i, row
    cdef double slope = qp.solution.w[k * qp.nw + j] / qp.dynamics.noise_variance[k * qp.nw + j]
    for i in range(qp.state_rows, qp.rows):
        row = k * qp.rows + i
        if qp.system.variance[row] < INFINITY and qp.residuals.index[i] == j:
            slope += row_slope(qp, row, 1 / qp.system.variance[row])
    return slope


cdef inline bint minimize_over_noises(
    Qp* qp, Size k, double* H, double* g, double* peak, Size n, Size ld
) noexcept nogil:
    """False if it would lose too many digits."""
    cdef Size j, pending = 0
    cdef double variance, weight
    cdef double* gain = qp.work.gradient
    cdef Direction G
    for j in range(n):
        peak[j] = max(peak[j], H[j * ld + j])
    for j in range(qp.nw):
        variance = qp.factor.noise_variance[k * qp.nw + j]
        if variance == 0:
            continue
        G = direction(qp.dynamics.G + k * qp.G_stride + j * ld, qp.dynamics.noise_state[j])
        if not (variance * peak_along(G, peak, n, ld) < CANCELLATION):
            return False
        matrix_times(qp, H, pending, G, gain, n, ld)
        weight = variance / (1 + variance * along(G, gain, n, ld))
        axpy(ld, -weight * (noise_slope(qp, k, j) + along(G, g, n, ld)), gain, g)
        pending = subtract_square(qp, H, weight, gain, pending, n, ld)
    apply_pending(qp, H, pending, n, ld)
    return True


cdef inline bint sweep_tail(Qp* qp, Size n, Size ld) noexcept nogil:
    """Leaves g in costate[1]."""
    cdef Size k
    cdef double* H = qp.work.information
    cdef double* peak = qp.work.information_peak
    cdef double* g = qp.solution.costate + (qp.stages - 1) * ld
    for k in range(ld):
        clear(ld, H + k * ld)
    clear(ld, peak)
    clear(ld, g)
    for k in range(qp.stages - 1, 0, -1):
        if k + 1 < qp.stages:
            if not minimize_over_noises(qp, k, H, g, peak, n, ld):
                return False
            step_information(qp, k, H, n, ld)
            step_costate(qp, k, g, g - ld, n, ld)
            g -= ld
        if not add_row_costs(qp, k, H, g, n, ld):
            return False
    return True
