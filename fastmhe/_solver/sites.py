"""Expectation propagation (Minka 2001) over the bounds, which gives the posterior's mean.

Each bound is replaced by a site: a pseudo-measurement of its row, chosen so that the row has the
mean and the variance that the bound itself would give it, beside all other sites.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy
from fastmhe._schema.qp import Penalties, Qp
from fastmhe._schema.tolerances import CANCELLATION, FEASIBILITY, ROUNDING
from fastmhe._schema.window import Sites, Window
from fastmhe._solver.truncation import truncate
from fastmhe._solver.vectors import fill, leading


@native
def is_bound(penalties: Penalties, k: int, row: int) -> bool:
    lower, upper = penalties.lower[k, row], penalties.upper[k, row]
    return lower < upper and (lower > -math.inf or upper < math.inf)


@native
def load_site(sites: Sites, k: int, row: int) -> None:
    out, precision = sites.penalties, sites.precision[k, row]
    out.lower[k, row] = sites.target[k, row] if precision > 0 else -math.inf
    out.upper[k, row] = sites.target[k, row] if precision > 0 else math.inf
    out.variance[k, row] = 1 / precision if precision > 0 else 0.0
    out.nominal[k, row] = 1 / precision


@native
def load_sites(window: Window) -> None:
    """Brings the QP's penalties up to date."""
    sites, own, stages = window.sites, window.penalties, window.stages
    if not sites.active:
        return
    copy(leading(own.lower, stages), sites.penalties.lower)
    copy(leading(own.upper, stages), sites.penalties.upper)
    copy(leading(own.variance, stages), sites.penalties.variance)
    copy(leading(own.nominal, stages), sites.penalties.nominal)
    for k in range(stages):
        for row in range(window.plant.ny, window.rows.count):
            if is_bound(own, k, row):
                load_site(sites, k, row)
            else:
                sites.precision[k, row] = 0.0


@native
def forget_sites(window: Window) -> None:
    if window.sites.active:
        fill(leading(window.sites.precision, window.stages), 0.0)
        load_sites(window)


@native
def update_site(window: Window, mean: float, k: int, row: int, damping: float) -> float:
    """Returns by how many deviations the row's mean and deviation were off."""
    sites, bounds = window.sites, window.penalties
    variance, precision = sites.variance[k, row], sites.precision[k, row]
    pull = precision * (sites.target[k, row] - mean) if precision > 0 else 0.0
    # The cavity: the row's distribution without its own site, about the present mean.
    cavity = 1 / max(1 / variance - precision, precision / CANCELLATION)
    center, deviation = -cavity * pull, math.sqrt(cavity)
    lower, upper = bounds.lower[k, row] - mean - center, bounds.upper[k, row] - mean - center
    truncate(sites, lower / deviation, upper / deviation)
    moved, narrowed = center + deviation * sites.moments[0], cavity * sites.moments[1]
    precision += damping * (1 / narrowed - 1 / cavity - precision)
    pull += damping * (moved / narrowed - center / cavity - pull)
    sites.precision[k, row] = precision if precision * cavity > ROUNDING else 0.0
    sites.target[k, row] = mean + pull / precision if sites.precision[k, row] > 0 else 0.0
    load_site(sites, k, row)
    return (abs(moved) + abs(math.sqrt(narrowed) - math.sqrt(variance))) / math.sqrt(variance)


@native
def sweep(window: Window, qp: Qp, damping: float) -> float:
    """Updates all sites at once. Returns how far the worst was off, or else the second worst."""
    sites, worst, second = window.sites, 0.0, 0.0
    qp.solver.row_variances(qp, sites.variance)
    for k in range(window.stages):
        for row in range(window.plant.ny, window.rows.count):
            mean = qp.solution.value[k, row]
            if (
                is_bound(window.penalties, k, row)
                and sites.variance[k, row] > (ROUNDING * mean) ** 2
            ):
                error = update_site(window, mean, k, row, damping)
                worst, second = max(worst, error), max(second, min(worst, error))
    return worst if sites.settles else second


@native
def is_inside(window: Window, qp: Qp) -> bool:
    """A mean is, so a solution that is not needs more sweeps."""
    bounds = window.penalties
    for k in range(window.stages):
        for row in range(window.plant.ny, window.rows.count):
            value = qp.solution.value[k, row]
            distance = max(bounds.lower[k, row] - value, value - bounds.upper[k, row])
            distance -= ROUNDING * abs(value)
            if (
                distance > 0
                and is_bound(bounds, k, row)
                and distance > FEASIBILITY * qp.solver.row_scale(qp, k, row)
            ):
                return False
    return True
