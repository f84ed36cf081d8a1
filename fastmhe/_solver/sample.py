"""The entry points for one sample: update() with a measurement, then predict() with an input."""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Vector
from fastmhe._schema.estimator import LATER_INPUT, LONG_STEP, REPLACED, Estimator, Results
from fastmhe._schema.methods import TRACE
from fastmhe._schema.status import LAST_OK, LAST_USABLE, MEASUREMENT_REJECTED, RESTARTED
from fastmhe._schema.tolerances import PATIENCE
from fastmhe._schema.window import Sample
from fastmhe._solver.advance import advance_filter, advance_window, prepare
from fastmhe._solver.arrival.kalman import find_posterior
from fastmhe._solver.arrival.prior import (
    adopt_next_prior,
    copy_prior,
    find_next_prior,
    trace,
)
from fastmhe._solver.deadline import is_overdue, start_clock
from fastmhe._solver.gate import apply_gate, note_estimate, note_prediction, open_gate
from fastmhe._solver.iterates import clip_to_bounds
from fastmhe._solver.linearize import linearize, predict_states
from fastmhe._solver.notices import note_edges, notify
from fastmhe._solver.recovery import (
    checkpoint,
    needs_recovery,
    recover,
    solve_window,
)
from fastmhe._solver.restarts import archive_oldest, is_poor, reset_restarts, try_restarts
from fastmhe._solver.results import (
    find_covariance,
    report_filtered_noise,
    report_innovations,
    report_noise,
)
from fastmhe._solver.reweighting import excess_cost
from fastmhe._solver.scales import recenter, update_resolution
from fastmhe._solver.solve import append_stage, drop_oldest, solved_qp
from fastmhe._solver.sqp.subproblem import count_factorizations
from fastmhe._solver.step_check import check_window, watch_motion, watch_status
from fastmhe._solver.vectors import fill
from fastmhe._solver.warm_start import (
    extend_linearization,
    forget_warm_start,
    return_to_base,
    shift_linearization,
)
from fastmhe._solver.window import (
    add_measurement,
    changed_reading,
    close_stage,
    copy_measurements,
    open_stage,
    ramp_to,
    recall_step,
    replaced_reading,
    set_measurement_rows,
)


@exported
def reset(est: Estimator) -> int:
    """Starts again from the initial prior."""
    window, arrival, sqp, recovery = est.window, est.arrival, est.solver.sqp, est.recovery
    copy_prior(est.initial, window.prior)
    fill(arrival.diagnostics, math.nan)
    arrival.diagnostics[TRACE] = trace(window.prior.root)
    arrival.next_ready = est.sample.has_input = False
    forget_warm_start(est.solver.nlp)
    est.updated = est.solved = est.step_check.is_failing = False
    est.samples = est.unreported = sqp.iterations = recovery.rejections = 0
    sqp.factorizations = recovery.last_cost = est.step_check.fastest = 0.0
    est.step_check.due = est.step_check.found = est.solver.nlp.first_solved = 0
    fill(window.noise_variance[0], 0.0)
    append_stage(est.solver.nlp, est.iterate, 0, est.sample.known)
    copy(window.prior.mean, est.iterate.x[0])
    clip_to_bounds(window, est.iterate)
    reset_restarts(est.restarts)
    if est.gate.width > 0:
        open_gate(est.gate, window.prior)
    return 0


@native
def solve_sample(est: Estimator, stage: int, measures: bool) -> int:
    """Solves the window, recovering if it must. Leaves the QP with its solution."""
    window, iterate, solver, recovery = est.window, est.iterate, est.solver, est.recovery
    sqp, scales, x = solver.sqp, window.scales, iterate.x
    window.sites.settles = est.samples < PATIENCE // 2
    return_to_base(solver.nlp, sqp.search.base, iterate, window.stages)
    if est.solved and est.arrival.next_ready:  # finding that prior may have used up the first stage
        solver.nlp.prepared = False
    if est.is_filter:
        copy(window.prior.mean, x[0])
    elif recenter(scales, part(x, 0, window.stages), x[window.stages - 1]):
        solver.nlp.prepared, solver.nlp.first_solved = False, 0
    checkpoint(recovery, solver.nlp, iterate, stage)
    recovery.has_measurement = measures and add_measurement(window, est.sample, stage)
    has_dynamics = est.samples > 0
    if recovery.has_measurement and scales.measured_samples < 2:
        linearize(window, iterate, solver.nlp.qp)
        update_resolution(window, solver.nlp.qp, has_dynamics)

    status = solve_window(recovery, solver, iterate)
    if needs_recovery(recovery, solver.nlp, x, status, sqp.cost):
        status = recover(recovery, solver, iterate, est.sample, status)
        est.restarts.archived *= status != RESTARTED
        forget_warm_start(solver.nlp)
    solver.nlp.prepared = solver.nlp.resumes_at_base and sqp.reuse

    recovery.last_cost, last = sqp.cost, window.stages - 1
    if recovery.has_measurement:
        recovery.rejections = recovery.rejections + 1 if status == MEASUREMENT_REJECTED else 0
        scales.measured_samples += 1
        # Only its order of magnitude matters, so it is found again ever more rarely.
        if scales.measured_samples & (scales.measured_samples - 1) == 0 and status <= LAST_OK:
            update_resolution(window, solver.nlp.qp, has_dynamics)
    note_edges(est.notices, window, x, sqp.edge_state)
    for i in range(est.clip.shape[1]):
        x[last, i] = min(max(x[last, i], est.clip[0, i]), est.clip[1, i])
    copy(x[last], window.filtered[last])
    est.solved, est.arrival.next_ready = True, False
    window.plant.deadline.has_passed = is_overdue(window.plant.deadline)
    return status


