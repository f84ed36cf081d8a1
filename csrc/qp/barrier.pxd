# The sides of the rows, as the interior-point method sees them. With g = sign (t - bound),
#
#     g - penalty_variance dual - excess + slack = 0,
#     slack dual = mu,    excess excess_dual = mu.
#
# Newton's method on these turns each side into a measurement of its row, so slacks never reach
# the Riccati recursion. A hard side has no excess.

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, fabs
from kernels cimport Size
from qp.rows cimport row_scale, rows_at
from qp_schema cimport ACTIVATION, ACTIVE, INACTIVE, ROUNDING, SATURATED, Qp


cdef struct Inequality:
    Size row
    Size partner            # offset to the row's other side, or 0
    double sign
    double bound
    double penalty_variance
    double slope
    double scale
    double slack            # distance to the bound, complementary to `dual`
    double dual
    double excess           # distance past it, complementary to `excess_dual`
    double excess_dual         # slope - dual
    double slack_step
    double dual_step
    double excess_step
    double slack_mu
    double excess_mu
    double inverse_slack
    double inverse_dual
    double inverse_excess_dual
    double share            # 1 / the summed variances of both sides
    double variance
    double target


# A Newton step of all sides.
cdef struct Step:
    double length           # the longest that is feasible
    double mu               # the mean complementarity product before it
    double curvature        # the mean product of the changes in each pair


cdef inline Inequality* sides(Qp* qp) noexcept nogil:
    return <Inequality*>qp.work.inequalities


cdef inline bint is_elastic(Inequality* side) noexcept nogil:
    return side.slope < INFINITY


cdef inline void add_side(Qp* qp, Size k, Size i, double sign, double bound) noexcept nogil:
    cdef Inequality* side = sides(qp) + qp.work.inequality_count
    side.row, side.partner = k * qp.rows + i, 0
    side.sign, side.bound = sign, bound
    side.penalty_variance = qp.penalties.variance[side.row]
    side.slope = qp.penalties.slope[side.row]
    side.scale = max(row_scale(qp, k, i), ACTIVATION * fabs(qp.solution.value[side.row] - bound))
    # A feasible set without an interior would have no central path.
    side.bound += sign * 10 * ROUNDING * side.scale
    if side.scale == 0:
        side.scale = 1
    if qp.work.inequality_count and side[-1].row == side.row:
        side.partner, side[-1].partner = -1, 1
    qp.work.inequality_count += 1


cdef inline bint is_smooth(Qp* qp, Size row) noexcept nogil:
    """Measurements and equalities need no barrier."""
    return (
        qp.penalties.lower[row] == qp.penalties.upper[row] and qp.penalties.slope[row] == INFINITY
    )


cdef inline void collect_sides(Qp* qp) noexcept nogil:
    cdef Size i, k, row
    qp.work.inequality_count = 0
    for k in range(qp.stages):
        for i in range(qp.quadratic_rows, rows_at(qp, k)):
            row = k * qp.rows + i
            if not is_smooth(qp, row):
                if qp.penalties.upper[row] < INFINITY:
                    add_side(qp, k, i, 1, qp.penalties.upper[row])
                if qp.penalties.lower[row] > -INFINITY:
                    add_side(qp, k, i, -1, qp.penalties.lower[row])


cdef inline double overshoot(Qp* qp, Inequality* side) noexcept nogil:
    return side.sign * (qp.solution.value[side.row] - side.bound)


cdef inline double center_sides(Qp* qp) noexcept nogil:
    """Starts every side well inside, as deep as the worst violation. Returns that depth."""
    cdef Inequality* side
    cdef double depth = 1
    for side in sides(qp)[:qp.work.inequality_count]:
        depth = max(depth, min(overshoot(qp, side) / side.scale, side.slope * side.scale))
    for side in sides(qp)[:qp.work.inequality_count]:
        side.slack = max(-overshoot(qp, side), depth * side.scale)
        side.dual = min(depth * depth / side.slack, side.slope / 2)
        side.excess, side.excess_dual, side.inverse_excess_dual = 0, 1, 0
        side.excess_step, side.excess_mu = 0, 0
        if is_elastic(side):
            side.excess_dual = side.slope - side.dual
            side.slack = max(side.slack, depth * depth / side.dual)
            side.excess = max(overshoot(qp, side), depth * depth / side.excess_dual)
    return depth


cdef inline void set_barrier_variances(Qp* qp) noexcept nogil:
    cdef Inequality* side
    cdef double variance, inverse
    for side in sides(qp)[:qp.work.inequality_count]:
        inverse = 1 / (side.dual * side.slack)
        side.inverse_dual = inverse * side.slack
        side.inverse_slack = inverse * side.dual
        if is_elastic(side):
            side.inverse_excess_dual = 1 / side.excess_dual
        variance = side.penalty_variance + side.slack * side.inverse_dual
        variance += side.excess * side.inverse_excess_dual
        side.variance = variance
        if side.partner < 0:
            side.share = 1 / (variance + side[-1].variance)
            side[-1].share = side.share
            variance *= side[-1].variance * side.share
        qp.system.variance[side.row] = variance
    qp.factored = 0


