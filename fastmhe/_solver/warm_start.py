"""Carrying a solve's last linearisation and its factor over to the next sample.

The last step is below the tolerance, so its base is as good a start as its end, and the QP is
already linearised there. Under the smoothing arrival cost the factor holds too, being a Kalman
filter over the stages. So a sample's first iteration adds two stages to the last one's QP.
"""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Nlp
from fastmhe._schema.window import Iterate
from fastmhe._solver.linearize import linearize_prior, linearize_rows, subtract_states
from fastmhe._solver.vectors import leading, shift


@native
def forget_warm_start(nlp: Nlp) -> None:
    nlp.resumes_at_base = nlp.prepared = False


@native
def return_to_base(nlp: Nlp, base: Iterate, iterate: Iterate, stages: int) -> None:
    """In the first `stages` stages."""
    if nlp.resumes_at_base:
        copy(leading(base.x, stages), iterate.x)
        copy(leading(base.w, stages), iterate.w)
    nlp.resumes_at_base = False


@native
def shift_linearization(qp: Qp) -> None:
    """Drops the first stage."""
    dynamics, residuals, stages = qp.dynamics, qp.residuals, qp.stages
    copy(part(dynamics.A, 1, stages - 1), dynamics.A)
    shift(dynamics.b, 1, stages - 1)
    shift(dynamics.noise_variance, 1, stages - 1)
    if qp.G_stride:
        copy(part(dynamics.G, 1, stages - 1), dynamics.G)
    copy(part(residuals.C, 1, stages), residuals.C)
    copy(part(residuals.D, 1, stages), residuals.D)
    shift(residuals.offset, 1, stages)


@native
def shift_factor(qp: Qp) -> None:
    """Drops the first stage of one in covariance form."""
    factor, stages = qp.factor, qp.factored
    shift(qp.system.variance, 1, stages)
    shift(factor.covariance, 1, stages)
    copy(part(factor.gain, 1, stages), factor.gain)
    shift(factor.precision, 1, stages)
    if qp.rows > qp.state_rows:
        shift(factor.noise_variance, 1, stages)
        shift(factor.noise_gain, 1, stages)
    qp.factored = stages - 1


@native
def extend_linearization(nlp: Nlp, iterate: Iterate, has_moved: bool) -> None:
    """By the last two steps, which have just been predicted, and the rows between them."""
    window, qp, last = nlp.window, nlp.qp, nlp.window.stages - 1
    if qp.in_root_form or (has_moved and not window.prior.has_covariance):
        qp.factored = 0
    elif has_moved and qp.factored:
        shift_factor(qp)
    qp.stages, qp.factored = window.stages, min(qp.factored, last - 1)
    linearize_prior(window, iterate, qp.dynamics, window.stages)
    subtract_states(window, iterate, qp.dynamics, max(last - 2, 0), last)
    linearize_rows(window, iterate.x, qp.residuals, last - 1, last)
    nlp.prepared = True
