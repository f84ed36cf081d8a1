"""Whole logs: sample by sample, as one problem, or ahead of the current sample."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._solver.basics import active_qp, copy_point, fill
from fastmhe._solver.dispatch import attempt
from fastmhe._solver.gaps import bridge_gaps
from fastmhe._solver.linearize import evaluate_dynamics
from fastmhe._solver.recovery import ABSURD_COST, solve_without_the_impossible
from fastmhe._solver.rows import clip_to_bounds
from fastmhe._solver.sample import predict, relax, update
from fastmhe._solver.state import Estimator, Log
from fastmhe._solver.status import CONVERGED, INFEASIBLE, LAST_USABLE
from fastmhe._solver.window import close_stage, file_measurement, open_stage


@native
def load_row(est: Estimator, log: Log, row: int) -> None:
    sample = est.sample
    copy(log.Y[row], sample.y)
    copy(log.U[row], sample.u)
    sample.has_u, sample.dt, sample.delay = True, log.dt[row], 0


@native
def run(est: Estimator, log: Log) -> None:
    for row in range(log.start, log.stop):
        load_row(est, log, row)
        update(est, log.results, row)
        predict(est)


@native
def retime(est: Estimator) -> None:
    """Takes back the last predict(), and repeats it with the sample's dt."""
    window, known = est.window, est.sample.known
    est.samples -= 1
    if est.settings.is_filter:
        # The last estimate, without a measurement, stands for the sample that it came from.
        copy(window.filtered[0], est.prior.mean)
    else:
        window.stages -= 1
        est.solved = True
    # Parameters that were set since then belong to the current sample only.
    copy(known, est.fallback.known)
    copy(window.applied[window.stages - 1], known)
    predict(est)
    copy(est.fallback.known, known)
    copy(known, window.observed[window.stages - 1])


@native
def smooth(est: Estimator, log: Log) -> int:
    """Solves the log as one window, starting from the states in the results."""
    results, stages = log.results, log.Y.shape[0]
    for k in range(stages):
        load_row(est, log, k)
        open_stage(est, k)
        file_measurement(est, k)
        copy(results.z[k], est.point.z[k])
        if k + 1 < stages:
            close_stage(est)
    clip_to_bounds(est, 0)
    est.fallback.stage = 0
    copy_point(est, est.point, est.fallback.point)
    status = attempt(est)
    if bridge_gaps(est):
        status = attempt(est)
    if status > LAST_USABLE and not (status == INFEASIBLE and solve_without_the_impossible(est)):
        return -1
    qp = active_qp(est)
    qp.price_solution(qp.handle)
    if status != CONVERGED and qp.cost > ABSURD_COST:
        return -1
    results.cost[0] = est.mixture.cost if est.has_mixture else qp.cost
    relax(est)
    qp.all_covariances(qp.handle, est.plant.n, results.P)
    for k in range(stages):
        copy(part(est.point.z[k], 0, est.plant.n), results.z[k])
    return status


@native
def forecast(est: Estimator, log: Log) -> None:
    """Runs the model on from the newest state, in the last stage's slots, which no QP uses."""
    z, qp, kept = est.point.z, est.qp, est.prior.scratch[0]
    spare = z.shape[0] - 1
    copy(z[spare], kept)
    copy(z[est.window.stages - 1], z[spare])
    fill(est.point.w[spare], 0.0)
    known = est.window.applied[spare]
    copy(est.sample.known, known)
    known[known.size - 1] = est.plant.dt
    for row in range(log.U.shape[0]):
        copy(log.U[row], known)
        evaluate_dynamics(est, qp, spare, spare + 1)
        copy(qp.b[spare], z[spare])
        copy(part(z[spare], 0, est.plant.n), log.results.z[row])
    copy(kept, z[spare])
