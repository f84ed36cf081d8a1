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


cdef inline bint take_in_rows(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """The measurement update of P. False if it would lose too many digits."""
    cdef Size i, j, row, waiting = 0
    cdef double variance, total, reach, resolved, limit
    cdef double* gain
    # A large P is changed once, after all rows; until then each gain is corrected by hand.
    cdef double* gains = qp.scratch.square
    cdef double* weighted = qp.scratch.columns
    for i in range(qp.state_rows):
        row = k * qp.rows + i
        variance = qp.system.variance[row]
        if variance == INFINITY:
            continue
        gain = qp.factor.gain + (k * qp.state_rows + i) * ld
        if i < qp.dense_rows:
            combine(ld, n, 1, P, dense_row(qp, k, i, ld), NULL, gain)
            reach = weighted_square(n, ld, qp.factor.peak, dense_row(qp, k, i, ld))
        else:
            assign(ld, 1, P + qp.problem.pick[i] * ld, gain)
            reach = qp.factor.peak[qp.problem.pick[i]]
        if ld > 8:
            for j in range(waiting):
                axpy(ld, -row_times(qp, k, i, weighted + j * ld, n, ld), gains + j * ld, gain)
        total = row_times(qp, k, i, gain, n, ld) + variance
        if qp.problem.softness[row] > 0:
            resolved, limit = variance, SOFT_ROW_LIMIT
        else:
            resolved, limit = total, HARD_ROW_LIMIT
        if reach > qp.condition * resolved:
            qp.condition = reach / resolved
        if not (reach < limit * resolved):
            return False
        qp.factor.precision[row] = 1 / total
        if ld <= 8:
            rank_one(ld, n, -qp.factor.precision[row], gain, gain, P)
            continue
        assign(ld, 1, gain, gains + waiting * ld)
        assign(ld, qp.factor.precision[row], gain, weighted + waiting * ld)
        waiting += 1
        if waiting == 8:
            outer_products(SUBTRACT, n, ld, waiting, gains, weighted, P)
            waiting = 0
    if ld > 8 and waiting:
        outer_products(SUBTRACT, n, ld, waiting, gains, weighted, P)
    return True


cdef inline bint factor_covariances(Qp* qp, Size n, Size ld) noexcept nogil:
    cdef Size i, k
    cdef double* P
    for k in range(qp.factored, qp.stages):
        P = qp.factor.covariance + k * qp.covariance_stride
        if k == qp.first:
            outer_products(OVERWRITE, n, ld, n, qp.problem.prior_root, qp.problem.prior_root, P)
        else:
            predict_covariance(qp, k - 1, P, n, ld)
        for i in range(n):
            qp.factor.peak[i] = max(qp.factor.peak[i], P[i * ld + i])
        if k + 1 < qp.stages:
            factor_noise(qp, k)
        else:
            for i in range(n):
                set_scale(qp, i, P[i * ld + i])
        if not take_in_rows(qp, k, P, n, ld):
            return False
    return True


cdef inline bint sum_forces(Qp* qp, Size k, double* total, Size ld) noexcept nogil:
    """The gradient in x[k] of the stage's forces. False, with `total` unset, if there are none."""
    cdef Size i
    cdef bint found = False
    for i in range(qp.state_rows):
        if qp.system.force[k * qp.rows + i] != 0:
            if not found:
                clear(ld, total)
            found = True
            add_row(qp, k, i, qp.system.force[k * qp.rows + i], total, ld)
    return found


cdef inline void filter_forwards(Qp* qp, Size n, Size ld) noexcept nogil:
    cdef Size i, j, k, row
    cdef double pull
    cdef bint forced
    cdef double* x = qp.solution.x + qp.first * ld
    cdef double* w
    cdef double* force = qp.scratch.first
    assign(ld, 1, qp.problem.prior_mean, x)
    for k in range(qp.first, qp.stages):
        if k == 1:
            assign(ld, 1, x, qp.solution.second_mean)
        forced = False
        for i in range(qp.state_rows):
            row = k * qp.rows + i
            forced |= qp.system.force[row] != 0
            if qp.system.variance[row] < INFINITY:
                pull = qp.factor.precision[row] * (
                    (qp.problem.offset[row] - qp.system.target[row]) + row_times(qp, k, i, x, n, ld)
                )
                qp.solution.multiplier[row] = qp.solution.innovation[i] = pull
                axpy(ld, -pull, qp.factor.gain + (k * qp.state_rows + i) * ld, x)
        if forced and sum_forces(qp, k, force, ld):
            combine(ld, n, -1, qp.factor.covariance + k * qp.covariance_stride, force, x, x)
        if k + 1 == qp.stages:
            break
        combine(ld, n, 1, qp.problem.A + k * n * ld, x, qp.problem.b + k * ld, x + ld)
        x += ld
        if qp.rows > qp.state_rows and noise_forward(qp, k, force):
            w = qp.solution.w + k * qp.nw
            for j in range(qp.nw):
                w[j] -= qp.factor.noise_spread[k * qp.nw + j] * force[j]
            add_noise(qp, k, w, x, ld)


cdef inline double smoothed_pull(
    Qp* qp, Size k, Size i, double* costate, Size n, Size ld
) noexcept nogil:
    """A row's multiplier from the forward pass, corrected for everything after it."""
    cdef Size row = k * qp.rows + i
    cdef double* gain = qp.factor.gain + (k * qp.state_rows + i) * ld
    return qp.solution.multiplier[row] - qp.factor.precision[row] * dot(n, ld, gain, costate)


cdef inline void smooth_backwards(Qp* qp, Size n, Size ld) noexcept nogil:
    cdef Size i, j, k, row
    cdef double pull
    cdef double* x
    cdef double* w
    cdef double* costate
    cdef double* spread
    cdef double* gradient = qp.scratch.first
    for k in range(qp.stages - 1, qp.first - 1, -1):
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
                pull = smoothed_pull(qp, k, i, costate, n, ld)
                add_row(qp, k, i, pull, costate, ld)
            qp.solution.multiplier[row] = pull + qp.system.force[row]
            qp.solution.value[row] = qp.problem.offset[row] + row_times(qp, k, i, x, n, ld)
    project(ld, n, qp.problem.prior_root, qp.solution.costate + qp.first * ld, qp.solution.eta)
    assign(ld, -1, qp.solution.eta, qp.solution.eta)


cdef inline void first_costate(Qp* qp, Size n, Size ld) noexcept nogil:
    """The part of the backward pass that the first costate needs, for a system without forces."""
    cdef Size i, k, row
    cdef double* costate = qp.solution.costate + (qp.stages - 1) * ld
    clear(ld, costate)
    for k in range(qp.stages - 1, qp.first - 1, -1):
        for i in range(qp.state_rows - 1, -1, -1):
            row = k * qp.rows + i
            if qp.system.variance[row] < INFINITY:
                add_row(qp, k, i, smoothed_pull(qp, k, i, costate, n, ld), costate, ld)
        if k > qp.first:
            project(ld, n, qp.problem.A + (k - 1) * n * ld, costate, costate - ld)
            costate -= ld


cdef inline void solve_with_covariances(Qp* qp, Size n, Size ld) noexcept nogil:
    filter_forwards(qp, n, ld)
    if qp.first:
        first_costate(qp, n, ld)
    else:
        smooth_backwards(qp, n, ld)
