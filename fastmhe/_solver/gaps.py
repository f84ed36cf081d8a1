"""Long gaps in the data of an unstable plant, in which the prediction loses all its digits.

The part of a gap that has left the window is in the prior, and `drop_lost_predictions` mends it.
`bridge_gaps` mends the part inside.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import flat
from fastmhe._codegen.structs import Vector
from fastmhe._qp import DIFFUSE
from fastmhe._solver.basics import active_qp, all_finite, copy_point, fill
from fastmhe._solver.linearize import evaluate_rows
from fastmhe._solver.rows import clip_to_bounds, set_measurement_rows
from fastmhe._solver.state import Estimator

# A prediction this many times its usual size keeps too few digits of the part that matters.
LOST = 1e12
# A bridge costs no accuracy, so it is built sooner.
LOST_INSIDE = 1e10
# A state must also have outgrown its start, so that a wide P0 alone is no gap.
GROWN = 1e3


@native
def is_far_out(est: Estimator, z: Vector, usual: Vector) -> bool:
    far = False
    for i in range(est.plant.n):
        far = far or abs(z[i]) > LOST * usual[i]
    return far


@native
def has_run_away(est: Estimator, i: int, deviation: float, ratio: float) -> bool:
    return deviation > max(ratio * est.plant.typical[i], GROWN * est.plant.spread[i])


@native
def swamps_a_sensor(est: Estimator, k: int, sizes: Vector, limit: float) -> bool:
    """Whether states of these sizes dwarf the noise of a measurement at stage k.

    A tiny P0 with no process noise makes any state look far out. This test does not rely on them.
    """
    window, h, C, swamped = est.window, est.plant.output, est.fallback.sensitivity, False
    z, known = est.point.z[k], window.observed[k]
    h.call(h.context, 1, z, z, 0, known, 0, est.fallback.outputs, 0, C, 0, z, 0)
    for row in range(est.plant.ny):
        if not math.isnan(window.y[k, row]):
            signal = 0.0
            for i in range(est.plant.n):
                signal += abs(C[row, i] * sizes[i]) if C[row, i] != 0 else 0.0
            swamped = swamped or not signal <= limit * math.sqrt(window.variances[k, row])
    return swamped


@native
def drop_lost_predictions(est: Estimator, k: int) -> None:
    """Before stage k's measurement is used, sends each lost state of the prior back to x0."""
    prior, plant, deviation, lost = est.prior, est.plant, est.prior.scratch[0], False
    if not (
        is_far_out(est, prior.mean, plant.typical) and swamps_a_sensor(est, k, est.point.z[k], LOST)
    ):
        return
    fill(deviation, 0.0)
    for i in range(plant.n):
        for j in range(plant.n):
            deviation[i] = math.hypot(deviation[i], prior.root[j, i])
        if has_run_away(est, i, deviation[i], 1e6) and deviation[i] > 1e-6 * abs(prior.mean[i]):
            prior.mean[i], lost = plant.x0[i], True
            for stage in range(est.window.stages):
                est.point.z[stage, i] = plant.x0[i]
    if lost:
        fill(flat(prior.root), 0.0)
        for i in range(plant.n):
            prior.root[i, i] = deviation[i]
        clip_to_bounds(est, 0)
        copy_point(est, est.point, est.fallback.point)
        est.prepared = False


@native
def hold_lost_states(est: Estimator, lost: Vector) -> None:
    """Replaces a guess that has run away by the last one that had not."""
    z = est.point.z
    copy_point(est, est.fallback.point, est.point)
    for i in range(est.plant.n):
        for k in range(1, est.window.stages):
            if lost[i] > 0 and not abs(z[k, i] - z[k - 1, i]) < GROWN * est.plant.typical[i]:
                z[k, i] = z[k - 1, i]
    copy_point(est, est.point, est.fallback.point)


@native
def bridge_channel(est: Estimator, row: int) -> None:
    window, qp, next_variance = est.window, est.qp, 0.0
    for k in range(window.stages - 1, -1, -1):
        if not math.isnan(window.y[k, row]):
            next_variance = window.variances[k, row]
        elif next_variance > 0 and all_finite(qp.C[k, row]):
            variance = next_variance
            for i in range(est.plant.n):
                variance += (qp.C[k, row, i] * est.plant.typical[i]) ** 2
            window.variances[k, row], window.outdated[k] = DIFFUSE * variance, 1
            set_measurement_rows(est, k)


@native
def ends_open_gap(est: Estimator, k: int) -> bool:
    window, found = est.window, False
    for row in range(est.plant.ny):
        found = found or (window.variances[k - 1, row] == 0 and not math.isnan(window.y[k, row]))
    return found


@native
def needs_bridges(est: Estimator, lost: Vector) -> bool:
    """Sets `lost` to the largest deviation of each state that the last solve lost, or else 0."""
    qp, needed = active_qp(est), False
    for i in range(est.plant.n):
        deviation = math.sqrt(qp.peak[i])
        lost[i] = deviation if has_run_away(est, i, deviation, LOST_INSIDE) else 0.0
        needed = needed or lost[i] > 0
    if needed:
        for k in range(1, est.window.stages):
            if ends_open_gap(est, k) and swamps_a_sensor(est, k, lost, LOST_INSIDE):
                return True
    return False


@native
def bridge_gaps(est: Estimator) -> bool:
    """After a solve that lost a state in a gap, prepares another. False if none is needed.

    Each missing value that a later one follows becomes a diffuse measurement, centred on the
    iterate. That stops the growth of the variances, and leaves the converged solution unchanged.
    """
    lost = est.prior.scratch[0]
    if not needs_bridges(est, lost):
        return False
    hold_lost_states(est, lost)
    evaluate_rows(est, est.plant.output, est.qp, 0, est.window.stages, 0)
    for row in range(est.plant.ny):
        bridge_channel(est, row)
    return True
