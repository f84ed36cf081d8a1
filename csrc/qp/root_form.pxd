# The careful Riccati recursion: the filter's factors as square roots of the covariances.
#
# It serves very precise sensors, dependent constraints, rows that mix states with noises, and
# every lack of information: a direction of which nothing is known is just a long column, whether
# from a wide prior, a loss on a noise or a gap in the data.

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, fabs, sqrt
from kernels cimport (
    Size, assign, clear, combine, combine_significant, exceeds, project_significant, reflect,
    rotate_significant, sum_squares, weighted_square,
)
from qp.householder cimport swap, triangularize, whole_quads
from qp.noise cimport add_noise, factor_noise
from qp.rows cimport add_row, exact_terms, set_scale
from qp_schema cimport ACTIVATION, DIFFUSE, ROUNDING, WIDE, WIDEST, Qp


# The QP's own, as an argument so that riccati.pxd can pass constants.
cdef struct Padding:
    Size ld
    Size joint_ld


cdef struct Rotation:
    Size column
    double rank
    double cosine
    double sine


# How a row was taken in: rotations gathered each column's part of it into one, of this length.
cdef struct RowUpdate:
    Size count
    Size narrow             # rotations before those whose columns stayed wide
    double length
    double narrow_length
    double shift


cdef inline Padding padding(Qp* qp) noexcept nogil:
    return Padding(max(qp.ld, 4), max(qp.joint_ld, 4))


cdef inline double* stage_root(Qp* qp, Size k) noexcept nogil:
    return qp.factor.covariance + k * qp.covariance_stride


cdef inline Size slot_of(Qp* qp, Size k) noexcept nogil:
    """Where stage k keeps its transformations."""
    return k % 2 if qp.root.two_stages_only else k


cdef inline RowUpdate* row_update(Qp* qp, Size k, Size i) noexcept nogil:
    return <RowUpdate*>qp.root.row_updates + slot_of(qp, k) * qp.state_rows + i


cdef inline Rotation* rotations(Qp* qp, Size k, Size i) noexcept nogil:
    return <Rotation*>qp.root.rotations + (slot_of(qp, k) * qp.state_rows + i) * qp.joint


cdef inline double* predicted_root(Qp* qp, Size k) noexcept nogil:
    """That of x[k+1] given the stages up to k."""
    return qp.root.predicted + slot_of(qp, k) * qp.n * qp.ld


cdef inline double* reflector(Qp* qp, Size column) noexcept nogil:
    """Columns are counted through all slots."""
    return qp.root.time_reflectors + column * whole_quads(qp.n + qp.nw)


cdef inline void set_widths(Qp* qp) noexcept nogil:
    cdef Size i
    for i in range(qp.joint_ld):
        qp.root.wide[i] = WIDE * qp.dynamics.resolution[i] if i < qp.n else INFINITY


cdef inline bint is_wide(Qp* qp, Padding pad, double* column) noexcept nogil:
    return exceeds(pad.ld, column, qp.root.wide)


cdef inline void load_row(Qp* qp, Padding pad, Size k, Size i, double* c) noexcept nogil:
    """Row i over the states and, where rows mix them, the noises."""
    cdef Size j
    clear(pad.joint_ld, c)
    add_row(qp, k, i, 1, c, pad.ld)
    if i < qp.dense_rows and k + 1 < qp.stages:
        for j in range(qp.joint - qp.n):
            c[qp.n + j] = qp.residuals.D[(k * qp.dense_rows + i) * qp.nw + j]


