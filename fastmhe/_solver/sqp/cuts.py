"""The planes that tell the QP where the model breaks.

A linearisation cannot see a kink, or the edge of the region in which the model is finite. A cut
adds either to the QP as a soft bound, whose slope is the kink's own, or else steep. Steps then
slide along the break, or cross a kink if that pays. Cuts last for one solve.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.qp import ACTIVE, INACTIVE
from fastmhe._schema.sqp import Cuts
from fastmhe._schema.tolerances import PARALLEL, STANDOFF
from fastmhe._solver.penalties import drop_row
from fastmhe._solver.vectors import dot, fill, leading

NOTHING, SLOPE, PLANE = range(3)


@native
def excess(cuts: Cuts, x: Matrix, k: int, slot: int) -> float:
    """How many deviations x lies beyond a cut."""
    return dot(cuts.normal[k, slot], x[k]) - cuts.limit[k, slot]


@native
def remove_cut(cuts: Cuts, k: int, slot: int) -> None:
    cuts.count -= cuts.slope[k, slot] > 0
    cuts.slope[k, slot] = cuts.multiplier[k, slot] = 0.0


@native
def clear_cuts(cuts: Cuts, stages: int) -> None:
    if cuts.count:
        fill(leading(cuts.slope, stages), 0.0)
        fill(leading(cuts.multiplier, stages), 0.0)
        cuts.count = 0


@native
def cosine(cuts: Cuts, k: int, slot: int, normal: Vector) -> float:
    total = 0.0
    for i in range(cuts.scale.size):
        total += normal[i] * cuts.normal[k, slot, i] * cuts.scale[i] ** 2
    return total


@native
def choose_slot(cuts: Cuts, x: Matrix, k: int, normal: Vector) -> int:
    """That of the same plane, or else a free one, or else that of the farthest plane."""
    chosen, farthest = 0, -math.inf
    for slot in range(cuts.slope.shape[1]):
        is_used = cuts.slope[k, slot] > 0
        if is_used and cosine(cuts, k, slot, normal) > PARALLEL:
            return slot
        distance = -excess(cuts, x, k, slot) if is_used else math.inf
        if distance > farthest:
            chosen, farthest = slot, distance
    return chosen


@native
def add_cut(
    cuts: Cuts, x: Matrix, k: int, normal: Vector, distance: float, slope: float, is_edge: bool
) -> int:
    """For a break at this distance from x. Returns what is new about it."""
    slot, standoff = choose_slot(cuts, x, k, normal), STANDOFF * cuts.radius
    # If x stands off about right, the cut passes through it.
    clearance = 0.0 if STANDOFF * standoff < distance < 2 * standoff else distance - standoff
    moved = abs(clearance + excess(cuts, x, k, slot)) > standoff
    news = NOTHING if cuts.slope[k, slot] == slope else SLOPE
    if moved or cuts.slope[k, slot] == 0 or cosine(cuts, k, slot, normal) <= PARALLEL:
        news = PLANE
    remove_cut(cuts, k, slot)
    copy(normal, cuts.normal[k, slot])
    cuts.limit[k, slot], cuts.slope[k, slot] = dot(normal, x[k]) + clearance, slope
    cuts.is_edge[k, slot] = is_edge
    cuts.count += 1
    return news


@native
def drop_crossed_cuts(cuts: Cuts, x: Matrix, stages: int) -> None:
    """Past its break, the linearisation has what a cut stood for."""
    for k in range(stages if cuts.count else 0):
        for slot in range(cuts.slope.shape[1]):
            if excess(cuts, x, k, slot) > 2 * STANDOFF * cuts.radius:
                remove_cut(cuts, k, slot)


@native
def load_cuts(cuts: Cuts, x: Matrix, first_row: int) -> None:
    qp = cuts.qp
    for k in range(qp.stages):
        for slot in range(cuts.slope.shape[1]):
            row = first_row + slot
            drop_row(qp.penalties, k, row)
            qp.residuals.offset[k, row] = excess(cuts, x, k, slot)
            copy(cuts.normal[k, slot], qp.residuals.C[k, row])
            qp.solution.activity[k, row] = ACTIVE if cuts.multiplier[k, slot] > 0 else INACTIVE
            if cuts.slope[k, slot] > 0:
                qp.penalties.upper[k, row], qp.penalties.slope[k, row] = 0.0, cuts.slope[k, slot]


@native
def violation_cost(cuts: Cuts, x: Matrix, stages: int) -> float:
    """What it costs the step to move x back behind the cuts."""
    total = 0.0
    for k in range(stages if cuts.count else 0):
        for slot in range(cuts.slope.shape[1]):
            total += cuts.multiplier[k, slot] * max(excess(cuts, x, k, slot), 0.0)
    return total


@native
def edge_state(cuts: Cuts, stages: int) -> int:
    """The state that the edge of the model's domain holds back most, or -1."""
    state, strongest = -1, 0.0
    for k in range(stages):
        for slot in range(cuts.slope.shape[1]):
            for i in range(cuts.scale.size if cuts.is_edge[k, slot] else 0):
                force = cuts.multiplier[k, slot] * abs(cuts.normal[k, slot, i]) * cuts.scale[i]
                if force > strongest:
                    state, strongest = i, force
    return state
