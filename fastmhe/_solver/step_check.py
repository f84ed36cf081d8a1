"""Whether a fixed integration step is too long: how far halving it would move the estimate.

Halving changes each prediction by a defect. A QP with no other data turns the defects into a shift
of its last state. Fed back as a shift of the prior, that shows how long it would be remembered.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Stack, Vector
from fastmhe._schema.estimator import LONG_STEP, Notices, StepCheck
from fastmhe._schema.qp import Qp
from fastmhe._schema.status import LAST_OK, TIME_LIMIT
from fastmhe._schema.tolerances import (
    CHECK_LATEST,
    CHECK_SOONEST,
    EXPLICIT_ERROR,
    LONG_STEP_SHIFT,
    RECORD,
    UNNOTICEABLE,
    WIDE,
)
from fastmhe._schema.window import Iterate, Plant, Window
from fastmhe._solver.invariants import project_dynamics
from fastmhe._solver.linearize import linearize_dynamics, linearize_rows, mark_invariants
from fastmhe._solver.model import evaluate_dynamics
from fastmhe._solver.notices import notify
from fastmhe._solver.quaternions import normalize
from fastmhe._solver.vectors import add, dot, factor_ldl, fill, leading, scale


@native
def longest_wait(window: Window) -> float:
    """`accumulate_shift` takes more solves for a short window, and most of all for a filter.

    A check covers the whole window, so a long one can wait for half of its length.
    """
    wait = CHECK_LATEST * max((window.plant.n + CHECK_SOONEST) / (2 * window.stages), 1.0)
    return max(wait, window.stages / 2)


@native
def watch_motion(check: StepCheck, window: Window, before: Vector, after: Vector) -> None:
    """A transient could fall between two checks, so a new record of speed calls for one."""
    resolution = window.scales.resolution
    check.fastest *= 1 - 2 * math.log(RECORD) / longest_wait(window)
    for i in range(resolution.size):
        motion = abs(after[i] - before[i])
        if motion > RECORD * check.fastest * resolution[i]:
            check.fastest, check.due = motion / resolution[i], 0


@native
def watch_status(check: StepCheck, status: int) -> None:
    """The first of some failures may come from the step, so all of the window is checked anew."""
    fails = status > LAST_OK and status != TIME_LIMIT
    if fails and not check.is_failing:
        check.due = check.found = 0
    check.is_failing = fails


@native
def halved_steps(check: StepCheck, plant: Plant, x: Matrix, known: Matrix, out: Matrix) -> None:
    f, half, count = check.halved, check.known, x.shape[0]
    if f.size:
        f.call(
            f.context, count, x, check.w, 0, known, known.shape[1],
            out, out.shape[1], check.A, check.A[0].size, check.G, 0,
        )  # fmt: skip
        return
    copy(known, half)
    changes = half.shape[1] - 1 - plant.ramps
    for k in range(count):
        scale(0.5, part(half[k], changes, half.shape[1]))
    evaluate_dynamics(plant, x, check.w, half, check.middle, check.A, check.G)
    for k in range(count):
        add(1.0, part(half[k], changes, changes + plant.ramps), half[k])
    evaluate_dynamics(plant, part(check.middle, 0, count), check.w, half, out, check.A, check.G)


@native
def keep_defects(check: StepCheck, steps: int, samples: int) -> int:
    """Moves those of the last check that are still in the window to its start. Returns how many."""
    elapsed = samples - check.found_at
    kept = max(min(steps - elapsed, check.found), 0) if elapsed > 0 else 0
    copy(part(check.defects, check.found - kept, check.found), check.defects)
    check.found, check.found_at = steps, samples
    return kept


@native
def find_defects(
    check: StepCheck, window: Window, x: Matrix, kept: int, steps: int, stride: int
) -> None:
    """After those that are `kept`, for one batch of steps in every `stride`."""
    batch = check.known.shape[0]
    fill(flat(part(check.defects, kept, steps)), 0.0)
    fill(check.motion, 0.0)
    for k in range(kept):
        for i in range(check.motion.size):
            check.motion[i] = max(check.motion[i], abs(x[k + 1, i] - x[k, i]))
    for taken in range(-((kept - steps) // (batch * stride))):
        first = kept + taken * batch * stride
        stop = min(first + batch, steps)
        start, known = part(x, first, stop), part(window.known_for_f, first, stop)
        defects = part(check.defects, first, stop)
        halved_steps(check, window.plant, start, known, defects)
        evaluate_dynamics(window.plant, start, check.w, known, check.end, check.A, check.G)
        for k in range(stop - first):
            normalize(window.plant.quaternions, defects[k])
            normalize(window.plant.quaternions, check.end[k])
            add(-1.0, check.end[k], defects[k])
            for i in range(check.motion.size):
                check.motion[i] = max(check.motion[i], abs(check.end[k, i] - start[k, i]))


@native
def noticeable(window: Window, variance: float, i: int) -> float:
    return math.sqrt(max(variance, 0.0) + (UNNOTICEABLE * window.scales.resolution[i]) ** 2)


@native
def largest_defect(check: StepCheck, steps: int, i: int) -> float:
    largest = 0.0
    for k in range(steps):
        largest = max(largest, abs(check.defects[k, i]))
    return largest


@native
def defect_size(check: StepCheck, window: Window, steps: int, P: Matrix) -> float:
    """The largest, in deviations."""
    size = 0.0
    for i in range(window.plant.n):
        size = max(size, largest_defect(check, steps, i) / noticeable(window, P[i, i], i))
    return size


@native
def solve_for_shift(
    check: StepCheck, window: Window, iterate: Iterate, qp: Qp, stages: int
) -> None:
    """Without bounds, and with every loss quadratic."""
    qp.stages, qp.factored, counted = stages, 0, qp.factored_stages
    if window.invariants.rows.size:
        mark_invariants(window, iterate, qp)
    linearize_dynamics(window, iterate, qp.dynamics, stages)
    linearize_rows(window, iterate.x, qp.residuals, 0, window.stages)
    copy(leading(window.penalties.nominal, stages), qp.system.variance)
    copy(leading(check.defects, stages - 1), qp.dynamics.b)
    fill(leading(qp.system.linear, stages), 0.0)
    fill(leading(qp.system.target, stages), 0.0)
    fill(leading(qp.residuals.offset, stages), 0.0)
    fill(qp.dynamics.prior_mean, 0.0)
    fill(qp.dynamics.prior_shift, 0.0)
    project_dynamics(window, qp.dynamics, qp.residuals)
    qp.solver.riccati(qp, 1)
    qp.factored_stages = counted


@native
def factor_covariances(check: StepCheck, window: Window, qp: Qp) -> None:
    """Those of the first state's prior and of the last state."""
    first, last, root = check.factors[0], check.factors[1], qp.dynamics.prior_root
    qp.solver.last_covariance(qp, check.covariance)
    copy(check.covariance[0], last)
    fill(flat(first), 0.0)
    for i in range(qp.n):
        for j in range(qp.n):
            add(root[j, i], part(root[j], 0, qp.n), first[i])
        first[i, i], last[i, i] = (
            noticeable(window, first[i, i], i) ** 2,
            noticeable(window, last[i, i], i) ** 2,
        )
    factor_ldl(first)
    factor_ldl(last)


