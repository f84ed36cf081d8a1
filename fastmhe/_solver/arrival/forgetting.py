"""The least-squares arrival cost that forgets when the fit is poor."""

import math

from fastmhe._codegen.jit import exported
from fastmhe._codegen.numba_views import flat
from fastmhe._schema.methods import FORGETTING, OUTSIDE_DEAD_ZONE, Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.arrival.least_squares import downdate, find_gain, squared_error
from fastmhe._solver.arrival.prior import trace
from fastmhe._solver.vectors import scale


@exported
def update(arrival: Arrival, window: Window, iterate: Iterate, solved: Qp) -> None:
    sigma, cap, root = arrival.tuning[0], arrival.tuning[1], arrival.next.root
    error = squared_error(window, iterate.x, arrival.qp.residuals)
    mu = find_gain(arrival, iterate.x[1])
    downdate(arrival, mu, 1.0)
    forgetting = 1 - error / ((1 + mu) * sigma)
    if not (forgetting > 0 and trace(root) <= cap * forgetting):
        forgetting = 1.0
    scale(1 / math.sqrt(forgetting), flat(root))
    arrival.next_diagnostics[FORGETTING] = forgetting
    arrival.next_diagnostics[OUTSIDE_DEAD_ZONE] = 1.0
