# The careful Riccati recursion: the same filter and smoother on square roots of the covariances.
# It serves diffuse priors, very precise sensors, dependent constraints, and rows that mix states
# with noises. A stage is  z = mean + root y,  where y is standard normal about -slope.
# Keeping forces in `slope` avoids multiplying them by a diffuse variance.

# A hard row whose predicted variance is this far below its peak repeats earlier rows.
cdef double DEPENDENT = 1e-26


cdef inline double* stage_root(Qp* qp, Size k) noexcept nogil:
    return qp.factor.covariance + k * qp.covariance_stride


cdef inline Size kept(Qp* qp, Size k) noexcept nogil:
    """Where stage k keeps its reflections."""
    return k % 2 if qp.root.two_stages_only else k


cdef inline void load_row(Qp* qp, Size k, Size i, double* c) noexcept nogil:
    """Row i over the states and, where rows mix them, the noises."""
    cdef Size j
    clear(qp.joint_ld, c)
    add_row(qp, k, i, 1, c, qp.ld)
    if i < qp.dense_rows and k + 1 < qp.stages:
        for j in range(qp.joint - qp.n):
            c[qp.n + j] = qp.problem.D[(k * qp.dense_rows + i) * qp.nw + j]


cdef void predict_root(Qp* qp, Size k, double* root) noexcept nogil:
    """The first n columns of `root` become the root of x[k+1] given the stages up to k."""
    cdef Size j, n = qp.n, ld = qp.ld, count = qp.n + qp.nw
    cdef double* G = qp.problem.G + k * qp.G_stride
    cdef double* column
    for j in range(qp.joint):
        column = stage_root(qp, k) + j * qp.joint_ld
        combine(ld, n, 1, qp.problem.A + k * n * ld, column, NULL, root + j * ld)
        if qp.joint > n:
            add_noise(qp, k, column + n, root + j * ld, ld)
    for j in range(qp.joint - n, qp.nw):
        assign(ld, sqrt(qp.factor.noise_spread[k * qp.nw + j]), G + j * ld, root + (n + j) * ld)
    triangularize(n, ld, count, root, qp.root.time_mirror + kept(qp, k) * n * count,
                  qp.root.time_swap + kept(qp, k) * n, qp.scratch.first)


cdef void start_stage(Qp* qp, Size k, double* predicted) noexcept nogil:
    cdef Size i, j, ld = qp.joint_ld
    cdef double variance
    cdef double* root = stage_root(qp, k)
    for j in range(qp.joint):
        clear(ld, root + j * ld)
    for j in range(qp.n):
        assign(qp.ld, 1, predicted + j * qp.ld, root + j * ld)
    if k + 1 < qp.stages:
        factor_noise(qp, k)
        for j in range(qp.n, qp.joint):
            root[j * ld + j] = sqrt(qp.factor.noise_spread[k * qp.nw + j - qp.n])
    for i in range(qp.joint):
        variance = 0
        for j in range(qp.joint):
            variance += root[j * ld + i] * root[j * ld + i]
        qp.factor.peak[i] = max(qp.factor.peak[i], variance)
        if k + 1 == qp.stages and i < qp.n:
            set_scale(qp, i, variance)


cdef void take_in_row(Qp* qp, Size k, Size i) noexcept nogil:
    cdef Size j, m = qp.joint, ld = qp.joint_ld
    cdef Size row = k * qp.rows + i, slot = kept(qp, k) * qp.state_rows + i
    cdef double reach, total, variance = qp.system.variance[row]
    cdef double* root = stage_root(qp, k)
    cdef double* c = qp.scratch.second
    cdef double* mirror = qp.root.row_mirror + slot * ld
    cdef Reflection* turn = qp.root.reflection + slot
    load_row(qp, k, i, c)
    reach = weighted_square(m, ld, qp.factor.peak, c)
    project(ld, m, root, c, mirror)
    turn.axis = largest_entry(0, m, mirror)
    turn.length = make_mirror(0, m, turn.axis, mirror)
    total = turn.length * turn.length + variance
    if qp.problem.softness[row] == 0 and total <= DEPENDENT * reach:
        # The row cannot move anything. If it is violated, a huge multiplier says so.
        for j in range(m):
            mirror[j] = 0
        turn.length, turn.shrink = 0, 1
        qp.factor.precision[row] = 1e20 / reach if reach > 0 else 0
        clear(ld, qp.factor.gain + slot * ld)
        return
    reflect_columns(ld, m, mirror, root, qp.scratch.first)
    assign(ld, turn.length, root + turn.axis * ld, qp.factor.gain + slot * ld)
    qp.factor.precision[row] = 1 / total
    turn.shrink = sqrt(variance / total)
    assign(ld, turn.shrink, root + turn.axis * ld, root + turn.axis * ld)
    qp.condition = max(
        qp.condition, sqrt(reach / (variance if qp.problem.softness[row] > 0 else total))
    )


