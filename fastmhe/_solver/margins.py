"""Keeping states a little off bounds at which the model is singular.

The square root of an empty tank has an infinite derivative, and an integrator's inner stages
leave the domain already near it. A state then gets the smallest margin that avoids both.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat
from fastmhe._solver.basics import all_finite
from fastmhe._solver.blend import relinearize
from fastmhe._solver.rows import clip_to_bounds
from fastmhe._solver.state import Estimator

# As fractions of a state's typical size.
SMALLEST_MARGIN, LARGEST_MARGIN = 1e-8, 0.1


@native
def stage_is_finite(est: Estimator, k: int) -> bool:
    qp = est.qp
    if k + 1 < est.window.stages and not (all_finite(qp.b[k]) and all_finite(flat(qp.A[k]))):
        return False
    return all_finite(qp.offset[k]) and all_finite(flat(qp.C[k]))


@native
def room(est: Estimator, k: int, row: int) -> float:
    qp, value = est.qp, est.point.z[k, est.qp.pick[row]]
    source = est.window.stages - 1 if est.rows.last_stage_only[row] else k
    return max(0.0, min(value - qp.lower[source, row], qp.upper[source, row] - value))


@native
def keep_off_bounds(est: Estimator) -> bool:
    """Widens margins until the linearisation is finite. False, with none widened, if none helps."""
    search, typical, widened = est.search, est.plant.typical, False
    copy(search.margin, search.old_margin)
    for _ in range(30 * est.plant.n):
        finite, nearest, culprit = True, math.inf, 0
        for k in range(est.window.stages):
            if stage_is_finite(est, k):
                continue
            finite = False
            for row in range(est.rows.first_state, est.rows.first_noise):
                distance = room(est, k, row) / typical[est.qp.pick[row]]
                if distance < nearest:
                    nearest, culprit = distance, est.qp.pick[row]
        if finite:
            return widened
        if not nearest < 0.99 * LARGEST_MARGIN:
            break
        wider = min(max(2 * nearest, 0.1 * math.sqrt(nearest), SMALLEST_MARGIN), LARGEST_MARGIN)
        search.margin[culprit], widened = wider * typical[culprit], True
        clip_to_bounds(est, 0)
        relinearize(est)
    copy(search.old_margin, search.margin)
    return False


@native
def step_back_from_singularities(est: Estimator) -> bool:
    """For a solve that will not settle: widens margins where a bound makes the dynamics erratic.

    A guarded root such as sqrt(max(x, 0)) is finite everywhere, but has no useful derivative near
    zero. The state's effect on itself, which has no units, then varies widely over the window.
    """
    qp, widened = est.qp, False
    for row in range(est.rows.first_state, est.rows.first_noise):
        i = qp.pick[row]
        typical, nearest, least, most = est.plant.typical[i], math.inf, math.inf, -math.inf
        for k in range(est.window.stages - 1):
            nearest = min(nearest, room(est, k, row) / typical)
            least, most = min(least, qp.A[k, i, i]), max(most, qp.A[k, i, i])
        wider = max(3 * nearest, 0.003)
        if wider <= LARGEST_MARGIN and most - least > 0.1:
            est.search.margin[i], widened = wider * typical, True
    if widened:
        clip_to_bounds(est, 0)
        relinearize(est)
    return widened


@native
def release_margins(est: Estimator) -> None:
    """Shrinks each margin that no state in the window is resting on."""
    for row in range(est.rows.first_state, est.rows.first_noise):
        i = est.qp.pick[row]
        margin = est.search.margin[i]
        resting = False
        if margin > 0:
            for k in range(est.window.stages):
                resting = resting or room(est, k, row) <= 1.01 * margin
        if not resting:
            est.search.margin[i] = 0.0
