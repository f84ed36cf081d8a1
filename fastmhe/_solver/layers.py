"""Finding the boundary layers of a model that is singular on a bound.

The root of an empty tank has an infinite derivative, and an integrator's inner stages cross the
bound already near it. In such a layer the model is NaN or erratic, and says nothing of the plant.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Matrix
from fastmhe._schema.qp import Qp
from fastmhe._schema.tolerances import CANCELLATION, PROBING_STEP, STEADY, WIDE
from fastmhe._schema.window import Iterate, Layers, Window
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.iterates import copy_iterate
from fastmhe._solver.linearize import linearize
from fastmhe._solver.model import depth
from fastmhe._solver.sqp.subproblem import linearization_is_finite


@native
def nearer_side(window: Window, x: Matrix, row: int) -> int:
    """1 if the state comes nearer its lower bound than its upper one, and else -1."""
    last, i = window.stages - 1, window.rows.channel[row]
    above = below = math.inf
    for k in range(window.stages):
        above = min(above, x[k, i] - window.penalties.lower[last, row])
        below = min(below, window.penalties.upper[last, row] - x[k, i])
    return 1 if above <= below else -1


@native
def linearize_at(window: Window, iterate: Iterate, qp: Qp, i: int, value: float) -> bool:
    """With state i at this value in every stage. True if all is finite."""
    layers, deadline = window.plant.layers, window.plant.deadline
    if is_overdue(deadline):
        return False
    copy_iterate(iterate, layers.probe, window.stages)
    for k in range(window.stages):
        layers.probe.x[k, i] = value
    deadline.interrupts_model = True
    linearize(window, layers.probe, qp)
    deadline.interrupts_model = False
    return linearization_is_finite(qp)


@native
def change_at(window: Window, iterate: Iterate, qp: Qp, i: int, value: float) -> float:
    """By how much the state's effect on itself, which has no unit, differs from the last call's."""
    last = window.plant.layers.diagonal
    change = 0.0 if linearize_at(window, iterate, qp, i, value) else math.inf
    for k in range(window.stages - 1):
        difference, last[k] = abs(qp.dynamics.A[k, i, i] - last[k]), qp.dynamics.A[k, i, i]
        change = max(change, difference) if math.isfinite(difference) else math.inf
    return change


@native
def scale_steps(window: Window, factor: float) -> None:
    for k in range(window.stages - 1):
        window.known_for_f[k, window.known_for_f.shape[1] - 1] *= factor


@native
def is_singular(
    window: Window, iterate: Iterate, qp: Qp, i: int, bound: float, distance: float
) -> bool:
    """Judged on very short steps, on which a model that is merely stiff is smooth."""
    scale_steps(window, PROBING_STEP)
    change_at(window, iterate, qp, i, bound + distance)
    near = change_at(window, iterate, qp, i, bound + 2 * distance)
    far = change_at(window, iterate, qp, i, bound + 4 * distance)
    # A smooth derivative changes less the nearer the bound.
    regular = near <= far + 1 / CANCELLATION and linearize_at(window, iterate, qp, i, bound)
    scale_steps(window, 1 / PROBING_STEP)
    return not regular


@native
def is_steady(window: Window, iterate: Iterate, qp: Qp, i: int, value: float) -> bool:
    """Over one step of the integrator, since what changes over many is the plant's own doing."""
    share = window.plant.layers.substep
    scale_steps(window, share)
    steady = change_at(window, iterate, qp, i, value) <= STEADY
    scale_steps(window, 1 / share)
    return steady and (share == 1 or linearize_at(window, iterate, qp, i, value))


@native
def layer_width(
    window: Window, iterate: Iterate, qp: Qp, i: int, bound: float, widest: float
) -> float:
    """Doubles the distance until that effect is steady. 0 for a model that is not singular."""
    resolution = min(window.scales.resolution[i], abs(widest) / 8)
    distance = width = math.copysign(resolution / WIDE, widest)
    if not is_singular(window, iterate, qp, i, bound, distance / WIDE):
        return 0.0
    is_steady(window, iterate, qp, i, bound + distance / 2)
    while abs(distance) <= abs(widest):
        if not is_steady(window, iterate, qp, i, bound + distance):
            width = 2 * distance
        if abs(distance) >= max(resolution, 4 * abs(width)):
            return width
        distance *= 2
    return 0.0


@native
def set_layer(
    window: Window, iterate: Iterate, qp: Qp, row: int, side: int, measures: bool
) -> None:
    """At the bound on this side, if that is singular. Unless it `measures`, a generous one."""
    layers, scales, i = window.plant.layers, window.scales, window.rows.channel[row]
    lower = window.penalties.lower[window.stages - 1, row]
    upper = window.penalties.upper[window.stages - 1, row]
    bound, layers.width[i] = lower if side > 0 else upper, 0.0
    widest = min((upper - lower) / 2, max(scales.initial_deviation[i], WIDE * scales.resolution[i]))
    if not (math.isfinite(bound) and widest > 0):
        return
    width = side * widest / 4
    if measures:
        width = layer_width(window, iterate, qp, i, bound, side * widest)
        # An old layer stays while it is wide enough, and not far wider.
        width = layers.old_width[i] if 1 <= layers.old_width[i] / width <= 4 else width
    layers.width[i], layers.edge[i], layers.bound[i] = width, bound + width, bound


@native
def restore_layers(window: Window) -> None:
    layers, penalties, last = window.plant.layers, window.penalties, window.stages - 1
    rows, layers.count = window.rows, 0
    copy(layers.old_width, layers.width)
    for row in range(rows.first_state, rows.first_noise):
        i, lower, upper = rows.channel[row], penalties.lower[last, row], penalties.upper[last, row]
        layers.bound[i] = lower if layers.width[i] > 0 else upper
        layers.edge[i] = layers.bound[i] + layers.width[i]
        layers.count += layers.width[i] != 0


@native
def find_layers(window: Window, iterate: Iterate, qp: Qp) -> bool:
    """Measures them anew at the iterate. True if any has changed."""
    rows, layers = window.rows, window.plant.layers
    copy(layers.width, layers.old_width)
    layers.count = window.plant.n
    # At first all states keep well off their bounds, since one NaN would hide any other.
    for sweep in range(3):
        for row in range(rows.first_state, rows.first_noise):
            i, side = rows.channel[row], nearer_side(window, iterate.x, row)
            if layers.old_width[i] != 0:
                side = 1 if layers.old_width[i] > 0 else -1
            set_layer(window, iterate, qp, row, side, sweep > 0)
            if layers.width[i] == 0:
                set_layer(window, iterate, qp, row, -side, sweep > 0)
    if is_overdue(window.plant.deadline):
        restore_layers(window)
        return False
    drop_unused_layers(layers, part(iterate.x, 0, window.stages))
    changed = False
    for i in range(window.plant.n):
        changed |= layers.width[i] != layers.old_width[i]
    return changed


@native
def drop_unused_layers(layers: Layers, x: Matrix) -> None:
    layers.count = 0
    for i in range(layers.width.size):
        is_near = False
        for k in range(x.shape[0] if layers.width[i] != 0 else 0):
            is_near |= (x[k, i] - layers.edge[i]) / layers.width[i] < 1
        layers.width[i] *= is_near
        layers.count += is_near


@native
def state_in_layer(layers: Layers, x: Matrix) -> int:
    """Any such state, or -1."""
    for k in range(x.shape[0]):
        for i in range(layers.width.size):
            if depth(layers, x[k], i) > 0:
                return i
    return -1
