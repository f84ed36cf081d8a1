"""Following the solution from λ = 0 to the last λ."""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._schema.methods import Continuation, HomotopyProblem
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Nlp, Sqp
from fastmhe._schema.status import CONVERGED, LAST_USABLE
from fastmhe._schema.tolerances import CORRECTOR_ITERATIONS, PATH_STEP, PATH_STEPS, PATH_TOLERANCE
from fastmhe._schema.window import Iterate
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.homotopy.linear_model import (
    refresh_linear_model,
    set_linear_dynamics,
    shift_linear_model,
)
from fastmhe._solver.homotopy.problem import combine, largest_mismatch, weigh_rows
from fastmhe._solver.iterates import copy_iterate, take_full_step
from fastmhe._solver.linearize import linearize
from fastmhe._solver.reweighting import reweight
from fastmhe._solver.sqp.line_search import aim, move, retreat
from fastmhe._solver.sqp.loop import solve_nlp
from fastmhe._solver.sqp.subproblem import solve_qp
from fastmhe._solver.sqp.termination import largest_scaled, step_size
from fastmhe._solver.vectors import add, all_finite, leading


@native
def predict_step(problem: HomotopyProblem, qp: Qp, iterate: Iterate) -> bool:
    """Steps with the last factorization. False if that step cannot be trusted."""
    window = problem.original.window
    combine(problem, iterate.x, qp, False)
    if not largest_mismatch(window, qp.residuals.offset) <= PATH_STEP:
        return False
    qp.solver.riccati(qp, 1)
    step = qp.solution.x
    if not all_finite(leading(step, qp.stages)) or largest_scaled(qp, step) > PATH_TOLERANCE / 2:
        return False
    take_full_step(window, qp.solution, iterate)
    return True


@native
def approach(nlp: Nlp, iterate: Iterate, sqp: Sqp) -> float:
    """Takes short steps while the full one is long. Returns the size of the one left to take.

    A long step can land in another valley, even one of lower cost, and so leave the path.
    """
    search, most = sqp.search, min(PATH_STEPS, sqp.max_iter)
    for taken in range(most):
        if is_overdue(nlp.qp.deadline):
            break
        if solve_qp(nlp.qp, sqp) != CONVERGED:
            if taken:
                retreat(nlp, iterate, search)
            break
        size = step_size(nlp.qp, nlp.window, iterate)
        if size <= PATH_STEP:
            return size
        sqp.iterations += 1
        aim(search, iterate, nlp.qp.solution, nlp.window.stages)
        move(nlp, iterate, search.base, search.goal, max(PATH_STEP / size, 0.5 / (most - taken)))
    return math.inf


@native
def set_problem(path: Continuation, iterate: Iterate) -> None:
    """At the current λ, from the window's own QP at the iterate."""
    reweight(path.nlp.window, path.problem.original.qp.residuals.offset, iterate.w)
    weigh_rows(path.problem, path.nlp.qp)
    combine(path.problem, iterate.x, path.nlp.qp, True)
    path.nlp.affine = path.convex and path.problem.lam == 0


@native
def pass_through(path: Continuation, iterate: Iterate, sqp: Sqp, first: bool) -> bool:
    """Follows the path to the current λ, roughly. False if that fails."""
    nlp = path.nlp
    if is_overdue(nlp.qp.deadline):
        return True
    linearize(nlp.window, iterate, path.problem.original.qp)
    if sqp.reuse and not first and predict_step(path.problem, nlp.qp, iterate):
        return True
    set_problem(path, iterate)
    if not nlp.affine and approach(nlp, iterate, sqp) <= PATH_TOLERANCE:
        sqp.iterations += 1
        take_full_step(nlp.window, nlp.qp.solution, iterate)
        return True
    if is_overdue(nlp.qp.deadline):
        return True
    return solve_nlp(nlp, iterate, sqp, PATH_TOLERANCE, CORRECTOR_ITERATIONS) <= LAST_USABLE


@native
def rescaled(path: Continuation, steps: int, change: float) -> int:
    if change < path.small_change:
        return max(1, int(steps * path.shrink))
    if change > path.large_change:
        return int(min(float(path.max_steps), math.ceil(steps / path.shrink)))
    return steps


@native
def follow_adaptively(path: Continuation, iterate: Iterate, sqp: Sqp) -> bool:
    """Algorithm 2: the number of steps follows the change between successive solutions."""
    problem, x = path.problem, leading(iterate.x, path.nlp.window.stages)
    problem.lam, remaining = 0.0, path.steps
    for taken in range(path.max_steps):
        copy(x, path.previous)
        if not pass_through(path, iterate, sqp, taken == 0):
            return False
        if is_overdue(path.nlp.qp.deadline):
            break
        add(-1.0, x, flat(path.previous))
        change = largest_scaled(path.nlp.qp, path.previous)
        path.steps = rescaled(path, path.steps, change)
        remaining = min(rescaled(path, remaining, change), path.max_steps - taken)
        if remaining == 1:
            break
        problem.lam += (1 - problem.lam) / remaining
        remaining -= 1
    return True


@native
def follow_schedule(path: Continuation, iterate: Iterate, sqp: Sqp) -> bool:
    """Algorithm 1: every given λ but the last."""
    for step in range(path.schedule.size - 1):
        path.problem.lam = path.schedule[step]
        if not pass_through(path, iterate, sqp, step == 0):
            return False
    return True


@exported
def solve(path: Continuation, iterate: Iterate, sqp: Sqp, changed: int) -> int:
    problem, window = path.problem, path.nlp.window
    refresh_linear_model(problem.linear, window, iterate.x, changed)
    copy_iterate(iterate, path.start, window.stages)
    if not (
        follow_adaptively(path, iterate, sqp)
        if path.adaptive
        else follow_schedule(path, iterate, sqp)
    ):
        # The path is only a way to a good start. The last problem decides the status.
        copy_iterate(path.start, iterate, window.stages)
    # Where Algorithm 2 saw no need for a step in between, there is no path to keep to.
    careful = problem.lam > 0 if path.adaptive else path.schedule.size > 1
    problem.lam, nlp = path.schedule[path.schedule.size - 1], problem.original
    linearize(window, iterate, nlp.qp)
    if problem.lam < 1:
        set_problem(path, iterate)
        nlp = path.nlp
    if careful and not nlp.affine:
        approach(nlp, iterate, sqp)
    return solve_nlp(nlp, iterate, sqp, sqp.tol, sqp.max_iter)


@exported
def close_stage(path: Continuation, iterate: Iterate, k: int) -> None:
    set_linear_dynamics(path.problem.linear, path.nlp.window, iterate.x[k], k)


@exported
def drop_stages(path: Continuation, iterate: Iterate, count: int) -> None:
    stages, activity = path.nlp.window.stages, path.nlp.qp.solution.activity
    shift_linear_model(path.problem.linear, count, stages)
    copy(part(activity, count, stages), activity)
