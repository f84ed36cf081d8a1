"""Finding the boundary layers of a model that is singular on a bound.

The root of an empty tank has an infinite derivative, and an integrator's inner stages cross the
bound already near it. In such a layer the model is NaN or erratic, and says nothing of the plant.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Matrix
from fastmhe._schema.qp import Qp
from fastmhe._schema.tolerances import CANCELLATION, STEADY, WIDE
from fastmhe._schema.window import Iterate, Layers, Window
from fastmhe._solver.iterates import copy_iterate
from fastmhe._solver.linearize import linearize
from fastmhe._solver.model import depth
from fastmhe._solver.sqp.subproblem import stage_is_finite


@native
def nearest_bound(window: Window, x: Matrix, row: int) -> float:
    """The one that the state comes nearest to, of those in force."""
    last, i = window.stages - 1, window.rows.channel[row]
    lower, upper = window.penalties.lower[last, row], window.penalties.upper[last, row]
    above = below = math.inf
    for k in range(window.stages):
        above, below = min(above, x[k, i] - lower), min(below, upper - x[k, i])
    return lower if above <= below else upper


@native
def linearize_at(window: Window, iterate: Iterate, qp: Qp, i: int, value: float) -> bool:
    """With state i at this value in every stage. True if all is finite."""
    layers = window.plant.layers
    copy_iterate(iterate, layers.probe, window.stages)
    for k in range(window.stages):
        layers.probe.x[k, i] = value
    linearize(window, layers.probe, qp)
    finite = True
    for k in range(window.stages):
        finite &= stage_is_finite(qp, k)
    return finite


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
def layer_width(
    window: Window, iterate: Iterate, qp: Qp, i: int, bound: float, widest: float
) -> float:
    """Doubles the distance until that effect is steady. 0 for a model that is not singular."""
    resolution = min(window.scales.resolution[i], abs(widest) / 8)
    distance = width = math.copysign(resolution / WIDE, widest)
    change_at(window, iterate, qp, i, bound + distance)
    near = change_at(window, iterate, qp, i, bound + 2 * distance)
    far = change_at(window, iterate, qp, i, bound + 4 * distance)
    # A smooth derivative changes less the nearer the bound.
    if near <= far + 1 / CANCELLATION and linearize_at(window, iterate, qp, i, bound):
        return 0.0
    while abs(distance) <= abs(widest):
        if change_at(window, iterate, qp, i, bound + distance) > STEADY:
            width = 2 * distance
        if abs(distance) >= max(resolution, 4 * abs(width)):
            return width
        distance *= 2
    return 0.0


@native
def find_layers(window: Window, iterate: Iterate, qp: Qp) -> bool:
    """Measures them anew at the iterate. True if any has changed."""
    rows, layers, scales = window.rows, window.plant.layers, window.scales
    copy(layers.width, layers.old_width)
    layers.count, last = window.plant.n, window.stages - 1
    # At first all states keep well off their bounds, since one NaN would hide any other.
    for sweep in range(3):
        for row in range(rows.first_state, rows.first_noise):
            i, bound = rows.channel[row], nearest_bound(window, iterate.x, row)
            room = window.penalties.upper[last, row] - window.penalties.lower[last, row]
            widest = min(room / 2, max(scales.initial_deviation[i], WIDE * scales.resolution[i]))
            widest *= 1 if bound == window.penalties.lower[last, row] else -1
            width = layers.width[i] = 0.0
            if math.isfinite(bound) and room > 0:
                width = layer_width(window, iterate, qp, i, bound, widest) if sweep else widest / 4
            layers.width[i], layers.edge[i] = width, bound + width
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
