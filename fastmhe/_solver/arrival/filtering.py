"""The filtering arrival cost: a Kalman step from the estimate that the first stage returned."""

from fastmhe._codegen.jit import exported
from fastmhe._codegen.numba_views import copy
from fastmhe._schema.methods import Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.arrival.kalman import factor_first_stage
from fastmhe._solver.arrival.smoothing import update as smoothing_update
from fastmhe._solver.quaternions import center_prior
from fastmhe._solver.vectors import add


@exported
def update(arrival: Arrival, window: Window, iterate: Iterate, solved: Qp) -> None:
    if window.outdated[0]:
        smoothing_update(arrival, window, iterate, solved)
        return
    qp = arrival.qp
    copy(window.filtered[0], arrival.point.x[0])
    factor_first_stage(arrival, window, iterate, True)
    qp.solver.next_root(qp, arrival.next.root)
    copy(qp.dynamics.second_state, arrival.next.mean)
    add(1.0, qp.dynamics.b[0], arrival.next.mean)
    center_prior(window.plant.quaternions, qp.dynamics.second_state, arrival.next)