cdef inline void time_update(Qp* qp, Padding pad, Size k) noexcept nogil:
    cdef Size j, n = qp.n, ld = pad.ld, count = qp.n + qp.nw, slot = slot_of(qp, k) * qp.n
    cdef double* G = qp.dynamics.G + k * qp.G_stride
    cdef double* columns = qp.work.columns
    cdef double* column
    cdef double* A = qp.dynamics.A + k * n * ld
    cdef double length
    cdef bint graded = False
    for j in range(qp.joint):
        column = stage_root(qp, k) + j * pad.joint_ld
        if is_wide(qp, pad, column):
            combine_significant(ld, n, ROUNDING, A, column, columns + j * ld)
        else:
            combine(ld, n, 1, A, column, NULL, columns + j * ld)
        if qp.joint > n:
            add_noise(qp, k, column + n, columns + j * ld, ld)
    for j in range(qp.joint - n, qp.nw):
        length = sqrt(qp.factor.noise_variance[k * qp.nw + j])
        assign(ld, length, G + j * ld, columns + (n + j) * ld)
    for j in range(count):
        graded |= is_wide(qp, pad, columns + j * ld)
    triangularize(
        n, ld, count, columns, qp.root.wide if graded else NULL,
        reflector(qp, slot), qp.root.column_swaps + slot, qp.root.pivots + slot, qp.work.projection,
    )
    for j in range(n):
        length = fabs(columns[j * ld + qp.root.pivots[slot + j]])
        qp.root.narrowing[slot + j] = WIDEST / length if length > WIDEST else 1
        assign(ld, qp.root.narrowing[slot + j], columns + j * ld, predicted_root(qp, k) + j * ld)


cdef inline void start_stage(Qp* qp, Padding pad, Size k, double* predicted) noexcept nogil:
    cdef Size i, j, ld = pad.joint_ld
    cdef double variance, diffuse = INFINITY
    cdef double* root = stage_root(qp, k)
    for j in range(qp.joint):
        clear(ld, root + j * ld)
    for j in range(qp.n):
        assign(pad.ld, 1, predicted + j * pad.ld, root + j * ld)
    if k + 1 < qp.stages:
        factor_noise(qp, k)
        for j in range(qp.n, qp.joint):
            root[j * ld + j] = sqrt(qp.factor.noise_variance[k * qp.nw + j - qp.n])
    sum_squares(ld, qp.joint, root, qp.work.projection)
    for i in range(qp.joint):
        variance = qp.work.projection[i]
        # Longer columns leave no rounding error behind, so they must not raise the peak.
        diffuse = DIFFUSE * qp.dynamics.resolution[i] if i < qp.n else INFINITY
        qp.factor.peak[i] = max(qp.factor.peak[i], min(variance, diffuse * diffuse))
        if k + 1 == qp.stages and i < qp.n:
            set_scale(qp, i, variance)


cdef inline Size order_columns(
    Qp* qp, Padding pad, double* root, double* a, Rotation* order
) noexcept nogil:
    """Those that the row sees. Wide ones come last, so that no narrow one takes on their length.

    Among them, the one that the row sees best for its width comes first.
    """
    cdef Size i, j, count = 0
    cdef double width, rank
    cdef double* column
    for j in range(qp.joint - 1, -1, -1):
        if a[j] == 0:
            continue
        column, width, rank = root + j * pad.joint_ld, 0, INFINITY
        if is_wide(qp, pad, column):
            for i in range(qp.n):
                width = max(width, fabs(column[i]) / qp.root.wide[i])
            rank = fabs(a[j]) / width
        i, count = count, count + 1
        while i > 0 and order[i - 1].rank < rank:
            order[i] = order[i - 1]
            i -= 1
        order[i].column, order[i].rank = j, rank
    return count