@native
def read_solution(est: Estimator, results: Results, row: int) -> None:
    window, solver, last = est.window, est.solver, est.window.stages - 1
    solution = solver.nlp.qp.solution
    results.cost[row] = solver.sqp.cost + excess_cost(window, solution.value, solution.w)
    first = 0 if solver.bypassed else solver.method.first_output
    innovation, variances = results.innovation[row], results.innovation_variance[row]
    report_innovations(window, solved_qp(solver), first, innovation, variances)
    if est.is_filter:
        report_filtered_noise(window, solver.nlp.qp, results.w[row])
    elif last > 0:
        report_noise(window, est.iterate.w[last - 1], last - 1, results.w[row])
    else:
        fill(results.w[row], 0.0)
    find_covariance(solver, results.P[row])
    copy(part(est.iterate.x[last], 0, window.plant.n), results.x[row])
    nu = window.plant.nu
    copy(part(est.sample.known, nu, nu + results.weights.shape[1]), results.weights[row])
    copy(est.arrival.diagnostics, results.arrival[row])


@native
def update_into(est: Estimator, results: Results, row: int) -> int:
    """Returns the status, or the reason for a refusal, negated."""
    window, solver, sqp, sample = est.window, est.solver, est.solver.sqp, est.sample
    if est.updated or sample.delay:
        stage = window.stages - 1 - sample.delay
        if changed_reading(window, sample, est.iterate.x[stage], stage):
            return -LATER_INPUT
        notify(est.notices, REPLACED, replaced_reading(window, sample, stage), 0.0)
    start_clock(window.plant.deadline)
    if window.plant.ramps and sample.delay == 0:
        correct_ramp(est)
    if est.gate.width > 0 and sample.delay and solver.nlp.affine:
        # The gate needs that stage's estimate, and an affine problem's start can be far from it.
        solve_sample(est, 0, False)
    if est.gate.width > 0 and apply_gate(
        est.gate, solver, est.iterate, sample, est.samples, results.gated[row]
    ):
        est.unreported, est.restarts.archived = RESTARTED, 0
    status = solve_sample(est, window.stages - 1 - sample.delay, True)
    read_solution(est, results, row)
    if (
        est.restarts.count
        and is_poor(est.restarts, results.innovation[row])
        and try_restarts(est.restarts, solver, est.iterate, results.P[row], est.samples)
    ):
        status = max(solve_sample(est, 0, False), RESTARTED)
        read_solution(est, results, row)
    if est.gate.width > 0:
        note_estimate(est.gate, est.iterate.x[window.stages - 1], results.P[row])
    watch_status(est.step_check, max(status, est.unreported))
    results.status[row], results.iterations[row] = max(status, est.unreported), sqp.iterations
    results.factorizations[row] = int(sqp.factorizations + 0.5)
    est.unreported, sqp.iterations, sqp.factorizations = 0, 0, 0.0
    est.updated = est.updated or sample.delay == 0
    return results.status[row]


@exported
def update(est: Estimator) -> int:
    return update_into(est, est.results, 0)


