"""The smoothing arrival cost: the Kalman covariance, and the mean that keeps the solution."""

from fastmhe._codegen.jit import exported
from fastmhe._codegen.numba_views import copy
from fastmhe._schema.methods import Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.tolerances import WIDE
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.arrival.kalman import predict_if_lost, read_prediction
from fastmhe._solver.arrival.prior import fold_shift
from fastmhe._solver.quaternions import center_prior
from fastmhe._solver.vectors import add, dot, scale


@exported
def update(arrival: Arrival, window: Window, iterate: Iterate, solved: Qp) -> None:
    prior = arrival.next
    if predict_if_lost(arrival, window, iterate, prior, True):
        return
    if solved.relaxed_rows == 0 and arrival.reuse:
        # With nothing active, the Kalman prediction made during the solve is that mean.
        read_prediction(window.plant.quaternions, solved, prior)
        return
    solved.solver.next_root(solved, prior.root)
    copy(solved.dynamics.second_state, prior.mean)
    add(1.0, solved.solution.x[1], prior.mean)
    solved.solver.tail_gradient(solved)
    for j in range(solved.n):
        shift = dot(prior.root[j], solved.solution.costate[1])
        # A shorter column with the same gradient here keeps the digits of the mean.
        narrowing = WIDE / abs(shift) if abs(shift) > WIDE else 1.0
        scale(narrowing, prior.root[j])
        prior.shift[j] = narrowing * shift
    fold_shift(prior, solved.dynamics.resolution)
    center_prior(window.plant.quaternions, solved.dynamics.second_state, prior)
