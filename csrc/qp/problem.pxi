# The one QP form. Over stages k = 0 ... stages-1, minimise
#
#     |eta|^2 / 2  +  sum of w^2 / (2 noise_variance)  +  sum of penalty(t) over all rows
#
# where   x[0] = prior_mean + prior_root eta,   x[k+1] = A x[k] + G w[k] + b,
# and each row has the value t = offset + C x + D w, or picks one state or one noise.
#
# A row's penalty is zero from `lower` to `upper`. At a distance d outside, it is
# d^2 / (2 softness) until its slope reaches `cap`, and linear from there:
#
#                    lower, upper   softness   cap
#     measurement    equal          variance   inf
#     Huber          equal          variance   finite
#     L1             equal          0          finite
#     dead band      apart          0          finite
#     soft bound     any            0          finite
#     hard bound     any            0          inf
#     absent         -inf, inf
#
# A stage's rows come in order: dense rows, rows that pick a state, rows that pick a noise.
# The last stage has no noise. Matrices are stored by columns, except C and D.

cdef enum Outcome:
    SOLVED, INFEASIBLE, STALLED, NOT_FINITE

cdef enum Method:
    AUTOMATIC, INTERIOR_POINT, ACTIVE_SET

# Where a row's value lies. The sign gives the side.
cdef enum:
    INSIDE = 0
    AT_EDGE = 1
    SATURATED = 2


cdef struct Problem:
    double* prior_mean
    double* prior_root
    double* A
    double* G
    double* b
    double* noise_variance
    double* noise_scale     # a typical size of each noise, for tolerances
    Size* noise_state       # with `sparse_noise`, the one state that each noise drives; else -1
    double* C
    double* D
    Size* pick              # the one state or noise that a row reads; -1 for a full dense row
    double* offset
    double* lower
    double* upper
    double* softness
    double* cap
    double* give            # a tiny variance for a hard row that may nearly repeat others
    double* nominal         # a row's variance once constraints are dropped; inf drops the row


cdef struct Solution:
    double* eta
    double* x
    double* w
    double* costate         # gradient in x[k] of the optimal cost from stage k on
    double* value
    double* multiplier
    signed char* place      # INSIDE, AT_EDGE or SATURATED: the next solve's warm start
    double* innovation      # precision times prediction error, for the last stage's rows
    double* next_prior_mean  # the Kalman prediction of x[1]


# What the Riccati recursion solves: each row costs (t - target)^2 / (2 variance) + force t.
cdef struct System:
    double* variance
    double* target
    double* force


cdef struct Factor:
    double* covariance      # filtered covariance of each stage; in root form, its square root
    double* gain            # covariance times row, as it was when the row was taken in
    double* precision       # 1 / (the row's variance + its predicted variance)
    double* noise_spread    # noise variance given the noise rows
    double* noise_gain
    double* peak            # largest variance of each state so far
    double* scale           # each state's predicted standard deviation at the last stage


# How the root form took in a row: a reflection turned the row onto one axis, which then shrank.
cdef struct Reflection:
    Size axis
    double length
    double shrink
    double shift


cdef struct RootFactor:
    Reflection* reflection
    double* row_mirror
    double* time_mirror
    int* time_swap
    double* slope
    bint two_stages_only    # only `all_covariances` can work with so few reflections


# One side of one row, in the interior-point method.
cdef struct Side:
    Size row
    Size partner            # offset to the row's other side, or 0
    double sign
    double bound
    double softness
    double cap
    double scale
    double slack            # distance to the bound, complementary to `dual`
    double dual
    double excess           # distance past it, complementary to `headroom`
    double headroom         # cap - dual
    double slack_step
    double dual_step
    double excess_step
    double slack_aim
    double excess_aim
    double over_slack
    double over_dual
    double over_headroom
    double share            # 1 / the summed variances of both sides
    double variance
    double target


cdef struct Scratch:
    double* square
    double* columns
    double* first
    double* second
    double* third
    double* whitened
    double* smoothed
    Side* sides
    Size side_count
    Size immovable_rows


cdef struct Qp:
    Size n                  # states
    Size ld                 # doubles in a padded state vector
    Size nw                 # noises
    Size dense_rows
    Size state_rows         # dense rows and rows that pick a state
    Size rows
    Size plain_rows         # leading rows that are always measurements or absent
    Size G_stride           # 0 when all stages share one G
    Size joint              # what dense rows act on: n, or n + nw when D is used
    Size joint_ld
    Size covariance_stride

    Size stages
    Size factored           # leading stages whose factor is current; 0 after a matrix changes
    Size sparse_noise
    Size method
    Size in_root_form

    Size factorizations
    Size factored_stages
    Size interior_iterations
    Size held_rows          # rows that the last `relax` changed
    double condition        # how much of the precision the last factorization used up
    double cost

    Problem problem
    Solution solution
    System system
    Factor factor
    RootFactor root
    Scratch scratch


# A vector over the states. Where it has one entry only, products with it need no sum.
cdef struct Direction:
    double* entries
    Size state              # of that entry, or -1
    double size


cdef inline Direction direction(double* entries, Size state) noexcept nogil:
    return Direction(entries, state, entries[max(state, 0)])


cdef inline double along(Direction c, double* x, Size n, Size ld) noexcept nogil:
    return dot(n, ld, c.entries, x) if c.state < 0 else c.size * x[c.state]


cdef inline double reach_of(Direction c, double* peak, Size n, Size ld) noexcept nogil:
    """c' diag(peak) c"""
    if c.state < 0:
        return weighted_square(n, ld, peak, c.entries)
    return peak[c.state] * c.size * c.size


cdef inline Size rows_at(Qp* qp, Size k) noexcept nogil:
    return qp.rows if k + 1 < qp.stages else qp.state_rows


cdef inline double* dense_row(Qp* qp, Size k, Size i, Size ld) noexcept nogil:
    return qp.problem.C + (k * qp.dense_rows + i) * ld


cdef inline Direction row_direction(Qp* qp, Size k, Size i, Size ld) noexcept nogil:
    if i >= qp.dense_rows:
        return Direction(NULL, qp.problem.pick[i], 1)
    return direction(dense_row(qp, k, i, ld), qp.problem.pick[i])


cdef inline void add_row(Qp* qp, Size k, Size i, double alpha, double* y, Size ld) noexcept nogil:
    if i < qp.dense_rows:
        axpy(ld, alpha, dense_row(qp, k, i, ld), y)
    else:
        y[qp.problem.pick[i]] += alpha


cdef inline void set_variance(Qp* qp, Size k, Size row, double variance) noexcept nogil:
    if qp.system.variance[row] != variance:
        qp.system.variance[row] = variance
        qp.factored = min(qp.factored, k)


cdef double row_scale(Qp* qp, Size k, Size i) noexcept nogil:
    """A typical deviation of a row's value, so that tolerances do not depend on units."""
    cdef Size j
    cdef double total = 0, nominal = qp.problem.nominal[k * qp.rows + i]
    if nominal < INFINITY:
        return sqrt(nominal)
    if i >= qp.state_rows:
        return qp.problem.noise_scale[qp.problem.pick[i]]
    if i >= qp.dense_rows:
        return qp.factor.scale[qp.problem.pick[i]]
    for j in range(qp.n):
        total += fabs(dense_row(qp, k, i, qp.ld)[j]) * qp.factor.scale[j]
    for j in range(qp.joint - qp.n):
        total += fabs(qp.problem.D[(k * qp.dense_rows + i) * qp.nw + j]) * qp.problem.noise_scale[j]
    return total
