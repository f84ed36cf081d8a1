"""Copying and moving candidate solutions."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.qp import Solution
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.quaternions import normalize
from fastmhe._solver.vectors import add, leading


@native
def copy_iterate(source: Iterate, target: Iterate, stages: int) -> None:
    copy(leading(source.x, stages), target.x)
    copy(leading(source.w, stages), target.w)
    copy(source.eta, target.eta)


@native
def add_step(solution: Solution, iterate: Iterate, stages: int) -> None:
    """A QP solves for the change of x, but for w and eta themselves."""
    add(1.0, leading(solution.x, stages), leading(iterate.x, stages))
    copy(leading(solution.w, stages - 1), iterate.w)
    copy(solution.eta, iterate.eta)


@native
def between(start: Vector, end: Vector, length: float, out: Vector) -> None:
    for i in range(start.size):
        out[i] = start[i] + length * (end[i] - start[i])


@native
def interpolate(start: Iterate, end: Iterate, length: float, out: Iterate, stages: int) -> None:
    between(leading(start.x, stages), flat(end.x), length, flat(out.x))
    between(leading(start.w, stages), flat(end.w), length, flat(out.w))
    between(start.eta, end.eta, length, out.eta)


@native
def clip_stages(window: Window, x: Matrix, first: int, stop: int) -> None:
    rows, penalties = window.rows, window.penalties
    for row in range(rows.first_state, rows.first_noise):
        i, least = rows.channel[row], (window.stages - 1) * rows.last_stage_only[row]
        for k in range(first, stop):
            low, high = penalties.lower[max(k, least), row], penalties.upper[max(k, least), row]
            if x[k, i] < low or x[k, i] > high:
                x[k, i] = low if x[k, i] < low else high
    for k in range(first, stop if window.plant.quaternions.first.size else first):
        normalize(window.plant.quaternions, x[k])


@native
def clip_to_bounds(window: Window, iterate: Iterate) -> None:
    """The model need only be defined inside the bounds on the states, and for unit quaternions."""
    clip_stages(window, iterate.x, 0, window.stages)


@native
def take_full_step(window: Window, solution: Solution, iterate: Iterate) -> None:
    add_step(solution, iterate, window.stages)
    clip_to_bounds(window, iterate)