cdef inline double base_slope(Inequality* side) noexcept nogil:
    # Near its slope a side's variance is huge, and a dual folded into the target would cancel.
    return side.dual if is_elastic(side) else 0


cdef inline void set_barrier_targets(Qp* qp, double mu, bint corrected) noexcept nogil:
    cdef Inequality* side
    cdef double target, dual
    for side in sides(qp)[:qp.work.inequality_count]:
        side.slack_mu, side.excess_mu = mu, mu
        if corrected:
            side.slack_mu -= side.slack_step * side.dual_step
            side.excess_mu += side.excess_step * side.dual_step
        target = side.excess_mu * side.inverse_excess_dual
        target -= side.slack_mu * side.inverse_dual
        target += side.penalty_variance * side.dual if is_elastic(side) else -side.slack
        side.target = target = side.bound + side.sign * target
        dual = side.sign * base_slope(side)
        if side.partner < 0:
            target = (target * side[-1].variance + side[-1].target * side.variance) * side.share
            dual += qp.system.linear[side.row]
        qp.system.target[side.row] = target
        qp.system.linear[side.row] = dual


cdef inline Step recover_steps(Qp* qp) noexcept nogil:
    """Reads the sides' Newton steps off the solution."""
    cdef Inequality* side
    cdef Inequality* other
    cdef double multiplier, steepest = DBL_MIN, products = 0, changes = 0
    cdef Size pairs = qp.work.inequality_count
    for side in sides(qp)[:qp.work.inequality_count]:
        multiplier = qp.solution.multiplier[side.row] - qp.system.linear[side.row]
        if side.partner:
            other = side + side.partner
            multiplier = (other.variance * multiplier + (other.target - side.target)) * side.share
        side.dual_step = side.sign * multiplier + (base_slope(side) - side.dual)
        side.slack_step = (
            (side.slack_mu - side.slack * side.dual_step) * side.inverse_dual - side.slack
        )
        steepest = max(
            steepest,
            max(-side.dual_step * side.inverse_dual, -side.slack_step * side.inverse_slack),
        )
        products += side.slack * side.dual
        changes += side.slack_step * side.dual_step
        if is_elastic(side):
            side.excess_step = (
                (side.excess_mu + side.excess * side.dual_step) * side.inverse_excess_dual
                - side.excess
            )
            steepest = max(steepest, side.dual_step * side.inverse_excess_dual)
            steepest = max(steepest, -side.excess_step / side.excess)
            products += side.excess * side.excess_dual
            changes -= side.excess_step * side.dual_step
            pairs += 1
    return Step(1 / steepest, products / pairs, changes / pairs)


cdef inline double move_sides(Qp* qp, double length) noexcept nogil:
    """Returns the largest dual of a hard side, per deviation."""
    cdef Inequality* side
    cdef double largest = 0
    for side in sides(qp)[:qp.work.inequality_count]:
        side.slack += length * side.slack_step
        side.dual += length * side.dual_step
        if is_elastic(side):
            side.excess += length * side.excess_step
            side.excess_dual -= length * side.dual_step
        else:
            largest = max(largest, side.dual * side.scale)
    return largest


cdef inline bint pair_holds(
    double distance, double dual, double scale, double tolerance
) noexcept nogil:
    return (
        fabs(distance * dual) <= tolerance
        and -distance <= tolerance * scale and -dual * scale <= tolerance
    )


cdef inline bint newton_point_holds(Qp* qp, double tolerance) noexcept nogil:
    """Whether the full step is optimal. It meets every linear condition exactly."""
    cdef Inequality* side
    for side in sides(qp)[:qp.work.inequality_count]:
        if not pair_holds(
            side.slack + side.slack_step, side.dual + side.dual_step, side.scale, tolerance
        ):
            return False
        if is_elastic(side) and not pair_holds(
            side.excess + side.excess_step, side.excess_dual - side.dual_step, side.scale, tolerance
        ):
            return False
    return True


cdef inline void read_activities(Qp* qp) noexcept nogil:
    """Of each complementary pair, the one that shrinks faster is the one that ends at zero."""
    cdef Inequality* side
    cdef int activity
    for side in sides(qp)[:qp.work.inequality_count]:
        activity = INACTIVE
        if side.slack_step * side.inverse_slack < side.dual_step * side.inverse_dual:
            activity = ACTIVE
        if is_elastic(side) and (
            side.excess_step / side.excess > -side.dual_step * side.inverse_excess_dual
        ):
            activity = SATURATED
        if side.partner >= 0 or activity > fabs(qp.solution.activity[side.row]):
            qp.solution.activity[side.row] = <short>(activity * side.sign)
