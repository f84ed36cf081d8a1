# The QP's objective and infeasibility at a point.

cdef inline double outside(Qp* qp, Size row, double value) noexcept nogil:
    # NaN must come through, and max() would drop it.
    if value < qp.problem.lower[row]:
        return qp.problem.lower[row] - value
    return 0 if value <= qp.problem.upper[row] else value - qp.problem.upper[row]


cdef inline double penalty(Qp* qp, Size row, double distance) noexcept nogil:
    """Hard rows cost nothing: they count as infeasibility."""
    cdef double softness = qp.problem.softness[row], cap = qp.problem.cap[row]
    if softness > 0 and not distance > cap * softness:
        return 0.5 * distance * distance / softness
    return 0 * distance if cap == INFINITY else cap * (distance - 0.5 * cap * softness)


cdef double noise_and_prior_cost(Qp* qp, double* eta, double* w) noexcept nogil:
    cdef Size j
    cdef double total = dot(qp.n, qp.ld, eta, eta)
    for j in range((qp.stages - 1) * qp.nw):
        total += w[j] * w[j] / max(qp.problem.noise_variance[j], 1e-300)
    return total / 2


cdef void price_solution(Qp* qp) noexcept nogil:
    """Sets `cost` to the objective at the solution."""
    cdef Size i, k, row
    cdef double distance, total = noise_and_prior_cost(qp, qp.solution.eta, qp.solution.w)
    for k in range(qp.stages):
        for i in range(rows_at(qp, k)):
            row = k * qp.rows + i
            distance = outside(qp, row, qp.solution.value[row])
            if distance != 0:
                total += penalty(qp, row, distance)
    qp.cost = total


cdef inline void add_defects(
    Qp* qp, double* eta, double* w, double* defects, Size ld
) noexcept nogil:
    cdef Size i, k
    cdef double* defect = qp.scratch.first
    combine(ld, qp.n, 1, qp.problem.prior_root, eta, qp.problem.prior_mean, defect)
    for i in range(ld):
        defects[i] = fabs(defect[i])
    for k in range(qp.stages - 1):
        assign(ld, 1, qp.problem.b + k * ld, defect)
        add_noise(qp, k, w + k * qp.nw, defect, ld)
        for i in range(ld):
            defects[i] += fabs(defect[i])


cdef void price_origin(Qp* qp, double* eta, double* w, double* infeasibility) noexcept nogil:
    """Sets `cost` to the objective at x = 0 with this eta and w.

    `infeasibility` gets the summed defect of each state, then the summed violation of each row.
    """
    cdef Size i, j, k, row
    cdef double value, distance, total = noise_and_prior_cost(qp, eta, w)
    cdef double* violation = infeasibility + qp.ld
    if qp.ld == 4:
        add_defects(qp, eta, w, infeasibility, 4)
    else:
        add_defects(qp, eta, w, infeasibility, qp.ld)
    for i in range(qp.rows):
        violation[i] = 0
    for k in range(qp.stages):
        for i in range(rows_at(qp, k)):
            row = k * qp.rows + i
            value = qp.problem.offset[row]
            if i >= qp.state_rows:
                value += w[k * qp.nw + qp.problem.pick[i]]
            elif qp.joint > qp.n and i < qp.dense_rows and k + 1 < qp.stages:
                for j in range(qp.nw):
                    value += qp.problem.D[(k * qp.dense_rows + i) * qp.nw + j] * w[k * qp.nw + j]
            distance = outside(qp, row, value)
            if distance != 0:
                total += penalty(qp, row, distance)
                if qp.problem.cap[row] == INFINITY and qp.problem.softness[row] == 0:
                    violation[i] += distance
    qp.cost = total


cdef void largest_multipliers(Qp* qp, double* largest) noexcept nogil:
    """The largest multiplier of each state and each row, laid out like `infeasibility`."""
    cdef Size i, k, ld = qp.ld
    for i in range(ld + qp.rows):
        largest[i] = 0
    for k in range(qp.stages):
        for i in range(qp.n):
            largest[i] = max(largest[i], fabs(qp.solution.costate[k * ld + i]))
        for i in range(qp.plain_rows, rows_at(qp, k)):
            largest[ld + i] = max(largest[ld + i], fabs(qp.solution.multiplier[k * qp.rows + i]))
