"""Anderson acceleration.

With large residuals Gauss-Newton converges only linearly, or circles the solution. Mixing the last
few full steps so that they cancel removes its slowest modes without second derivatives. Steps are
compared in the metric of the QP's Hessian. The mix of the steps from the two sides of a kink in
the model then runs along the kink.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Vector
from fastmhe._qp import Qp
from fastmhe._solver.basics import add, copy_point, dot, leading
from fastmhe._solver.state import Estimator, Search

LARGEST_WEIGHT = 100.0


@native
def whiten_step(est: Estimator, qp: Qp, step: Vector) -> int:
    """The change of every term in the cost. Returns how many there are."""
    point, count = est.point, est.plant.n
    for i in range(count):
        step[i] = qp.eta[i] - point.eta[i]
    for k in range(est.window.stages):
        for j in range(qp.w.shape[1]):
            if k + 1 < est.window.stages and est.plant.noise_variance[j] > 0:
                # Under a loss the QP's own variance is diffuse, and would hide the noise.
                variance = min(qp.noise_variance[k, j], 1e3 * est.plant.noise_variance[j])
                step[count] = (qp.w[k, j] - point.w[k, j]) / math.sqrt(variance)
                count += 1
        # Across a kink the rows themselves change, so their changes cannot be compared.
        if not est.search.pinned:
            for i in range(qp.C.shape[1]):
                if qp.nominal[k, i] < math.inf:
                    step[count] = (qp.value[k, i] - qp.offset[k, i]) / math.sqrt(qp.nominal[k, i])
                    count += 1
    return count


@native
def remember_step(est: Estimator, qp: Qp) -> None:
    search, stages = est.search, est.window.stages
    slots = search.gram.shape[0]
    slot = search.remembered % slots
    search.remembered += 1
    step = part(search.steps[slot], 0, whiten_step(est, qp, search.steps[slot]))
    for other in range(min(search.remembered, slots)):
        search.gram[slot, other] = search.gram[other, slot] = dot(step, search.steps[other])
    packed, z, w = search.goals[slot], leading(search.goal.z, stages), leading(qp.w, stages - 1)
    copy(z, packed)
    copy(w, part(packed, z.size, packed.size))
    copy(qp.eta, part(packed, z.size + w.size, packed.size))


@native
def find_weights(search: Search, count: int, resolution: float) -> bool:
    """Least squares for the old steps' weights, left by age in the system's last column."""
    gram, system, slots = search.gram, search.system, search.gram.shape[0]
    new, last = (search.remembered - 1) % slots, slots - 1
    for i in range(count):
        a = (new + slots - 1 - i) % slots
        system[i, last] = gram[new, new] - gram[new, a]
        for j in range(count):
            b = (new + slots - 1 - j) % slots
            system[i, j] = system[i, last] - gram[new, b] + gram[a, b]
    squared = gram[new, new]
    for i in range(count):
        # A step that adds no new direction gets no weight.
        inverse = 1 / system[i, i] if system[i, i] > resolution * gram[new, new] else 0.0
        squared -= system[i, last] * system[i, last] * inverse
        for j in range(count):
            if j != i:
                add(-system[j, i] * inverse, system[i], system[j])
        for j in range(slots):
            system[i, j] *= inverse
    search.shortcut_size = math.sqrt(max(squared, 0.0))
    size = 0.0
    for i in range(count):
        size += abs(system[i, last])
    return 0 < size < LARGEST_WEIGHT


@native
def add_goal(est: Estimator, weight: float, packed: Vector) -> None:
    shortcut, stages = est.search.shortcut, est.window.stages
    z, w = leading(shortcut.z, stages), leading(shortcut.w, stages - 1)
    add(weight, part(packed, 0, z.size), z)
    add(weight, part(packed, z.size, z.size + w.size), w)
    add(weight, part(packed, z.size + w.size, z.size + w.size + shortcut.eta.size), shortcut.eta)


@native
def accelerate(est: Estimator) -> bool:
    """Sets `shortcut` to the mix of goals whose steps cancel best. False if none is sound."""
    search, slots = est.search, est.search.gram.shape[0]
    count, new = min(search.remembered, slots) - 1, (search.remembered - 1) % slots
    if not (find_weights(search, count, 1e-8) or find_weights(search, count, 1e-2)):
        return False
    copy_point(est, search.goal, search.shortcut)
    total = 0.0
    for i in range(count):
        total += search.system[i, slots - 1]
        add_goal(est, search.system[i, slots - 1], search.goals[(new + slots - 1 - i) % slots])
    add_goal(est, -total, search.goals[new])
    return True
