"""The least-squares arrival cost with a dead zone and a variable forgetting factor."""

import math

from fastmhe._codegen.jit import exported
from fastmhe._codegen.numba_views import flat
from fastmhe._schema.methods import FORGETTING, OUTSIDE_DEAD_ZONE, Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.arrival.least_squares import downdate, find_gain, squared_error
from fastmhe._solver.arrival.prior import trace
from fastmhe._solver.vectors import dot, scale


@exported
def update(arrival: Arrival, window: Window, iterate: Iterate, solved: Qp) -> None:
    x, root = iterate.x[1], arrival.next.root
    d1, d2, n0 = arrival.tuning[0], arrival.tuning[1], arrival.tuning[2]
    error = squared_error(window, iterate.x, arrival.qp.residuals)
    mu, norm = find_gain(arrival, x), math.sqrt(dot(x, x))
    zone = ((d1 * norm + d2) / max(1.0, norm)) ** 2
    normalized = error / (1 + mu)
    forgetting = (n0 + zone) / (n0 + normalized) if zone < normalized else 1.0
    outside_zone = zone * (1 + mu / forgetting) <= error
    if outside_zone:
        downdate(arrival, mu, forgetting)
    # Directions that x never takes would grow without limit.
    growth = min(1 / forgetting, max(1.0, arrival.largest_trace / trace(root)))
    scale(math.sqrt(growth), flat(root))
    arrival.next_diagnostics[FORGETTING] = forgetting
    arrival.next_diagnostics[OUTSIDE_DEAD_ZONE] = 1.0 if outside_zone else 0.0
