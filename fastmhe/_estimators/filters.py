"""Kalman filters: windows of one sample, solved by one step."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from fastmhe._estimators.base import BaseEstimator
from fastmhe._formulation.options import Parameter
from fastmhe._formulation.specification import Specification, check_extended_filter, check_problem
from fastmhe._model import Model


class KalmanFilter(BaseEstimator):
    """The Kalman filter, for a model that is affine in its states. Arguments are as for `MHE`."""

    _kind = "KalmanFilter"

    def __init__(
        self, model: Model, *, Q: ArrayLike, R: ArrayLike, x0: ArrayLike, P0: ArrayLike
    ) -> None:
        problem = check_problem(model, Q, R, x0, P0)
        if not (model._dynamics.affine and model._output.affine):
            raise ValueError("model is not affine in x, which KalmanFilter needs. Use EKF or MHE.")
        self._rebuild(Specification(**problem, horizon=0))


class EKF(BaseEstimator):
    """The extended Kalman filter. Arguments are as for `MHE`.

    `clip=(lower, upper)` moves each estimate inside those bounds, which is cheap but can diverge.
    Estimated parameters are clipped to their own bounds.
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
    ) -> None:
        self._rebuild(check_extended_filter(model, Q, R, x0, P0, clip, estimate))