cdef inline void update_with_row(Qp* qp, Padding pad, Size k, Size i) noexcept nogil:
    """Carlson's measurement update, by Givens rotations."""
    cdef Size j, m = qp.joint, ld = pad.joint_ld
    cdef Size row = k * qp.rows + i, slot = slot_of(qp, k) * qp.state_rows + i
    cdef double peak, terms, length, variance = qp.system.variance[row], total = variance
    cdef double* column
    cdef double* a = qp.work.projection
    cdef double* gain = qp.factor.gain + slot * ld
    cdef RowUpdate* update = row_update(qp, k, i)
    cdef Rotation* turn
    load_row(qp, pad, k, i, qp.work.row)
    peak = weighted_square(m, ld, qp.factor.peak, qp.work.row)
    project_significant(ld, m, ROUNDING, stage_root(qp, k), qp.work.row, a)
    for j in range(m):
        a[j] *= a[j] * a[j] >= DBL_MIN
        total += a[j] * a[j]
    clear(ld, gain)
    clear(ld, qp.root.narrow_gain + slot * ld)
    update[0] = RowUpdate(0, 0, 0, 0, 0)
    terms = max(peak, exact_terms(qp, k, i) ** 2)
    if qp.penalties.variance[row] == 0 and total <= ROUNDING * ROUNDING * terms:
        # The row repeats earlier ones. If it is violated, a huge multiplier says so.
        qp.factor.precision[row] = 1 / (ACTIVATION * ACTIVATION * terms) if terms > 0 else 0
        return
    update.count = order_columns(qp, pad, stage_root(qp, k), a, rotations(qp, k, i))
    update.length = update.narrow_length = sqrt(variance)
    total = variance
    for j in range(update.count):
        turn = rotations(qp, k, i) + j
        column = stage_root(qp, k) + turn.column * ld
        total += a[turn.column] * a[turn.column]
        length = sqrt(total)
        turn.cosine, turn.sine = update.length / length, a[turn.column] / length
        rotate_significant(ld, ROUNDING, turn.cosine, turn.sine, gain, column)
        update.length = length
        if not is_wide(qp, pad, column):
            update.narrow, update.narrow_length = j + 1, length
            assign(ld, 1, gain, qp.root.narrow_gain + slot * ld)
    assign(ld, update.length, gain, gain)
    qp.factor.precision[row] = 1 / total
    qp.condition = max(
        qp.condition, sqrt(peak / (variance if qp.penalties.variance[row] > 0 else total))
    )


cdef inline void factor_root(Qp* qp, Padding pad, Size k) noexcept nogil:
    cdef Size i
    if k > 0:
        time_update(qp, pad, k - 1)
    start_stage(qp, pad, k, predicted_root(qp, k - 1) if k > 0 else qp.dynamics.prior_root)
    for i in range(qp.state_rows):
        if qp.system.variance[k * qp.rows + i] < INFINITY:
            update_with_row(qp, pad, k, i)


cdef inline void apply_time_update(Qp* qp, Size k, double* y) noexcept nogil:
    cdef Size i, count = qp.n + qp.nw
    for i in range(qp.n):
        swap(y + i, y + qp.root.column_swaps[k * qp.n + i])
        reflect(i, count, reflector(qp, k * qp.n + i), y)


cdef inline void undo_time_update(Qp* qp, Size k, double* y) noexcept nogil:
    cdef Size i, count = qp.n + qp.nw, slot = slot_of(qp, k) * qp.n
    for i in range(qp.n):
        # Later data fix the state along a narrowed column. Without any, its own coordinate stays.
        if y[i] * y[i] * WIDEST < 1:
            y[i] *= qp.root.narrowing[slot + i]
    for i in range(qp.n - 1, -1, -1):
        reflect(i, count, reflector(qp, slot + i), y)
        swap(y + i, y + qp.root.column_swaps[slot + i])


cdef inline void undo_rows(Qp* qp, Size k, double* y, bint shifted) noexcept nogil:
    """Takes y from the coordinates after the stage's rows to those before them."""
    cdef Size i, j
    cdef double gathered, old
    cdef RowUpdate* update
    cdef Rotation* turn
    for i in range(qp.state_rows - 1, -1, -1):
        if qp.system.variance[k * qp.rows + i] == INFINITY:
            continue
        update, gathered = row_update(qp, k, i), 0
        for j in range(update.count - 1, -1, -1):
            if shifted and j + 1 == update.narrow:
                gathered += update.shift
            turn = rotations(qp, k, i) + j
            old = y[turn.column]
            y[turn.column] = turn.sine * gathered + turn.cosine * old
            gathered = turn.cosine * gathered - turn.sine * old
