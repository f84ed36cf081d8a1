# The fast Riccati recursion: a Kalman filter forwards, a Bryson-Frazier smoother backwards.
# Rows are taken in one at a time, so nothing is inverted and a zero variance is an equality.
# Sizes are arguments so that sweeps.pxd can pass constants.

# Subtracting covariances loses the digits of (variance before / variance after). Past CANCELLATION
# a sweep gives up, and the root form takes over.

from libc.math cimport INFINITY
from libc.string cimport memcpy
from kernels cimport (
    OVERWRITE, Size, add_small_sandwich, assign, axpy, clear, combine, dot, outer_products, project,
)
from qp.downdates cimport apply_pending, matrix_times, subtract_square
from qp.noise cimport (
    add_noise, add_noise_covariance, factor_noise, move_noise, noise_backward, noise_forward,
    noise_gradient, smooth_noise,
)
from qp.rows cimport (
    Direction, add_row, along, dense_row, direction, exact_terms, peak_along, row_direction,
    set_scale,
)
from qp.transition cimport step_costate, step_covariance, step_state
from qp_schema cimport CANCELLATION, ROUNDING, WIDEST, Qp


cdef enum Tasks:
    FACTORS, FILTERS, BOTH


cdef inline void predict_covariance(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """P = the covariance of x[k+1] given the stages up to k."""
    cdef Size i
    cdef double* filtered = qp.factor.covariance + k * qp.covariance_stride
    if ld > 4:
        step_covariance(qp, k, filtered, P, n, ld)
        add_noise_covariance(qp, k, P, n, ld)
        return
    # Small stages wait on each other, and the noise can be added meanwhile.
    for i in range(n):
        clear(4, P + 4 * i)
    add_noise_covariance(qp, k, P, n, 4)
    add_small_sandwich(n, qp.dynamics.A + k * n * 4, filtered, P, P)


cdef inline bint predict_stage(Qp* qp, Size k, Size n, Size ld) noexcept nogil:
    """False if a linear cost on its noise would lose too many digits."""
    cdef Size i
    cdef double* peak = qp.factor.peak
    cdef double* P = qp.factor.covariance + k * qp.covariance_stride
    if k > 0:
        predict_covariance(qp, k - 1, P, n, ld)
    elif qp.dynamics.has_prior_covariance:
        memcpy(P, qp.dynamics.prior_covariance, n * ld * sizeof(double))
    else:
        outer_products(OVERWRITE, n, ld, n, qp.dynamics.prior_root, qp.dynamics.prior_root, P)
    for i in range(n):
        peak[i] = max(peak[i], P[i * ld + i])
    if k + 1 < qp.stages:
        return factor_noise(qp, k) <= CANCELLATION
    for i in range(n):
        set_scale(qp, i, P[i * ld + i])
    return True


cdef inline bint keeps_digits(Qp* qp, Size k, Size i, double total, double peak) noexcept nogil:
    """For a row whose prediction error has the variance `total`, and has had at most `peak`."""
    cdef Size row = k * qp.rows + i
    cdef double variance = qp.system.variance[row], resolved = variance
    if i >= qp.quadratic_rows or variance == 0:
        if variance == 0 and total <= (ROUNDING * exact_terms(qp, k, i)) ** 2:
            return False
        # A hard row only has to resolve its own predicted variance.
        if not qp.penalties.variance[row] > 0:
            resolved = total
    if peak < qp.condition * resolved:
        return True
    qp.condition = max(qp.condition, peak / resolved)
    return peak < CANCELLATION * resolved


cdef inline void sum_linear_costs(Qp* qp, Size k, double* total, Size ld) noexcept nogil:
    """Adds the gradient in x[k] of the stage's linear costs."""
    cdef Size i
    for i in range(qp.quadratic_rows, qp.state_rows):
        if qp.system.linear[k * qp.rows + i] != 0:
            add_row(qp, k, i, qp.system.linear[k * qp.rows + i], total, ld)


cdef inline Size take_row(
    Qp* qp, Size k, Size i, Direction c, Size pending, int tasks, Size n, Size ld
) noexcept nogil:
    """Returns how many changes of P are pending, or -1 if it would lose too many digits."""
    cdef Size row = k * qp.rows + i
    cdef double total, multiplier
    cdef double* P = qp.factor.covariance + k * qp.covariance_stride
    cdef double* x = qp.solution.x + k * ld
    cdef double* gain = qp.factor.gain + (k * qp.state_rows + i) * ld
    if tasks != FILTERS:
        matrix_times(qp, P, pending, c, gain, n, ld)
        if c.state >= 0 and not pending:  # which need not wait for the gain
            total = c.size * c.size * P[c.state * (ld + 1)] + qp.system.variance[row]
        else:
            total = along(c, gain, n, ld) + qp.system.variance[row]
        if not keeps_digits(qp, k, i, total, peak_along(c, qp.factor.peak, n, ld)):
            return -1
        pending = subtract_square(qp, P, 1 / total, gain, pending, n, ld)
        qp.factor.precision[row] = 1 / total
    if tasks != FACTORS:
        multiplier = qp.factor.precision[row] * (
            (qp.residuals.offset[row] - qp.system.target[row]) + along(c, x, n, ld)
        )
        axpy(ld, -multiplier, gain, x)
        qp.solution.multiplier[row] = multiplier
    return pending


cdef inline Size plain_rows(Qp* qp, Size ld) noexcept nogil:
    """With so few states, measurements go faster in a loop that asks nothing else of them."""
    return min(qp.quadratic_rows, qp.dense_rows) if ld == 4 else 0


cdef inline Direction plain_row(Qp* qp, Size k, Size i, Size n) noexcept nogil:
    """Below four states, a sum takes less time than finding out that it has one term."""
    return direction(dense_row(qp, k, i, 4), qp.residuals.index[i] if n == 4 else -1)


cdef inline bint measurement_update(Qp* qp, Size k, int tasks, Size n, Size ld) noexcept nogil:
    """Of P, of x[k], or of both. False if it would lose too many digits."""
    cdef Size i, pending = 0
    cdef double peak
    cdef bint has_linear = False
    cdef double* variance = qp.system.variance + k * qp.rows
    cdef double* linear = qp.system.linear + k * qp.rows
    cdef double* P = qp.factor.covariance + k * qp.covariance_stride
    for i in range(plain_rows(qp, ld)):
        if variance[i] < INFINITY:
            if take_row(qp, k, i, plain_row(qp, k, i, n), 0, tasks, n, ld) < 0:
                return False
    for i in range(plain_rows(qp, ld), qp.state_rows):
        if linear[i] != 0:
            # A linear cost moves the mean by its slope times the variance. Later rows undo that.
            peak, has_linear = peak_along(row_direction(qp, k, i, ld), qp.factor.peak, n, ld), True
            if tasks != FILTERS and linear[i] * linear[i] * peak > CANCELLATION:
                return False
        if variance[i] < INFINITY:
            pending = take_row(qp, k, i, row_direction(qp, k, i, ld), pending, tasks, n, ld)
            if pending < 0:
                return False
    apply_pending(qp, P, pending, n, ld)
    if has_linear and tasks != FACTORS:
        clear(ld, qp.work.gradient)
        sum_linear_costs(qp, k, qp.work.gradient, ld)
        combine(ld, n, -1, P, qp.work.gradient, qp.solution.x + k * ld, qp.solution.x + k * ld)
    return True


cdef inline void predict_mean(Qp* qp, Size k, Size n, Size ld) noexcept nogil:
    """x[k+1] given the stages up to k."""
    cdef double* x = qp.solution.x + k * ld
    step_state(qp, k, x, x + ld, n, ld)
    if qp.rows > qp.state_rows and noise_forward(qp, k, qp.work.gradient):
        move_noise(qp, k, qp.work.gradient)
        add_noise(qp, k, qp.solution.w + k * qp.nw, x + ld, ld)
    if k == 0:
        assign(ld, 1, x + ld, qp.solution.next_mean)
        clear(ld, qp.solution.next_shift)


cdef inline bint sweep_stages(
    Qp* qp, Size first, Size stop, int tasks, Size n, Size ld
) noexcept nogil:
    cdef Size k
    for k in range(first, stop):
        if tasks != FILTERS and not predict_stage(qp, k, n, ld):
            return False
        if not measurement_update(qp, k, tasks, n, ld):
            return False
        if tasks != FACTORS and k + 1 < qp.stages:
            predict_mean(qp, k, n, ld)
    return True


cdef inline bint sweep_forwards(Qp* qp, bint filtering, Size n, Size ld) noexcept nogil:
    """Factors the stages that need it. Filtering on the way finds their data in the cache."""
    cdef Size i
    if filtering:
        assign(ld, 1, qp.dynamics.prior_mean, qp.solution.x)
        sweep_stages(qp, 0, qp.factored, FILTERS, n, ld)
    if not sweep_stages(qp, qp.factored, qp.stages, BOTH if filtering else FACTORS, n, ld):
        return False
    for i in range(n):
        if qp.factor.peak[i] > WIDEST:
            return False
    return True


cdef inline double undo_row(Qp* qp, Size k, Size i, Size n, Size ld) noexcept nogil:
    """Adds a row that the filter took in to the costate. Returns its multiplier."""
    cdef Size row = k * qp.rows + i
    cdef double* costate = qp.solution.costate + k * ld
    cdef double multiplier = qp.solution.multiplier[row] - qp.factor.precision[row] * dot(
        n, ld, qp.factor.gain + (k * qp.state_rows + i) * ld, costate
    )
    if i < plain_rows(qp, ld):
        axpy(ld, multiplier, dense_row(qp, k, i, ld), costate)
    else:
        add_row(qp, k, i, multiplier, costate, ld)
    return multiplier


cdef inline void smooth_rows(Qp* qp, Size k, Size n, Size ld) noexcept nogil:
    """Finds the values and multipliers of the rows on x[k], and adds them to its costate."""
    cdef Size i, first = k * qp.rows
    cdef double* x = qp.solution.x + k * ld
    cdef double* value = qp.solution.value + first
    cdef double* offset = qp.residuals.offset + first
    cdef double* variance = qp.system.variance + first
    cdef double* multiplier = qp.solution.multiplier + first
    sum_linear_costs(qp, k, qp.solution.costate + k * ld, ld)
    for i in range(qp.state_rows - 1, plain_rows(qp, ld) - 1, -1):
        value[i] = offset[i] + along(row_direction(qp, k, i, ld), x, n, ld)
        multiplier[i] = undo_row(qp, k, i, n, ld) if variance[i] < INFINITY else 0
        multiplier[i] += qp.system.linear[first + i]
    for i in range(plain_rows(qp, ld) - 1, -1, -1):
        multiplier[i] = undo_row(qp, k, i, n, ld) if variance[i] < INFINITY else 0
        value[i] = offset[i] + along(plain_row(qp, k, i, n), x, n, ld)


cdef inline void sweep_backwards(Qp* qp, Size n, Size ld) noexcept nogil:
    cdef Size k, last = qp.stages - 1
    cdef double* x
    cdef double* costate = qp.solution.costate + last * ld
    for k in range(qp.state_rows):
        qp.solution.innovation[k] = qp.solution.multiplier[last * qp.rows + k]
    clear(ld, costate)
    smooth_rows(qp, last, n, ld)
    for k in range(last - 1, -1, -1):
        x, costate = qp.solution.x + k * ld, qp.solution.costate + k * ld
        step_costate(qp, k, costate + ld, costate, n, ld)
        combine(ld, n, -1, qp.factor.covariance + k * qp.covariance_stride, costate, x, x)
        smooth_rows(qp, k, n, ld)
        if qp.rows == qp.state_rows:
            smooth_noise(qp, k, costate + ld, ld)
        else:
            noise_gradient(qp, k, costate + ld, qp.work.gradient, ld)
            move_noise(qp, k, qp.work.gradient)
            noise_backward(qp, k, qp.work.gradient)
    project(ld, n, qp.dynamics.prior_root, qp.solution.costate, qp.solution.eta)
    assign(ld, -1, qp.solution.eta, qp.solution.eta)
