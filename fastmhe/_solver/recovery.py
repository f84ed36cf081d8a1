"""What happens when a window cannot be solved. Every path ends in a finite estimate."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.estimator import Recovery, Solver
from fastmhe._schema.qp import SATURATED
from fastmhe._schema.sqp import Nlp
from fastmhe._schema.status import (
    INFEASIBLE,
    LAST_OK,
    LAST_USABLE,
    MEASUREMENT_REJECTED,
    NOT_FINITE,
    RESTARTED,
    TIME_LIMIT,
)
from fastmhe._schema.tolerances import (
    ABSURD_COST,
    ABSURD_JUMP,
    ABSURD_SOLVED_COST,
    ELASTIC,
    LAYER_ROUNDS,
    LOST,
    PATIENCE,
    TRUSTED_SIZE,
    WIDE,
    WIDEST,
)
from fastmhe._schema.window import Iterate, Prior, Sample, Scales, Window
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.iterates import clip_to_bounds, copy_iterate, take_full_step
from fastmhe._solver.layers import find_layers
from fastmhe._solver.linearize import linearize, linearize_rows
from fastmhe._solver.penalties import drop_row
from fastmhe._solver.sites import forget_sites, load_sites
from fastmhe._solver.solve import attempt, attempt_from_x0, drop_oldest
from fastmhe._solver.sqp.loop import solve_nlp
from fastmhe._solver.sqp.subproblem import forget_active_set
from fastmhe._solver.sqp.termination import step_size
from fastmhe._solver.vectors import all_finite, fill, leading, scale
from fastmhe._solver.window import add_measurement, set_measurement_rows


@native
def checkpoint(recovery: Recovery, nlp: Nlp, iterate: Iterate, k: int) -> None:
    """Call it before adding a measurement to stage k."""
    window, kept, first = nlp.window, recovery.iterate, nlp.first_solved
    recovery.stage, recovery.has_measurement = k, False
    copy(part(iterate.x, first, window.stages), part(kept.x, first, window.stages))
    copy(part(iterate.w, first, window.stages), part(kept.w, first, window.stages))
    copy(iterate.eta, kept.eta)
    copy(window.y[k], recovery.y)
    copy(window.y_variance[k], recovery.y_variance)


@native
def rewind(recovery: Recovery, nlp: Nlp, iterate: Iterate) -> None:
    copy_iterate(recovery.iterate, iterate, nlp.window.stages)
    forget_active_set(nlp.qp, nlp.window.stages)
    forget_sites(nlp.window)


@native
def retry(recovery: Recovery, solver: Solver, iterate: Iterate) -> int:
    """Another attempt, if there is time for one."""
    if is_overdue(solver.nlp.qp.deadline):
        return NOT_FINITE
    return attempt(solver, iterate, recovery.stage)


@native
def solve_window(recovery: Recovery, solver: Solver, iterate: Iterate) -> int:
    """An attempt, and more of them where the same window can be posed better."""
    nlp, is_lost = solver.nlp, False
    for i in range(nlp.window.plant.n):
        is_lost |= nlp.window.scales.lost[i] != 0
    if is_lost and not solver.sqp.one_step:
        status = attempt_from_x0(solver, iterate, recovery.stage)
        if status >= 0:
            return status
        rewind(recovery, nlp, iterate)
    status = attempt(solver, iterate, recovery.stage)
    if status == INFEASIBLE and nlp.window.prior.follows_iterate:
        # A proximal term may be as strong as the QP needs, since the solution does not feel it.
        scale(1 / math.sqrt(WIDE), flat(nlp.window.prior.root))
        rewind(recovery, nlp, iterate)
        status = retry(recovery, solver, iterate)
    troubled = (
        (nlp.window.plant.layers.count > 0 and nlp.window.scales.measured_samples % PATIENCE == 0)
        or solver.sqp.met_break
        or (status > LAST_OK and status != TIME_LIMIT)
    )
    if not troubled or nlp.affine or nlp.window.rows.first_state == nlp.window.rows.first_noise:
        return status
    for _ in range(LAYER_ROUNDS):
        if not all_finite(leading(iterate.x, nlp.window.stages)):
            break
        if not find_layers(nlp.window, iterate, recovery.qp):
            break
        rewind(recovery, nlp, iterate)
        status = attempt(solver, iterate, recovery.stage)
    return status


@native
def withdraw_measurement(recovery: Recovery, window: Window) -> None:
    copy(recovery.y, window.y[recovery.stage])
    copy(recovery.y_variance, window.y_variance[recovery.stage])
    set_measurement_rows(window, recovery.stage)


@native
def solve_unconstrained(recovery: Recovery, solver: Solver, iterate: Iterate) -> float:
    """One QP from the checkpoint. Returns its cost."""
    nlp, qp = solver.nlp, solver.nlp.qp
    solver.bypassed, nlp.first_solved = True, 0
    rewind(recovery, nlp, iterate)
    linearize(nlp.window, iterate, qp)
    qp.solver.solve_without_inequalities(qp)
    return qp.solver.objective(qp)


@native
def solve_elastic(recovery: Recovery, solver: Solver, iterate: Iterate) -> bool:
    """Solves with a finite slope on every hard row, which makes any window feasible."""
    nlp, qp, sqp = solver.nlp, solver.nlp.qp, solver.sqp
    rows, penalties, stages = nlp.window.rows, nlp.window.penalties, nlp.window.stages
    if is_overdue(qp.deadline):
        return False
    solve_unconstrained(recovery, solver, iterate)
    copy(leading(penalties.slope, stages), recovery.slope)
    for k in range(stages):
        for row in range(nlp.window.plant.ny, rows.count):
            if penalties.slope[k, row] == math.inf and penalties.variance[k, row] == 0:
                slope = ELASTIC**2 if rows.first_state <= row < rows.first_noise else ELASTIC
                deviation = qp.solver.row_scale(qp, k, row)
                penalties.slope[k, row] = slope / deviation if deviation > 0 else slope
    status = solve_nlp(nlp, iterate, sqp, sqp.tol, sqp.max_iter)
    copy(leading(recovery.slope, stages), penalties.slope)
    sqp.cost = qp.solver.objective(qp)
    return status <= LAST_USABLE


@native
def solve_without_the_impossible(recovery: Recovery, solver: Solver, iterate: Iterate) -> bool:
    """Drops for good the hard rows that an elastic solution still violates, and solves again.

    Kept as penalties, they would drag the estimate for as long as they stayed in the window.
    """
    window, rows = solver.nlp.window, solver.nlp.window.rows
    if not solve_elastic(recovery, solver, iterate) or is_overdue(window.plant.deadline):
        return False
    for k in range(window.stages):
        for row in range(window.plant.ny, rows.count):
            violated = abs(solver.nlp.qp.solution.activity[k, row]) == SATURATED
            hard = window.penalties.slope[k, row] == math.inf
            if violated and hard and not rows.first_state <= row < rows.first_noise:
                drop_row(window.penalties, k, row)
    rewind(recovery, solver.nlp, iterate)
    if retry(recovery, solver, iterate) <= LAST_USABLE:
        return True
    return solve_elastic(recovery, solver, iterate)


@native
def is_far_out(scales: Scales, x: Vector, i: int) -> bool:
    return abs(x[i] - scales.x0[i]) > LOST * max(scales.initial_deviation[i], scales.resolution[i])


@native
def restart_prior(prior: Prior, scales: Scales, mean: Vector) -> None:
    """A prior about `mean`, as wide as the first one and at least as wide as a window's noise."""
    copy(mean, prior.mean)
    fill(flat(prior.root), 0.0)
    fill(prior.shift, 0.0)
    for i in range(prior.root.shape[0]):
        prior.root[i, i] = scales.initial_deviation[i]
        if is_far_out(scales, mean, i):
            prior.root[i, i], prior.mean[i] = min(abs(mean[i]), WIDEST), scales.x0[i]
    prior.follows_iterate = prior.has_covariance = False


