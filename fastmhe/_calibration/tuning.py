"""Noise covariances by maximum likelihood."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._estimators import runs
from fastmhe._estimators.memory import Memory
from fastmhe._estimators.result_layout import log_likelihood
from fastmhe._formulation.noises import ldl
from fastmhe._formulation.options import Parameter
from fastmhe._formulation.specification import Specification, check_extended_filter
from fastmhe._io import logs
from fastmhe._io.logs import CheckedLog
from fastmhe._model import Model
from fastmhe._schema.status import LAST_OK

# The logarithm of a variance stays this near to its start: a factor of 1e15 either way.
_REACH = 35.0
_SCAN = np.log(10) * np.array([-9, -6, -4, -2, -1, 1, 2, 4, 6, 9, 12])
_ROUNDS = 8
# A gain in log-likelihood that is not worth another round.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Tuning:
    """The fitted covariance matrices, and the log-likelihood of the log with them."""

    Q: Array
    R: Array
    log_likelihood: float
    converged: bool


class _Covariance:
    """L diag(d) L', with log d and L's entries free wherever they do not start at zero."""

    def __init__(self, start: Array) -> None:
        self._L, self._d = ldl(start)
        self._variances = np.flatnonzero(self._d)
        self._links = np.nonzero(np.tril(self._L, -1))
        deviations = np.sqrt(np.diag(start))
        self._link_units = deviations[self._links[0]] / deviations[self._links[1]]
        self.is_variance = [True] * len(self._variances) + [False] * len(self._link_units)

    def at(self, change: Array) -> Array:
        L, d, count = self._L.copy(), self._d.copy(), len(self._variances)
        d[self._variances] *= np.exp(change[:count])
        L[self._links] += self._link_units * change[count:]
        matrix = L * d @ L.T
        return (matrix + matrix.T) / 2


def _log_likelihood(spec: Specification, log: CheckedLog) -> float:
    """From the filter's innovations. -inf if a sample fails."""
    memory = Memory(spec, 2)
    results = memory.layout.results(len(log.Y))
    runs.run(memory, log, results)
    total = log_likelihood(results.innovation, results.innovation_variance).sum()
    return float(total) if np.isfinite(total) and (results.status <= LAST_OK).all() else -np.inf


def _scan(cost: Callable[[Array], float], point: Array, directions: Array) -> Array:
    """Tries decades along each direction: a negligible variance has no gradient to follow."""
    least = cost(point)
    for direction in directions:
        for trial in np.clip(point + np.outer(_SCAN, direction), -_REACH, _REACH):
            if (value := cost(trial)) < least - _NEGLIGIBLE:
                point, least = trial, value
    return point


def _minimize(cost: Callable[[Array], float], is_variance: Any, size: int) -> tuple[Array, bool]:
    from scipy.optimize import minimize

    each = np.eye(len(is_variance))[is_variance]
    directions = np.vstack([each.sum(axis=0), each])
    point = _scan(cost, np.zeros(len(is_variance)), directions)
    least = cost(point)
    if np.isinf(least):
        raise ValueError(
            "The filter fails on this log with every Q and R that was tried. "
            "Run EKF on it and read History.status; clip keeps states where the model is defined."
        )
    for _ in range(_ROUNDS):
        # A line search needs a finite value to back away from.
        ceiling = least + abs(least) + 100 * size
        result = minimize(
            lambda at, ceiling=ceiling: min(cost(at), ceiling) / size,
            point,
            method="L-BFGS-B",
            bounds=[(-_REACH, _REACH)] * len(point),
            options={"eps": 1e-6, "ftol": 1e-11, "gtol": _NEGLIGIBLE / size, "maxiter": 100},
        )
        point = _scan(cost, result.x, directions)
        previous, least = least, cost(point)
        settled = result.success and np.array_equal(point, result.x)
        if settled or previous - least < _NEGLIGIBLE:
            return point, True
    return point, False


def tune(
    model: Model,
    Y: ArrayLike,
    U: ArrayLike | None = None,
    *,
    Q: ArrayLike,
    R: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    t: ArrayLike | None = None,
    estimate: Mapping[str, Parameter] | None = None,
    clip: tuple[Any, Any] | None = None,
) -> Tuning:
    """The maximum-likelihood Q and R for a log, as matrices, starting from those given.

    Each variance is fitted on its own, and one that starts at zero stays there. Correlations are
    fitted if the starting matrix has them. The likelihood is that of an `EKF` with these
    arguments, which is exact for a linear model.

    Args:
        Y, U, t: The log, as for `run`.
        model, Q, R, x0, P0, estimate, clip: As for `EKF`.

    Example:
        >>> walk = fm.Model.linear(1, None, 1)
        >>> _, Y = walk.simulate([0], steps=2000, Q=1, R=4, rng=0)
        >>> tuned = fm.tune(walk, Y, Q=10, R=10, x0=0, P0=1)
        >>> tuned.Q.round(), tuned.R.round()
        (array([[1.]]), array([[4.]]))
    """
    spec = check_extended_filter(model, Q, R, x0, P0, clip, estimate)
    if not spec.R.any():
        raise ValueError("R holds the variance 0 alone, which would stay. Start from a guess.")
    log = logs.check_log(model, Y, U, t)
    process, sensor = _Covariance(spec.Q), _Covariance(spec.R)
    split, is_variance = len(process.is_variance), process.is_variance + sensor.is_variance
    size = int(np.count_nonzero(~np.isnan(log.Y)))
    if size <= len(is_variance):
        raise ValueError(
            f"Y holds {checks.counted(size, 'measurement')}, too few to fit "
            f"{checks.counted(len(is_variance), 'number')} in Q and R. Give a longer log."
        )

    def spec_at(point: Array) -> Specification:
        return replace(spec, Q=process.at(point[:split]), R=sensor.at(point[split:]))

    point, converged = _minimize(lambda at: -_log_likelihood(spec_at(at), log), is_variance, size)
    if not converged:
        message = "tune stopped before it converged. Call it again from the Q and R that it found."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    best = spec_at(point)
    return Tuning(best.Q, best.R, _log_likelihood(best, log), converged)
