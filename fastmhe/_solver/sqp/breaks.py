"""Finding where the model breaks along a direction, and cutting there.

With multiple shooting each stage's functions depend on its own state alone. So all stages are
bisected at once, each on its own part of the direction, by the slope of its Lagrangian.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Vector
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Cuts, Nlp
from fastmhe._schema.tolerances import KINK_SHARE, ROUNDING, SINGULAR, STANDOFF, STEEP
from fastmhe._schema.window import Iterate
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.iterates import copy_iterate
from fastmhe._solver.sqp.cuts import NOTHING, add_cut, excess, remove_cut
from fastmhe._solver.sqp.subproblem import relinearize, stage_is_finite
from fastmhe._solver.sqp.termination import state_scale
from fastmhe._solver.vectors import add, dot, fill, leading, scale

BEFORE, BEHIND, RISE = range(3)


@native
def stage_gradient(qp: Qp, k: int, generic: bool, out: Vector) -> None:
    """Of stage k's functions, weighted by their multipliers or by `generic` weights.

    Multipliers may be zero, but no structure in a model cancels the sines of whole numbers.
    """
    fill(out, 0.0)
    for j in range(qp.n if k + 1 < qp.stages else 0):
        weight = math.sin(j + 1) / state_scale(qp, j) if generic else qp.solution.costate[k + 1, j]
        for i in range(qp.n):
            out[i] += weight * qp.dynamics.A[k, i, j]
    for row in range(qp.dense_rows):
        weight = qp.solution.multiplier[k, row]
        if generic:
            weight = math.sin(qp.n + row + 1) / max(qp.solver.row_scale(qp, k, row), ROUNDING)
        add(weight, qp.residuals.C[k, row], out)


@native
def scaled_length(v: Vector, scale: Vector, power: float) -> float:
    """In deviations: a power of -1 for a change of the states, and of 1 for a gradient."""
    squared = 0.0
    for i in range(scale.size):
        squared += (v[i] * scale[i] ** power) ** 2
    return math.sqrt(squared)


@native
def probe(nlp: Nlp, base: Iterate) -> None:
    cuts = nlp.cuts
    if is_overdue(nlp.qp.deadline):
        return
    copy_iterate(base, cuts.probe, nlp.window.stages)
    for k in range(nlp.window.stages):
        if math.isfinite(cuts.fraction[k]):
            add(cuts.fraction[k], cuts.direction[k], cuts.probe.x[k])
    relinearize(nlp, cuts.probe, True)


@native
def steepness(qp: Qp, cuts: Cuts, k: int) -> float:
    if not stage_is_finite(qp, k):
        return math.inf
    stage_gradient(qp, k, False, cuts.gradient[k])
    return dot(cuts.gradient[k], cuts.direction[k])


@native
def narrow_bracket(qp: Qp, cuts: Cuts, k: int) -> None:
    """Keeps the half in which the slope rises more. Gives up if the rise is spread out."""
    bracket, slopes, middle = cuts.bracket[k], cuts.steepness[k], steepness(qp, cuts, k)
    side = BEHIND if middle == math.inf or 2 * middle > slopes[BEFORE] + slopes[BEHIND] else BEFORE
    bracket[side], slopes[side] = cuts.fraction[k], middle
    width = (bracket[BEHIND] - bracket[BEFORE]) * scaled_length(cuts.direction[k], cuts.scale, -1.0)
    if width > cuts.radius and slopes[BEHIND] - slopes[BEFORE] < KINK_SHARE * slopes[RISE]:
        fill(bracket, math.nan)


@native
def bisect(nlp: Nlp, base: Iterate) -> bool:
    """False if no stage has a break."""
    cuts, stages = nlp.cuts, nlp.window.stages
    for side in range(2):
        fill(part(cuts.fraction, 0, stages), float(side))
        probe(nlp, base)
        for k in range(stages):
            cuts.bracket[k, side], cuts.steepness[k, side] = side, steepness(nlp.qp, cuts, k)
    for k in range(stages):
        rise = cuts.steepness[k, RISE] = cuts.steepness[k, BEHIND] - cuts.steepness[k, BEFORE]
        if not rise > cuts.radius**2 * scaled_length(cuts.direction[k], cuts.scale, -1.0):
            fill(cuts.bracket[k], math.nan)
    while True:
        found = narrowing = False
        for k in range(stages):
            width = cuts.bracket[k, BEHIND] - cuts.bracket[k, BEFORE]
            length = width * scaled_length(cuts.direction[k], cuts.scale, -1.0)
            is_wide = width > ROUNDING and length > STANDOFF**3 * cuts.radius
            cuts.fraction[k] = cuts.bracket[k, BEFORE] + width / 2 if is_wide else math.nan
            found, narrowing = found or width > 0, narrowing or is_wide
        if not narrowing or is_overdue(nlp.qp.deadline):
            return found
        probe(nlp, base)
        for k in range(stages):
            if math.isfinite(cuts.fraction[k]):
                narrow_bracket(nlp.qp, cuts, k)


@native
def approach_fraction(cuts: Cuts, k: int, steps_left: int) -> float:
    """Points at equal steps, of which the last step crosses a kink, or ends at an edge."""
    before, behind = cuts.bracket[k, BEFORE], cuts.bracket[k, BEHIND]
    if cuts.steepness[k, BEHIND] == math.inf:
        return before - steps_left * (behind - before) / STANDOFF
    standoff = STANDOFF * cuts.radius / scaled_length(cuts.direction[k], cuts.scale, -1.0)
    return behind + standoff - steps_left * (behind - before + 2 * standoff)


@native
def cut_at_breaks(nlp: Nlp, base: Iterate, yields: bool) -> int:
    """Looks from `base` along the cuts' direction. Returns the most that is new.

    The normal of a break is the way in which the gradient jumps there, or grows without limit.
    The size of the jump depends on the multipliers, so a cut `yields` to it only at a solution.
    """
    cuts, jump, news = nlp.cuts, nlp.cuts.jump, NOTHING
    for steps_left in range(2 if bisect(nlp, base) else -1, -1, -1):
        for k in range(nlp.window.stages):
            cuts.fraction[k] = approach_fraction(cuts, k, steps_left)
        probe(nlp, base)
        if is_overdue(nlp.qp.deadline):
            break
        for k in range(nlp.window.stages):
            is_edge = cuts.steepness[k, BEHIND] == math.inf
            stage_gradient(nlp.qp, k, is_edge, jump)
            add(-1.0, cuts.gradient[k], jump)
            add(1.0, jump, cuts.gradient[k])
            size, ahead = scaled_length(jump, cuts.scale, 1.0), dot(jump, cuts.direction[k])
            is_break = math.isfinite(cuts.fraction[k] * size) and size > SINGULAR * cuts.change[k]
            if steps_left == 0 and is_break and (ahead > 0 or (is_edge and ahead < 0)):
                scale(math.copysign(1 / size, ahead), jump)
                distance = cuts.bracket[k, BEFORE] * abs(ahead) / size
                slope = size if yields and not is_edge else STEEP
                news = max(news, add_cut(cuts, base.x, k, jump, distance, slope, is_edge))
            cuts.change[k] = size
    return news


@native
def cut_step(nlp: Nlp, base: Iterate, length: float) -> int:
    """Cuts at the breaks within this length of the QP's step."""
    cuts, qp = nlp.cuts, nlp.qp
    for i in range(qp.n if not cuts.count else 0):
        cuts.scale[i] = state_scale(qp, i)
    copy(leading(qp.solution.x, qp.stages), cuts.direction)
    scale(length, leading(cuts.direction, qp.stages))
    return cut_at_breaks(nlp, base, False)


@native
def confirm_cuts(nlp: Nlp, iterate: Iterate) -> None:
    """Replaces each cut near the iterate by whatever break lies just behind it.

    So no cut can make a solution of a point where the model itself does not break.
    """
    cuts, stages = nlp.cuts, nlp.window.stages
    for slot in range(cuts.slope.shape[1]):
        fill(leading(cuts.direction, stages), 0.0)
        count = cuts.count
        for k in range(stages):
            is_near = excess(cuts, iterate.x, k, slot) > -cuts.radius
            if cuts.slope[k, slot] > 0 and (is_near or cuts.multiplier[k, slot] > 0):
                for i in range(cuts.scale.size):
                    cuts.direction[k, i] = (
                        2 * cuts.radius * cuts.scale[i] ** 2 * cuts.normal[k, slot, i]
                    )
                remove_cut(cuts, k, slot)
        if cuts.count < count:
            cut_at_breaks(nlp, iterate, True)
    relinearize(nlp, iterate, False)
