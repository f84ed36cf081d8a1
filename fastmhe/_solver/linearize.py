"""The window problem, linearised at an iterate, as a QP in the change of the states."""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix
from fastmhe._schema.qp import Dynamics, Qp, Residuals
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.invariants import find_invariants, forget_invariants, project_dynamics
from fastmhe._solver.model import evaluate_dynamics, evaluate_rows
from fastmhe._solver.vectors import add, fill, leading


@native
def predict_states(window: Window, iterate: Iterate, out: Dynamics, first: int, stop: int) -> None:
    """Writes f into b, and its derivatives into A and G."""
    G, known = out.G, part(window.known_for_f, first, stop)
    if G.shape[0] > 1:
        G = part(G, first, stop)
        for k in range(stop - first):
            copy(window.plant.G, G[k])
    evaluate_dynamics(
        window.plant, part(iterate.x, first, stop), part(iterate.w, first, stop), known,
        part(out.b, first, stop), part(out.A, first, stop), G,
    )  # fmt: skip


@native
def linearize_dynamics(window: Window, iterate: Iterate, out: Dynamics, stages: int) -> None:
    x, prior = iterate.x, window.prior
    copy(prior.root, out.prior_root)
    if prior.follows_iterate:
        fill(iterate.eta, 0.0)
    for i in range(window.plant.n):
        out.prior_mean[i] = 0.0 if prior.follows_iterate else prior.mean[i] - x[0, i]
        out.prior_shift[i], out.second_state[i] = prior.shift[i], x[1, i]
        out.magnitude[i] = abs(x[stages - 1, i])
    copy(leading(window.noise_variance, stages - 1), out.noise_variance)
    predict_states(window, iterate, out, 0, stages - 1)
    add(-1.0, flat(part(x, 1, stages)), flat(out.b))
    # The QP solves for the noise itself, not for its change.
    for j in range(window.plant.noise_arguments):
        for k in range(stages - 1):
            add(-iterate.w[k, j], out.G[k, j], out.b[k])


@native
def subtract_measurements(window: Window, out: Residuals, first: int, stop: int, row: int) -> None:
    """Turns h, written from `row` on, into h - y. A missing channel has no residual."""
    y, angles = window.y, window.plant.angles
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
    for k in range(first, stop):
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
