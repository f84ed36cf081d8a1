"""Kalman filters: windows of one sample, solved by one step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from fastmhe._estimators.base import BaseEstimator
from fastmhe._formulation.options import Parameter
from fastmhe._formulation.specification import (
    Specification,
    check_extended_filter,
    check_gate,
    check_problem,
)
from fastmhe._model import Model


class KalmanFilter(BaseEstimator):
    """The Kalman filter.

    Args:
        model: The plant, which must be affine in its states.
        Q, R: Covariances of the process and measurement noise: a scalar, variances or a matrix.
        x0, P0: The state at the first measurement, before it is used, and its covariance.
        gate: A reading more than this many deviations from its prediction counts as missing.

    Example:
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> kf.step(2.0).x
        array([1.])
    """

    _kind = "KalmanFilter"

    def __init__(
        self,
        model: Model,
        *,
        Q: ArrayLike,
        R: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        gate: float | None = None,
    ) -> None:
        problem = check_problem(model, Q, R, x0, P0)
        if not (model._dynamics.affine and model._output.affine):
            raise ValueError("model is not affine in x, which KalmanFilter needs. Use EKF or MHE.")
        self._rebuild(Specification(**problem, horizon=0, gate=check_gate(gate)))


class EKF(BaseEstimator):
    """The extended Kalman filter.

    Args:
        model: The plant.
        Q, R: Covariances of the process and measurement noise: a scalar, variances or a matrix.
        x0, P0: The state at the first measurement, before it is used, and its covariance.
        clip: (lower, upper), into which each estimate is moved. That is cheap, but can diverge.
        estimate: A `Parameter` for each model parameter to estimate. Each is clipped to its bounds.
        gate: A reading more than this many deviations from its prediction counts as missing.

    Example:
        >>> square = fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: x**2, states=1)
        >>> fm.EKF(square, Q=1, R=1, x0=1, P0=1).step(2.0).x
        array([1.4])
    """

    _kind = "EKF"

    def __init__(
        self,
        model: Model,
        *,
        Q: ArrayLike,
        R: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        clip: tuple[Any, Any] | None = None,
        estimate: Mapping[str, Parameter] | None = None,
        gate: float | None = None,
    ) -> None:
        spec = check_extended_filter(model, Q, R, x0, P0, clip, estimate)
        self._rebuild(replace(spec, gate=check_gate(gate)))
