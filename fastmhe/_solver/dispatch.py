"""Solves the window by whichever method the estimator has."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy
from fastmhe._solver.basics import fill
from fastmhe._solver.homotopy import solve_by_homotopy
from fastmhe._solver.linearize import linearize, linearize_rows
from fastmhe._solver.mixing import solve_by_mixing
from fastmhe._solver.sqp import solve_window
from fastmhe._solver.stand_ins import refresh_stand_ins
from fastmhe._solver.state import Estimator
from fastmhe._solver.status import CONVERGED, REAL_TIME


@native
def attempt(est: Estimator) -> int:
    settings, qp, last = est.settings, est.qp, est.window.stages - 1
    fill(est.point.eta, 0.0)
    if est.has_homotopy:
        refresh_stand_ins(est, est.fallback.stage)
        return solve_by_homotopy(est)
    if est.has_mixture:
        return solve_by_mixing(est)
    if settings.is_filter:
        copy(est.prior.mean, est.point.z[0])
    if est.prepared and est.fallback.stage == last:
        linearize_rows(est, qp, last, last + 1)
        qp.factored = min(qp.factored, last)
    else:
        linearize(est, qp)
    est.prepared = False
    status = solve_window(est, settings.affine, settings.one_step, settings.max_iter)
    if status == CONVERGED and settings.one_step and not settings.is_filter:
        return REAL_TIME
    return status
