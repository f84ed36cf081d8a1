"""Moving a filter or a window on to its next sample."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat
from fastmhe._schema.estimator import Solver
from fastmhe._schema.methods import Arrival
from fastmhe._schema.sqp import Nlp
from fastmhe._schema.window import Iterate, Sample
from fastmhe._solver.arrival.kalman import predict_if_lost
from fastmhe._solver.arrival.prior import find_mean
from fastmhe._solver.iterates import clip_stages
from fastmhe._solver.linearize import linearize, predict_states
from fastmhe._solver.quaternions import pull_back
from fastmhe._solver.recovery import restart_prior
from fastmhe._solver.sites import load_sites
from fastmhe._solver.solve import append_stage
from fastmhe._solver.vectors import all_finite, fill


@native
def advance_filter(nlp: Nlp, iterate: Iterate, arrival: Arrival, sample: Sample) -> bool:
    """From the prediction in the QP. False if it had to start again."""
    window, qp, prior = nlp.window, nlp.qp, nlp.window.prior
    if not predict_if_lost(arrival, window, iterate, prior, True):
        copy(window.noise_variance[0], qp.dynamics.noise_variance)
        pull_back(window.plant.quaternions, prior.mean, iterate.x[0], qp.dynamics.A[0])
        qp.solver.next_root(qp, prior.root)
        copy(qp.dynamics.b[0], prior.mean)
        fill(prior.shift, 0.0)
    finite = all_finite(prior.mean) and all_finite(flat(prior.root))
    if not finite:
        restart_prior(prior, window.scales, iterate.x[0])
    append_stage(nlp, iterate, 0, sample.known)
    find_mean(prior, iterate.x[0])
    return finite


@native
def advance_window(solver: Solver, iterate: Iterate, sample: Sample, extends: bool) -> None:
    """If it `extends` the last linearisation, the step into the last estimate is taken again."""
    nlp, window, x = solver.nlp, solver.nlp.window, iterate.x
    last, predicted = window.stages - 1, nlp.qp.dynamics.b
    solver.method.close_stage(solver.method.context, iterate, last)
    predict_states(window, iterate, nlp.qp.dynamics, max(last - extends, 0), last + 1)
    copy(predicted[last] if all_finite(predicted[last]) else x[last], x[last + 1])
    append_stage(nlp, iterate, last + 1, sample.known)
    clip_stages(window, x, last + 1, last + 2)


@native
def prepare(nlp: Nlp, iterate: Iterate) -> None:
    """All of a real-time iteration that needs no measurement."""
    linearize(nlp.window, iterate, nlp.qp)
    load_sites(nlp.window)
    nlp.qp.solver.prepare(nlp.qp)
    nlp.prepared = True