@native
def restart_at(recovery: Recovery, window: Window, iterate: Iterate, mean: Vector) -> None:
    restart_prior(window.prior, window.scales, mean)
    copy(window.prior.mean, iterate.x[0])
    clip_to_bounds(window, iterate)
    copy_iterate(iterate, recovery.iterate, 1)


@native
def restart(recovery: Recovery, solver: Solver, iterate: Iterate) -> None:
    """Gives up the window's past. Tries the last estimate, then x0, then no solve at all."""
    window, qp, last_state = solver.nlp.window, solver.nlp.qp, recovery.last_state
    rewind(recovery, solver.nlp, iterate)
    drop_oldest(solver, iterate, window.stages - 1)
    recovery.stage = 0
    copy(iterate.x[0], last_state)
    for trial in range(2):
        restart_at(recovery, window, iterate, window.scales.x0 if trial else last_state)
        if attempt(solver, iterate, 0) <= LAST_USABLE:
            return
    restart_at(recovery, window, iterate, last_state)
    fill(window.y[0], math.nan)
    set_measurement_rows(window, 0)
    forget_sites(window)
    linearize(window, iterate, qp)
    fill(qp.residuals.offset[0], 0.0)
    fill(flat(qp.residuals.C[0]), 0.0)
    qp.solver.solve_without_inequalities(qp)
    solver.bypassed, solver.sqp.cost = True, qp.solver.objective(qp)


