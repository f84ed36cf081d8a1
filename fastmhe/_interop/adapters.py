"""Estimators for other libraries' simulation loops. Each library is imported on first use."""

from typing import TYPE_CHECKING, Any

from fastmhe._estimators.base import BaseEstimator

if TYPE_CHECKING:
    from fastmhe._interop.numba_handle import Handle


def _check(estimator: Any) -> BaseEstimator:
    if not isinstance(estimator, BaseEstimator):
        raise TypeError(
            "estimator must be an MHE, MultiModelMHE, KalmanFilter or EKF, "
            f"not {type(estimator).__name__}."
        )
    return estimator


def to_numba(estimator: BaseEstimator) -> "Handle":
    """A handle on `estimator` to pass to a `numba.njit` function as an argument.

    There it has `update(y, u=None)`, `predict(u=None, dt=None)` and `step(y, u=None, dt=None)`,
    which advance the estimator itself without the GIL. Estimates have `x`, `status` and `ok`.

    Example:
        >>> import numba
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> numba.njit(lambda handle: handle.step(2.0).x)(fm.to_numba(kf))
        array([1.])
    """
    memory = _check(estimator)._memory
    if memory.calls_python:
        raise ValueError("estimator calls Python (trace=False), which a compiled loop cannot do.")
    if memory.spec.horizon is None:
        raise ValueError(
            "estimator has horizon=None, and a compiled loop cannot grow its memory. "
            "Give a horizon as long as the run, which estimates the same."
        )
    from fastmhe._interop.numba_handle import Handle

    return Handle(estimator)


def to_control(estimator: BaseEstimator, *, name: str = "estimator") -> Any:
    """A discrete-time python-control system, which starts each simulation from `estimator` now.

    Its inputs are the model's outputs, then the model's inputs. Its outputs are the states, then
    the estimated parameters, each as `NAME_hat`. Its one state must start at 0. A missing
    measurement is 1e300, because python-control spreads NaN to its neighbours.

    `name` is the system's name in an interconnection.

    Example:
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> fm.to_control(kf).output_labels
        ['x_hat[0]']
    """
    from fastmhe._interop.control_block import build

    return build(_check(estimator), name)
