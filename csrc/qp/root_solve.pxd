# The filter and the smoother on the factors of the root form.
#
# A stage is mean + root y, where y costs |y + gradient|² / 2. Linear costs, and the mean along wide
# columns, go into that gradient, where no long column multiplies them.

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy
from kernels cimport (
    Size, absolute_dot, assign, axpy, clear, combine, dot, project, project_significant,
)
from qp.householder cimport whole_quads
from qp.noise cimport add_noise, noise_backward, noise_forward, noise_gradient
from qp.root_form cimport (
    Padding, Rotation, RowUpdate, apply_time_update, is_wide, load_row, predicted_root, rotations,
    row_update, stage_root, undo_rows, undo_time_update,
)
from qp.rows cimport row_scale
from qp_schema cimport ACTIVATION, ROUNDING, Qp


cdef inline void join(
    Qp* qp, Padding pad, Size k, double* x, double* w, double* joint
) noexcept nogil:
    cdef Size j
    clear(pad.joint_ld, joint)
    assign(pad.ld, 1, x, joint)
    if k + 1 < qp.stages:
        for j in range(qp.joint - qp.n):
            joint[qp.n + j] = w[j]


cdef inline void split(Qp* qp, Size k, double* joint, double* x, double* w) noexcept nogil:
    cdef Size j
    for j in range(qp.n):
        x[j] = joint[j]
    if k + 1 < qp.stages:
        for j in range(qp.joint - qp.n):
            w[j] = joint[qp.n + j]


cdef inline double absorb_mean(Qp* qp, Padding pad, Size k, Size j, double* mean) noexcept nogil:
    """Takes from the mean of x[k+1] its part along a wide column, and returns how many columns."""
    cdef Size pivot = qp.root.pivots[k * qp.n + j]
    cdef double* column = predicted_root(qp, k) + j * pad.ld
    cdef double shift = 0
    if is_wide(qp, pad, column):
        shift = mean[pivot] / column[pivot]
        axpy(pad.ld, -shift, column, mean)
    return shift


cdef inline double rotate_gradient(
    RowUpdate* update, Rotation* turns, double residual, double* gradient
) noexcept nogil:
    """Returns its gathered part. Columns that stay wide take up their share of the residual."""
    cdef Rotation* turn
    cdef double old, gathered = 0, length = update.narrow_length
    for turn in turns[:update.count]:
        old = gradient[turn.column]
        gradient[turn.column] = turn.cosine * old - turn.sine * gathered
        gathered = turn.cosine * gathered + turn.sine * old
        if turn >= turns + update.narrow:
            gradient[turn.column] += turn.sine * residual / length
            length /= turn.cosine
    return gathered


cdef inline void filter_rows(
    Qp* qp, Padding pad, Size k, double* mean, double* gradient
) noexcept nogil:
    cdef Size i, j, row, m = qp.joint, ld = pad.joint_ld
    cdef double residual, gathered
    cdef double* c = qp.work.row
    cdef RowUpdate* update
    for i in range(qp.state_rows):
        row, update = k * qp.rows + i, row_update(qp, k, i)
        if qp.system.variance[row] == INFINITY:
            continue
        load_row(qp, pad, k, i, c)
        residual = (qp.residuals.offset[row] - qp.system.target[row]) + dot(m, ld, c, mean)
        if update.count == 0 and qp.penalties.variance[row] == 0:
            if fabs(residual) <= 10 * ACTIVATION * (
                row_scale(qp, k, i) + fabs(qp.residuals.offset[row])
            ):
                residual = 0
        gathered = rotate_gradient(update, rotations(qp, k, i), residual, gradient)
        qp.solution.multiplier[row] = qp.solution.innovation[i] = qp.factor.precision[row] * (
            residual - update.length * gathered
        )
        if update.narrow:
            update.shift = -residual / update.narrow_length
            axpy(ld, update.shift, qp.root.narrow_gain + (k * qp.state_rows + i) * ld, mean)
    for i in range(qp.quadratic_rows, qp.state_rows):
        if qp.system.linear[k * qp.rows + i] != 0:
            load_row(qp, pad, k, i, c)
            project_significant(ld, m, ROUNDING, stage_root(qp, k), c, qp.work.projection)
            for j in range(m):
                gradient[j] += qp.system.linear[k * qp.rows + i] * qp.work.projection[j]


