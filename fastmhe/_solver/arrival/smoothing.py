"""The smoothing arrival cost: the Kalman covariance, and the mean that keeps the solution."""

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._schema.methods import Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.tolerances import WIDE
from fastmhe._schema.window import Iterate, Prior, Window
from fastmhe._solver.arrival.kalman import predict_if_lost, read_prediction
from fastmhe._solver.arrival.prior import fold_shift
from fastmhe._solver.quaternions import center_prior
from fastmhe._solver.vectors import add, dot, scale


@native
def keep_covariance(window: Window, solved: Qp, prior: Prior) -> None:
    is_same = not (solved.in_root_form or window.plant.quaternions.first.size)
    prior.has_covariance = is_same and prior.covariance.size > 0
    if prior.has_covariance:
        copy(part(solved.solution.next_covariance, 0, solved.n), prior.covariance)


@exported
def update(arrival: Arrival, window: Window, iterate: Iterate, solved: Qp) -> None:
    prior = arrival.next
    if predict_if_lost(arrival, window, iterate, prior, True):
        return
    if solved.relaxed_rows == 0 and arrival.reuse and not solved.deadline.has_passed:
        # With nothing active, the Kalman prediction made during the solve is that mean.
        read_prediction(window.plant.quaternions, solved, prior)
        keep_covariance(window, solved, prior)
        return
    solved.solver.next_root(solved, prior.root)
    keep_covariance(window, solved, prior)
    copy(solved.dynamics.second_state, prior.mean)
    add(1.0, solved.solution.x[1], prior.mean)
    solved.solver.tail_gradient(solved)
    for j in range(solved.n):
        shift = dot(prior.root[j], solved.solution.costate[1])
        # A shorter column with the same gradient here keeps the digits of the mean.
        narrowing = WIDE / abs(shift) if abs(shift) > WIDE else 1.0
        prior.has_covariance &= narrowing == 1
        scale(narrowing, prior.root[j])
        prior.shift[j] = narrowing * shift
    fold_shift(prior, solved.dynamics.resolution)
    prior.has_covariance &= dot(prior.shift, prior.shift) == 0
    center_prior(window.plant.quaternions, solved.dynamics.second_state, prior)