@exported
def settle(est: Estimator) -> int:
    """Takes from the QP all that the next sample needs."""
    window, solver = est.window, est.solver
    if not est.solved:
        start_clock(window.plant.deadline)
        status = solve_sample(est, window.stages - 1, False)
        # No estimate is returned for a skipped sample, so the next one carries its trouble.
        if status > LAST_USABLE:
            est.unreported = max(status, est.unreported)
        find_covariance(solver, est.covariance)
        if est.gate.width > 0:
            note_estimate(est.gate, est.iterate.x[window.stages - 1], est.covariance)
    if window.stages == est.full and not est.arrival.next_ready:
        find_next_prior(est.arrival, window, est.iterate, solved_qp(solver))
        count_factorizations(solved_qp(solver), solver.sqp)
    return 0


@native
def check_step(est: Estimator, start: Vector, prediction: Vector) -> bool:
    """True if it has overwritten the check's QP."""
    check, qp, notices = est.step_check, solved_qp(est.solver), est.notices
    watch_motion(check, est.window, start, prediction)
    if est.samples < check.due or est.window.plant.deadline.has_passed:
        return False
    qp.solver.last_covariance(qp, check.covariance)
    used = check_window(check, notices, est.window, est.iterate, est.samples + 1)
    check.active = not (notices.raised & ~notices.pending) >> LONG_STEP & 1
    return used


@native
def move_window(est: Estimator, sample: Sample) -> None:
    window, solver, iterate, nlp = est.window, est.solver, est.iterate, est.solver.nlp
    is_full, extends = window.stages == est.full, nlp.prepared and not solver.real_time
    if is_full:
        adopt_next_prior(est.arrival, window.prior)
        if est.restarts.count:
            archive_oldest(est.restarts, window, iterate.x)
    return_to_base(nlp, solver.sqp.search.base, iterate, window.stages - 1)
    if is_full:
        drop_oldest(solver, iterate, 1)
        if extends:
            shift_linearization(nlp.qp)
    advance_window(solver, iterate, sample, extends)
    last, nlp.prepared = window.stages - 1, False
    if est.gate.width > 0:
        note_prediction(est.gate, window, nlp.qp.dynamics, last - 1)
    if est.step_check.active and check_step(est, iterate.x[last - 1], iterate.x[last]):
        extends = False
    if solver.real_time:
        prepare(nlp, iterate)
    elif extends:
        extend_linearization(nlp, iterate, is_full)


@native
def advance(est: Estimator, sample: Sample) -> None:
    window, x, dynamics = est.window, est.iterate.x, est.solver.nlp.qp.dynamics
    settle(est)
    if est.is_filter and window.plant.ramps:
        find_posterior(est.arrival, window, est.iterate, est.posterior)
    close_stage(window, sample)
    if est.is_filter:
        predict_states(window, est.iterate, dynamics, 0, 1)
        if est.gate.width > 0:
            note_prediction(est.gate, window, dynamics, 0)
        if est.step_check.active:
            check_step(est, x[0], dynamics.b[0])
        if not advance_filter(est.solver.nlp, est.iterate, est.arrival, sample):
            est.unreported = RESTARTED
    else:
        move_window(est, sample)
    est.samples += 1
    est.updated = est.solved = False


@exported
def predict(est: Estimator) -> int:
    if est.window.plant.ramps:
        correct_ramp(est)
    advance(est, est.sample)
    return 0


@native
def repeat_prediction(est: Estimator, dt: float) -> None:
    """Takes back the last predict(), and repeats it with this dt and what the window now holds."""
    window, sample, updated = est.window, est.sample, est.updated
    est.samples -= 1
    if est.is_filter:
        # The last estimate, without a measurement, stands for the sample that it came from.
        copy_measurements(window, 0, window, 1)
        open_stage(window, 0, window.known_for_h[1])
        copy_prior(est.posterior, window.prior)
    else:
        window.stages -= 1
    est.solved = not est.is_filter
    # What has been set since then belongs to the current sample only.
    recall_step(window, window.stages - 1, dt, est.repeated)
    advance(est, est.repeated)
    est.updated = updated
    copy(sample.known, window.known_for_h[window.stages - 1])
    if est.is_filter and updated:
        copy_measurements(window, 1, window, 0)
        set_measurement_rows(window, 0)


@native
def correct_ramp(est: Estimator) -> None:
    """The last prediction held its input, for want of this sample's."""
    window, method, last = est.window, est.solver.method, est.window.stages - 1
    has_step = est.samples > 0 and (est.is_filter or last > 0)
    if not (has_step and est.sample.has_u and ramp_to(window, est.sample.u, last)):
        return
    if est.is_filter or not (est.updated or est.solved):
        known = window.known_for_f[max(last - 1, 0)]
        repeat_prediction(est, known[known.size - 1])
    else:
        method.close_stage(method.context, est.iterate, last - 1)
        est.solved = est.solver.nlp.prepared = False
