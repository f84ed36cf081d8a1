"""Anderson acceleration.

With large residuals Gauss-Newton converges only linearly, or circles the solution. Mixing the
last three full steps so that they cancel removes its two slowest modes, without second
derivatives.
"""

from fastmhe._methods.basics import add, copy_point, leading
from fastmhe._methods.state import Estimator, Point
from fastmhe._methods.steps import move_between, state_scale
from fastmhe._native.jit import native
from fastmhe._native.views import copy
from fastmhe._qp import Qp

LARGEST_WEIGHT = 100.0


@native
def remember_step(est: Estimator, qp: Qp) -> None:
    search, stages = est.search, est.window.stages
    if search.known_steps:
        copy_point(est, search.old_goal, search.older_goal)
        copy(leading(search.old_step, stages), search.older_step)
    copy_point(est, search.goal, search.old_goal)
    copy(leading(qp.x, stages), search.old_step)
    search.known_steps += 1


@native
def add_point(est: Estimator, weight: float, point: Point) -> None:
    stages = est.window.stages
    add(weight, leading(point.z, stages), leading(est.point.z, stages))
    add(weight, leading(point.w, stages), leading(est.point.w, stages))
    add(weight, point.eta, est.point.eta)


@native
def accelerate(est: Estimator, qp: Qp) -> bool:
    """Moves to the mix of goals whose steps cancel best. False if there is no sound one."""
    search = est.search
    aa = ab = bb = ad = bd = 0.0
    for i in range(est.plant.n if search.known_steps else 0):
        unit = 1 / state_scale(est, qp, i)
        for k in range(est.window.stages):
            d = qp.x[k, i] * unit
            a = d - search.old_step[k, i] * unit
            b = d - search.older_step[k, i] * unit if search.known_steps > 1 else 0.0
            aa, ab, bb, ad, bd = aa + a * a, ab + a * b, bb + b * b, ad + a * d, bd + b * d
    old, older, determinant = ad / aa, 0.0, aa * bb - ab * ab
    if determinant > 1e-10 * aa * bb:
        old, older = (bb * ad - ab * bd) / determinant, (aa * bd - ab * ad) / determinant
    if not abs(old) + abs(older) < LARGEST_WEIGHT:
        return False
    move_between(est, search.goal, search.old_goal, old)
    if older != 0:
        add_point(est, older, search.older_goal)
        add_point(est, -older, search.goal)
    return True
