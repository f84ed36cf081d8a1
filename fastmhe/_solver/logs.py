"""The entry points for whole logs: sample by sample, as one problem, or ahead."""

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._schema.estimator import LATER_INPUT, Estimator, Forecast, Log
from fastmhe._schema.status import CONVERGED, INFEASIBLE, LAST_USABLE
from fastmhe._schema.tolerances import ABSURD_COST
from fastmhe._schema.window import Plant, Sample
from fastmhe._solver.arrival.kalman import find_posterior
from fastmhe._solver.iterates import clip_to_bounds
from fastmhe._solver.linearize import linearize
from fastmhe._solver.model import evaluate_dynamics
from fastmhe._solver.notices import note_edges
from fastmhe._solver.quaternions import normalize, transport_covariance
from fastmhe._solver.recovery import checkpoint, solve_window, solve_without_the_impossible
from fastmhe._solver.results import report_noise
from fastmhe._solver.reweighting import excess_cost
from fastmhe._solver.sample import predict, repeat_prediction, update_into
from fastmhe._solver.scales import update_resolution
from fastmhe._solver.solve import append_stage, relax, solved_qp
from fastmhe._solver.step_check import check_log
from fastmhe._solver.window import add_measurement, close_stage, ramp_to


@native
def load_row(log: Log, row: int, sample: Sample) -> None:
    copy(log.Y[row], sample.y)
    copy(log.U[row], sample.u)
    sample.has_u, sample.dt, sample.delay = True, log.dt[row], 0
    if log.given_variance.shape[0]:
        copy(log.given_variance[row], sample.given_variance)
    for i in range(log.noise_factor.shape[1]):
        copy(log.noise_factor[row, i], sample.noise_factor[i])
    if log.variance.shape[0]:
        copy(log.variance[row], sample.variance)
    if log.correlation.shape[0]:
        copy(log.correlation[row], sample.correlation)


@exported
def run(est: Estimator) -> int:
    log = est.log
    for row in range(log.start, log.stop):
        load_row(log, row, est.sample)
        if update_into(est, log.results, row) < 0:
            return -LATER_INPUT
        if est.is_filter and log.timed and row + 1 == log.Y.shape[0]:
            find_posterior(est.arrival, est.window, est.iterate, est.posterior)
        predict(est)
    return 0


@exported
def retime(est: Estimator) -> int:
    """Corrects the last prediction to the sample's dt."""
    repeat_prediction(est, est.sample.dt)
    return 0


@exported
def smooth(est: Estimator) -> int:
    """Solves the log as one window, from the states in the results. Returns a status, or -1."""
    log, window, iterate, solver = est.log, est.window, est.iterate, est.solver
    results, stages = log.results, log.Y.shape[0]
    for k in range(stages):
        load_row(log, k, est.sample)
        append_stage(solver.nlp, iterate, k, est.sample.known)
        add_measurement(window, est.sample, k)
        copy(results.x[k], iterate.x[k])
        if k > 0:
            ramp_to(window, est.sample.u, k)
        if k + 1 < stages:
            close_stage(window, est.sample)
    clip_to_bounds(window, iterate)
    window.sites.settles = True
    checkpoint(est.recovery, solver.nlp, iterate, 0)
    linearize(window, iterate, solver.nlp.qp)
    update_resolution(window, solver.nlp.qp, stages > 1)
    status = solve_window(est.recovery, solver, iterate)
    mended = status == INFEASIBLE and solve_without_the_impossible(est.recovery, solver, iterate)
    if status > LAST_USABLE and not mended:
        return -1
    if status != CONVERGED and solver.sqp.cost > ABSURD_COST:
        return -1
    solution = solver.nlp.qp.solution
    results.cost[0] = solver.sqp.cost + excess_cost(window, solution.value, solution.w)
    note_edges(est.notices, window, iterate.x, solver.sqp.edge_state)
    relax(solver)
    solved_qp(solver).solver.all_covariances(solved_qp(solver), results.P)
    for k in range(stages):
        copy(part(iterate.x[k], 0, window.plant.n), results.x[k])
        transport_covariance(window.plant.quaternions, iterate.x[k], iterate.x[k], results.P[k])
        if k > 0:
            report_noise(window, iterate.w[k - 1], k - 1, results.w[k])
    if est.step_check.active:
        check_log(est.step_check, est.notices, window, iterate, results.P)
    return status


@exported
def forecast(plant: Plant, ahead: Forecast) -> None:
    """Runs the model on from the first row of x, with one row of `known` per step."""
    for k in range(ahead.known.shape[0]):
        x, known = part(ahead.x, k, k + 1), part(ahead.known, k, k + 1)
        evaluate_dynamics(plant, x, ahead.w, known, part(ahead.x, k + 1, k + 2), ahead.A, ahead.G)
        normalize(plant.quaternions, ahead.x[k + 1])
