"""Every threshold of the compiled solver, with its unit and its reason.

A deviation is a standard deviation, and a resolution is `Scales.resolution`. So none of these
depends on the user's units.
"""

# Rounding

# A share of the terms of a sum, below which the sum is rounding error: a few hundred roundings.
ROUNDING = 1e-13
# A ratio by which a subtraction may shrink a number and leave nine digits. Past it, covariances
# give way to square roots, and the step of an affine problem is refined by a second one.
CANCELLATION = 1e7

# No information, in resolutions

# A deviation that says more about what is not known than about the size of the state. Tolerances
# stop growing here, and the root form keeps the mean along such a column apart.
WIDE = 1e3
# The deviation that stands for no prior. Its bias is the inverse square, and its rounding error
# this many roundings, so both are about 1e-11.
DIFFUSE = 1e6
# A prediction this far out, and as uncertain, would leave the stable modes under eight digits. The
# model is then linearised at x0.
LOST = 1e8
# In the state's own units: the deviation at which growth stops, so that its square stays finite.
WIDEST = 1e140
# The dead-zone arrival cost stops forgetting once the trace of P has grown by this factor.
LARGEST_GROWTH = 1e8

# The QP

# In deviations: a violation that makes a row active. It is above the rounding of a solve.
ACTIVATION = 1e-10
# In deviations: the violation of a hard row that still counts as feasible, among dependent rows.
FEASIBILITY = 1e-7
# Solves. A warm start that needs more is cycling, and the interior point costs about as many.
ACTIVE_SET_ITERATIONS = 12
# Mehrotra's steps need under 30 iterations unless they cycle. Steps that keep near the central path
# then take over, and gain a factor of five each.
MEHROTRA_ITERATIONS, INTERIOR_ITERATIONS = 30, 100
# In units of cost: the complementarity at which the active set can be told.
CROSSOVER = 1e-7
# Shares of the way to the boundary: the step that is always safe, and one that is too short for
# its second-order correction to help. A step that lacks only as much is tested for optimality.
FRACTION_TO_BOUNDARY, SHORT_STEP = 0.99, 0.1
# In cost per deviation: the slope of a row that is hard in all but name. A larger multiplier is a
# sign of infeasibility.
STEEP = 1e6

# The SQP loop

# In deviations: steps this short go without a line search, while each is this share of the last.
TRUSTED_SIZE, TRUSTED_RATE = 30.0, 0.5
# The ratio of successive steps above which acceleration saves more than it costs.
SLOW_RATE = 0.05
# Early steps shrink faster than later ones, so stopping counts on no better ratio than this, and
# on no worse than one minus this.
FASTEST_RATE = 0.1
# Armijo's share of the predicted decrease, at its customary value.
SUFFICIENT_DECREASE = 1e-4
# A trial keeps at least this share of the last one, which guards the interpolation.
LEAST_BACKTRACK = 0.1
# A decrease of this many times the predicted one puts the minimum beyond twice the step.
FLAT_VALLEY = 1.5
# In Gauss-Newton steps: how far extrapolation may go, by acceleration or along a flat valley.
LONGEST_STEP = 100.0
# The share of a step's squared length that must be new for acceleration to use it: at first, and
# if the weights then come out too large.
NEW_DIRECTION, CLEARLY_NEW_DIRECTION = 1e-8, 1e-2
# In deviations: breaks are located to the root of this times `tol`, which is 0.001 by default. Any
# nearer an edge, derivatives grow too large to use.
BREAK_RADIUS = 0.1
# A rise in slope that keeps this share within a shrinking bracket is a kink, not curvature.
KINK_SHARE = 0.1
# By this factor a gradient changes more at a break than next to it. A smooth one has a factor of 1.
SINGULAR = 1.5
# The share of the radius by which a cut stands off its break. Bisection goes to its cube.
STANDOFF = 0.25
# The cosine above which two cuts of one stage are the same plane.
PARALLEL = 0.99
# Shares of the second-order term of an equality's change over a step, up to which that change is
# the integrator's loss. Euler's method, which a discrete model may be, loses a half. RK4 loses
# under a twentieth up to steps of 1.7 radians.
EULER_LOSS, RUNGE_KUTTA_LOSS = 0.75, 0.05
# A share of the turn of an equality's gradient over a step, to which the effects of the states on
# it must cancel. Also the share by which a normal may go stale.
CONSERVED = 0.25

