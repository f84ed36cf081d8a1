# The fast Riccati recursion: a Kalman filter forwards, a Bryson-Frazier smoother backwards.
# Rows are taken in one at a time, so nothing is inverted and a zero variance is an equality.
# Sizes are arguments so that sweeps.pxd can pass constants.

# Subtracting covariances loses the digits of (variance before / variance after). Past CANCELLATION
# a sweep gives up, and the root form takes over.

# Small stages would mostly wait for each other's stores. So a sweep may be given `registers`, a
# local array to work in, from which it copies each stage's results. Without, it works in place.

from libc.math cimport INFINITY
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
    set_scale, stride,
)
from qp.transition cimport step_costate, step_covariance, step_state
from qp_schema cimport CANCELLATION, ROUNDING, WIDEST, Qp


# Which of the `registers` each takes, counted in vectors of four.
cdef enum Forwards:
    STATE, GAIN, COVARIANCE


cdef enum Backwards:
    COSTATE, LATER_COSTATE


cdef struct Stage:
    double* P
    double* x
    double* registers
    bint factors            # whether to update P
    bint filters            # whether to update x


cdef inline double* stage_covariance(Qp* qp, Size k) noexcept nogil:
    return qp.factor.covariance + k * qp.covariance_stride


cdef inline double* stage_state(Qp* qp, Size k, Size ld) noexcept nogil:
    return qp.solution.x + k * stride(ld)


cdef inline double* working(double* registers, Size vector, double* stored) noexcept nogil:
    return registers + 4 * vector if registers else stored


cdef inline void copy_vectors(Size count, double* source, double* target, Size ld) noexcept nogil:
    cdef Size j
    for j in range(count):
        assign(ld, 1, source + j * stride(ld), target + j * stride(ld))


cdef inline void store(
    double* registers, Size count, double* source, double* stored, Size ld
) noexcept nogil:
    """Without registers, `source` is `stored`."""
    copy_vectors(count if registers else 0, source, stored, ld)


cdef inline void clear_padding(double* vector, Size ld) noexcept nogil:
    """Scalars would leave there the NaN of a failed solve in root form."""
    cdef Size i
    for i in range(ld, 4):
        vector[i] = 0


cdef inline void predict_covariance(
    Qp* qp, Size k, double* filtered, double* P, Size n, Size ld
) noexcept nogil:
    """P = the covariance of x[k+1] given the stages up to k."""
    cdef Size i
    if ld > 4:
        step_covariance(qp, k, filtered, P, n, ld)
        add_noise_covariance(qp, k, P, n, ld)
        return
    # The noise need not wait for the stage before.
    for i in range(n):
        clear(4, qp.work.product + 4 * i)
    add_noise_covariance(qp, k, qp.work.product, n, 4)
    add_small_sandwich(n, ld, qp.dynamics.A + k * n * 4, filtered, qp.work.product, P)


cdef inline double* prior_covariance(Qp* qp, Size n, Size ld) noexcept nogil:
    cdef double* root = qp.dynamics.prior_root
    if qp.dynamics.has_prior_covariance:
        return qp.dynamics.prior_covariance
    outer_products(OVERWRITE, n, stride(ld), n, root, root, stage_covariance(qp, 0))
    return stage_covariance(qp, 0)


cdef inline bint note_prediction(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """False if a linear cost on the stage's noise would lose too many digits."""
    cdef Size i
    cdef double* peak = qp.factor.peak
    for i in range(n):
        peak[i] = max(peak[i], P[i * stride(ld) + i])
    if k + 1 < qp.stages:
        return factor_noise(qp, k) <= CANCELLATION
    for i in range(n):
        set_scale(qp, i, P[i * stride(ld) + i])
    return True


cdef inline bint is_resolved(Qp* qp, Size k, Size i, double total, double peak) noexcept nogil:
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
    Qp* qp, Size k, Size i, Direction c, Size pending, Stage stage, Size n, Size ld
) noexcept nogil:
    """Returns how many changes of P are pending, or -1 if it would lose too many digits."""
    cdef Size row = k * qp.rows + i
    cdef double total, multiplier, precision = qp.factor.precision[row]
    cdef double* stored = qp.factor.gain + (k * qp.state_rows + i) * stride(ld)
    cdef double* gain = working(stage.registers if stage.factors else NULL, GAIN, stored)
    if stage.factors:
        matrix_times(qp, stage.P, pending, c, gain, n, ld)
        if c.state >= 0 and not pending:  # which need not wait for the gain
            total = c.size * c.size * stage.P[c.state * (ld + 1)] + qp.system.variance[row]
        else:
            total = along(c, gain, n, ld) + qp.system.variance[row]
        if not is_resolved(qp, k, i, total, peak_along(c, qp.factor.peak, n, ld)):
            return -1
        qp.factor.precision[row] = precision = 1 / total
        pending = subtract_square(qp, stage.P, precision, gain, pending, n, ld)
        store(stage.registers, 1, gain, stored, ld)
    if stage.filters:
        multiplier = precision * (
            (qp.residuals.offset[row] - qp.system.target[row]) + along(c, stage.x, n, ld)
        )
        axpy(ld, -multiplier, gain, stage.x)
        qp.solution.multiplier[row] = multiplier
    return pending


