"""The SQP loop."""

import math

from fastmhe._codegen.jit import native
from fastmhe._schema.sqp import Nlp, Sqp
from fastmhe._schema.status import CONVERGED, MAX_ITER, NOT_FINITE, STALLED, TIME_LIMIT
from fastmhe._schema.tolerances import (
    BREAK_RADIUS,
    LEAST_BACKTRACK,
    SLOW_RATE,
    TRUSTED_RATE,
    TRUSTED_SIZE,
)
from fastmhe._schema.window import Iterate
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.iterates import add_step, copy_iterate, take_full_step
from fastmhe._solver.sqp.anderson import accelerate, remember_step
from fastmhe._solver.sqp.breaks import confirm_cuts
from fastmhe._solver.sqp.cuts import clear_cuts, edge_state
from fastmhe._solver.sqp.line_search import aim, backtrack, measure_base, retreat, search_line
from fastmhe._solver.sqp.subproblem import (
    linearization_is_finite,
    relinearize,
    solve_qp,
    solve_relaxed,
    solve_subproblem,
)
from fastmhe._solver.sqp.termination import has_converged, keeps_digits, step_size


@native
def take_step(nlp: Nlp, iterate: Iterate, sqp: Sqp, size: float, guarded: bool, slow: bool) -> bool:
    """Moves on, and linearises there. False if there is no way on."""
    search, anderson, stages = sqp.search, sqp.anderson, nlp.window.stages
    if search.has_new_cuts:
        anderson.remembered, search.has_new_cuts = 0, False
    remembers = slow or anderson.remembered > 0
    if not (guarded or remembers):
        copy_iterate(iterate, search.base, stages)
        add_step(nlp.qp.solution, iterate, stages)
        relinearize(nlp, iterate, True)
        return True
    aim(search, iterate, nlp.qp.solution, stages)
    if remembers:
        remember_step(anderson, nlp.qp, iterate, search.goal)
    accelerated = anderson.remembered > 1 and accelerate(anderson, search.goal, stages)
    if not guarded:
        copy_iterate(anderson.goal if accelerated else search.goal, iterate, stages)
        relinearize(nlp, iterate, True)
        return True
    measure_base(nlp, iterate, search)
    # Rounding excuses no increase here, since the plain step is still to be tried.
    if (
        accelerated
        and backtrack(nlp, iterate, search, anderson.goal, 2 * LEAST_BACKTRACK) > 0
        and (search.decrease > 0 or search.timed_out)
    ):
        return True
    return search_line(nlp, iterate, search, size)


@native
def stop_at_iterate(nlp: Nlp, iterate: Iterate, sqp: Sqp) -> int:
    """Out of time, so no further step is taken. The cost is what an unconstrained one leaves."""
    if not linearization_is_finite(nlp.qp):
        retreat(nlp, iterate, sqp.search)
    solve_relaxed(nlp.qp, sqp)
    return TIME_LIMIT


@native
def iterate_to(nlp: Nlp, iterate: Iterate, sqp: Sqp, tol: float, max_iter: int) -> int:
    """Starts with the subproblem linearised, and ends with it solved."""
    window, qp, cuts = nlp.window, nlp.qp, nlp.cuts
    is_exact = nlp.affine and not window.prior.follows_iterate
    previous, guarded, confirmed = math.inf, False, False
    status = solve_subproblem(nlp, iterate, sqp)
    for iteration in range(max_iter):
        if status != CONVERGED and status != TIME_LIMIT:
            return status
        sqp.iterations += 1
        size = 0.0 if sqp.one_step else step_size(qp, window, iterate)
        if not math.isfinite(size):
            return NOT_FINITE
        rate, previous, sqp.last_step = size / previous, size, size
        converged = is_exact and keeps_digits(qp, iterate, size)
        converged = converged or has_converged(nlp, iterate, size, rate, tol)
        if (converged and not cuts.count) or (confirmed and size <= cuts.radius):
            copy_iterate(iterate, sqp.search.base, 0 if sqp.one_step else window.stages)
            take_full_step(window, qp.solution, iterate)
            return status
        confirmed, moved = converged, True
        guarded = not nlp.affine and (guarded or size > TRUSTED_SIZE or rate > TRUSTED_RATE)
        # The first step is tried in any case, or a tight limit would shut out all measurements.
        if (iteration or not guarded) and is_overdue(qp.deadline):
            if not guarded:
                take_full_step(window, qp.solution, iterate)
            return TIME_LIMIT
        if not converged:
            moved = take_step(nlp, iterate, sqp, size, guarded, rate > SLOW_RATE)
            # Steps within the radius that lower nothing are the noise of the model's derivatives.
            confirmed = not moved and size <= cuts.radius
            if is_overdue(qp.deadline):
                return stop_at_iterate(nlp, iterate, sqp)
        if confirmed:
            confirm_cuts(nlp, iterate)
        qp.resumes = nlp.keeps_penalties and not guarded and not cuts.count
        status = solve_subproblem(nlp, iterate, sqp)
        if status == NOT_FINITE and not nlp.affine and not guarded:
            retreat(nlp, iterate, sqp.search)
            status, guarded = solve_subproblem(nlp, iterate, sqp), True
        if status == CONVERGED and not (moved or confirmed):
            return STALLED
        if sqp.search.has_new_cuts or confirmed:
            previous = math.inf
    return MAX_ITER if status == CONVERGED else status


@native
def solve_nlp(nlp: Nlp, iterate: Iterate, sqp: Sqp, tol: float, max_iter: int) -> int:
    """Starts from the QP linearised at the iterate, and leaves it solved. Returns a status."""
    qp, cuts = nlp.qp, nlp.cuts
    sqp.anderson.remembered = sqp.search.shortened = 0
    sqp.search.has_new_cuts, sqp.edge_state = False, -1
    cuts.radius = math.sqrt(BREAK_RADIUS * sqp.tol)
    status = iterate_to(nlp, iterate, sqp, tol, max_iter)
    sqp.cost = qp.solver.objective(qp)
    sqp.met_break = cuts.count > 0
    if cuts.count:
        sqp.edge_state = edge_state(cuts, qp.stages) if status == CONVERGED else -1
        clear_cuts(cuts, qp.stages)
        # The covariance and the arrival cost need the program's own factor.
        if status == TIME_LIMIT:
            solve_relaxed(qp, sqp)
        else:
            status = max(status, solve_qp(qp, sqp))
    return status
