# The fast Riccati recursion: a Kalman filter forwards, a Bryson-Frazier smoother backwards.
# Rows are taken in one at a time, so nothing is inverted and a zero variance is an equality.
# Sizes are arguments so that riccati.pxd can pass constants.

# Subtracting covariances loses the digits of (variance before / variance after). Past CANCELLATION
# a sweep gives up, and the root form takes over.

from libc.math cimport INFINITY
from kernels cimport (
    OVERWRITE, Size, assign, axpy, clear, combine, dot, outer_products, project, sandwich,
)
from qp.downdates cimport apply_pending, matrix_times, subtract_square
from qp.noise cimport (
    add_noise, add_noise_covariance, factor_noise, noise_backward, noise_forward, noise_gradient,
)
from qp.rows cimport Direction, add_row, along, exact_terms, peak_along, row_direction, set_scale
from qp_schema cimport CANCELLATION, ROUNDING, WIDEST, Qp


cdef inline void predict_covariance(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """P = the covariance of x[k+1] given the stages up to k."""
    sandwich(n, ld, qp.dynamics.A + k * n * ld, qp.factor.covariance + k * qp.covariance_stride,
             qp.work.product, P)
    add_noise_covariance(qp, k, P, n, ld)


cdef inline bint is_too_steep(Qp* qp, Size k, Size i, Size n, Size ld) noexcept nogil:
    """A linear cost moves the mean by its slope times the variance. Later rows must undo that."""
    cdef double linear = qp.system.linear[k * qp.rows + i]
    return linear != 0 and (
        linear * linear * peak_along(row_direction(qp, k, i, ld), qp.factor.peak, n, ld)
        > CANCELLATION
    )


cdef inline bint measurement_update(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """The measurement update of P. False if it would lose too many digits."""
    cdef Size i, row, pending = 0
    cdef double variance, total, peak, resolved
    cdef double* gain
    cdef Direction c
    for i in range(qp.state_rows):
        row = k * qp.rows + i
        variance = qp.system.variance[row]
        if i >= qp.quadratic_rows and is_too_steep(qp, k, i, n, ld):
            return False
        if variance == INFINITY:
            continue
        c, gain = row_direction(qp, k, i, ld), qp.factor.gain + (k * qp.state_rows + i) * ld
        matrix_times(qp, P, pending, c, gain, n, ld)
        total, peak = along(c, gain, n, ld) + variance, peak_along(c, qp.factor.peak, n, ld)
        # A hard row only has to resolve its own predicted variance.
        resolved = variance if qp.penalties.variance[row] > 0 else total
        if peak > qp.condition * resolved:
            qp.condition = peak / resolved
        if not (peak < CANCELLATION * resolved):
            return False
        if variance == 0 and total <= (ROUNDING * exact_terms(qp, k, i)) ** 2:
            return False
        qp.factor.precision[row] = 1 / total
        pending = subtract_square(qp, P, qp.factor.precision[row], gain, pending, n, ld)
    apply_pending(qp, P, pending, n, ld)
    return True


cdef inline bint factor_stage(Qp* qp, Size k, Size n, Size ld) noexcept nogil:
    cdef Size i
    cdef double* P = qp.factor.covariance + k * qp.covariance_stride
    if k == 0:
        outer_products(OVERWRITE, n, ld, n, qp.dynamics.prior_root, qp.dynamics.prior_root, P)
    else:
        predict_covariance(qp, k - 1, P, n, ld)
    for i in range(n):
        qp.factor.peak[i] = max(qp.factor.peak[i], P[i * ld + i])
    if k + 1 == qp.stages:
        for i in range(n):
            set_scale(qp, i, P[i * ld + i])
    elif factor_noise(qp, k) > CANCELLATION:
        return False
    return measurement_update(qp, k, P, n, ld)


cdef inline void sum_linear_costs(Qp* qp, Size k, double* total, Size ld) noexcept nogil:
    """The gradient in x[k] of the stage's linear costs."""
    cdef Size i
    clear(ld, total)
    for i in range(qp.state_rows):
        if qp.system.linear[k * qp.rows + i] != 0:
            add_row(qp, k, i, qp.system.linear[k * qp.rows + i], total, ld)


cdef inline void filter_stage(Qp* qp, Size k, Size n, Size ld) noexcept nogil:
    """Takes x[k] from predicted to filtered, and predicts x[k+1]."""
    cdef Size i, j, row
    cdef double multiplier
    cdef bint has_linear = False
    cdef double* x = qp.solution.x + k * ld
    cdef double* w = qp.solution.w + k * qp.nw
    cdef double* linear = qp.work.gradient
    if k == 0:
        assign(ld, 1, qp.dynamics.prior_mean, x)
    elif k == 1:
        assign(ld, 1, x, qp.solution.next_mean)
        clear(ld, qp.solution.next_shift)
    for i in range(qp.state_rows):
        row = k * qp.rows + i
        has_linear |= qp.system.linear[row] != 0
        if qp.system.variance[row] < INFINITY:
            multiplier = qp.factor.precision[row] * (
                (qp.residuals.offset[row] - qp.system.target[row])
                + along(row_direction(qp, k, i, ld), x, n, ld)
            )
            qp.solution.multiplier[row] = qp.solution.innovation[i] = multiplier
            axpy(ld, -multiplier, qp.factor.gain + (k * qp.state_rows + i) * ld, x)
    if has_linear:
        sum_linear_costs(qp, k, linear, ld)
        combine(ld, n, -1, qp.factor.covariance + k * qp.covariance_stride, linear, x, x)
    if k + 1 == qp.stages:
        return
    combine(ld, n, 1, qp.dynamics.A + k * n * ld, x, qp.dynamics.b + k * ld, x + ld)
    if qp.rows > qp.state_rows and noise_forward(qp, k, linear):
        for j in range(qp.nw):
            w[j] -= qp.factor.noise_variance[k * qp.nw + j] * linear[j]
        add_noise(qp, k, w, x + ld, ld)


cdef inline bint sweep_forwards(Qp* qp, bint filtering, Size n, Size ld) noexcept nogil:
    """Factors the stages that need it. Filtering on the way finds their data in the cache."""
    cdef Size k, factored = qp.factored
    for k in range(0 if filtering else factored, qp.stages):
        if k >= factored and not factor_stage(qp, k, n, ld):
            return False
        if filtering:
            filter_stage(qp, k, n, ld)
    for k in range(n):
        if qp.factor.peak[k] > WIDEST:
            return False
    return True


cdef inline void sweep_backwards(Qp* qp, Size n, Size ld) noexcept nogil:
    cdef Size i, j, k, row
    cdef double multiplier
    cdef double* x
    cdef double* w
    cdef double* costate
    cdef double* variance
    cdef double* gradient = qp.work.gradient
    for k in range(qp.stages - 1, -1, -1):
        x = qp.solution.x + k * ld
        costate = qp.solution.costate + k * ld
        if k + 1 == qp.stages:
            clear(ld, costate)
        else:
            project(ld, n, qp.dynamics.A + k * n * ld, costate + ld, costate)
            combine(ld, n, -1, qp.factor.covariance + k * qp.covariance_stride, costate, x, x)
            noise_gradient(qp, k, costate + ld, gradient, ld)
            w = qp.solution.w + k * qp.nw
            variance = qp.factor.noise_variance + k * qp.nw
            if qp.rows == qp.state_rows:
                for j in range(qp.nw):
                    w[j] = -variance[j] * gradient[j]
            else:
                for j in range(qp.nw):
                    w[j] -= variance[j] * gradient[j]
                noise_backward(qp, k, gradient)
        for i in range(qp.quadratic_rows, qp.state_rows):
            if qp.system.linear[k * qp.rows + i] != 0:
                add_row(qp, k, i, qp.system.linear[k * qp.rows + i], costate, ld)
        for i in range(qp.state_rows - 1, -1, -1):
            row = k * qp.rows + i
            multiplier = 0
            if qp.system.variance[row] < INFINITY:
                multiplier = qp.solution.multiplier[row] - qp.factor.precision[row] * dot(
                    n, ld, qp.factor.gain + (k * qp.state_rows + i) * ld, costate
                )
                add_row(qp, k, i, multiplier, costate, ld)
            qp.solution.multiplier[row] = multiplier + qp.system.linear[row]
            qp.solution.value[row] = qp.residuals.offset[row] + along(
                row_direction(qp, k, i, ld), x, n, ld
            )
    project(ld, n, qp.dynamics.prior_root, qp.solution.costate, qp.solution.eta)
    assign(ld, -1, qp.solution.eta, qp.solution.eta)
