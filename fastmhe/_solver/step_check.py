"""Whether a fixed integration step is too long: how far halving it would move the estimate.

Halving changes each prediction by a defect. The window's QP, with no other data, turns the defects
into a shift of the estimate. Solved again from that shift, it gives what the arrival cost adds.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Stack, Vector
from fastmhe._schema.estimator import LONG_STEP, Notices, StepCheck
from fastmhe._schema.qp import Qp
from fastmhe._schema.tolerances import (
    CHECK_LATEST,
    CHECK_SOONEST,
    LONG_STEP_SHIFT,
    UNNOTICEABLE,
)
from fastmhe._schema.window import Iterate, Plant, Window
from fastmhe._solver.linearize import linearize
from fastmhe._solver.model import evaluate_dynamics
from fastmhe._solver.notices import notify
from fastmhe._solver.vectors import add, fill, leading


@native
def watch_motion(check: StepCheck, before: Vector, after: Vector, deviation: Vector) -> None:
    """A transient could fall between two checks, so each doubling of the speed calls for one."""
    for i in range(deviation.size):
        motion = abs(after[i] - before[i])
        if motion > 2 * check.fastest * deviation[i] and deviation[i] > 0:
            check.fastest, check.due = motion / deviation[i], 0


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
    for k in range(count):
        half[k, half.shape[1] - 1] /= 2
    evaluate_dynamics(plant, x, check.w, half, check.middle, check.A, check.G)
    evaluate_dynamics(plant, part(check.middle, 0, count), check.w, half, out, check.A, check.G)


@native
def find_defects(check: StepCheck, window: Window, x: Matrix, steps: int, stride: int) -> None:
    """For one batch of steps in every `stride`. Leaves the last batch's derivatives."""
    batch = check.known.shape[0]
    fill(leading(check.defects, window.stages), 0.0)
    for first in range(0, steps, batch * stride):
        stop = min(first + batch, steps)
        start, known = part(x, first, stop), part(window.known_for_f, first, stop)
        defects = part(check.defects, first, stop)
        halved_steps(check, window.plant, start, known, defects)
        evaluate_dynamics(window.plant, start, check.w, known, check.end, check.A, check.G)
        add(-1.0, leading(check.end, stop - first), flat(defects))


@native
def noticeable(window: Window, variance: float, i: int) -> float:
    return max(math.sqrt(max(variance, 0.0)), UNNOTICEABLE * window.scales.resolution[i])


@native
def may_matter(check: StepCheck, window: Window, P: Matrix, samples: int) -> bool:
    """Whether the largest defect would, if it added up over all samples."""
    for i in range(window.plant.n):
        harmless = LONG_STEP_SHIFT * noticeable(window, P[i, i], i) / samples
        for k in range(window.stages):
            if abs(check.defects[k, i]) > harmless:
                return True
    return False


@native
def pose_unconstrained(window: Window, iterate: Iterate, qp: Qp) -> None:
    linearize(window, iterate, qp)
    copy(leading(window.penalties.nominal, window.stages), qp.system.variance)
    fill(leading(qp.system.linear, window.stages), 0.0)


@native
def solve_for_shift(qp: Qp, defects: Matrix) -> None:
    """From the shift of the first state's prior, which is the caller's to set."""
    counted = qp.factored_stages
    fill(qp.dynamics.prior_shift, 0.0)
    fill(leading(qp.residuals.offset, qp.stages), 0.0)
    fill(leading(qp.system.target, qp.stages), 0.0)
    copy(leading(defects, qp.stages), qp.dynamics.b)
    qp.solver.riccati(qp, 1)
    qp.factored_stages = counted


@native
def is_constant(A: Matrix, i: int) -> bool:
    others = 0.0
    for j in range(A.shape[0]):
        others += abs(A[j, i] - (i == j))
    return others == 0


@native
def accumulate_shift(check: StepCheck, window: Window, qp: Qp, samples: int) -> None:
    """Sets `total` to the newest state's shift, had all samples been like the window's."""
    stages, n, prior, total = window.stages, window.plant.n, qp.dynamics.prior_mean, check.total[0]
    A, newest = check.A[(stages - 1) % check.known.shape[0]], qp.solution.x[stages - 1]
    windows = samples // stages
    rounds = min(max(CHECK_SOONEST // stages, 3), windows)
    fill(prior, 0.0)
    fill(total, 0.0)
    for done in range(1, rounds + 1):
        solve_for_shift(qp, check.defects)
        copy(check.defects[stages - 1], prior)
        for i in range(n):
            add(newest[i], A[i], prior)
            before, check.increment[i] = check.increment[i], newest[i] - total[i]
            total[i] = newest[i]
            # Other states soon forget, but a constant gathers the shifts of all later windows.
            ratio = check.increment[i] / before
            if 1 < done == rounds and ratio > 0 and is_constant(A, i):
                tail = min(ratio / max(1 - ratio, 0.0), windows - rounds)
                total[i] += tail * check.increment[i]


@native
def judge_shift(notices: Notices, window: Window, shift: Matrix, P: Stack) -> None:
    state, largest = -1, LONG_STEP_SHIFT
    for k in range(P.shape[0]):
        for i in range(window.plant.n):
            size = abs(shift[k, i]) / noticeable(window, P[k, i, i], i)
            if size > largest:
                state, largest = i, size
    notify(notices, LONG_STEP, state, largest)


@native
def check_sample(
    check: StepCheck, notices: Notices, window: Window, iterate: Iterate, qp: Qp, samples: int
) -> None:
    """The newest stage must have its input. The check holds its covariance."""
    check.due = samples + min(max(samples // 2, CHECK_SOONEST), CHECK_LATEST)
    find_defects(check, window, iterate.x, window.stages, 1)
    if not may_matter(check, window, check.covariance[0], samples):
        return
    # A filter's prediction still needs its factor. The arrival cost may have spoiled a window's.
    if window.stages > 1 or not qp.factored:
        pose_unconstrained(window, iterate, qp)
    accumulate_shift(check, window, qp, samples)
    qp.solver.last_covariance(qp, check.covariance)
    judge_shift(notices, window, check.total, check.covariance)


@native
def check_log(
    check: StepCheck, notices: Notices, window: Window, iterate: Iterate, qp: Qp, P: Stack
) -> None:
    """For a whole log as one window, with each state's covariance."""
    steps = window.stages - 1
    find_defects(check, window, iterate.x, steps, min(1 + steps // CHECK_LATEST, CHECK_LATEST))
    if may_matter(check, window, P[steps], window.stages):
        find_defects(check, window, iterate.x, steps, 1)
        pose_unconstrained(window, iterate, qp)
        fill(qp.dynamics.prior_mean, 0.0)
        solve_for_shift(qp, check.defects)
        judge_shift(notices, window, qp.solution.x, P)
