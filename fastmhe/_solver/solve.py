"""Solving a window by its method, and moving the window on together with its warm start."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Vector
from fastmhe._schema.estimator import Solver
from fastmhe._schema.qp import INACTIVE, Qp
from fastmhe._schema.sqp import Nlp
from fastmhe._schema.status import CONVERGED, MAX_ITER, REAL_TIME, TIME_LIMIT
from fastmhe._schema.window import Iterate
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.linearize import mark_invariants
from fastmhe._solver.penalties import is_on_states
from fastmhe._solver.scales import any_has_run_away, find_lost, recenter
from fastmhe._solver.sqp.subproblem import count_factorizations
from fastmhe._solver.vectors import fill, shift
from fastmhe._solver.warm_start import forget_warm_start
from fastmhe._solver.window import drop_stages, open_stage


@native
def solved_qp(solver: Solver) -> Qp:
    return solver.nlp.qp if solver.bypassed else solver.method.qp


@native
def attempt(solver: Solver, iterate: Iterate, changed: int) -> int:
    """Solves the window, whose data are new from stage `changed` on. Returns a status."""
    nlp, method = solver.nlp, solver.method
    fill(iterate.eta, 0.0)
    nlp.window.sites.stale, nlp.first_solved = True, 0
    if nlp.window.invariants.rows.size:
        mark_invariants(nlp.window, iterate, nlp.qp)
        nlp.prepared = False
    status = method.solve(method.context, iterate, solver.sqp, changed)
    solver.bypassed = method.qp.stages == 0
    if nlp.window.sites.unsettled:
        status = max(status, MAX_ITER)
    return REAL_TIME if status == CONVERGED and solver.real_time else status


@native
def attempt_from_x0(solver: Solver, iterate: Iterate, changed: int) -> int:
    """Full steps, each linearised at x0 in the states that run away. Returns a status, or -1.

    -1 says that the window has found them again, and needs an ordinary attempt.
    """
    sqp, scales, stages = solver.sqp, solver.nlp.window.scales, solver.nlp.window.stages
    newest, previous, P = iterate.x[stages - 1], solver.previous, solver.covariance
    sqp.one_step, status = True, MAX_ITER
    for _ in range(sqp.max_iter):
        copy(newest, previous)
        recenter(scales, part(iterate.x, 0, stages), newest)
        outcome = attempt(solver, iterate, changed)
        failed = outcome != CONVERGED and outcome != TIME_LIMIT
        solved_qp(solver).solver.last_covariance(solved_qp(solver), P)
        find_lost(scales, P)
        if failed or not any_has_run_away(scales, newest):
            status = -1
            break
        settled = True
        for i in range(P.shape[0]):
            settled &= abs(newest[i] - previous[i]) <= sqp.tol * math.sqrt(P[i, i])
        if settled or solver.nlp.affine or is_overdue(solver.nlp.qp.deadline):
            status = outcome if settled or solver.nlp.affine else TIME_LIMIT
            break
    sqp.one_step = False
    return status


@native
def relax(solver: Solver) -> None:
    """Turns the solved QP's factor into that of the covariances."""
    qp = solved_qp(solver)
    qp.solver.relax(qp)
    count_factorizations(qp, solver.sqp)


@native
def drop_oldest(solver: Solver, iterate: Iterate, count: int) -> None:
    """What stays of the solution is the next warm start."""
    window, activity = solver.nlp.window, solver.nlp.qp.solution.activity
    solver.method.drop_stages(solver.method.context, iterate, count)
    shift(iterate.x, count, window.stages)
    shift(iterate.w, count, window.stages)
    copy(part(activity, count, window.stages), activity)
    drop_stages(window, count)
    forget_warm_start(solver.nlp)
    solver.nlp.first_solved = 0


@native
def append_stage(nlp: Nlp, iterate: Iterate, k: int, known: Vector) -> None:
    """Opens stage k, whose state is the caller's to set. Its active set is that of the last."""
    rows, activity = nlp.window.rows, nlp.qp.solution.activity
    open_stage(nlp.window, k, known)
    fill(iterate.w[k], 0.0)
    for row in range(rows.count):
        activity[k, row] = activity[k - 1, row] if k > 0 and is_on_states(rows, row) else INACTIVE
