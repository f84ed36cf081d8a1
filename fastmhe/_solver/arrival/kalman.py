"""One step of the Kalman recursion over the window's first stage."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._schema.methods import Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.window import Iterate, Prior, Quaternions, Window
from fastmhe._solver.arrival.prior import fold_shift, move_prior
from fastmhe._solver.linearize import linearize_dynamics, linearize_rows
from fastmhe._solver.quaternions import center_prior, transport_root
from fastmhe._solver.scales import recenter
from fastmhe._solver.vectors import add, fill, set_identity


@native
def read_prediction(quaternions: Quaternions, qp: Qp, out: Prior) -> None:
    """That of x[1], which the QP's forward pass has made."""
    qp.solver.next_root(qp, out.root)
    copy(qp.dynamics.second_state, out.mean)
    add(1.0, qp.solution.next_mean, out.mean)
    copy(qp.solution.next_shift, out.shift)
    fold_shift(out, qp.dynamics.resolution)
    center_prior(quaternions, qp.dynamics.second_state, out)


@native
def factor_first_stage(arrival: Arrival, window: Window, iterate: Iterate, moves: bool) -> None:
    """Linearises at the arrival cost's own point, with losses at their weights in `iterate`.

    Unless it `moves`, the step leaves the state as it is.
    """
    qp, point, rows, value = arrival.qp, arrival.point, window.rows, arrival.qp.solution.value
    if rows.has_losses:
        linearize_rows(window, iterate.x, qp.residuals, 0, 1)
        for row in range(rows.count):
            value[0, row] = qp.residuals.offset[0, row]
            if row >= rows.first_noise:
                value[0, row] = iterate.w[0, rows.channel[row]]
    qp.stages, qp.factored = 2, 0
    copy(point.x[0], point.x[1])
    linearize_dynamics(window, point, qp.dynamics, 2 if moves else 1)
    linearize_rows(window, point.x, qp.residuals, 0, 1)
    if not moves:
        fill(qp.dynamics.b[0], 0.0)
        fill(qp.dynamics.noise_variance[0], 0.0)
        set_identity(qp.dynamics.A[0])
    qp.solver.relax(qp)
    fill(qp.system.target[0], 0.0)


@native
def predict_if_lost(
    arrival: Arrival, window: Window, iterate: Iterate, out: Prior, moves: bool
) -> bool:
    """If the first state has run away, predicts the second from a linearisation that has not."""
    copy(iterate.x[0], arrival.point.x[0])
    if not recenter(window.scales, part(arrival.point.x, 0, 1), iterate.x[window.stages - 1]):
        return False
    arrival.qp.needs_root_form = True
    factor_first_stage(arrival, window, iterate, moves)
    arrival.qp.solver.riccati(arrival.qp, 1)
    arrival.qp.needs_root_form = False
    read_prediction(window.plant.quaternions, arrival.qp, out)
    return True


@native
def find_posterior(arrival: Arrival, window: Window, iterate: Iterate, out: Prior) -> None:
    """A filter's estimate, as a prior."""
    if not predict_if_lost(arrival, window, iterate, out, False):
        copy(window.prior.mean, arrival.point.x[0])
        factor_first_stage(arrival, window, iterate, False)
        move_prior(window.prior, iterate.x[0], out)
        arrival.qp.solver.next_root(arrival.qp, out.root)
        transport_root(window.plant.quaternions, window.prior.mean, out.mean, out.root)
