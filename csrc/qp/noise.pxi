# Process noise. The noises are independent, so rows that pick one are scalar Kalman updates.
# Q is never inverted: a noise held at a bound, or absent, simply has no variance.

cdef inline double factor_noise(Qp* qp, Size k) noexcept nogil:
    """Returns the largest square of a force, in standard deviations of its noise."""
    cdef Size i, j, row
    cdef double total, force, strongest = 0
    cdef double* spread = qp.factor.noise_spread + k * qp.nw
    cdef double* gain = qp.factor.noise_gain + k * (qp.rows - qp.state_rows) - qp.state_rows
    for j in range(qp.nw):
        spread[j] = qp.problem.noise_variance[k * qp.nw + j]
    for i in range(qp.state_rows, qp.rows):
        row = k * qp.rows + i
        if qp.system.variance[row] < INFINITY:
            j = qp.problem.pick[i]
            total = spread[j] + qp.system.variance[row]
            qp.factor.precision[row] = 1 / total if total > 0 else 0
            gain[i] = spread[j] * qp.factor.precision[row]
            spread[j] = gain[i] * qp.system.variance[row]
        force = qp.system.force[row]
        if force != 0:
            strongest = max(strongest, force * force * spread[qp.problem.pick[i]])
    return strongest


cdef inline bint noise_forward(Qp* qp, Size k, double* force) noexcept nogil:
    """Sets w[k] to its mean given the noise rows, and sums their forces. False if all are zero."""
    cdef Size i, j, row
    cdef double miss
    cdef bint moved = False
    cdef double* w = qp.solution.w + k * qp.nw
    cdef double* gain = qp.factor.noise_gain + k * (qp.rows - qp.state_rows) - qp.state_rows
    for j in range(qp.nw):
        w[j] = 0
        force[j] = 0
    for i in range(qp.state_rows, qp.rows):
        row = k * qp.rows + i
        j = qp.problem.pick[i]
        if qp.system.variance[row] < INFINITY:
            miss = qp.problem.offset[row] + w[j] - qp.system.target[row]
            qp.solution.multiplier[row] = miss * qp.factor.precision[row]
            w[j] -= gain[i] * miss
            moved = True
        if qp.system.force[row] != 0:
            force[j] += qp.system.force[row]
            moved = True
    return moved


cdef inline void noise_backward(Qp* qp, Size k, double* gradient) noexcept nogil:
    """Finds the noise rows' values and multipliers, given the gradient of all later terms."""
    cdef Size i, j, row
    cdef double pull
    cdef double* gain = qp.factor.noise_gain + k * (qp.rows - qp.state_rows) - qp.state_rows
    for i in range(qp.state_rows, qp.rows):
        if qp.system.force[k * qp.rows + i] != 0:
            gradient[qp.problem.pick[i]] += qp.system.force[k * qp.rows + i]
    for i in range(qp.rows - 1, qp.state_rows - 1, -1):
        row = k * qp.rows + i
        j = qp.problem.pick[i]
        pull = 0
        if qp.system.variance[row] < INFINITY:
            pull = qp.solution.multiplier[row] - gain[i] * gradient[j]
            gradient[j] += pull
        qp.solution.multiplier[row] = pull + qp.system.force[row]
        qp.solution.value[row] = qp.problem.offset[row] + qp.solution.w[k * qp.nw + j]


cdef inline void add_noise(Qp* qp, Size k, double* w, double* x, Size ld) noexcept nogil:
    """x += G w"""
    cdef Size i, j
    cdef double* G = qp.problem.G + k * qp.G_stride
    if ld > 4 and qp.sparse_noise:
        for j in range(qp.nw):
            i = qp.problem.noise_state[j]
            x[i] += G[j * ld + i] * w[j]
    else:
        combine(ld, qp.nw, 1, G, w, x, x)


cdef inline void noise_gradient(
    Qp* qp, Size k, double* costate, double* gradient, Size ld
) noexcept nogil:
    """gradient = G' costate"""
    cdef Size i, j
    cdef double* G = qp.problem.G + k * qp.G_stride
    if qp.sparse_noise:
        for j in range(qp.nw):
            i = qp.problem.noise_state[j]
            gradient[j] = G[j * ld + i] * costate[i]
    else:
        project(ld, qp.nw, G, costate, gradient)


cdef inline void add_noise_covariance(Qp* qp, Size k, double* P, Size n, Size ld) noexcept nogil:
    """P += G diag(noise_spread) G'"""
    cdef Size i, j
    cdef double* G = qp.problem.G + k * qp.G_stride
    cdef double* spread = qp.factor.noise_spread + k * qp.nw
    if qp.sparse_noise and ld > 4:
        for j in range(qp.nw):
            i = qp.problem.noise_state[j]
            P[i * ld + i] += spread[j] * G[j * ld + i] * G[j * ld + i]
    elif qp.sparse_noise:
        for j in range(qp.nw):
            i = qp.problem.noise_state[j]
            axpy(ld, spread[j] * G[j * ld + i], G + j * ld, P + i * ld)
    else:
        for j in range(qp.nw):
            assign(ld, spread[j], G + j * ld, qp.scratch.columns + j * ld)
        outer_products(ADD, n, ld, qp.nw, G, qp.scratch.columns, P)
