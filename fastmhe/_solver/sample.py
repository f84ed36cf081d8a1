"""One sample: update() with a measurement, then predict() with an input."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._solver.adaptive_arrival import trace
from fastmhe._solver.arrival import adopt_next_prior, find_next_prior
from fastmhe._solver.basics import active_qp, all_finite, count_factorizations, fill
from fastmhe._solver.dispatch import attempt
from fastmhe._solver.fallback import checkpoint
from fastmhe._solver.gaps import bridge_gaps, drop_lost_predictions
from fastmhe._solver.linearize import evaluate_dynamics, linearize
from fastmhe._solver.margins import release_margins
from fastmhe._solver.recovery import needs_recovery, recover, restart_prior
from fastmhe._solver.rows import clip_to_bounds
from fastmhe._solver.stand_ins import set_dynamics_stand_in
from fastmhe._solver.state import TRACE, Estimator, Results
from fastmhe._solver.status import LAST_USABLE, MEASUREMENT_REJECTED, RESTARTED
from fastmhe._solver.window import close_stage, drop_stages, file_measurement, open_stage


@native
def reset(est: Estimator) -> None:
    """Starts again from x0 and root0."""
    prior = est.prior
    copy(est.plant.x0, prior.mean)
    copy(est.plant.root0, prior.root)
    fill(prior.notes, math.nan)
    prior.notes[TRACE] = trace(prior.root)
    fill(est.search.margin, 0.0)
    prior.diffuse = prior.next_ready = False
    est.has_input = est.updated = est.solved = est.prepared = False
    est.samples = est.iterations = est.fallback.rejections = est.fallback.unreported = 0
    est.factorizations = est.fallback.cost = 0.0
    open_stage(est, 0)
    copy(prior.mean, est.point.z[0])
    clip_to_bounds(est, 0)


@native
def solve_sample(est: Estimator) -> int:
    """Solves the window, recovering if it must. Leaves the QP with its solution."""
    settings, z = est.settings, est.point.z
    if settings.time_limit > 0:
        est.search.deadline = settings.clock() + settings.time_limit
    status = attempt(est)
    if bridge_gaps(est):
        status = attempt(est)
    if needs_recovery(est, status):
        status = recover(est, status)
        active_qp(est).price_solution(active_qp(est).handle)
    est.fallback.cost = active_qp(est).cost
    if est.fallback.has_measurement:
        rejected = status == MEASUREMENT_REJECTED
        est.fallback.rejections = est.fallback.rejections + 1 if rejected else 0
    last = est.window.stages - 1
    for i in range(settings.clip.shape[1]):
        z[last, i] = min(max(z[last, i], settings.clip[0, i]), settings.clip[1, i])
    copy(z[last], est.window.filtered[last])
    est.solved, est.prior.next_ready = True, False
    return status


@native
def relax(est: Estimator) -> None:
    qp = active_qp(est)
    qp.relax(qp.handle)
    count_factorizations(est, qp)


@native
def report_innovations(est: Estimator, results: Results, row: int) -> None:
    """Each channel's prediction error, given the earlier samples and the channels before it."""
    qp, last = active_qp(est), est.window.stages - 1
    first = est.rows.first_constraint if est.blended else 0
    for i in range(est.plant.ny):
        variance = 1 / qp.precision[last, first + i]
        error = -qp.innovation[first + i] * variance
        if qp.variance[last, first + i] == math.inf:
            # A loss has set the measurement aside, or it is missing.
            variance = qp.nominal[last, first + i]
            error = -qp.value[last, first + i] if variance < math.inf else math.nan
        results.innovation[row, i] = error / math.sqrt(variance)
        results.innovation_variance[row, i] = variance


@native
def update(est: Estimator, results: Results, row: int) -> None:
    fallback, stage = est.fallback, est.window.stages - 1 - est.sample.delay
    checkpoint(est, stage)
    fallback.has_measurement = file_measurement(est, stage)
    if fallback.has_measurement:
        drop_lost_predictions(est, stage)
    status = solve_sample(est)
    results.status[row] = max(status, fallback.unreported)
    fallback.unreported = 0

    qp = active_qp(est)
    results.cost[row] = qp.cost
    if est.has_mixture:
        results.cost[row] = est.mixture.cost if status <= LAST_USABLE else qp.cost
        copy(est.mixture.weights, results.weights[row])
    report_innovations(est, results, row)
    relax(est)
    qp.last_covariance(qp.handle, results.P[row])
    copy(part(est.point.z[est.window.stages - 1], 0, est.plant.n), results.z[row])
    copy(est.prior.notes, results.arrival[row])
    results.iterations[row] = est.iterations
    results.factorizations[row] = int(est.factorizations + 0.5)
    est.iterations, est.factorizations = 0, 0.0
    est.updated = est.updated or est.sample.delay == 0


@native
def settle(est: Estimator) -> None:
    """Takes from the QP all that the next sample needs."""
    fallback = est.fallback
    if not est.solved:
        checkpoint(est, est.window.stages - 1)
        fallback.has_measurement = False
        status = solve_sample(est)
        # No estimate is returned for a skipped sample, so the next one carries its trouble.
        if status > LAST_USABLE:
            fallback.unreported = max(status, fallback.unreported)
        relax(est)
    if est.window.stages == est.window.full and not est.prior.next_ready:
        find_next_prior(est)


@native
def advance_filter(est: Estimator) -> None:
    qp, prior = est.qp, est.prior
    close_stage(est)
    evaluate_dynamics(est, qp, 0, 1)
    qp.next_prior_root(qp.handle, prior.root)
    copy(qp.b[0], prior.mean)
    if not (all_finite(prior.mean) and all_finite(flat(prior.root))):
        restart_prior(est, est.point.z[0])
        est.fallback.unreported = RESTARTED
    open_stage(est, 0)
    copy(prior.mean, est.point.z[0])


@native
def advance_window(est: Estimator) -> None:
    window, qp, z = est.window, est.qp, est.point.z
    if window.stages == window.full:
        adopt_next_prior(est)
        drop_stages(est, 1)
    last = window.stages - 1
    close_stage(est)
    if est.has_homotopy:
        set_dynamics_stand_in(est, last)
    if est.has_mixture:
        copy(est.mixture.weights, est.mixture.previous)
    evaluate_dynamics(est, qp, last, last + 1)
    copy(qp.b[last] if all_finite(qp.b[last]) else z[last], z[last + 1])
    open_stage(est, last + 1)
    clip_to_bounds(est, last + 1)
    release_margins(est)


@native
def predict(est: Estimator) -> None:
    settle(est)
    if est.settings.is_filter:
        advance_filter(est)
    else:
        advance_window(est)
    est.samples += 1
    est.updated = est.solved = False
    if est.settings.one_step and not est.settings.is_filter:
        linearize(est, est.qp)
        est.qp.prepare(est.qp.handle)
        est.prepared = True
