"""The moving horizon estimator."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe._estimators.windowed import BoundsLike, Losses, WindowEstimator
from fastmhe._formulation import specification
from fastmhe._formulation.arrival_costs import ArrivalCost
from fastmhe._formulation.homotopy import Homotopy
from fastmhe._formulation.options import Constraint, Parameter
from fastmhe._formulation.specification import DEFAULT_MAX_ITER, DEFAULT_TOL, Specification
from fastmhe._model import Model


class MHE(WindowEstimator):
    """Estimates states and parameters by fitting the model to a moving window of measurements.

    Args:
        model: The plant.
        horizon: Intervals in a full window, which holds one more measurement. None keeps all.
        Q, R: Covariances of the process and measurement noise: a scalar, variances or a matrix.
        x0, P0: The state at the first measurement, before it is used, and its covariance.
        x_bounds, w_bounds, v_bounds: (lower, upper) for the states and for the two noises.
        constraints: Further `Constraint` objects.
        estimate: A `Parameter` for each model parameter to estimate, by name.
        arrival: How samples that leave the window are remembered: "smoothing", "filtering",
            "fixed", "zero", a `DeadZoneArrival` or a `ForgettingArrival`.
        v_loss, w_loss: `Huber`, `Cauchy`, `L1`, `Deadband` or None (quadratic), or one per channel.
        homotopy: A `Homotopy`, to start each sample from a convex problem.
        point: "mode" is the most likely trajectory. "mean" is the posterior's mean under the
            bounds, and `P` is then its covariance.
        gate: A reading more than this many deviations from its prediction counts as missing.
        restarts: How many other starts to try while the fit is poor.
        rti: Take one SQP step per sample, prepared in `predict`.
        tol: Stop within about this many standard deviations of the solution.
        max_iter: The most SQP steps per solve.
        time_limit: Seconds after which a sample winds up its solve.

    Example:
        >>> walk = fm.Model.linear(1, None, 1)
        >>> mhe = fm.MHE(walk, horizon=10, Q=1, R=1, x0=0, P0=1, x_bounds=(0, None))
        >>> mhe.step(2.0).x, mhe.step(-9.0).x.round(9)
        (array([1.]), array([0.]))
    """

    _kind = "MHE"

    def __init__(
        self,
        model: Model,
        *,
        horizon: int | None,
        Q: ArrayLike,
        R: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        x_bounds: BoundsLike = None,
        w_bounds: BoundsLike = None,
        v_bounds: BoundsLike = None,
        constraints: Sequence[Constraint] = (),
        estimate: Mapping[str, Parameter] | None = None,
        arrival: ArrivalCost = "smoothing",
        v_loss: Losses = None,
        w_loss: Losses = None,
        homotopy: Homotopy | None = None,
        point: str = "mode",
        gate: float | None = None,
        restarts: int = 0,
        rti: bool = False,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        time_limit: float | None = None,
    ) -> None:
        problem = specification.check_problem(
            model, Q, R, x0, P0, estimate, (x_bounds, w_bounds, v_bounds), (v_loss, w_loss)
        )
        if checks.flag(rti, "rti") and homotopy is not None:
            raise ValueError("rti takes one step per sample and homotopy takes several. Drop one.")
        self._rebuild(
            Specification(
                **problem,
                **specification.check_solver(horizon, arrival, tol, max_iter, time_limit),
                constraints=specification.check_constraints(model, constraints),
                homotopy=specification.check_homotopy(model, problem["R"], homotopy),
                point=specification.check_point(point),
                gate=specification.check_gate(gate),
                restarts=checks.whole(restarts, "restarts", 0, specification.MAX_RESTARTS),
                rti=bool(rti),
            )
        )