cdef void factor_root(Qp* qp, Size k) noexcept nogil:
    cdef Size i
    if k == 0:
        start_stage(qp, k, qp.problem.prior_root)
    else:
        predict_root(qp, k - 1, qp.scratch.columns)
        start_stage(qp, k, qp.scratch.columns)
    for i in range(qp.state_rows):
        if qp.system.variance[k * qp.rows + i] < INFINITY:
            take_in_row(qp, k, i)


cdef inline void turn_forwards(Qp* qp, Size k, double* y) noexcept nogil:
    cdef Size i, count = qp.n + qp.nw
    for i in range(qp.n):
        swap(y + i, y + qp.root.time_swap[k * qp.n + i])
        reflect(i, count, qp.root.time_mirror + (k * qp.n + i) * count, y)


cdef inline void turn_backwards(Qp* qp, Size k, double* y) noexcept nogil:
    cdef Size i, count = qp.n + qp.nw
    for i in range(qp.n - 1, -1, -1):
        reflect(i, count, qp.root.time_mirror + (kept(qp, k) * qp.n + i) * count, y)
        swap(y + i, y + qp.root.time_swap[kept(qp, k) * qp.n + i])


cdef inline void undo_rows(Qp* qp, Size k, double* y, bint shifted) noexcept nogil:
    """Takes y from the coordinates after the stage's rows to those before them."""
    cdef Size i, slot
    cdef Reflection* turn
    for i in range(qp.state_rows - 1, -1, -1):
        if qp.system.variance[k * qp.rows + i] < INFINITY:
            slot = kept(qp, k) * qp.state_rows + i
            turn = qp.root.reflection + slot
            y[turn.axis] = y[turn.axis] * turn.shrink + (turn.shift if shifted else 0)
            reflect(0, qp.joint, qp.root.row_mirror + slot * qp.joint_ld, y)


cdef inline void join(Qp* qp, Size k, double* x, double* w, double* z) noexcept nogil:
    cdef Size j
    clear(qp.joint_ld, z)
    assign(qp.ld, 1, x, z)
    if k + 1 < qp.stages:
        for j in range(qp.joint - qp.n):
            z[qp.n + j] = w[j]


cdef inline void split(Qp* qp, Size k, double* z, double* x, double* w) noexcept nogil:
    cdef Size j
    for j in range(qp.n):
        x[j] = z[j]
    if k + 1 < qp.stages:
        for j in range(qp.joint - qp.n):
            w[j] = z[qp.n + j]


cdef void filter_rows(Qp* qp, Size k, double* mean, double* slope) noexcept nogil:
    cdef Size i, j, row, slot, m = qp.joint, ld = qp.joint_ld
    cdef double miss, precision
    cdef double* c = qp.scratch.second
    cdef Reflection* turn
    for i in range(qp.state_rows):
        row, slot = k * qp.rows + i, k * qp.state_rows + i
        if qp.system.variance[row] == INFINITY:
            continue
        turn, precision = qp.root.reflection + slot, qp.factor.precision[row]
        load_row(qp, k, i, c)
        miss = (qp.problem.offset[row] - qp.system.target[row]) + dot(m, ld, c, mean)
        if turn.length == 0 and qp.problem.softness[row] == 0:
            if fabs(miss) <= 1e-9 * (row_scale(qp, k, i) + fabs(qp.problem.offset[row])):
                miss = 0
        reflect(0, m, qp.root.row_mirror + slot * ld, slope)
        qp.solution.multiplier[row] = (miss - turn.length * slope[turn.axis]) * precision
        qp.solution.innovation[i] = qp.solution.multiplier[row]
        slope[turn.axis] *= turn.shrink
        turn.shift = -turn.length * miss * precision
        axpy(ld, -miss * precision, qp.factor.gain + slot * ld, mean)
    for i in range(qp.plain_rows, qp.state_rows):
        if qp.system.force[k * qp.rows + i] != 0:
            load_row(qp, k, i, c)
            project(ld, m, stage_root(qp, k), c, qp.scratch.first)
            for j in range(m):
                slope[j] += qp.system.force[k * qp.rows + i] * qp.scratch.first[j]