@native
def needs_recovery(recovery: Recovery, nlp: Nlp, x: Matrix, status: int, cost: float) -> bool:
    solved = part(x, nlp.first_solved, nlp.window.stages)
    if status > LAST_USABLE or not (all_finite(flat(solved)) and math.isfinite(cost)):
        return True
    # A whole window of such measurements is no longer an outlier.
    suspect = recovery.has_measurement and recovery.rejections < nlp.window.stages
    if not suspect or cost <= ABSURD_JUMP * recovery.last_cost:
        return False
    if status > LAST_OK:
        return cost > ABSURD_COST
    return recovery.rejects_absurd and cost > ABSURD_SOLVED_COST


@native
def is_suspect(recovery: Recovery, window: Window) -> bool:
    """Whether the measurement could be at fault, and not its prediction."""
    suspect = recovery.has_measurement
    for i in range(window.plant.n):
        suspect &= not is_far_out(window.scales, recovery.iterate.x[window.stages - 1], i)
    return suspect


@native
def wind_up(recovery: Recovery, solver: Solver, iterate: Iterate) -> int:
    """Out of time, makes do with the unconstrained QP that has just been solved."""
    nlp, window, qp, status = solver.nlp, solver.nlp.window, solver.nlp.qp, TIME_LIMIT
    if not qp.solver.objective(qp) <= ABSURD_COST and is_suspect(recovery, window):
        # Left in, it would spoil the arrival cost, and with that all later samples.
        withdraw_measurement(recovery, window)
        solver.method.drop_stages(solver.method.context, iterate, 0)  # it may have taken it in
        linearize_rows(window, iterate.x, qp.residuals, recovery.stage, recovery.stage + 1)
        load_sites(window)
        qp.solver.solve_without_inequalities(qp)
        status = MEASUREMENT_REJECTED
    solver.sqp.cost = qp.solver.objective(qp)
    if not math.isfinite(solver.sqp.cost):
        restart(recovery, solver, iterate)
        return RESTARTED
    if nlp.affine or step_size(qp, window, iterate) <= TRUSTED_SIZE:
        take_full_step(window, qp.solution, iterate)
    return status


@native
def recover(
    recovery: Recovery, solver: Solver, iterate: Iterate, sample: Sample, status: int
) -> int:
    """Returns the sample's final status."""
    nlp, window, stage = solver.nlp, solver.nlp.window, recovery.stage
    absurd = solve_unconstrained(recovery, solver, iterate) > ABSURD_COST
    if is_overdue(nlp.qp.deadline):
        return wind_up(recovery, solver, iterate)
    if status <= LAST_USABLE and not absurd:
        # That cost came from a poor iterate or from the constraints, not from the data.
        status = attempt(solver, iterate, stage)
        if status <= LAST_USABLE and all_finite(leading(iterate.x, window.stages)):
            return status
    # Only the linearisation may have been infeasible.
    hopeful = status == INFEASIBLE and not (absurd or nlp.affine)
    if hopeful and solve_elastic(recovery, solver, iterate):
        retried = retry(recovery, solver, iterate)
        if retried <= LAST_USABLE:
            return retried
    if is_suspect(recovery, window) and not is_overdue(nlp.qp.deadline):
        withdraw_measurement(recovery, window)
        rewind(recovery, nlp, iterate)
        if attempt(solver, iterate, stage) <= LAST_USABLE:
            return MEASUREMENT_REJECTED
        if not absurd:
            add_measurement(window, sample, stage)
    if status == INFEASIBLE and solve_without_the_impossible(recovery, solver, iterate):
        return INFEASIBLE
    if is_overdue(nlp.qp.deadline):
        solve_unconstrained(recovery, solver, iterate)
        return wind_up(recovery, solver, iterate)
    restart(recovery, solver, iterate)
    return RESTARTED