cdef inline void filter_roots(Qp* qp, Padding pad) noexcept nogil:
    cdef Size j, k, n = qp.n, ld = pad.ld, nw = qp.nw
    cdef double* x
    cdef double* w
    cdef double* mean = qp.work.joint
    cdef double* gradient = qp.work.whitened
    assign(ld, 1, qp.dynamics.prior_mean, qp.solution.x)
    for j in range(whole_quads(n + nw)):
        gradient[j] = -qp.dynamics.prior_shift[j] if j < n else 0
    for k in range(qp.stages):
        x, w = qp.solution.x + k * ld, qp.solution.w + k * nw
        if k == 1:
            for j in range(n):
                qp.solution.next_mean[j], qp.solution.next_shift[j] = x[j], -gradient[j]
        if k + 1 < qp.stages:
            noise_forward(qp, k, gradient + n)
            for j in range(nw):
                if gradient[n + j] != 0:
                    gradient[n + j] *= sqrt(qp.factor.noise_variance[k * nw + j])
        join(qp, pad, k, x, w, mean)
        filter_rows(qp, pad, k, mean, gradient)
        split(qp, k, mean, x, w)
        if k + 1 < qp.stages:
            combine(ld, n, 1, qp.dynamics.A + k * n * ld, x, qp.dynamics.b + k * ld, x + ld)
            add_noise(qp, k, w, x + ld, ld)
            apply_time_update(qp, k, gradient)
            memcpy(qp.root.gradient + k * (n + nw), gradient, (n + nw) * sizeof(double))
            for j in range(n):
                qp.root.absorbed[k * n + j] = absorb_mean(qp, pad, k, j, x + ld)
                gradient[j] -= qp.root.absorbed[k * n + j]


cdef inline void find_multipliers(Qp* qp, Padding pad, Size k, double* joint) noexcept nogil:
    """The costate, and the rows' values and multipliers, of a stage whose solution is `joint`."""
    cdef Size i, row, m = qp.joint, ld = pad.joint_ld
    cdef double multiplier, value, implied
    cdef double* costate = qp.solution.costate + k * pad.ld
    cdef double* c = qp.work.row
    cdef double* noise_part = qp.work.gradient
    cdef double* gradient = qp.work.joint_gradient
    if k + 1 < qp.stages:
        project(pad.ld, qp.n, qp.dynamics.A + k * qp.n * pad.ld, costate + pad.ld, costate)
        noise_gradient(qp, k, costate + pad.ld, noise_part, pad.ld)
    else:
        clear(pad.ld, costate)
    join(qp, pad, k, costate, noise_part, gradient)
    for i in range(qp.quadratic_rows, qp.state_rows):
        if qp.system.linear[k * qp.rows + i] != 0:
            load_row(qp, pad, k, i, c)
            axpy(ld, qp.system.linear[k * qp.rows + i], c, gradient)
    for i in range(qp.state_rows - 1, -1, -1):
        row = k * qp.rows + i
        load_row(qp, pad, k, i, c)
        multiplier, value = 0, qp.residuals.offset[row] + dot(m, ld, c, joint)
        if qp.system.variance[row] < INFINITY:
            multiplier = qp.solution.multiplier[row] - qp.factor.precision[row] * dot(
                m, ld, qp.factor.gain + (k * qp.state_rows + i) * ld, gradient
            )
            axpy(ld, multiplier, c, gradient)
            # The states may be too large to resolve the row that its multiplier tells exactly.
            implied = qp.system.target[row] + qp.system.variance[row] * multiplier
            if fabs(value - implied) < ROUNDING * absolute_dot(ld, c, joint):
                value = implied
        qp.solution.multiplier[row] = multiplier + qp.system.linear[row]
        qp.solution.value[row] = value
    split(qp, k, gradient, costate, noise_part)
    if k + 1 < qp.stages:
        noise_backward(qp, k, noise_part)


cdef inline void balance_costate(Qp* qp, Padding pad, Size k, double* y) noexcept nogil:
    """Along wide columns, takes the costate of x[k+1] from the optimality of y.

    There it is almost zero, and unstable dynamics would amplify the recursion's rounding error.
    """
    cdef Size j, pivot
    cdef double* costate = qp.solution.costate + (k + 1) * pad.ld
    cdef double* column
    for j in range(qp.n - 1, -1, -1):
        column, pivot = predicted_root(qp, k) + j * pad.ld, qp.root.pivots[k * qp.n + j]
        if is_wide(qp, pad, column):
            costate[pivot] = 0
            costate[pivot] = -(
                y[j] + qp.root.gradient[k * (qp.n + qp.nw) + j] + dot(qp.n, pad.ld, column, costate)
            ) / column[pivot]


cdef inline void smooth_roots(Qp* qp, Padding pad) noexcept nogil:
    cdef Size j, k, n = qp.n, nw = qp.nw
    cdef double* x
    cdef double* w
    cdef double* joint = qp.work.joint
    cdef double* y = qp.work.whitened
    for j in range(n + nw):
        y[j] = -y[j]
    for k in range(qp.stages - 1, -1, -1):
        x, w = qp.solution.x + k * pad.ld, qp.solution.w + k * nw
        if k + 1 < qp.stages:
            for j in range(n):
                y[j] -= qp.root.absorbed[k * n + j]
            balance_costate(qp, pad, k, y)
            for j in range(n, n + nw):
                y[j] = -qp.root.gradient[k * (n + nw) + j]
            undo_time_update(qp, k, y)
            for j in range(qp.joint - n, nw):
                w[j] += sqrt(qp.factor.noise_variance[k * nw + j]) * y[n + j]
        join(qp, pad, k, x, w, joint)
        combine(pad.joint_ld, qp.joint, 1, stage_root(qp, k), y, joint, joint)
        split(qp, k, joint, x, w)
        undo_rows(qp, k, y, True)
        find_multipliers(qp, pad, k, joint)
    memcpy(qp.solution.eta, y, n * sizeof(double))
