"""Going back to the window as it was before the current solve."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy
from fastmhe._solver.basics import copy_point, fill
from fastmhe._solver.rows import forget_active_set, set_measurement_rows
from fastmhe._solver.state import Estimator


@native
def checkpoint(est: Estimator, k: int) -> None:
    """Call it before filing a measurement under stage k."""
    fallback = est.fallback
    fallback.stage = k
    copy_point(est, est.point, fallback.point)
    copy(est.window.y[k], fallback.y)
    copy(est.window.variances[k], fallback.variances)


@native
def rewind(est: Estimator) -> None:
    copy_point(est, est.fallback.point, est.point)
    fill(est.search.margin, 0.0)
    est.blended = False
    forget_active_set(est.qp, est.window.stages)


@native
def withdraw_measurement(est: Estimator) -> None:
    k = est.fallback.stage
    copy(est.fallback.y, est.window.y[k])
    copy(est.fallback.variances, est.window.variances[k])
    set_measurement_rows(est, k)