cdef inline Size plain_rows(Qp* qp, Size ld) noexcept nogil:
    """With so few states, measurements go faster in a loop that asks nothing else of them."""
    return min(qp.quadratic_rows, qp.dense_rows) if ld <= 4 else 0


cdef inline Direction plain_row(Qp* qp, Size k, Size i, Size n) noexcept nogil:
    """Below four states, a sum takes less time than finding out that it has one term."""
    return direction(dense_row(qp, k, i, 4), qp.residuals.index[i] if n == 4 else -1)


cdef inline bint measurement_update(Qp* qp, Size k, Stage stage, Size n, Size ld) noexcept nogil:
    """False if it would lose too many digits."""
    cdef Size i, pending = 0
    cdef double peak
    cdef bint has_linear = False
    cdef double* variance = qp.system.variance + k * qp.rows
    cdef double* linear = qp.system.linear + k * qp.rows
    for i in range(plain_rows(qp, ld)):
        if variance[i] < INFINITY:
            if take_row(qp, k, i, plain_row(qp, k, i, n), 0, stage, n, ld) < 0:
                return False
    for i in range(plain_rows(qp, ld), qp.state_rows):
        if linear[i] != 0:
            # A linear cost moves the mean by its slope times the variance. Later rows undo that.
            peak, has_linear = peak_along(row_direction(qp, k, i, ld), qp.factor.peak, n, ld), True
            if stage.factors and linear[i] * linear[i] * peak > CANCELLATION:
                return False
        if variance[i] < INFINITY:
            pending = take_row(qp, k, i, row_direction(qp, k, i, ld), pending, stage, n, ld)
            if pending < 0:
                return False
    apply_pending(qp, stage.P, pending, n, ld)
    if has_linear and stage.filters:
        clear(ld, qp.work.gradient)
        sum_linear_costs(qp, k, qp.work.gradient, ld)
        combine(ld, n, -1, stage.P, qp.work.gradient, stage.x, stage.x)
    return True


cdef inline void predict_mean(
    Qp* qp, Size k, double* filtered, double* x, Size n, Size ld
) noexcept nogil:
    """x = the mean of x[k+1] given the stages up to k."""
    step_state(qp, k, filtered, x, n, ld)
    if qp.rows > qp.state_rows and noise_forward(qp, k, qp.work.gradient):
        move_noise(qp, k, qp.work.gradient)
        add_noise(qp, k, qp.solution.w + k * qp.nw, x, ld)
    if k == 0:
        assign(ld, 1, x, qp.solution.next_mean)
        clear(ld, qp.solution.next_shift)


cdef inline bint sweep_stages(
    Qp* qp, Size first, Size stop, bint factors, bint filters, double* registers, Size n, Size ld
) noexcept nogil:
    cdef Size k
    cdef double* x
    cdef double* P
    cdef double* filtered
    if registers:
        copy_vectors(1, stage_state(qp, min(first, qp.stages - 1), ld), registers + 4 * STATE, ld)
        copy_vectors(n, stage_covariance(qp, max(first - 1, 0)), registers + 4 * COVARIANCE, ld)
    for k in range(first, stop):
        x = working(registers, STATE, stage_state(qp, k, ld))
        P = working(registers if factors else NULL, COVARIANCE, stage_covariance(qp, k))
        if factors:
            if k == 0:
                copy_vectors(n, prior_covariance(qp, n, ld), P, ld)
            else:
                filtered = working(registers, COVARIANCE, stage_covariance(qp, k - 1))
                predict_covariance(qp, k - 1, filtered, P, n, ld)
            if not note_prediction(qp, k, P, n, ld):
                return False
        if not measurement_update(qp, k, Stage(P, x, registers, factors, filters), n, ld):
            return False
        if factors:
            store(registers, n, P, stage_covariance(qp, k), ld)
        if filters:
            store(registers, 1, x, stage_state(qp, k, ld), ld)
            clear_padding(stage_state(qp, k, ld), ld)
            if k + 1 < qp.stages:
                predict_mean(qp, k, x, x if registers else stage_state(qp, k + 1, ld), n, ld)
    if registers and filters and stop < qp.stages:
        copy_vectors(1, registers + 4 * STATE, stage_state(qp, stop, ld), ld)
    return True


