"""Anderson acceleration.

With large residuals Gauss-Newton converges only linearly, or circles the solution. Mixing the last
few full steps so that they cancel removes its slowest modes without second derivatives. Steps are
compared in the metric of the QP's Hessian.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Vector
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Anderson
from fastmhe._schema.tolerances import CLEARLY_NEW_DIRECTION, LONGEST_STEP, NEW_DIRECTION, WIDE
from fastmhe._schema.window import Iterate
from fastmhe._solver.iterates import copy_iterate
from fastmhe._solver.vectors import add, dot, fill, leading


@native
def find_metric(qp: Qp, metric: Vector) -> None:
    """The inverse deviation of each term in the cost, in the order of `whiten_step`."""
    steps, count = qp.stages - 1, qp.n
    fill(part(metric, 0, count), 1.0)
    for k in range(steps):
        for j in range(qp.nw):
            # Under a loss the QP's own variance is diffuse, and would hide the noise.
            widest = WIDE * qp.dynamics.noise_scale[j] ** 2
            metric[count + j] = min(qp.dynamics.noise_variance[k, j], widest)
        count += qp.nw
    for i in range(qp.dense_rows):
        for k in range(qp.stages):
            metric[count + k] = qp.penalties.nominal[k, i]
        count += qp.stages
    for i in range(count):
        metric[i] = 1 / math.sqrt(metric[i]) if metric[i] > 0 else 0.0


@native
def whiten_step(qp: Qp, iterate: Iterate, metric: Vector, step: Vector) -> int:
    """The change of every term in the cost. Returns how many there are."""
    solution, count = qp.solution, qp.n
    for i in range(count):
        step[i] = solution.eta[i] - iterate.eta[i]
    new, old = leading(solution.w, qp.stages - 1), flat(iterate.w)
    for j in range(new.size):
        step[count + j] = (new[j] - old[j]) * metric[count + j]
    count += new.size
    for i in range(qp.dense_rows):
        for k in range(qp.stages):
            step[count + k] = (solution.value[k, i] - qp.residuals.offset[k, i]) * metric[count + k]
        count += qp.stages
    return count


@native
def remember_step(anderson: Anderson, qp: Qp, iterate: Iterate, goal: Iterate) -> None:
    steps, gram = anderson.steps, anderson.gram
    slot = anderson.remembered % gram.shape[0]
    if anderson.remembered == 0:
        find_metric(qp, anderson.metric)
    anderson.remembered += 1
    step = part(steps[slot], 0, whiten_step(qp, iterate, anderson.metric, steps[slot]))
    for other in range(min(anderson.remembered, gram.shape[0])):
        gram[slot, other] = gram[other, slot] = dot(step, steps[other])
    packed, x, w = anderson.goals[slot], leading(goal.x, qp.stages), leading(goal.w, qp.stages - 1)
    copy(x, packed)
    copy(w, part(packed, x.size, packed.size))
    copy(goal.eta, part(packed, x.size + w.size, packed.size))


@native
def find_weights(anderson: Anderson, count: int, novelty: float) -> bool:
    """Least squares for the old steps' weights, left by age in the system's last column."""
    gram, system, slots = anderson.gram, anderson.system, anderson.gram.shape[0]
    new, last = (anderson.remembered - 1) % slots, slots - 1
    for i in range(count):
        a = (new + slots - 1 - i) % slots
        system[i, last] = gram[new, new] - gram[new, a]
        for j in range(count):
            b = (new + slots - 1 - j) % slots
            system[i, j] = system[i, last] - gram[new, b] + gram[a, b]
    for i in range(count):
        # A step that adds no new direction gets no weight.
        inverse = 1 / system[i, i] if system[i, i] > novelty * gram[new, new] else 0.0
        for j in range(count):
            if j != i:
                add(-system[j, i] * inverse, system[i], system[j])
        for j in range(slots):
            system[i, j] *= inverse
    size = 0.0
    for i in range(count):
        size += abs(system[i, last])
    return 0 < size < LONGEST_STEP


@native
def add_goal(weight: float, packed: Vector, goal: Iterate, stages: int) -> None:
    x, w = leading(goal.x, stages), leading(goal.w, stages - 1)
    add(weight, part(packed, 0, x.size), x)
    add(weight, part(packed, x.size, x.size + w.size), w)
    add(weight, part(packed, x.size + w.size, x.size + w.size + goal.eta.size), goal.eta)


@native
def accelerate(anderson: Anderson, newest: Iterate, stages: int) -> bool:
    """Sets its goal to the mix of goals whose steps cancel best. False if none is sound."""
    slots = anderson.gram.shape[0]
    count, new = min(anderson.remembered, slots) - 1, (anderson.remembered - 1) % slots
    if not (
        find_weights(anderson, count, NEW_DIRECTION)
        or find_weights(anderson, count, CLEARLY_NEW_DIRECTION)
    ):
        return False
    copy_iterate(newest, anderson.goal, stages)
    total = 0.0
    for i in range(count):
        weight = anderson.system[i, slots - 1]
        total += weight
        add_goal(weight, anderson.goals[(new + slots - 1 - i) % slots], anderson.goal, stages)
    add_goal(-total, anderson.goals[new], anderson.goal, stages)
    return True
