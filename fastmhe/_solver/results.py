"""What a solved window says of its newest sample."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.estimator import Solver
from fastmhe._schema.qp import Qp
from fastmhe._schema.window import Window
from fastmhe._solver.noises import noise_factor, to_model_noise
from fastmhe._solver.quaternions import transport_covariance
from fastmhe._solver.reweighting import own_variance
from fastmhe._solver.scales import any_has_run_away, track_variances
from fastmhe._solver.solve import relax, solved_qp
from fastmhe._solver.vectors import dot


@native
def find_covariance(solver: Solver, covariance: Matrix) -> None:
    window, qp, last = solver.nlp.window, solved_qp(solver), solver.nlp.window.stages - 1
    relax(solver)
    qp.solver.last_covariance(qp, covariance)
    for i in range(covariance.shape[0]):
        covariance[i, i] = max(covariance[i, i], 0.0)  # what is known exactly has rounding left
    # A filter is linearised at its prediction.
    newest = window.filtered[last]
    linearized = window.prior.mean if solver.sqp.one_step and last == 0 else newest
    transport_covariance(window.plant.quaternions, linearized, newest, covariance)
    track_variances(window.scales, covariance)
    window.outdated[last] |= any_has_run_away(window.scales, newest)


@native
def report_innovations(
    window: Window, qp: Qp, first: int, innovation: Vector, variances: Vector
) -> None:
    """Each channel's prediction error, given the earlier samples and the channels before it."""
    last = qp.stages - 1
    for i in range(innovation.size):
        variance = 1 / qp.factor.precision[last, first + i]
        error = -qp.solution.innovation[first + i] * variance
        if qp.system.variance[last, first + i] == math.inf:
            # A loss has set the measurement aside, or it is missing.
            variance = qp.penalties.nominal[last, first + i]
            error = -qp.solution.value[last, first + i] if variance < math.inf else math.nan
        elif window.rows.cauchy_scale.size and window.rows.cauchy_scale[i] > 0:
            own = own_variance(window, last, i)
            variance = max(variance - window.penalties.variance[last, i], 0.0) + own
        innovation[i], variances[i] = error / math.sqrt(variance), variance


@native
def report_noise(window: Window, w: Vector, k: int, out: Vector) -> None:
    """Stage k's noise, as the model's."""
    if window.plant.correlated_noise:
        to_model_noise(noise_factor(window, k), w, out)
    else:
        copy(part(w, 0, out.size), out)


@native
def report_filtered_noise(window: Window, qp: Qp, out: Vector) -> None:
    """A filter has no stage for it, but its QP still holds the G of the last prediction."""
    for j in range(out.size):
        out[j] = -window.noise_variance[0, j] * dot(qp.dynamics.G[0, j], qp.solution.costate[0])
    for i in range(out.size - 1 if window.plant.correlated_noise else 0, 0, -1):
        out[i] += dot(part(out, 0, i), noise_factor(window, 0)[i])
