"""The window problem, linearised at an iterate, as a QP in the change of the states."""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import IntegerMatrix, Matrix, Vector
from fastmhe._schema.qp import Dynamics, Qp, Residuals
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.invariants import find_invariants, forget_invariants, project_dynamics
from fastmhe._solver.model import evaluate_dynamics, evaluate_rows
from fastmhe._solver.noises import by_independent_noises, noise_factor, to_model_noise
from fastmhe._solver.quaternions import chart_prior, chart_step, project_step
from fastmhe._solver.vectors import add, fill, scale


@native
def predict_states(window: Window, iterate: Iterate, out: Dynamics, first: int, stop: int) -> None:
    """Writes f into b, and its derivatives into A and G."""
    plant, G, G_varies = window.plant, out.G, out.G.shape[0] > 1
    for k in range(first, stop if G_varies else first):
        copy(plant.G, G[k])
        to_model_noise(noise_factor(window, k), iterate.w[k], plant.model_noise[k - first])
    evaluate_dynamics(
        plant, part(iterate.x, first, stop), plant.model_noise,
        part(window.known_for_f, first, stop), part(out.b, first, stop),
        part(out.A, first, stop), part(G, first, stop) if G_varies else G,
    )  # fmt: skip
    mixed = G.shape[1] if window.noise_factor.shape[0] else plant.noise_arguments
    for k in range(first, stop if G_varies else first):
        by_independent_noises(noise_factor(window, k), mixed, G[k])
        project_step(plant, iterate.w[k], out.b[k], out.A[k], G[k])


@native
def linearize_prior(window: Window, iterate: Iterate, out: Dynamics, stages: int) -> None:
    x, prior = iterate.x, window.prior
    copy(prior.root, out.prior_root)
    out.has_prior_covariance = prior.has_covariance
    if prior.follows_iterate:
        fill(iterate.eta, 0.0)
    for i in range(window.plant.n):
        out.prior_mean[i] = 0.0 if prior.follows_iterate else prior.mean[i] - x[0, i]
        out.prior_shift[i], out.second_state[i] = prior.shift[i], x[1, i]
        out.magnitude[i] = abs(x[stages - 1, i])
    chart_prior(window.plant.quaternions, prior, x[0], out)


@native
def subtract_states(window: Window, iterate: Iterate, out: Dynamics, first: int, stop: int) -> None:
    """Turns these predictions into defects."""
    copy(part(window.noise_variance, first, stop), part(out.noise_variance, first, stop))
    for k in range(first, stop if window.plant.quaternions.first.size else first):
        chart_step(window.plant, iterate, out, k)
    add(-1.0, flat(part(iterate.x, first + 1, stop + 1)), flat(part(out.b, first, stop)))
    # The QP solves for the noise itself, not for its change.
    for j in range(window.plant.noise_arguments):
        for k in range(first, stop):
            add(-iterate.w[k, j], out.G[k, j], out.b[k])


@native
def linearize_dynamics(window: Window, iterate: Iterate, out: Dynamics, stages: int) -> None:
    linearize_prior(window, iterate, out, stages)
    predict_states(window, iterate, out, 0, stages - 1)
    subtract_states(window, iterate, out, 0, stages - 1)


@native
def align_signs(signed: IntegerMatrix, y: Vector, values: Vector, C: Matrix) -> None:
    """A measured quaternion may come with either sign, so h takes the nearer one."""
    for group in range(signed.shape[0]):
        agreement = 0.0
        for i in range(signed[group, 0], signed[group, 1]):
            agreement += 0.0 if math.isnan(y[i]) else y[i] * values[i]
        if agreement < 0:
            scale(-1.0, part(values, signed[group, 0], signed[group, 1]))
            scale(-1.0, flat(part(C, signed[group, 0], signed[group, 1])))


@native
def subtract_measurements(window: Window, out: Residuals, first: int, stop: int, row: int) -> None:
    """Turns h, written from `row` on, into h - y. A missing channel has no residual."""
    y, angles, signed = window.y, window.plant.angles, window.plant.quaternions.signed
    for k in range(first, stop if signed.shape[0] else first):
        end = row + window.plant.ny
        align_signs(signed, y[k], part(out.offset[k], row, end), part(out.C[k], row, end))
    for i in range(window.plant.ny):
        for k in range(first, stop):
            out.offset[k, row + i] -= y[k, i]
            if math.isnan(y[k, i]):
                out.offset[k, row + i] = 0.0
                fill(out.C[k, row + i], 0.0)
    for a in range(angles.size):
        for k in range(first, stop):
            turns = out.offset[k, row + angles[a]] / (2 * math.pi)
            out.offset[k, row + angles[a]] -= 2 * math.pi * ((turns + 0.5) // 1.0)


@native
def finish_output_rows(window: Window, out: Residuals, first: int, stop: int, row: int) -> None:
    """From h to the measurement rows and the rows that bound v."""
    rows, ny, L = window.rows, window.plant.ny, window.correlation
    subtract_measurements(window, out, first, stop, row)
    for i in range(ny, rows.first_constraint):
        for k in range(first, stop):
            out.offset[k, row + i] = out.offset[k, row + rows.channel[i]]
            copy(out.C[k, row + rows.channel[i]], out.C[k, row + i])
    for k in range(first, stop if ny > 1 else first):
        if window.correlated[k]:
            for i in range(ny):
                # Whitening makes a row read the states of the rows before it too.
                out.index[row + i] = -1
                for j in range(i):
                    out.offset[k, row + i] -= L[k, i, j] * out.offset[k, row + j]
                    add(-L[k, i, j], out.C[k, row + j], out.C[k, row + i])


@native
def linearize_rows(window: Window, x: Matrix, out: Residuals, first: int, stop: int) -> None:
    rows, plant = window.rows, window.plant
    evaluate_rows(plant.output, window, x, out, first, stop, 0)
    finish_output_rows(window, out, first, stop, 0)
    if rows.first_constraint < rows.first_correlated:
        evaluate_rows(plant.constraint, window, x, out, first, stop, rows.first_constraint)
    for row in range(rows.first_correlated, rows.first_state):
        for k in range(first, stop):
            copy(noise_factor(window, k)[rows.channel[row]], out.D[k, row])
    for row in range(rows.first_state, rows.first_noise):
        i = rows.channel[row]
        for k in range(first, stop):
            out.offset[k, row] = x[k, i]


@exported
def linearize(window: Window, iterate: Iterate, qp: Qp) -> None:
    qp.stages, qp.factored = window.stages, 0
    linearize_dynamics(window, iterate, qp.dynamics, window.stages)
    linearize_rows(window, iterate.x, qp.residuals, 0, window.stages)
    if window.invariants.rows.size:
        project_dynamics(window, qp.dynamics, qp.residuals)


@native
def mark_invariants(window: Window, iterate: Iterate, qp: Qp) -> None:
    forget_invariants(window)
    linearize(window, iterate, qp)
    find_invariants(window, iterate, qp)
