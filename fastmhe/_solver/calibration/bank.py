"""The bank's way through a log."""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Matrix
from fastmhe._schema.calibration import Bank, Beliefs
from fastmhe._schema.qp import Residuals
from fastmhe._solver.calibration.reference import load_attitude_errors, load_state_errors
from fastmhe._solver.calibration.score import add_reading
from fastmhe._solver.calibration.ud import measure, refactor
from fastmhe._solver.linearize import linearize_rows, predict_states
from fastmhe._solver.quaternions import normalize, pull_back
from fastmhe._solver.vectors import add, all_finite, dot, fill, leading
from fastmhe._solver.window import factor_correlation


@native
def load_inputs(bank: Bank, row: int) -> None:
    plant, known, U = bank.window.plant, bank.window.known_for_f, bank.U
    following, last = min(row + 1, U.shape[0] - 1), known.shape[1] - 1
    for j in range(bank.window.stages):
        for i in range(plant.nu):
            known[j, i] = U[row, i]
        for i in range(plant.ramps):
            known[j, last - plant.ramps + i] = U[following, i] - U[row, i]
        known[j, last] = bank.dt[row]


@native
def take_reading(bank: Bank, beliefs: Beliefs, rows: Residuals, i: int) -> None:
    """Ends with the first filter, whose gain then stays."""
    score, gain = bank.score, bank.gain
    for j in range(bank.window.stages - 1, -1, -1):
        c, offset = rows.C[j, i], beliefs.offset[j]
        innovation = -rows.offset[j, i] - dot(c, offset)
        variance = measure(beliefs.U[j], beliefs.D[j], c, score.noise[j], gain)
        add(innovation / variance if variance != 0 else 0.0, gain, offset)
        score.innovation[j], score.variance[j] = innovation, variance


@native
def take_measurements(bank: Bank, row: int) -> None:
    window, score, trace, y = bank.window, bank.score, bank.trace, bank.Y[row]
    for j in range(window.stages):
        copy(y, window.y[j])
        if window.correlated[j]:
            factor_correlation(y, window.y_variance[j], window.correlation[j])
    linearize_rows(window, bank.point.x, bank.residuals, 0, window.stages)
    for i in range(y.size):
        if math.isnan(y[i]):
            continue
        for j in range(window.stages):
            correlated = window.correlated[j]
            score.noise[j] = window.correlation[j, i, i] if correlated else window.y_variance[j, i]
        take_reading(bank, bank.beliefs, bank.residuals, i)
        if not bank.reference.shape[0]:
            add_reading(score, window.stages)
        if trace.innovation.shape[0]:
            trace.innovation[row, i], trace.variance[row, i] = (
                score.innovation[0],
                score.variance[0],
            )
        if trace.gain.shape[0]:
            copy(bank.residuals.C[0, i], trace.C[row, i])
            copy(bank.gain, trace.gain[row, i])


@native
def move_to_estimates(bank: Bank) -> None:
    x, offset, clip = bank.point.x, bank.beliefs.offset, bank.clip
    for j in range(bank.window.stages):
        for i in range(clip.shape[1]):
            moved, bank.previous[j, i], offset[j, i] = x[j, i] + offset[j, i], x[j, i], 0.0
            x[j, i] = moved if math.isnan(moved) else min(max(moved, clip[0, i]), clip[1, i])
        if bank.window.plant.quaternions.first.size:
            normalize(bank.window.plant.quaternions, x[j])


@native
def score_reference(bank: Bank, row: int) -> None:
    filters, errors, truth = bank.window.stages, bank.errors, bank.reference[row]
    firsts = bank.window.plant.quaternions.first
    copy(part(bank.beliefs.U, 0, filters), bank.copies.U)
    copy(leading(bank.beliefs.D, filters), bank.copies.D)
    fill(leading(bank.copies.offset, filters), 0.0)
    fill(bank.score.noise, 0.0)
    for j in range(filters):
        x = bank.point.x[j]
        load_state_errors(x, truth, bank.periodic, errors.offset[j])
        for index in range(firsts.size):
            load_attitude_errors(x, truth, firsts[index], errors.offset[j], errors.C[j])
    for i in range(truth.size):
        if not math.isnan(truth[i]):
            take_reading(bank, bank.copies, errors, i)
            add_reading(bank.score, filters)


