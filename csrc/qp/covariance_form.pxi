# The fast Riccati recursion: a Kalman filter forwards, a Bryson-Frazier smoother backwards.
# Rows are taken in one at a time, so nothing is inverted and a zero variance is an equality.
# Sizes are arguments so that riccati.pxi can pass constants.

# Subtracting covariances loses the digits of (variance before / variance after). Past these
# ratios the root form takes over. A hard row only has to resolve its own predicted variance.
cdef double SOFT_ROW_LIMIT = 1e7
cdef double HARD_ROW_LIMIT = 1e9


cdef inline void set_scale(Qp* qp, Size i, double variance) noexcept nogil:
    # The floor keeps the scale of a state that a constraint has pinned above rounding noise.
    qp.factor.scale[i] = sqrt(max(variance, 1e-16 * qp.factor.peak[i]))


cdef inline void predict_covariance(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """P = the covariance of x[k+1] given the stages up to k."""
    sandwich(n, ld, qp.problem.A + k * n * ld, qp.factor.covariance + k * qp.covariance_stride,
             qp.scratch.square, P)
    add_noise_covariance(qp, k, P, n, ld)


cdef inline bint force_is_too_strong(Qp* qp, Size k, Size i, Size n, Size ld) noexcept nogil:
    """A force moves the mean by the variance times itself, and later rows must take that back."""
    cdef double force = qp.system.force[k * qp.rows + i]
    return force != 0 and (
        force * force * reach_of(row_direction(qp, k, i, ld), qp.factor.peak, n, ld)
        > SOFT_ROW_LIMIT
    )


cdef inline bint take_in_rows(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """The measurement update of P. False if it would lose too many digits."""
    cdef Size i, row, waiting = 0
    cdef double variance, total, reach, resolved, limit
    cdef double* gain
    cdef Direction c
    for i in range(qp.state_rows):
        row = k * qp.rows + i
        variance = qp.system.variance[row]
        if i >= qp.plain_rows and force_is_too_strong(qp, k, i, n, ld):
            return False
        if variance == INFINITY:
            continue
        c, gain = row_direction(qp, k, i, ld), qp.factor.gain + (k * qp.state_rows + i) * ld
        matrix_times(qp, P, waiting, c, gain, n, ld)
        total, reach = along(c, gain, n, ld) + variance, reach_of(c, qp.factor.peak, n, ld)
        if qp.problem.softness[row] > 0:
            resolved, limit = variance, SOFT_ROW_LIMIT
        else:
            resolved, limit = total, HARD_ROW_LIMIT
        if reach > qp.condition * resolved:
            qp.condition = reach / resolved
        if not (reach < limit * resolved):
            return False
        qp.factor.precision[row] = 1 / total
        waiting = subtract_square(qp, P, qp.factor.precision[row], gain, waiting, n, ld)
    catch_up(qp, P, waiting, n, ld)
    return True


cdef inline bint factor_stage(Qp* qp, Size k, Size n, Size ld) noexcept nogil:
    cdef Size i
    cdef double* P = qp.factor.covariance + k * qp.covariance_stride
    if k == 0:
        outer_products(OVERWRITE, n, ld, n, qp.problem.prior_root, qp.problem.prior_root, P)
    else:
        predict_covariance(qp, k - 1, P, n, ld)
    for i in range(n):
        qp.factor.peak[i] = max(qp.factor.peak[i], P[i * ld + i])
    if k + 1 == qp.stages:
        for i in range(n):
            set_scale(qp, i, P[i * ld + i])
    elif factor_noise(qp, k) > SOFT_ROW_LIMIT:
        return False
    return take_in_rows(qp, k, P, n, ld)


cdef inline void sum_forces(Qp* qp, Size k, double* total, Size ld) noexcept nogil:
    """The gradient in x[k] of the stage's forces."""
    cdef Size i
    clear(ld, total)
    for i in range(qp.state_rows):
        if qp.system.force[k * qp.rows + i] != 0:
            add_row(qp, k, i, qp.system.force[k * qp.rows + i], total, ld)


cdef inline void filter_stage(Qp* qp, Size k, Size n, Size ld) noexcept nogil:
    """Takes x[k] from predicted to filtered, and predicts x[k+1]."""
    cdef Size i, j, row
    cdef double pull
    cdef bint forced = False
    cdef double* x = qp.solution.x + k * ld
    cdef double* w = qp.solution.w + k * qp.nw
    cdef double* force = qp.scratch.first
    if k == 0:
        assign(ld, 1, qp.problem.prior_mean, x)
    elif k == 1:
        assign(ld, 1, x, qp.solution.next_prior_mean)
    for i in range(qp.state_rows):
        row = k * qp.rows + i
        forced |= qp.system.force[row] != 0
        if qp.system.variance[row] < INFINITY:
            pull = qp.factor.precision[row] * (
                (qp.problem.offset[row] - qp.system.target[row])
                + along(row_direction(qp, k, i, ld), x, n, ld)
            )
            qp.solution.multiplier[row] = qp.solution.innovation[i] = pull
            axpy(ld, -pull, qp.factor.gain + (k * qp.state_rows + i) * ld, x)
    if forced:
        sum_forces(qp, k, force, ld)
        combine(ld, n, -1, qp.factor.covariance + k * qp.covariance_stride, force, x, x)
    if k + 1 == qp.stages:
        return
    combine(ld, n, 1, qp.problem.A + k * n * ld, x, qp.problem.b + k * ld, x + ld)
    if qp.rows > qp.state_rows and noise_forward(qp, k, force):
        for j in range(qp.nw):
            w[j] -= qp.factor.noise_spread[k * qp.nw + j] * force[j]
        add_noise(qp, k, w, x + ld, ld)


cdef inline bint sweep_forwards(Qp* qp, bint filtering, Size n, Size ld) noexcept nogil:
    """Factors the stages that need it. Filtering on the way finds their data in the cache."""
    cdef Size k, factored = qp.factored
    for k in range(0 if filtering else factored, qp.stages):
        if k >= factored and not factor_stage(qp, k, n, ld):
            return False
        if filtering:
            filter_stage(qp, k, n, ld)
    return True


cdef inline void sweep_backwards(Qp* qp, Size n, Size ld) noexcept nogil:
    cdef Size i, j, k, row
    cdef double pull
    cdef double* x
    cdef double* w
    cdef double* costate
    cdef double* spread
    cdef double* gradient = qp.scratch.first
    for k in range(qp.stages - 1, -1, -1):
        x = qp.solution.x + k * ld
        costate = qp.solution.costate + k * ld
        if k + 1 == qp.stages:
            clear(ld, costate)
        else:
            project(ld, n, qp.problem.A + k * n * ld, costate + ld, costate)
            combine(ld, n, -1, qp.factor.covariance + k * qp.covariance_stride, costate, x, x)
            noise_gradient(qp, k, costate + ld, gradient, ld)
            w = qp.solution.w + k * qp.nw
            spread = qp.factor.noise_spread + k * qp.nw
            if qp.rows == qp.state_rows:
                for j in range(qp.nw):
                    w[j] = -spread[j] * gradient[j]
            else:
                for j in range(qp.nw):
                    w[j] -= spread[j] * gradient[j]
                noise_backward(qp, k, gradient)
        for i in range(qp.plain_rows, qp.state_rows):
            if qp.system.force[k * qp.rows + i] != 0:
                add_row(qp, k, i, qp.system.force[k * qp.rows + i], costate, ld)
        for i in range(qp.state_rows - 1, -1, -1):
            row = k * qp.rows + i
            pull = 0
            if qp.system.variance[row] < INFINITY:
                pull = qp.solution.multiplier[row] - qp.factor.precision[row] * dot(
                    n, ld, qp.factor.gain + (k * qp.state_rows + i) * ld, costate
                )
                add_row(qp, k, i, pull, costate, ld)
            qp.solution.multiplier[row] = pull + qp.system.force[row]
            qp.solution.value[row] = qp.problem.offset[row] + along(
                row_direction(qp, k, i, ld), x, n, ld
            )
    project(ld, n, qp.problem.prior_root, qp.solution.costate, qp.solution.eta)
    assign(ld, -1, qp.solution.eta, qp.solution.eta)