@native
def feed_back(check: StepCheck, shift: Vector, prior_mean: Vector) -> float:
    """Gives the prior as many deviations of shift as the last state has. Returns how many."""
    first, last, whitened = check.factors[0], check.factors[1], check.whitened
    for i in range(whitened.size):
        whitened[i] = shift[i] - dot(part(whitened, 0, i), last[i])
    size = 0.0
    for i in range(whitened.size):
        deviations = whitened[i] / math.sqrt(last[i, i]) if last[i, i] > 0 else 0.0
        size, whitened[i] = size + deviations**2, deviations * math.sqrt(first[i, i])
        prior_mean[i] = whitened[i] + dot(part(whitened, 0, i), first[i])
    return math.sqrt(size)


@native
def accumulate_shift(check: StepCheck, qp: Qp, samples: int) -> None:
    """Sets `total` to the most that the shifts would add up to, had all windows been like this."""
    steps, total, shift = qp.stages - 1, check.total[0], qp.solution.x[qp.stages - 1]
    windows, size = samples // steps, math.inf
    # What the sensors soon correct is gone by then. The rest fades at a steady rate.
    rounds = min(2 + (qp.n + CHECK_SOONEST) // steps, max(windows, 1))
    fill(total, 0.0)
    fill(leading(qp.dynamics.b, steps), 0.0)
    for done in range(rounds):
        if done:
            qp.solver.riccati(qp, 1)
        before, size = size, feed_back(check, shift, qp.dynamics.prior_mean)
        ratio = size / before
        tail = min(ratio / max(1 - ratio, 0.0), windows - rounds) if 0 < done == rounds - 1 else 0
        for i in range(qp.n):
            total[i] += (1 + tail) * abs(shift[i])


@native
def judge_shift(
    check: StepCheck,
    notices: Notices,
    window: Window,
    steps: int,
    shift: Matrix,
    P: Stack,
    least: float,
) -> None:
    """The notice's size is the factor by which the error should fall."""
    state, largest = -1, 0.0
    for k in range(P.shape[0]):
        for i in range(window.plant.n):
            size = abs(shift[k, i]) / noticeable(window, P[k, i, i], i)
            if size > largest:
                state, largest = i, size
    largest = max(largest, least)
    if not largest > LONG_STEP_SHIFT:
        return
    # The deviations may yet shrink, so it should also be as small as error control would keep it.
    excess = largest / UNNOTICEABLE
    for i in range(window.plant.n):
        allowed = EXPLICIT_ERROR * (check.motion[i] + window.scales.resolution[i])
        excess = max(excess, largest_defect(check, steps, i) / allowed)
    notify(notices, LONG_STEP, state, excess)


@native
def check_window(
    check: StepCheck, notices: Notices, window: Window, iterate: Iterate, samples: int
) -> bool:
    """The window ends in a prediction, or is a filter's with its input. True if it used the QP."""
    steps, qp = max(window.stages - 1, 1), check.qp
    # The worst step of a transient may be the one after its fastest.
    wait = 0 if check.due == 0 else max(samples // 2, CHECK_SOONEST)
    check.due = samples + min(wait, int(longest_wait(window)))
    # The last batch may as well be full.
    kept = min(keep_defects(check, steps, samples), max(steps - check.known.shape[0], 0))
    find_defects(check, window, iterate.x, kept, steps, 1)
    size = defect_size(check, window, steps, check.covariance[0])
    if samples * size > LONG_STEP_SHIFT:
        solve_for_shift(check, window, iterate, qp, steps + 1)
        factor_covariances(check, window, qp)
        # A measurement can leave a state this many of its smaller deviations off, but no more.
        distance = feed_back(check, qp.solution.x[steps], qp.dynamics.prior_mean)
        accumulate_shift(check, qp, samples)
        # An unstable step inflates the deviation along with the error, which is no excuse.
        least = max(distance, size / WIDE)
        judge_shift(check, notices, window, steps, check.total, check.covariance, least)
        return True
    return False


@native
def check_log(
    check: StepCheck, notices: Notices, window: Window, iterate: Iterate, P: Stack
) -> None:
    """For a whole log as one window, with each state's covariance."""
    steps, qp = window.stages - 1, check.qp
    find_defects(check, window, iterate.x, 0, steps, min(1 + steps // CHECK_LATEST, CHECK_LATEST))
    if steps * defect_size(check, window, steps, P[steps]) > LONG_STEP_SHIFT:
        find_defects(check, window, iterate.x, 0, steps, 1)
        solve_for_shift(check, window, iterate, qp, window.stages)
        judge_shift(check, notices, window, steps, qp.solution.x, P, 0.0)
