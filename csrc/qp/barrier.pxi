# The sides of the rows, as the interior-point method sees them. With g = sign (t - bound),
#
#     g - softness dual - excess + slack = 0,    slack dual = aim,    excess headroom = aim.
#
# Newton's method on these turns each side into a measurement of its row, so slacks never reach
# the Riccati recursion. A side without a cap has no excess.

cdef inline bint capped(Side* side) noexcept nogil:
    return side.cap < INFINITY


cdef void add_side(Qp* qp, Size k, Size i, double sign, double bound) noexcept nogil:
    cdef Side* side = qp.scratch.sides + qp.scratch.side_count
    side.row, side.partner = k * qp.rows + i, 0
    side.sign, side.bound = sign, bound
    side.softness, side.cap = qp.problem.softness[side.row], qp.problem.cap[side.row]
    side.scale = max(row_scale(qp, k, i), 1e-10 * fabs(qp.solution.value[side.row] - bound))
    # A feasible set without an interior would have no central path.
    side.bound += sign * 1e-12 * side.scale
    if side.scale == 0:
        side.scale = 1
    if qp.scratch.side_count and side[-1].row == side.row:
        side.partner, side[-1].partner = -1, 1
    qp.scratch.side_count += 1


cdef inline bint is_smooth(Qp* qp, Size row) noexcept nogil:
    """Measurements and equalities need no barrier."""
    return qp.problem.lower[row] == qp.problem.upper[row] and qp.problem.cap[row] == INFINITY


cdef void collect_sides(Qp* qp) noexcept nogil:
    cdef Size i, k, row
    qp.scratch.side_count = 0
    for k in range(qp.stages):
        for i in range(qp.plain_rows, rows_at(qp, k)):
            row = k * qp.rows + i
            if not is_smooth(qp, row):
                if qp.problem.upper[row] < INFINITY:
                    add_side(qp, k, i, 1, qp.problem.upper[row])
                if qp.problem.lower[row] > -INFINITY:
                    add_side(qp, k, i, -1, qp.problem.lower[row])


cdef inline double overshoot(Qp* qp, Side* side) noexcept nogil:
    return side.sign * (qp.solution.value[side.row] - side.bound)


cdef double center_sides(Qp* qp) noexcept nogil:
    """Starts every side well inside, as deep as the worst violation. Returns that depth."""
    cdef Side* side
    cdef double depth = 1
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        depth = max(depth, min(overshoot(qp, side) / side.scale, side.cap * side.scale))
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        side.slack = max(-overshoot(qp, side), depth * side.scale)
        side.dual = min(depth * depth / side.slack, side.cap / 2)
        side.excess, side.headroom, side.over_headroom = 0, 1, 0
        side.excess_step, side.excess_aim = 0, 0
        if capped(side):
            side.headroom = side.cap - side.dual
            side.slack = max(side.slack, depth * depth / side.dual)
            side.excess = max(overshoot(qp, side), depth * depth / side.headroom)
    return depth


cdef void set_barrier_variances(Qp* qp) noexcept nogil:
    cdef Side* side
    cdef double variance, inverse
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        inverse = 1 / (side.dual * side.slack)
        side.over_dual, side.over_slack = inverse * side.slack, inverse * side.dual
        if capped(side):
            side.over_headroom = 1 / side.headroom
        variance = side.softness + side.slack * side.over_dual + side.excess * side.over_headroom
        side.variance = variance
        if side.partner < 0:
            side.share = 1 / (variance + side[-1].variance)
            side[-1].share = side.share
            variance *= side[-1].variance * side.share
        qp.system.variance[side.row] = variance
    qp.factored = 0


cdef inline double base_force(Side* side) noexcept nogil:
    # Near its cap a side's variance is huge, and folding the dual into the target would cancel.
    return side.dual if capped(side) else 0


