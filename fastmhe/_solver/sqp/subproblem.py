"""Solving the QP at an iterate, with whatever weights, sites and cuts there are."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._schema.qp import INACTIVE, Qp
from fastmhe._schema.sqp import Nlp, Sqp
from fastmhe._schema.status import CONVERGED, INFEASIBLE, STALLED, TIME_LIMIT
from fastmhe._schema.tolerances import INTERFERING, PATIENCE, SETTLED
from fastmhe._schema.window import Iterate, Sites, Window
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.iterates import clip_to_bounds
from fastmhe._solver.penalties import copy_row
from fastmhe._solver.quaternions import share_scales
from fastmhe._solver.reweighting import reweight
from fastmhe._solver.sites import is_inside, load_sites, sweep
from fastmhe._solver.sqp.cuts import drop_crossed_cuts, load_cuts
from fastmhe._solver.sqp.termination import step_size
from fastmhe._solver.vectors import all_finite


@native
def relinearize(nlp: Nlp, iterate: Iterate, is_trial: bool) -> None:
    clip_to_bounds(nlp.window, iterate)
    nlp.qp.deadline.interrupts_model = is_trial
    nlp.linearize(nlp.problem, iterate, nlp.qp)
    nlp.qp.deadline.interrupts_model = False


@native
def stage_is_finite(qp: Qp, k: int) -> bool:
    dynamics, residuals = qp.dynamics, qp.residuals
    if k + 1 < qp.stages and not (all_finite(dynamics.b[k]) and all_finite(flat(dynamics.A[k]))):
        return False
    return all_finite(residuals.offset[k]) and all_finite(flat(residuals.C[k]))


@native
def linearization_is_finite(qp: Qp) -> bool:
    finite = True
    for k in range(qp.stages):
        finite &= stage_is_finite(qp, k)
    return finite


@native
def derivatives_are_finite(qp: Qp) -> bool:
    A, C = part(qp.dynamics.A, 0, qp.stages - 1), part(qp.residuals.C, 0, qp.stages)
    return all_finite(flat(A)) and all_finite(flat(C))


@native
def count_factorizations(qp: Qp, sqp: Sqp) -> None:
    """Counts in whole factorizations, so one that redoes half of the stages counts a half."""
    sqp.factorizations += qp.factored_stages / qp.stages
    qp.factored_stages = 0


@native
def solve_qp(qp: Qp, sqp: Sqp) -> int:
    status = qp.solver.solve(qp)
    count_factorizations(qp, sqp)
    share_scales(qp)
    return INFEASIBLE if status == STALLED else status


@native
def solve_relaxed(qp: Qp, sqp: Sqp) -> None:
    """Without constraints, as P needs it. The active set stays, as the next warm start."""
    qp.solver.relax(qp)
    qp.solver.riccati(qp, 1)
    count_factorizations(qp, sqp)


@native
def forget_active_set(qp: Qp, stages: int) -> None:
    for k in range(stages):
        for row in range(qp.rows):
            qp.solution.activity[k, row] = INACTIVE


@native
def load_rows(qp: Qp, wider: Qp) -> None:
    wider.stages, added = qp.stages, wider.rows - qp.rows
    wider.factored = qp.factored = 0
    for k in range(qp.stages):
        copy(qp.residuals.C[k], wider.residuals.C[k])
        copy(qp.residuals.D[k], wider.residuals.D[k])
        for row in range(qp.rows):
            moved = row if row < qp.dense_rows else row + added
            copy_row(qp.penalties, k, row, wider.penalties, k, moved, 1.0)
            wider.residuals.offset[k, moved] = qp.residuals.offset[k, row]
            wider.solution.activity[k, moved] = qp.solution.activity[k, row]


@native
def unload_rows(wider: Qp, qp: Qp) -> None:
    qp.condition, added = wider.condition, wider.rows - qp.rows
    for k in range(qp.stages):
        for row in range(qp.rows):
            moved = row if row < qp.dense_rows else row + added
            qp.solution.value[k, row] = wider.solution.value[k, moved]
            qp.solution.multiplier[k, row] = wider.solution.multiplier[k, moved]
            qp.solution.activity[k, row] = wider.solution.activity[k, moved]


@native
def solve_with_sites(window: Window, iterate: Iterate, qp: Qp, sqp: Sqp) -> int:
    """Near the solution the sites stay as they are, so that the SQP loop can converge."""
    sites, damping, last_error = window.sites, 1.0, math.inf
    load_sites(window)
    status = solve_qp(qp, sqp)
    is_current = not sites.stale and step_size(qp, window, iterate) <= tolerance(sites)
    if status != CONVERGED or (is_current and is_inside(window, qp)):
        return status
    sites.stale = sites.unsettled = False
    for _ in range(max(sqp.max_iter, PATIENCE)):
        if is_overdue(qp.deadline):
            return TIME_LIMIT
        error = sweep(window, qp, damping)
        status = solve_qp(qp, sqp)
        if status != CONVERGED or (error <= tolerance(sites) and is_inside(window, qp)):
            return status
        # Sites that stand for much the same bound overshoot together.
        damping = damping / 2 if error > last_error else min(1.0, damping * 1.25)
        last_error = error
    sites.unsettled = True
    return CONVERGED if is_inside(window, qp) else INFEASIBLE


@native
def tolerance(sites: Sites) -> float:
    return SETTLED if sites.settles else INTERFERING


@native
def solve_subproblem(nlp: Nlp, iterate: Iterate, sqp: Sqp) -> int:
    """Leaves the step in the program's own QP. Returns a status."""
    qp, cuts = nlp.qp, nlp.cuts
    drop_crossed_cuts(cuts, iterate.x, qp.stages)
    if nlp.reweights:
        reweight(nlp.window, qp.residuals.offset, iterate.w)
    if nlp.window.sites.active:
        status = solve_with_sites(nlp.window, iterate, qp, sqp)
        if status != CONVERGED or not cuts.count:
            return status
    if not cuts.count:
        return solve_qp(qp, sqp)
    load_rows(qp, cuts.qp)
    load_cuts(cuts, iterate.x, qp.dense_rows)
    status = solve_qp(cuts.qp, sqp)
    unload_rows(cuts.qp, qp)
    for k in range(qp.stages):
        first = qp.dense_rows
        copy(part(cuts.qp.solution.multiplier[k], first, cuts.qp.dense_rows), cuts.multiplier[k])
    return status