cdef void filter_roots_forwards(Qp* qp) noexcept nogil:
    cdef Size j, k, n = qp.n, ld = qp.ld, nw = qp.nw
    cdef double* x
    cdef double* w
    cdef double* mean = qp.scratch.third
    cdef double* slope = qp.scratch.whitened
    assign(ld, 1, qp.problem.prior_mean, qp.solution.x)
    for j in range(n + nw):
        slope[j] = 0
    for k in range(qp.stages):
        x, w = qp.solution.x + k * ld, qp.solution.w + k * nw
        if k == 1:
            assign(ld, 1, x, qp.solution.next_prior_mean)
        if k + 1 < qp.stages:
            noise_forward(qp, k, slope + n)
            for j in range(nw):
                if slope[n + j] != 0:
                    slope[n + j] *= sqrt(qp.factor.noise_spread[k * nw + j])
        join(qp, k, x, w, mean)
        filter_rows(qp, k, mean, slope)
        split(qp, k, mean, x, w)
        if k + 1 < qp.stages:
            combine(ld, n, 1, qp.problem.A + k * n * ld, x, qp.problem.b + k * ld, x + ld)
            add_noise(qp, k, w, x + ld, ld)
            turn_forwards(qp, k, slope)
            for j in range(nw):
                qp.root.slope[k * nw + j] = slope[n + j]


cdef void find_multipliers(Qp* qp, Size k, double* z) noexcept nogil:
    """The costate, and the rows' values and multipliers, of a stage whose solution is z."""
    cdef Size i, row, m = qp.joint, ld = qp.joint_ld
    cdef double pull
    cdef double* costate = qp.solution.costate + k * qp.ld
    cdef double* c = qp.scratch.second
    cdef double* noise_part = qp.scratch.first
    cdef double* gradient = qp.scratch.columns
    if k + 1 < qp.stages:
        project(qp.ld, qp.n, qp.problem.A + k * qp.n * qp.ld, costate + qp.ld, costate)
        noise_gradient(qp, k, costate + qp.ld, noise_part, qp.ld)
    else:
        clear(qp.ld, costate)
    join(qp, k, costate, noise_part, gradient)
    for i in range(qp.plain_rows, qp.state_rows):
        if qp.system.force[k * qp.rows + i] != 0:
            load_row(qp, k, i, c)
            axpy(ld, qp.system.force[k * qp.rows + i], c, gradient)
    for i in range(qp.state_rows - 1, -1, -1):
        row = k * qp.rows + i
        load_row(qp, k, i, c)
        pull = 0
        if qp.system.variance[row] < INFINITY:
            pull = qp.solution.multiplier[row] - qp.factor.precision[row] * dot(
                m, ld, qp.factor.gain + (k * qp.state_rows + i) * ld, gradient
            )
            axpy(ld, pull, c, gradient)
        qp.solution.multiplier[row] = pull + qp.system.force[row]
        qp.solution.value[row] = qp.problem.offset[row] + dot(m, ld, c, z)
    split(qp, k, gradient, costate, noise_part)
    if k + 1 < qp.stages:
        noise_backward(qp, k, noise_part)


cdef void smooth_roots_backwards(Qp* qp) noexcept nogil:
    cdef Size j, k, n = qp.n, nw = qp.nw
    cdef double* x
    cdef double* w
    cdef double* z = qp.scratch.third
    cdef double* y = qp.scratch.whitened
    for j in range(n + nw):
        y[j] = -y[j]
    for k in range(qp.stages - 1, -1, -1):
        x, w = qp.solution.x + k * qp.ld, qp.solution.w + k * nw
        if k + 1 < qp.stages:
            for j in range(nw):
                y[n + j] = -qp.root.slope[k * nw + j]
            turn_backwards(qp, k, y)
            for j in range(qp.joint - n, nw):
                w[j] += sqrt(qp.factor.noise_spread[k * nw + j]) * y[n + j]
        join(qp, k, x, w, z)
        combine(qp.joint_ld, qp.joint, 1, stage_root(qp, k), y, z, z)
        split(qp, k, z, x, w)
        undo_rows(qp, k, y, True)
        find_multipliers(qp, k, z)
    for j in range(n):
        qp.solution.eta[j] = y[j]