cdef void set_barrier_targets(Qp* qp, double aim, bint corrected) noexcept nogil:
    cdef Side* side
    cdef double target, force
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        side.slack_aim, side.excess_aim = aim, aim
        if corrected:
            side.slack_aim -= side.slack_step * side.dual_step
            side.excess_aim += side.excess_step * side.dual_step
        target = side.excess_aim * side.over_headroom - side.slack_aim * side.over_dual
        target += side.softness * side.dual if capped(side) else -side.slack
        side.target = target = side.bound + side.sign * target
        force = side.sign * base_force(side)
        if side.partner < 0:
            target = (target * side[-1].variance + side[-1].target * side.variance) * side.share
            force += qp.system.force[side.row]
        qp.system.target[side.row] = target
        qp.system.force[side.row] = force


cdef double recover_steps(Qp* qp) noexcept nogil:
    """Reads the sides' Newton steps off the solution. Returns the longest feasible step length."""
    cdef Side* side
    cdef Side* other
    cdef double pull, steepest = 1e-300
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        pull = qp.solution.multiplier[side.row] - qp.system.force[side.row]
        if side.partner:
            other = side + side.partner
            pull = (other.variance * pull + (other.target - side.target)) * side.share
        side.dual_step = side.sign * pull + (base_force(side) - side.dual)
        side.slack_step = (
            (side.slack_aim - side.slack * side.dual_step) * side.over_dual - side.slack
        )
        steepest = max(
            steepest, max(-side.dual_step * side.over_dual, -side.slack_step * side.over_slack)
        )
        if capped(side):
            side.excess_step = (
                (side.excess_aim + side.excess * side.dual_step) * side.over_headroom - side.excess
            )
            steepest = max(steepest, side.dual_step * side.over_headroom)
            steepest = max(steepest, -side.excess_step / side.excess)
    return 1 / steepest


cdef double gap_after(Qp* qp, double length) noexcept nogil:
    """The mean complementarity product after a step of this length."""
    cdef Side* side
    cdef double total = 0, pairs = 0
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        total += (side.slack + length * side.slack_step) * (side.dual + length * side.dual_step)
        pairs += 1
        if capped(side):
            total += (
                (side.excess + length * side.excess_step)
                * (side.headroom - length * side.dual_step)
            )
            pairs += 1
    return total / pairs


cdef void move_sides(Qp* qp, double length) noexcept nogil:
    cdef Side* side
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        side.slack += length * side.slack_step
        side.dual += length * side.dual_step
        if capped(side):
            side.excess += length * side.excess_step
            side.headroom -= length * side.dual_step


cdef inline bint pair_holds(
    double distance, double force, double scale, double tolerance
) noexcept nogil:
    return (
        fabs(distance * force) <= tolerance
        and -distance <= tolerance * scale and -force * scale <= tolerance
    )


cdef bint newton_point_holds(Qp* qp, double tolerance) noexcept nogil:
    """Whether the full step is optimal. It meets every linear condition exactly."""
    cdef Side* side
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        if not pair_holds(
            side.slack + side.slack_step, side.dual + side.dual_step, side.scale, tolerance
        ):
            return False
        if capped(side) and not pair_holds(
            side.excess + side.excess_step, side.headroom - side.dual_step, side.scale, tolerance
        ):
            return False
    return True


cdef double largest_dual(Qp* qp) noexcept nogil:
    cdef Side* side
    cdef double largest = 0
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        if not capped(side):
            largest = max(largest, side.dual * side.scale)
    return largest


cdef void read_places(Qp* qp) noexcept nogil:
    """Of each complementary pair, the one that shrinks faster is the one that ends at zero."""
    cdef Side* side
    cdef int place
    for side in qp.scratch.sides[:qp.scratch.side_count]:
        place = INSIDE
        if side.slack_step * side.over_slack < side.dual_step * side.over_dual:
            place = AT_EDGE
        if capped(side) and side.excess_step / side.excess > -side.dual_step * side.over_headroom:
            place = SATURATED
        if side.partner >= 0 or place > fabs(qp.solution.place[side.row]):
            qp.solution.place[side.row] = <signed char>(place * side.sign)
