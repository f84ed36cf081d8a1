"""A finished run through the model once more, for its report."""

from dataclasses import replace

import numpy as np

from fastmhe._checks import Array
from fastmhe._estimators.memory import Memory
from fastmhe._estimators.notices import take_pending
from fastmhe._estimators.runs import as_one_problem
from fastmhe._formulation.specification import DEFAULT_MAX_ITER, Specification
from fastmhe._io.logs import CheckedLog

# The first state's prior is this many times its largest variance, so that the log has to speak.
_WIDENING = 100
# In deviations. Only the covariance is wanted, which hardly changes over such a distance.
_TOLERANCE = 0.5


def solve_as_whole(
    spec: Specification, log: CheckedLog, x: Array, P: Array, values: Array
) -> tuple[tuple[Array, Array] | None, dict[int, str]]:
    """Prior variances of the first state and the parameters, and their covariance after the log.

    A filter's own P will not do. It linearises each sample at other parameter values, and so gains
    information that no data holds. None if the log cannot be solved as one problem.
    The notices that the solve raised come second.
    """
    model, nx = spec.model, spec.model.nx
    variances = [np.diag(spec.P0), x[:, :nx].var(axis=0), np.diag(P[0])]
    wide = _WIDENING * np.max(variances, axis=0)
    whole = replace(as_one_problem(spec), point="mode", gate=None, restarts=0)
    whole = replace(whole, x0=x[0, :nx], P0=np.diag(wide))
    whole = replace(whole, homotopy=None, mixture=None, tol=_TOLERANCE, max_iter=DEFAULT_MAX_ITER)
    memory = Memory(whole, max(2, len(x)), "The log")
    memory.est.sample.known[model.nu :][: values.shape[1]] = values[-1]
    results = memory.layout.results(len(x))
    results.x[:, :nx], results.x[:, nx:] = x[:, :nx], x[-1, nx:]
    memory.load(log, results)
    outcome = memory.enter("logs.smooth")
    raised = take_pending(spec, memory.est.notices)
    if outcome < 0 or not np.isfinite(results.P[0]).all():
        return None, raised
    prior = np.array([*wide, *(p.variance for p in spec.parameters.values())])
    return (prior, results.P[0]), raised
