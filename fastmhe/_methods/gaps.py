"""Long gaps in the data of an unstable plant, in which the prediction loses all its digits.

The part of a gap that has left the window is in the prior, and `drop_lost_predictions` mends it.
`bridge_gaps` mends the part inside.
"""

import math

from fastmhe._methods.basics import active_qp, all_finite, copy_point, fill
from fastmhe._methods.linearize import evaluate_rows
from fastmhe._methods.rows import clip_to_bounds, set_measurement_rows
from fastmhe._methods.state import Estimator
from fastmhe._native.jit import native
from fastmhe._native.structs import Vector
from fastmhe._native.views import flat
from fastmhe._qp import DIFFUSE

# A prediction this many times its usual spread keeps too few digits of the part that matters.
LOST = 1e12
# A bridge costs no accuracy, so it is built sooner.
LOST_INSIDE = 1e10


@native
def is_far_out(est: Estimator, z: Vector) -> bool:
    far = False
    for i in range(est.plant.n):
        far = far or abs(z[i]) > LOST * est.plant.spread[i]
    return far


@native
def drop_lost_predictions(est: Estimator) -> None:
    """Sends each lost state of the prior back to x0, under its huge variance."""
    prior, plant, deviation, lost = est.prior, est.plant, est.prior.scratch[0], False
    fill(deviation, 0.0)
    for i in range(plant.n):
        for j in range(plant.n):
            deviation[i] = math.hypot(deviation[i], prior.root[j, i])
        if deviation[i] > 1e-6 * max(abs(prior.mean[i]), LOST * plant.spread[i]):
            prior.mean[i], lost = plant.x0[i], True
            for k in range(est.window.stages):
                est.point.z[k, i] = plant.x0[i]
    if lost:
        fill(flat(prior.root), 0.0)
        for i in range(plant.n):
            prior.root[i, i] = deviation[i]
        est.prepared = False
        clip_to_bounds(est, 0)
        copy_point(est, est.point, est.fallback.point)


@native
def is_lost(est: Estimator, i: int) -> bool:
    """Whether the last solve lost state i anywhere in the window."""
    return active_qp(est).peak[i] > (LOST_INSIDE * est.plant.spread[i]) ** 2


@native
def hold_lost_states(est: Estimator) -> None:
    """Replaces a guess that has run away by the last one that had not."""
    z = est.point.z
    for i in range(est.plant.n):
        if is_lost(est, i):
            for k in range(1, est.window.stages):
                if not abs(z[k, i] - z[k - 1, i]) < 1e3 * est.plant.spread[i]:
                    z[k, i] = z[k - 1, i]


@native
def bridge_channel(est: Estimator, i: int) -> None:
    window, qp, measured_later = est.window, est.qp, False
    for k in range(window.stages - 1, -1, -1):
        if not math.isnan(window.y[k, i]):
            measured_later = True
        elif measured_later and all_finite(qp.C[k, i]):
            variance = 0.0
            for j in range(est.plant.n):
                variance += (qp.C[k, i, j] * est.plant.spread[j]) ** 2
            window.variances[k, i], window.outdated[k] = DIFFUSE * variance, 1
            set_measurement_rows(est, k)


@native
def has_open_gap(est: Estimator) -> bool:
    window = est.window
    for i in range(est.plant.ny):
        for k in range(window.stages - 1):
            if window.variances[k, i] == 0 and not math.isnan(window.y[k + 1, i]):
                return True
    return False


@native
def bridge_gaps(est: Estimator) -> bool:
    """After a solve that lost a state in a gap, prepares another. False if none is needed.

    Each missing value that a later one follows becomes a diffuse measurement, centred on the
    iterate. That stops the growth of the variances, and leaves the converged solution unchanged.
    """
    lost = False
    for i in range(est.plant.n):
        lost = lost or is_lost(est, i)
    if not (lost and has_open_gap(est)):
        return False
    copy_point(est, est.fallback.point, est.point)
    hold_lost_states(est)
    copy_point(est, est.point, est.fallback.point)
    evaluate_rows(est, est.plant.output, est.qp, 0, est.window.stages, 0)
    for i in range(est.plant.ny):
        bridge_channel(est, i)
    return True