@native
def propagate_covariance(bank: Bank, j: int, A: Matrix, G: Matrix, share: float) -> None:
    W, weights, U, D = bank.array, bank.weights, bank.beliefs.U[j], bank.beliefs.D[j]
    n, nw = D.size, G.shape[0]
    for i in range(n):
        for column in range(n):
            entry = A[column, i]
            for k in range(column):
                entry += A[k, i] * U[k, column]
            W[i, column] = entry
        for k in range(nw):
            W[i, n + k] = G[k, i]
        weights[i] = D[i]
    for k in range(nw):
        weights[n + k] = share * bank.window.noise_variance[j, k]
    for k in range(bank.slack.shape[1]):
        weights[n + nw + k] = share * bank.slack[j, k]
        for i in range(n):
            W[i, n + nw + k] = i == k
    # Whole SIMD registers. The columns past the last have no weight.
    refactor(W, part(weights, 0, (n + nw + bank.slack.shape[1] + 3) // 4 * 4), bank.weighted, U, D)


@native
def predict(bank: Bank, row: int) -> None:
    window, dynamics, x, offset = bank.window, bank.dynamics, bank.point.x, bank.beliefs.offset
    predict_states(window, bank.point, dynamics, 0, window.stages)
    for j in range(window.stages):
        A, G = dynamics.A[j], dynamics.G[j if dynamics.G.shape[0] > 1 else 0]
        if bank.nodes.shape[0]:
            copy(offset[j], bank.previous[j])
            copy(dynamics.b[j], offset[j])
            add(-1.0, bank.nodes[row + 1], offset[j])
            for i in range(A.shape[0]):
                add(bank.previous[j, i], A[i], offset[j])
        elif window.plant.quaternions.first.size:
            pull_back(window.plant.quaternions, bank.previous[j], x[j], A)
        copy(bank.nodes[row + 1] if bank.nodes.shape[0] else dynamics.b[j], x[j])
        propagate_covariance(bank, j, A, G, bank.dt[row] / window.plant.dt)


@native
def record_mean(bank: Bank, out: Matrix, row: int) -> None:
    if out.shape[0]:
        copy(bank.point.x[0], out[row])
        add(1.0, bank.beliefs.offset[0], out[row])


@exported
def run(bank: Bank) -> int:
    """Returns the row at which the first filter stops being finite, or -1."""
    trace, beliefs, found = bank.trace, bank.beliefs, -1
    for row in range(bank.start, bank.stop):
        load_inputs(bank, row)
        record_mean(bank, trace.predicted, row)
        is_measured = False
        for i in range(bank.Y.shape[1]):
            is_measured |= not math.isnan(bank.Y[row, i])
        if is_measured:
            take_measurements(bank, row)
        if not bank.nodes.shape[0]:
            move_to_estimates(bank)
        if bank.reference.shape[0]:
            score_reference(bank, row)
        record_mean(bank, trace.estimated, row)
        if trace.U.shape[0]:
            copy(beliefs.U[0], trace.U[row])
            copy(beliefs.D[0], trace.D[row])
        if row + 1 < bank.Y.shape[0]:
            predict(bank, row)
        if trace.A.shape[0]:
            copy(bank.dynamics.A[0], trace.A[row])
        total = bank.score.cost[0] + dot(beliefs.D[0], bank.point.x[0])
        if found < 0 and not (math.isfinite(total) and all_finite(beliefs.offset[0])):
            found = row
            if bank.score.differences:
                break
    return found


@exported
def smooth(bank: Bank) -> int:
    """Turns the trace's estimates into those from the whole log (Bryson and Frazier)."""
    trace, costate, later, n = bank.trace, bank.gain, bank.weighted, bank.gain.size
    fill(costate, 0.0)
    for row in range(bank.Y.shape[0] - 1, -1, -1):
        copy(costate, later)
        for i in range(n if row + 1 < bank.Y.shape[0] else 0):
            costate[i] = dot(part(later, 0, n), trace.A[row, i])
        fill(later, 0.0)
        for i in range(n):
            add(costate[i], trace.U[row, i], later)
        for i in range(n):
            later[i] *= trace.D[row, i]
        for i in range(n):
            trace.estimated[row, i] += dot(trace.U[row, i], later)
        for i in range(bank.Y.shape[1] - 1, -1, -1):
            if trace.variance[row, i] > 0:
                error = trace.innovation[row, i] - dot(trace.gain[row, i], costate)
                add(error / trace.variance[row, i], part(trace.C[row, i], 0, n), costate)
        normalize(bank.window.plant.quaternions, trace.estimated[row])
    return -1
