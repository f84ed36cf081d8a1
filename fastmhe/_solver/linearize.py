"""The window problem, linearised at the current point, as a QP in the change of the states."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Vector
from fastmhe._qp import Qp
from fastmhe._solver.basics import add, dot, fill, leading, starting_at
from fastmhe._solver.state import Estimator, ModelFunction

EQUALITY_PRECISION = 1e-7


@native
def evaluate_dynamics(est: Estimator, qp: Qp, first: int, stop: int) -> None:
    """Writes f into b, and its derivatives into A and G."""
    plant, z, w = est.plant, est.point.z, est.point.w
    known, noise, factor = est.window.applied, plant.model_noise, plant.noise_factor
    arguments, ld = plant.noise_arguments, z.shape[1]
    if arguments:
        for k in range(first, stop):
            for i in range(arguments):
                noise[k, i] = dot(factor[i], w[k])
    plant.dynamics.call(
        plant.dynamics.context, stop - first, z[first], noise[first], arguments,
        known[first], known.shape[1], qp.b[first], ld, qp.A[first], plant.n * ld,
        qp.G[first if arguments else 0], w.shape[1] * ld,
    )  # fmt: skip
    if arguments:
        for k in range(first, stop):
            for j in range(arguments):
                for i in range(j + 1, arguments):
                    add(factor[i, j], qp.G[k, i], qp.G[k, j])


@native
def evaluate_rows(
    est: Estimator, f: ModelFunction, qp: Qp, first: int, stop: int, row: int
) -> None:
    z, known = est.point.z, est.window.observed
    f.call(
        f.context, stop - first, z[first], z, 0, known[first], known.shape[1],
        starting_at(qp.offset, first, row), qp.offset.shape[1],
        qp.C[first, row], qp.C.shape[1] * z.shape[1], z, 0,
    )  # fmt: skip


@native
def subtract_measurements(est: Estimator, qp: Qp, first: int, stop: int, row: int) -> None:
    """Turns h, written from `row` on, into h - y. A missing channel has no residual."""
    y, angles = est.window.y, est.plant.angles
    for i in range(est.plant.ny):
        for k in range(first, stop):
            qp.offset[k, row + i] -= y[k, i]
            if math.isnan(y[k, i]):
                qp.offset[k, row + i] = 0.0
                if est.window.variances[k, i] == 0:
                    fill(qp.C[k, row + i], 0.0)
    for a in range(angles.size):
        for k in range(first, stop):
            turns = qp.offset[k, row + angles[a]] / (2 * math.pi)
            qp.offset[k, row + angles[a]] -= 2 * math.pi * ((turns + 0.5) // 1.0)


@native
def finish_output_rows(est: Estimator, qp: Qp, first: int, stop: int, row: int) -> None:
    """From h to the measurement rows and the rows that bound v."""
    window, bounded, ny = est.window, est.rows.bounded_outputs, est.plant.ny
    subtract_measurements(est, qp, first, stop, row)
    for i in range(bounded.size):
        for k in range(first, stop):
            qp.offset[k, row + ny + i] = qp.offset[k, row + bounded[i]]
            copy(qp.C[k, row + bounded[i]], qp.C[k, row + ny + i])
    for k in range(first, stop):
        if window.correlated[k]:
            for i in range(ny):
                # Whitening makes a row read the states of the rows before it too.
                qp.pick[row + i] = -1
                for j in range(i):
                    qp.offset[k, row + i] -= window.correlation[k, i, j] * qp.offset[k, row + j]
                    add(-window.correlation[k, i, j], qp.C[k, row + j], qp.C[k, row + i])


@native
def loosen_equalities(est: Estimator, qp: Qp, first: int, stop: int) -> None:
    """Where the dynamics conserve an equality, its rows differ only by the integrator's error.

    Held exactly, that difference would pass for a perfect measurement of the state.
    """
    for row in range(est.rows.first_constraint, est.rows.first_correlated):
        if est.rows.lower[row] == est.rows.upper[row]:
            for k in range(first, stop):
                by_value = by_spread = 0.0
                for i in range(est.plant.n):
                    by_value += abs(qp.C[k, row, i] * est.point.z[k, i])
                    by_spread += abs(qp.C[k, row, i]) * est.plant.typical[i]
                qp.give[k, row] = (EQUALITY_PRECISION * min(by_value, by_spread)) ** 2


@native
def linearize_rows(est: Estimator, qp: Qp, first: int, stop: int) -> None:
    rows, z = est.rows, est.point.z
    evaluate_rows(est, est.plant.output, qp, first, stop, 0)
    finish_output_rows(est, qp, first, stop, 0)
    if rows.first_constraint < rows.first_correlated:
        evaluate_rows(est, est.plant.constraint, qp, first, stop, rows.first_constraint)
        loosen_equalities(est, qp, first, stop)
    for row in range(rows.first_state, rows.first_noise):
        i = qp.pick[row]
        for k in range(first, stop):
            qp.offset[k, row] = z[k, i]
        margin = est.search.margin[i]
        if margin > 0:
            for k in range(first, stop):
                nearer_lower = z[k, i] - est.qp.lower[k, row] < est.qp.upper[k, row] - z[k, i]
                qp.offset[k, row] += -margin if nearer_lower else margin


@native
def linearize_prior(est: Estimator, qp: Qp) -> None:
    copy(est.prior.root, qp.prior_root)
    if est.prior.diffuse:
        # Centred on the iterate, a diffuse prior has no effect on the converged solution.
        copy(est.point.z[0], est.prior.mean)
        fill(est.point.eta, 0.0)
    for i in range(est.plant.n):
        qp.prior_mean[i] = est.prior.mean[i] - est.point.z[0, i]


@native
def later_states(est: Estimator) -> Vector:
    return flat(part(est.point.z, 1, est.window.stages))


@native
def linearize(est: Estimator, qp: Qp) -> None:
    stages = est.window.stages
    qp.stages, qp.factored = stages, 0
    linearize_prior(est, qp)
    evaluate_dynamics(est, qp, 0, stages - 1)
    add(-1.0, later_states(est), leading(qp.b, stages - 1))
    # The QP solves for the noise itself, not for its change.
    for j in range(est.plant.noise_arguments):
        for k in range(stages - 1):
            add(-est.point.w[k, j], qp.G[k, j], qp.b[k])
    linearize_rows(est, qp, 0, stages)
