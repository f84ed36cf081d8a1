"""Keeping out readings that are too far from their prediction, but never for good."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Integers, Matrix, Vector
from fastmhe._schema.estimator import Gate, Solver
from fastmhe._schema.qp import Dynamics, Residuals
from fastmhe._schema.tolerances import DIFFUSE, OBSERVABLE, PATIENCE, RELAPSE, ROUNDING
from fastmhe._schema.window import Iterate, Prior, Sample, Window
from fastmhe._solver.arrival.prior import set_root
from fastmhe._solver.iterates import clip_to_bounds
from fastmhe._solver.linearize import subtract_measurements
from fastmhe._solver.model import evaluate_rows
from fastmhe._solver.recovery import restart_prior
from fastmhe._solver.sites import forget_sites
from fastmhe._solver.solve import drop_oldest
from fastmhe._solver.vectors import add, dot, fill, scale
from fastmhe._solver.window import is_instant


@native
def add_square(weight: float, column: Vector, P: Matrix) -> None:
    for i in range(P.shape[0]):
        if column[i] != 0:
            add(weight * column[i], part(column, 0, P.shape[0]), P[i])


@native
def open_gate(gate: Gate, prior: Prior) -> None:
    fill(flat(gate.covariance), 0.0)
    for j in range(prior.root.shape[0]):
        add_square(1.0, prior.root[j], gate.covariance)
    copy(prior.mean, gate.trusted)
    gate.silence, gate.last_restart = 0, -RELAPSE
    for i in range(gate.strikes.size):
        gate.strikes[i], gate.last_passed[i] = 0, -1


@native
def note_estimate(gate: Gate, x: Vector, covariance: Matrix) -> None:
    copy(covariance, gate.estimated)
    copy(covariance, gate.covariance)
    if gate.silence == 0:
        copy(x, gate.trusted)


@native
def note_prediction(gate: Gate, window: Window, dynamics: Dynamics, k: int) -> None:
    """The covariance after the step from stage k."""
    P, A, G, rows = gate.covariance, dynamics.A[k], dynamics.G, window.rows
    fill(flat(gate.product), 0.0)
    fill(flat(P), 0.0)
    for j in range(P.shape[0]):
        for i in range(P.shape[0]):
            add(gate.estimated[j, i], A[i], gate.product[j])
        for i in range(P.shape[0]):
            add(A[j, i], part(gate.product[j], 0, P.shape[0]), P[i])
    for j in range(G.shape[1]):
        variance = window.noise_variance[k, j]
        for row in range(rows.first_noise, rows.count):
            if rows.channel[row] == j and rows.template.nominal[0, row] < math.inf:
                variance /= DIFFUSE * DIFFUSE
        add_square(variance, G[k if G.shape[0] > 1 else 0, j], P)
    if not is_instant(window, k):
        copy(A, gate.A)


@native
def find_residuals(
    gate: Gate, window: Window, x: Matrix, sample: Sample, out: Residuals, k: int
) -> None:
    """Of the sample's readings at stage k, which has not taken them yet."""
    if sample.has_u:
        copy(sample.u, window.known_for_h[k])
    copy(window.y[k], gate.y)
    copy(sample.y, window.y[k])
    evaluate_rows(window.plant.output, window, x, out, k, k + 1, 0)
    subtract_measurements(window, out, k, k + 1, 0)
    copy(gate.y, window.y[k])


@native
def is_far(gate: Gate, residual: float, c: Vector, variance: float) -> bool:
    for i in range(gate.covariance.shape[0]):
        rounding = ROUNDING * c[i] * gate.covariance[i, i]
        variance += c[i] * (dot(gate.covariance[i], c) + rounding)
    return residual * residual > gate.width * gate.width * variance


@native
def extend_basis(basis: Matrix, count: int) -> bool:
    """Whether the next row adds a direction. It is then made orthonormal to those before."""
    whole = dot(basis[count], basis[count])
    for j in range(count):
        add(-dot(basis[j], basis[count]), basis[j], basis[count])
    rest = dot(basis[count], basis[count])
    scale(1 / math.sqrt(rest), basis[count])
    return rest > OBSERVABLE * OBSERVABLE * whole


