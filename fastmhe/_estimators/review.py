"""A finished run through the model once more, for its figure and its report."""

from dataclasses import replace

import numpy as np

from fastmhe._checks import Array
from fastmhe._estimators.core import Core
from fastmhe._estimators.design import DEFAULT_MAX_ITER, DEFAULT_TOL, Design
from fastmhe._estimators.records import Record
from fastmhe._estimators.runs import as_one_problem
from fastmhe._methods import state
from fastmhe._models import compile_functions
from fastmhe._models.stage import PROTOTYPE
from fastmhe._native.layout import aligned_zeros, padded

# The first state's prior is this many times its largest variance, so that the log has to speak.
_WIDENING = 100


def outputs_at(design: Design, log: Record, z: Array, values: Array) -> Array:
    """h at each row's states and estimated parameters `z`, and other parameters `values`."""
    model, ld = design.model, padded(design.n)
    (output,) = compile_functions([model._output], tuple(design.parameters))
    function, Y = PROTOTYPE(output.address), np.empty_like(log.Y)
    point, y, w = aligned_zeros((ld,)), np.zeros(model.ny), np.zeros(model.nw)
    jacobians = aligned_zeros((2, max(model.ny, model.nw) * ld))
    rows = np.column_stack([log.U, values, log.dt])
    known = rows[0].copy()
    arrays = [item for a in (w, known, y, *jacobians) for item in (a.ctypes.data, 0)]
    for k in range(len(z)):
        point[: design.n], known[:] = z[k], rows[k]
        function(output.context, 1, point.ctypes.data, *arrays)
        if error := output.take_error():
            raise error
        Y[k] = y
    return Y


def start_uncertainty(
    design: Design, log: Record, z: Array, P: Array, values: Array
) -> tuple[Array, Array] | None:
    """Prior variances of the first state and the parameters, and their covariance after the log.

    A filter's own P will not do. It linearises each sample at other parameter values, and so gains
    information that no data holds. None if the log cannot be solved as one problem.
    """
    model, nx = design.model, design.model.nx
    spreads = [np.diag(design.P0), z[:, :nx].var(axis=0), np.diag(P[0])]
    wide = _WIDENING * np.max(spreads, axis=0)
    whole = replace(as_one_problem(design), x0=z[0, :nx], P0=np.diag(wide))
    whole = replace(whole, homotopy=None, mixture=None, tol=DEFAULT_TOL, max_iter=DEFAULT_MAX_ITER)
    core = Core(whole, max(2, len(z)), "The log")
    core.est.sample.known[model.nu : -1] = values[-1]
    report = core.layout.report(len(z))
    report.z[:, :nx], report.z[:, nx:] = z[:, :nx], z[-1, nx:]
    core.load(log, report)
    outcome = core.perform(state.SMOOTH)
    if error := core.take_error():
        raise error
    if outcome < 0 or not np.isfinite(report.P[0]).all():
        return None
    return np.array([*wide, *(p.variance for p in design.parameters.values())]), report.P[0]
