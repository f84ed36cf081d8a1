"""The prior of the next window, from the window just solved and its relaxed factor."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Vector
from fastmhe._qp import DIFFUSE
from fastmhe._solver.adaptive_arrival import (
    dead_zone_update,
    downdate,
    forgetting_update,
    project,
    trace,
)
from fastmhe._solver.basics import active_qp, add, all_finite, count_factorizations, fill
from fastmhe._solver.linearize import evaluate_dynamics, linearize_rows
from fastmhe._solver.state import (
    DEAD_ZONE,
    FILTERING,
    FORGETTING,
    SMOOTHING,
    TRACE,
    ZERO,
    Estimator,
)

# In squared standard deviations from the estimate.
FARTHEST_MEAN = 1e6
# In multiples of the least change of a state that counts.
WIDEST_PRIOR = 1e8


@native
def smoothing_update(est: Estimator) -> None:
    prior, qp = est.prior, active_qp(est)
    qp.next_prior_root(qp.handle, prior.next_root)
    copy(est.search.anchor, prior.next_mean)
    if qp.held_rows == 0 and est.settings.reuse:
        # With nothing active, the Kalman prediction made during the solve is the same mean.
        add(1.0, qp.next_prior_mean, prior.next_mean)
        return
    add(1.0, qp.x[1], prior.next_mean)
    qp.tail_gradient(qp.handle)
    count_factorizations(est, qp)
    distance = project(prior, qp.costate[1])
    if distance > FARTHEST_MEAN:
        # Narrowing a nearly diffuse prior keeps its gradient here, and the digits of its mean.
        downdate(prior, distance, FARTHEST_MEAN)
        project(prior, qp.costate[1])
    add(1.0, prior.scratch[1], prior.next_mean)


@native
def filtering_update(est: Estimator) -> None:
    """Moves the leaving stage to its filtered estimate, and redoes that stage's Kalman step."""
    prior, qp, point = est.prior, est.qp, est.point
    if est.blended:
        copy(qp.offset[0], qp.value[0])
        qp.stages = 2
        qp.prepare(qp.handle)
        qp.relax(qp.handle)
    copy(point.z[0], prior.scratch[0])
    copy(point.w[0], prior.noise_scratch)
    copy(est.window.filtered[0], point.z[0])
    fill(point.w[0], 0.0)
    linearize_rows(est, qp, 0, 1)
    evaluate_dynamics(est, qp, 0, 1)
    qp.stages, qp.factored = 2, 0
    qp.factor(qp.handle)
    qp.factored_stages = 0
    qp.next_prior_root(qp.handle, prior.next_root)
    copy(qp.b[0], prior.next_mean)
    copy(prior.scratch[0], point.z[0])
    copy(prior.noise_scratch, point.w[0])


@native
def find_resolution(est: Estimator, out: Vector) -> None:
    """The change of each state that a sensor would just notice, by the shortest way."""
    qp, n = active_qp(est), est.plant.n
    fill(out, math.inf)
    for k in range(est.window.stages):
        for row in range(qp.C.shape[1]):
            deviation = math.sqrt(qp.nominal[k, row])
            for i in range(n):
                if deviation < out[i] * abs(qp.C[k, row, i]):
                    out[i] = deviation / abs(qp.C[k, row, i])
    for _ in range(n):
        for i in range(n):
            if out[i] == math.inf:
                for j in range(n):
                    out[i] = min(out[i], out[j] / abs(qp.A[0, i, j]))


@native
def diffuse_update(est: Estimator) -> None:
    """Diffuse beside P0, unless P0 is so wide already that the data would lose their digits."""
    plant, resolution = est.plant, part(est.prior.scratch[0], 0, est.plant.n)
    find_resolution(est, resolution)
    fill(flat(est.prior.next_root), 0.0)
    for i in range(plant.n):
        widest = max(WIDEST_PRIOR * max(resolution[i], plant.jitter[i]), plant.spread[i])
        est.prior.next_root[i, i] = min(math.sqrt(DIFFUSE) * plant.spread[i], widest)


@native
def find_next_prior(est: Estimator) -> None:
    prior = est.prior
    prior.next_ready = True
    copy(est.point.z[1], prior.next_mean)
    copy(prior.root, prior.next_root)
    fill(prior.next_notes, math.nan)
    if prior.rule == FILTERING and not est.window.outdated[0]:
        filtering_update(est)
    elif prior.rule == SMOOTHING or prior.rule == FILTERING:
        # A filtered estimate from before a late measurement would lose that measurement.
        smoothing_update(est)
    elif prior.rule == DEAD_ZONE:
        dead_zone_update(est)
    elif prior.rule == FORGETTING:
        forgetting_update(est)
    elif prior.rule == ZERO:
        diffuse_update(est)
    prior.next_notes[TRACE] = trace(prior.next_root)
    if not (all_finite(prior.next_mean) and math.isfinite(prior.next_notes[TRACE])):
        copy(est.point.z[1], prior.next_mean)
        copy(prior.root, prior.next_root)


@native
def adopt_next_prior(est: Estimator) -> None:
    prior = est.prior
    copy(prior.next_mean, prior.mean)
    copy(prior.next_root, prior.root)
    copy(prior.next_notes, prior.notes)
    prior.diffuse = prior.rule == ZERO
