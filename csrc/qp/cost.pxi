# The QP's objective at its solution, and the merit of a trial point.

cdef inline double outside(Qp* qp, Size row, double value) noexcept nogil:
    # NaN must come through, and max() would drop it.
    if value < qp.problem.lower[row]:
        return qp.problem.lower[row] - value
    return 0 if value <= qp.problem.upper[row] else value - qp.problem.upper[row]


cdef inline double penalty(Qp* qp, Size row, double distance) noexcept nogil:
    """Hard rows cost nothing: the merit counts them apart."""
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


cdef inline double defect_terms(Qp* qp, double* eta, double* w, Size ld) noexcept nogil:
    cdef Size i, k, n = qp.n
    cdef double* defect = qp.scratch.first
    cdef double* weight = qp.scratch.second
    cdef double total
    clear(ld, weight)
    for i in range(n):
        if qp.factor.scale[i] > 0:
            weight[i] = 0.5 / (qp.factor.scale[i] * qp.factor.scale[i])
    # The prior is linear, so its defect needs no penalty.
    combine(ld, n, 1, qp.problem.prior_root, eta, qp.problem.prior_mean, defect)
    total = dot(ld, ld, qp.solution.costate, defect)
    for k in range(qp.stages - 1):
        assign(ld, 1, qp.problem.b + k * ld, defect)
        add_noise(qp, k, w + k * qp.nw, defect, ld)
        total += dot(ld, ld, qp.solution.costate + (k + 1) * ld, defect) + weighted_square(
            ld, ld, weight, defect
        )
    return total


cdef inline double hard_row_terms(Qp* qp, Size k, Size i, double value) noexcept nogil:
    cdef Size row = k * qp.rows + i
    cdef int place = qp.solution.place[row]
    cdef double scale, total = 0, distance = outside(qp, row, value)
    if place != INSIDE:
        total = qp.solution.multiplier[row] * (
            value - (qp.problem.upper[row] if place > 0 else qp.problem.lower[row])
        )
    if distance != 0:
        scale = row_scale(qp, k, i)
        total += 0.5 * (distance / scale) * (distance / scale) if scale > 0 else 0 * distance
    return total


cdef double merit(Qp* qp, double* eta, double* w) noexcept nogil:
    """The augmented Lagrangian at x = 0 with this eta and w, for the last solution's multipliers.

    A defect counts by its multiplier, which is what removing it would cost, plus its square in
    standard deviations. So a step along a curved valley is not punished for leaving it slightly.
    """
    cdef Size i, j, k, row
    cdef double value, distance, total = noise_and_prior_cost(qp, eta, w)
    total += defect_terms(qp, eta, w, 4) if qp.ld == 4 else defect_terms(qp, eta, w, qp.ld)
    for k in range(qp.stages):
        for i in range(rows_at(qp, k)):
            row = k * qp.rows + i
            value = qp.problem.offset[row]
            if i >= qp.state_rows:
                value += w[k * qp.nw + qp.problem.pick[i]]
            elif qp.joint > qp.n and i < qp.dense_rows and k + 1 < qp.stages:
                for j in range(qp.nw):
                    value += qp.problem.D[(k * qp.dense_rows + i) * qp.nw + j] * w[k * qp.nw + j]
            if qp.problem.cap[row] == INFINITY and qp.problem.softness[row] == 0:
                total += hard_row_terms(qp, k, i, value)
            else:
                distance = outside(qp, row, value)
                total += penalty(qp, row, distance) if distance != 0 else 0
    return total