# Stages of full information from which a Kalman filter takes less time than the whole window.
LONG_LOG = 128

# Recovery

# Outside a boundary layer, a state's effect on its next value changes by no more than this when its
# distance from the bound doubles. For a root, RK4 is then within a few percent.
STEADY = 0.15
# The share of the time step with which a bound is tested. A power of two can be undone exactly.
PROBING_STEP = 2.0**-16
# Solves with new layers. Those found at a poor iterate may not be those of the solution.
LAYER_ROUNDS = 3
# In units of cost: residuals of 14,000 deviations, which no noise explains.
ABSURD_COST = 1e8
# A solved window is doubted only at this cost, and at this many times the cost of the one before.
ABSURD_SOLVED_COST, ABSURD_JUMP = 1e11, 1e4
# In cost per deviation: the slope of a constraint that cannot hold. Bounds on states have its
# square, so they yield last.
ELASTIC = 1e2

# The integrators

# Shares of a state's size, for Radau's estimate of order 3, and of the way that it has come in the
# sample, for RK4's of order 4. The errors of the results, which have order 5, are far smaller.
RADAU_ERROR, EXPLICIT_ERROR = 1e-5, 1e-6
# The same for RK4's derivatives, which have no unit on the diagonal. They only weigh the data.
SENSITIVITY_ERROR = 1e-4
# A share of a variable's size. Newton's method converges quadratically, so after a step this short
# only rounding is left.
NEWTON_STEP = 1e-9
# The share of the terms that make up a variable which counts towards its size, so that one near
# zero is not solved for below their rounding.
NEWTON_FLOOR = 1e-6
# In any unit: a size that only keeps a ratio of zeros finite.
TINY = 1e-290
# Newton steps: for Radau's stages, which a shorter step helps, and for z, which nothing else does.
COLLOCATION_ITERATIONS, ALGEBRAIC_ITERATIONS = 12, 200
# Steps tried per substep, and how often one may be halved, before an integrator gives up.
MOST_ATTEMPTS, FINEST_LEVEL = 5000, 50
# In deviations: by this much, halving a fixed step must move the estimate for that to be told.
LONG_STEP_SHIFT = 0.5
# In resolutions: a deviation below this counts as this, since no sensor could tell such an error.
UNNOTICEABLE = 1e-2
# Samples between checks of a fixed step, at the least, and at the most in a long window.
CHECK_SOONEST, CHECK_LATEST = 8, 250
# The factor by which a step's motion must beat the record to call for a check. The record fades,
# by as much in half of the longest wait, so that a recurring transient is checked again.
RECORD = 1.25

# The homotopy, in deviations

# How near an intermediate problem's solution is near enough. A step with the old factorization is
# trusted up to half of it.
PATH_TOLERANCE = 1.0
# A longer step can land in another valley, and an old factorization knows nothing of a larger
# mismatch between the model and its linear one.
PATH_STEP = 10.0
# Iterations for each intermediate problem: short steps, then full ones. The last problem makes
# up for whatever they leave.
PATH_STEPS, CORRECTOR_ITERATIONS = 50, 5

# The posterior mean, in deviations

# A bound this far away cuts off 1e-9 of the mass, and needs no site. Beyond it on the other side,
# and within this width, the closed form of the moments cancels, and quadrature takes over.
FAR_BOUND, NARROW_BOUNDS = 6.0, 0.1
# The change of a marginal at which the sites have settled.
SETTLED = 1e-3
# Sites move with the window, so later sweeps finish what one leaves. But two that change by this
# much at once may each have done the other's work, and a step this long outdates them all.
INTERFERING = 0.5

# Gates and restarts

# Samples over which a fit is judged, and readings in a row after which a gate may be at fault.
# Boundary layers that give no trouble are measured again as often.
PATIENCE = 20
# Samples within which a second lock-out is blamed on the parameters.
RELAPSE = 5 * PATIENCE
# The share of a direction, in resolutions, that must be new for a sensor to see something more.
OBSERVABLE = 1e-3
# Mean squares of innovations: one that chance never reaches over `PATIENCE` samples, and the most
# that a sample counts, so that a few outliers do not reach it either.
POOR_FIT, WORST_FIT = 3.0, 16.0
# In the deviations of P0: how far the starts scatter, and the width of the search's prior.
SCATTER, DISTRUST = 3.0, 30.0
# In deviations: from here on, two solutions or their fits are not the same one.
DISTINCT = 4.0
