"""The one globalisation: backtracking on the merit, with cuts where that meets a break."""

import math

from fastmhe._codegen.jit import native
from fastmhe._schema.qp import Solution
from fastmhe._schema.sqp import LineSearch, Nlp
from fastmhe._schema.tolerances import (
    FASTEST_RATE,
    FLAT_VALLEY,
    LEAST_BACKTRACK,
    LONGEST_STEP,
    ROUNDING,
    STANDOFF,
    SUFFICIENT_DECREASE,
)
from fastmhe._schema.window import Iterate
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.iterates import add_step, copy_iterate, interpolate
from fastmhe._solver.reweighting import excess_cost
from fastmhe._solver.sqp.breaks import cut_step
from fastmhe._solver.sqp.cuts import NOTHING, PLANE, violation_cost
from fastmhe._solver.sqp.subproblem import derivatives_are_finite, relinearize
from fastmhe._solver.sqp.termination import rounding_error


@native
def aim(search: LineSearch, iterate: Iterate, solution: Solution, stages: int) -> None:
    """Makes the iterate the base of a step, and the QP's solution its goal."""
    copy_iterate(iterate, search.base, stages)
    copy_iterate(iterate, search.goal, stages)
    add_step(solution, search.goal, stages)


@native
def move(nlp: Nlp, iterate: Iterate, base: Iterate, goal: Iterate, length: float) -> None:
    interpolate(base, goal, length, iterate, nlp.window.stages)
    relinearize(nlp, iterate, length > 0)


@native
def retreat(nlp: Nlp, iterate: Iterate, search: LineSearch) -> None:
    copy_iterate(search.base, iterate, nlp.window.stages)
    relinearize(nlp, iterate, False)


@native
def excess_at(nlp: Nlp, iterate: Iterate) -> float:
    return excess_cost(nlp.window, nlp.qp.residuals.offset, iterate.w) if nlp.reweights else 0.0


@native
def measure_base(nlp: Nlp, iterate: Iterate, search: LineSearch) -> None:
    """Sets what a trial point has to beat."""
    qp = nlp.qp
    search.merit = qp.solver.merit(qp, iterate.eta, iterate.w)
    search.violation = violation_cost(nlp.cuts, iterate.x, qp.stages)
    search.predicted_decrease = max(search.merit + search.violation - qp.solver.objective(qp), 0.0)
    search.merit += excess_at(nlp, iterate)
    floor = min(rounding_error(qp, iterate.x, nlp.window.y), FASTEST_RATE)
    search.noise = floor * math.sqrt(abs(search.merit)) + ROUNDING * abs(search.merit)


@native
def decrease_at(
    nlp: Nlp, iterate: Iterate, search: LineSearch, goal: Iterate, length: float
) -> float:
    move(nlp, iterate, search.base, goal, length)
    merit = nlp.qp.solver.merit(nlp.qp, iterate.eta, iterate.w) + excess_at(nlp, iterate)
    if not derivatives_are_finite(nlp.qp):
        return math.nan
    return search.merit - merit + min(length, 1.0) * search.violation


@native
def extrapolate(nlp: Nlp, iterate: Iterate, search: LineSearch, decrease: float) -> None:
    """Where the cost is flatter than Gauss-Newton assumes, goes on while it keeps falling."""
    length = 1.0
    while length < LONGEST_STEP and not is_overdue(nlp.qp.deadline):
        further = decrease_at(nlp, iterate, search, search.goal, 3 * length)
        if not further > decrease:
            move(nlp, iterate, search.base, search.goal, length)
            return
        length, decrease = 3 * length, further


@native
def backtrack(
    nlp: Nlp, iterate: Iterate, search: LineSearch, goal: Iterate, shortest: float
) -> float:
    """Returns the length that it has moved to, or 0 if even `shortest` is too long."""
    length, search.timed_out = 1.0, False
    while length >= shortest:
        search.decrease = decrease_at(nlp, iterate, search, goal, length)
        expected = length * search.predicted_decrease
        if search.decrease >= SUFFICIENT_DECREASE * expected - search.noise:
            return length
        search.shortest_rejected = length
        # The minimum of the parabola through what is known, kept to a safe range.
        best = expected / (2 * expected - search.decrease)
        length *= min(max(best, LEAST_BACKTRACK), 0.5) if math.isfinite(best) else 0.5
        if is_overdue(nlp.qp.deadline):
            move(nlp, iterate, search.base, goal, length if math.isfinite(best) else 0.0)
            search.timed_out = True
            return length
    return 0.0


@native
def search_line(nlp: Nlp, iterate: Iterate, search: LineSearch, size: float) -> bool:
    """Leaves the QP linearised at the new iterate. False if it found no decrease and no break."""
    cuts = nlp.cuts
    shortest = min(STANDOFF**3 * cuts.radius / size, LEAST_BACKTRACK)
    search.shortest_rejected = 1.0
    length = backtrack(nlp, iterate, search, search.goal, shortest)
    if search.timed_out:
        return True
    if length == 1 and search.decrease > 0:
        flat_valley = search.decrease > FLAT_VALLEY * search.predicted_decrease + search.noise
        if flat_valley and not cuts.count:
            extrapolate(nlp, iterate, search, search.decrease)
        return True
    search.shortened += 1
    # Curvature often shortens one step, and looking for breaks takes several linearisations.
    if (length >= LEAST_BACKTRACK and search.shortened == 1) or (
        length > 0 and is_overdue(nlp.qp.deadline)
    ):
        return True
    if not cuts.slope.size:  # the model has none, so the shortened step stands
        if length == 0:
            retreat(nlp, iterate, search)
        return length > 0
    news = cut_step(nlp, search.base, 1.0)
    if search.shortest_rejected < 1:
        news = max(news, cut_step(nlp, search.base, search.shortest_rejected))
    # With a new cut, a step from the same base lands on the break, where this one would miss it.
    search.has_new_cuts = news == PLANE
    move(nlp, iterate, search.base, search.goal, 0.0 if news == PLANE else length)
    return length > 0 or news != NOTHING or is_overdue(nlp.qp.deadline)
