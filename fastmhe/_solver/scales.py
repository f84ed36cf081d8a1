"""How finely each state matters, and whether anything is still known of it."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.qp import Qp
from fastmhe._schema.tolerances import LOST
from fastmhe._schema.window import IS_LOST, WAS_LOST, Scales, Window
from fastmhe._solver.vectors import fill


@native
def driven_resolution(A: Matrix, sensitivity: Vector, i: int) -> float:
    """How far a state that no sensor sees is moved by a just noticeable change of the others."""
    total = 0.0
    for j in range(sensitivity.size):
        total += abs(A[j, i]) / sensitivity[j] if sensitivity[j] > 0 else 0.0
    return total if total > 0 else math.inf


@native
def update_resolution(window: Window, qp: Qp, has_dynamics: bool) -> None:
    """From a linearisation of the window. A state apart from all sensors keeps the one it had."""
    sensitivity, dynamics, n = window.scales.sensitivity, qp.dynamics, window.plant.n
    fill(sensitivity, 0.0)
    for k in range(window.stages):
        for row in range(window.plant.ny):
            deviation = math.sqrt(window.penalties.nominal[k, row])
            for i in range(n if deviation > 0 else 0):
                sensitivity[i] = max(sensitivity[i], abs(qp.residuals.C[k, row, i]) / deviation)
    # A sensor also sees a state through those that it drives.
    for _ in range(n if has_dynamics else 0):
        settled = True
        for i in range(n):
            for j in range(n):
                A = dynamics.A[0]
                through = sensitivity[j] * abs(A[i, j]) / max(1.0, abs(A[j, j]))
                if through > 2 * sensitivity[i]:
                    sensitivity[i], settled = through, False
        if settled:
            break
    for i in range(n):
        noise = 0.0
        for j in range(dynamics.noise_scale.size):
            G = dynamics.G[0] if has_dynamics else window.plant.G
            noise += (G[j, i] * dynamics.noise_scale[j]) ** 2
        resolution = 1 / sensitivity[i]
        if sensitivity[i] == 0 and has_dynamics:
            resolution = driven_resolution(dynamics.A[0], sensitivity, i)
        resolution = max(resolution, math.sqrt(noise))
        if 0 < resolution < math.inf:
            window.scales.resolution[i] = resolution


@native
def find_lost(scales: Scales, covariance: Matrix) -> None:
    any_lost = False
    for i in range(covariance.shape[0]):
        usual = max(scales.least_variance[i], scales.resolution[i] ** 2)
        if covariance[i, i] > LOST * LOST * usual:
            scales.lost[i], any_lost = IS_LOST, True
        elif scales.lost[i] == IS_LOST:
            scales.lost[i] = WAS_LOST
    for i in range(0 if any_lost else covariance.shape[0]):
        scales.lost[i] = 0


@native
def track_variances(scales: Scales, covariance: Matrix) -> None:
    for i in range(covariance.shape[0]):
        scales.least_variance[i] = min(scales.least_variance[i], covariance[i, i])
    find_lost(scales, covariance)


@native
def any_has_run_away(scales: Scales, x: Vector) -> bool:
    found = False
    for i in range(scales.lost.size):
        found |= has_run_away(scales, x, i)
    return found


@native
def has_run_away(scales: Scales, x: Vector, i: int) -> bool:
    return scales.lost[i] == IS_LOST and not abs(x[i] - scales.x0[i]) <= LOST * scales.resolution[i]


@native
def recenter(scales: Scales, x: Matrix, newest: Vector) -> bool:
    """Moves back what has run away, which is no place to linearise. False if nothing has."""
    moved = False
    for i in range(scales.lost.size):
        home = scales.x0[i] if scales.lost[i] == IS_LOST else newest[i]
        for k in range(x.shape[0] if scales.lost[i] else 0):
            if not abs(x[k, i] - home) <= LOST * scales.resolution[i]:
                x[k, i], moved = home, True
    return moved