cdef inline bint sweep_forwards(
    Qp* qp, bint filters, double* registers, Size n, Size ld
) noexcept nogil:
    """Factors the stages that need it. Filtering on the way finds their data in the cache."""
    cdef Size i
    if filters:
        assign(ld, 1, qp.dynamics.prior_mean, qp.solution.x)
        sweep_stages(qp, 0, qp.factored, False, True, registers, n, ld)
    if not sweep_stages(qp, qp.factored, qp.stages, True, filters, registers, n, ld):
        return False
    for i in range(n):
        if qp.factor.peak[i] > WIDEST:
            return False
    return True


cdef inline double undo_row(
    Qp* qp, Size k, Size i, double* costate, Size n, Size ld
) noexcept nogil:
    """Adds a row that the filter took in to the costate. Returns its multiplier."""
    cdef Size row = k * qp.rows + i
    cdef double multiplier = qp.solution.multiplier[row] - qp.factor.precision[row] * dot(
        n, ld, qp.factor.gain + (k * qp.state_rows + i) * stride(ld), costate
    )
    if i < plain_rows(qp, ld):
        axpy(ld, multiplier, dense_row(qp, k, i, ld), costate)
    else:
        add_row(qp, k, i, multiplier, costate, ld)
    return multiplier


cdef inline void smooth_rows(Qp* qp, Size k, double* costate, Size n, Size ld) noexcept nogil:
    """Finds the values and multipliers of the rows on x[k], and adds them to its costate."""
    cdef Size i, first = k * qp.rows
    cdef double* x = stage_state(qp, k, ld)
    cdef double* value = qp.solution.value + first
    cdef double* offset = qp.residuals.offset + first
    cdef double* variance = qp.system.variance + first
    cdef double* multiplier = qp.solution.multiplier + first
    sum_linear_costs(qp, k, costate, ld)
    for i in range(qp.state_rows - 1, plain_rows(qp, ld) - 1, -1):
        value[i] = offset[i] + along(row_direction(qp, k, i, stride(ld)), x, n, ld)
        multiplier[i] = undo_row(qp, k, i, costate, n, ld) if variance[i] < INFINITY else 0
        multiplier[i] += qp.system.linear[first + i]
    for i in range(plain_rows(qp, ld) - 1, -1, -1):
        multiplier[i] = undo_row(qp, k, i, costate, n, ld) if variance[i] < INFINITY else 0
        value[i] = offset[i] + along(plain_row(qp, k, i, n), x, n, ld)


cdef inline void sweep_backwards(Qp* qp, double* registers, Size n, Size ld) noexcept nogil:
    cdef Size k, last = qp.stages - 1
    cdef double* x
    cdef double* stored = qp.solution.costate + last * stride(ld)
    cdef double* costate = working(registers, COSTATE, stored)
    cdef double* later
    for k in range(qp.state_rows):
        qp.solution.innovation[k] = qp.solution.multiplier[last * qp.rows + k]
    clear(ld, costate)
    smooth_rows(qp, last, costate, n, ld)
    for k in range(last - 1, -1, -1):
        store(registers, 1, costate, stored, ld)
        clear_padding(stored, ld)
        if qp.rows == qp.state_rows:
            smooth_noise(qp, k, stored, ld)
        else:
            noise_gradient(qp, k, stored, qp.work.gradient, ld)
            move_noise(qp, k, qp.work.gradient)
            noise_backward(qp, k, qp.work.gradient)
        later = working(registers, LATER_COSTATE, stored)
        store(registers, 1, costate, later, ld)
        x, stored = stage_state(qp, k, ld), stored - stride(ld)
        costate = working(registers, COSTATE, stored)
        step_costate(qp, k, later, costate, n, ld)
        combine(ld, n, -1, stage_covariance(qp, k), costate, x, x)
        smooth_rows(qp, k, costate, n, ld)
    store(registers, 1, costate, stored, ld)
    clear_padding(stored, ld)
    project(ld, n, qp.dynamics.prior_root, costate, qp.solution.eta)
    assign(ld, -1, qp.solution.eta, qp.solution.eta)