@native
def others_see(gate: Gate, window: Window, c: Vector, since: int) -> bool:
    """Whether the sensors that have passed since then observe this output too."""
    basis, resolution, nx = gate.basis, window.scales.resolution, window.plant.nx
    count = done = 0
    for j in range(gate.strikes.size):
        for i in range(nx):
            basis[count, i] = gate.C[j, i] * resolution[i]
        count += gate.last_passed[j] >= since and count < nx and extend_basis(basis, count)
    while done < count < nx:
        for i in range(nx):
            basis[count, i] = 0.0
            for j in range(nx):
                basis[count, i] += basis[done, j] / resolution[j] * gate.A[i, j] * resolution[i]
        count, done = count + extend_basis(basis, count), done + 1
    for i in range(nx):
        basis[count, i] = c[i] * resolution[i]
    return not extend_basis(basis, count)


@native
def judge_readings(
    gate: Gate, window: Window, sample: Sample, found: Residuals, k: int, now: int, gated: Integers
) -> bool:
    """True if the fault may be the estimate's, since nothing else vouches for it."""
    locked, any_passed, any_gated = False, False, False
    for i in range(gated.size):
        c, gated[i] = found.C[k, i], 0
        if math.isnan(sample.y[i]):
            continue
        if not is_far(
            gate, found.offset[k, i], c, sample.variance[i] + (ROUNDING * sample.y[i]) ** 2
        ):
            copy(c, gate.C[i])
            gate.strikes[i], gate.last_passed[i], any_passed = (
                max(gate.strikes[i] - 2, 0),
                now,
                True,
            )
            continue
        gate.first_gated[i] = gate.first_gated[i] if gate.strikes[i] else now
        gate.strikes[i], gated[i], any_gated = gate.strikes[i] + 1, 1, True
    gate.silence = 0 if any_passed else gate.silence + any_gated
    for i in range(gated.size):
        if gate.strikes[i] > PATIENCE:
            gate.strikes[i], gate.last_passed[i] = 0, -1
            locked |= not others_see(gate, window, found.C[k, i], gate.first_gated[i])
    return locked or gate.silence > PATIENCE


@native
def restart_states(gate: Gate, solver: Solver, iterate: Iterate, sample: Sample, now: int) -> None:
    """From the last trusted estimate, with a prior that is wide enough for the sample's readings.

    The parameters keep what is known of them, unless the last restart has not helped.
    """
    window, found, prior = solver.nlp.window, solver.nlp.qp.residuals, solver.nlp.window.prior
    forget_sites(window)
    restart_prior(prior, window.scales, gate.trusted)
    for k in range(window.stages):
        copy(prior.mean, iterate.x[k])
    clip_to_bounds(window, iterate)
    find_residuals(gate, window, iterate.x, sample, found, 0)
    nx, widening = window.plant.nx, 1.0
    for i in range(window.plant.n):
        prior.root[i, i] *= gate.covariance[i, i] != 0
    for j in range(sample.y.size):
        reach = 0.0
        for i in range(nx):
            reach += (found.C[0, j, i] * prior.root[i, i]) ** 2
        if math.isfinite(found.offset[0, j] ** 2 / reach):
            widening = max(widening, abs(found.offset[0, j]) / math.sqrt(reach))
        gate.strikes[j] = 0
    scale(widening, flat(part(prior.root, 0, nx)))
    if now - gate.last_restart >= RELAPSE:
        set_root(gate.covariance, nx, prior.root)
    gate.silence, gate.last_restart = 0, now


@native
def apply_gate(
    gate: Gate, solver: Solver, iterate: Iterate, sample: Sample, now: int, gated: Integers
) -> bool:
    """Takes the far readings out of the sample. True if it has restarted the window instead."""
    window, found = solver.nlp.window, solver.nlp.qp.residuals
    k = window.stages - 1 - sample.delay
    find_residuals(gate, window, iterate.x, sample, found, k)
    restarts = judge_readings(gate, window, sample, found, k, now, gated)
    if restarts:
        drop_oldest(solver, iterate, k)
        restart_states(gate, solver, iterate, sample, now)
    for i in range(gated.size):
        gated[i] *= not restarts
        sample.y[i] = math.nan if gated[i] else sample.y[i]
    return restarts
