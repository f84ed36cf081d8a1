"""Equalities that the dynamics conserve, but for the integrator's error.

Imposed at both ends of such a step, an equality would be infeasible, or would turn that error into
a perfect measurement. So the step is projected to conserve it exactly (Hairer's coordinate
projection), and the later row, which is then implied, gets an infinite variance.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.qp import Dynamics, Qp, Residuals
from fastmhe._schema.tolerances import CANCELLATION, CONSERVED, ROUNDING
from fastmhe._schema.window import Invariants, Iterate, Window
from fastmhe._solver.vectors import add, dot, fill, scale


@native
def remove_span(invariants: Invariants, C: Matrix, skipped: int, count: int, v: Vector) -> None:
    """Makes v orthogonal to the equalities' rows of C, over `count` states in their magnitudes."""
    basis = invariants.basis
    for j in range(invariants.rows.size):
        fill(basis[j], 0.0)
        if j == skipped:
            continue
        for i in range(count):
            basis[j, i] = C[invariants.rows[j], i] * invariants.magnitude[i]
        whole = dot(basis[j], basis[j])
        for earlier in range(j):
            add(-dot(basis[earlier], basis[j]), basis[earlier], basis[j])
        rest = dot(basis[j], basis[j])
        scale(1 / math.sqrt(rest) if rest > ROUNDING * whole else 0.0, basis[j])
        add(-dot(basis[j], v), basis[j], v)


@native
def find_normal(invariants: Invariants, C: Matrix, j: int, nx: int, normal: Vector) -> None:
    """The change of the states that raises equality j by one, and leaves the others alone."""
    gradient = C[invariants.rows[j]]
    for i in range(nx):
        normal[i] = gradient[i] * invariants.magnitude[i]
    remove_span(invariants, C, j, nx, normal)
    for i in range(nx):
        normal[i] *= invariants.magnitude[i]
    effect = dot(normal, gradient)
    scale(1 / effect if effect > 0 else 0.0, normal)


@native
def project_step(
    dynamics: Dynamics, residuals: Residuals, k: int, row: int, normal: Vector
) -> None:
    before, after, offset = residuals.C[k, row], residuals.C[k + 1, row], residuals.offset
    effect = dot(after, normal)
    if effect == 0:
        return
    for i in range(dynamics.A.shape[1]):
        add((before[i] - dot(after, dynamics.A[k, i])) / effect, normal, dynamics.A[k, i])
    for i in range(dynamics.G.shape[1]):
        add(-dot(after, dynamics.G[k, i]) / effect, normal, dynamics.G[k, i])
    loss = dot(after, dynamics.b[k]) + (offset[k + 1, row] - offset[k, row])
    add(-loss / effect, normal, dynamics.b[k])


@native
def project_dynamics(window: Window, dynamics: Dynamics, residuals: Residuals) -> None:
    """Keeps each normal while it serves, since the derivatives are exact for a fixed one."""
    invariants, count = window.invariants, window.invariants.rows.size
    for k in range(window.stages - 1):
        # Several normals disturb each other's equalities a little, which each round shrinks.
        for visit in range(count if count == 1 else 3 * count):
            row, normal = invariants.rows[visit % count], invariants.normals[k, visit % count]
            if window.penalties.variance[k + 1, row] == math.inf:
                if not abs(dot(normal, residuals.C[k + 1, row]) - 1) <= CONSERVED:
                    find_normal(
                        invariants, residuals.C[k + 1], visit % count, window.plant.nx, normal
                    )
                project_step(dynamics, residuals, k, row, normal)


@native
def unexplained(
    before: Vector, after: Vector, motion: Vector, change: float, share: float
) -> float:
    """What is left of an equality's `change` after the most that an integrator could have lost.

    That is a `share` of the second-order term, so it is only rounding if the equality is linear.
    """
    allowed = 0.0
    for i in range(motion.size):
        allowed += abs(motion[i]) * (
            share * abs(after[i] - before[i]) + abs(after[i]) / CANCELLATION
        )
    return max(abs(change) - allowed, 0.0)


@native
def states_conserve(
    invariants: Invariants, A: Matrix, C: Matrix, row: int, after: Vector, share: float
) -> bool:
    """Whether no change of the state, within the equalities, changes this one after the step."""
    change, before, allowed = invariants.change, C[row], 0.0
    for i in range(A.shape[0]):
        change[i] = dot(after, A[i]) - before[i]
        is_read = after[i] != 0
        for j in range(invariants.rows.size):
            is_read |= C[invariants.rows[j], i] != 0
        if not is_read and unexplained(before, after, A[i], change[i], share) > 0:
            return False
        size = abs(change[i]) - unexplained(before, after, A[i], change[i], CONSERVED)
        change[i] *= invariants.magnitude[i] * is_read
        allowed += (size * invariants.magnitude[i]) ** 2
    remove_span(invariants, C, -1, A.shape[0], change)
    return dot(change, change) <= allowed * (1 + CONSERVED)


@native
def is_conserved(window: Window, x: Vector, qp: Qp, k: int, row: int) -> bool:
    invariants, dynamics, index = window.invariants, qp.dynamics, window.rows.channel[row]
    before, after, motion = qp.residuals.C[k, row], invariants.jacobian[index], invariants.change
    loss, rounding = abs(invariants.values[index] - qp.residuals.offset[k, row]), 0.0
    for i in range(x.size):
        motion[i] = invariants.successor[i] - x[i]
        rounding += ROUNDING * abs(before[i] * x[i])
    if not unexplained(before, after, motion, loss, invariants.share) <= rounding:
        return False
    # The loss is at least quadratic in the step, so its derivatives get twice the share.
    reach, share = 0.0, 2 * invariants.share
    for j in range(dynamics.noise_scale.size):
        G = dynamics.G[k, j]
        deviation = dynamics.noise_scale[j] if dynamics.noise_variance[k, j] > 0 else 0.0
        reach += deviation * unexplained(before, after, G, dot(after, G), share)
    C = qp.residuals.C[k]
    return reach <= loss and states_conserve(invariants, dynamics.A[k], C, row, after, share)


@native
def forget_invariants(window: Window) -> None:
    fill(flat(part(window.invariants.normals, 0, window.stages)), 0.0)
    for j in range(window.invariants.rows.size):
        for k in range(window.stages):
            window.penalties.variance[k, window.invariants.rows[j]] = 0.0


@native
def find_invariants(window: Window, iterate: Iterate, qp: Qp) -> None:
    """Marks the implied rows, from a linearisation without any."""
    invariants, penalties, g = window.invariants, window.penalties, window.plant.constraint
    x, successor = iterate.x, invariants.successor
    for i in range(window.plant.n):
        invariants.magnitude[i] = window.scales.resolution[i]
        for k in range(window.stages):
            invariants.magnitude[i] = max(invariants.magnitude[i], abs(x[k, i]))
    for k in range(window.stages - 1):
        copy(x[k + 1], successor)
        add(1.0, qp.dynamics.b[k], successor)
        for j in range(window.plant.noise_arguments):
            add(iterate.w[k, j], qp.dynamics.G[k, j], successor)
        known, values, jacobian = window.known_for_h[k + 1], invariants.values, invariants.jacobian
        g.call(g.context, 1, successor, x, 0, known, 0, values, 0, jacobian, 0, x, 0)
        for j in range(invariants.rows.size):
            row = invariants.rows[j]
            imposed = penalties.lower[k, row] == penalties.upper[k + 1, row]
            if imposed and is_conserved(window, x[k], qp, k, row):
                penalties.variance[k + 1, row] = math.inf
