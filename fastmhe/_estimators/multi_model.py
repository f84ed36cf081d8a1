"""Moving horizon estimation for a plant that is an unknown mix of known models."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._estimators.windowed import BoundsLike, Losses, WindowEstimator
from fastmhe._formulation import specification
from fastmhe._formulation.arrival_costs import ArrivalCost
from fastmhe._formulation.specification import (
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    MixturePlan,
    Specification,
)
from fastmhe._io import labelled
from fastmhe._model import Model
from fastmhe._model.mixture import mixed_matrices, mixed_model
from fastmhe._model.stage import MAX_DIMENSION, Ramped, StageFunction, Traced

_TYPICAL_HORIZON = 100


class MultiModelMHE(WindowEstimator):
    """Estimates the states together with the weights, on the simplex, that mix `models`.

    Each sample alternates between the window problem at fixed weights and a QP in the weights at
    fixed states. G and dt are those of the models, which must agree.

    Args:
        models: The plants to mix.
        weights0: The first weights. They are equal by default.
        weight_drift: The variance of each weight's change per sample.
        iterations: The most alternations per sample, or "auto".
        max_weight_change: A bound on each weight's change per sample.
        model_error: The covariance of an error term added to every state, beside G w.
        model_error_bounds: (lower, upper) for that term.
        horizon, Q, R, x0, P0, x_bounds, w_bounds, v_bounds, arrival, v_loss, w_loss, gate, tol,
            max_iter, time_limit: As for `MHE`.

    Example:
        >>> models = [fm.Model.linear(a, 1, 1) for a in (0.0, 1.0)]
        >>> U = np.sin(np.arange(100))
        >>> _, Y = fm.Model.linear(0.7, 1, 1).simulate([0], U)
        >>> mhe = fm.MultiModelMHE(models, horizon=5, Q=1e-4, R=1e-4, x0=0, P0=1)
        >>> mhe.run(Y, U).weights[-1].round(2)
        array([0.3, 0.7])
    """

    _kind = "MultiModelMHE"

    def __init__(
        self,
        models: Sequence[Model],
        *,
        horizon: int | None,
        Q: ArrayLike,
        R: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        weights0: ArrayLike | None = None,
        weight_drift: float = 1e-4,
        iterations: int | str = "auto",
        max_weight_change: float | None = None,
        model_error: ArrayLike | None = None,
        model_error_bounds: BoundsLike = None,
        x_bounds: BoundsLike = None,
        w_bounds: BoundsLike = None,
        v_bounds: BoundsLike = None,
        arrival: ArrivalCost = "smoothing",
        v_loss: Losses = None,
        w_loss: Losses = None,
        gate: float | None = None,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        time_limit: float | None = None,
    ) -> None:
        model = _mixture(models)
        problem = specification.check_problem(
            model, Q, R, x0, P0, None, (x_bounds, w_bounds, v_bounds), (v_loss, w_loss)
        )
        solver = specification.check_solver(horizon, arrival, tol, max_iter, time_limit)
        if model_error is None and model_error_bounds is not None:
            raise ValueError("model_error_bounds needs model_error, the covariance of that term.")
        error = 0.0 if model_error is None else model_error
        change = 1.0 if max_weight_change is None else max_weight_change
        plan = MixturePlan(
            weights0=_check_weights(weights0, len(models)),
            drift=checks.positive(weight_drift, "weight_drift", or_zero=True),
            largest_change=checks.positive(change, "max_weight_change"),
            iterations=_check_iterations(iterations, model, solver["horizon"]),
            shares_outputs=_share_outputs(models),
            model_error=labelled.covariance(error, "model_error", model, "state"),
            model_error_bounds=labelled.bounds(
                model_error_bounds, "model_error_bounds", model, "state"
            ),
        )
        self._rebuild(
            Specification(**problem, **solver, mixture=plan, gate=specification.check_gate(gate))
        )

    @property
    def weights(self) -> Array:
        """The current weights."""
        return self._memory.models.weights.copy()

    @property
    def mixed_model(self) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) at the current weights. Nonlinear models are linearised at the estimate."""
        with self._exclusive():
            est, nu = self._memory.est, self.model.nu
            values = dict(zip(self.model.params, self.weights, strict=True))
            return mixed_matrices(self.model, self._state(), est.sample.known[:nu], values)


def _mixture(models: Any) -> Model:
    if not isinstance(models, Sequence) or not 1 <= len(models) <= MAX_DIMENSION:
        raise TypeError(f"models must be a list of 1 to {MAX_DIMENSION} models.")
    for i, model in enumerate(models):
        specification.check_model(model, f"models[{i}]")
        if model._G is None:
            raise ValueError(f"models[{i}] takes its noise as an argument. Mixing needs G w.")
        if model._recipe.method == "rk4" and not model._has_fixed_steps:
            raise ValueError(f'models[{i}] has substeps="auto". Mixing needs a number of substeps.')
        for name, field in (
            ("angles", "_angles"),
            ("quaternions", "_quaternions"),
            ("hold", "_ramps"),
        ):
            if getattr(model, field) != getattr(models[0], field):
                raise ValueError(f"models[{i}] has other {name} than models[0]. They must agree.")
    mixed = mixed_model(models)
    for i, model in enumerate(models):
        if model.dt != mixed.dt or not np.array_equal(np.asarray(model._G), np.asarray(mixed._G)):
            raise ValueError(f"models[{i}] has another G or dt than models[0]. They must agree.")
        for noun in ("states", "inputs", "outputs"):
            own, first = getattr(model, noun), getattr(mixed, noun)
            if own != first and sorted(own) == sorted(first):
                raise ValueError(
                    f"models[{i}] has the {noun} {list(own)}, and models[0] has {list(first)}. "
                    "Put them in the same order."
                )
    fixed = [model._recipe.substeps for model in models if model._has_fixed_steps]
    if not fixed:
        return mixed
    finer = [replace(model, _dynamics=_with_halved_steps(model._dynamics)) for model in models]
    halved = mixed_model(finer)._dynamics
    return replace(mixed, _halved=halved, _recipe=replace(mixed._recipe, substeps=max(fixed)))


def _with_halved_steps(step: StageFunction) -> StageFunction:
    if isinstance(step, Ramped):
        return replace(step, inner=_with_halved_steps(step.inner))
    return replace(step, substeps=2 * step.substeps) if isinstance(step, Traced) else step


def _share_outputs(models: Sequence[Model]) -> bool:
    first, parameters = models[0], set(models[0]._output.signature.leaves("p"))
    is_fixed = isinstance(first._output, Traced) and not first._output.expression.dependence(
        parameters
    )
    return all(
        model._output == first._output and (is_fixed or model._values == first._values)
        for model in models
    )


def _check_weights(given: Any, count: int) -> Array:
    if given is None:
        return np.full(count, 1 / count)
    weights = checks.require_finite(checks.real_array(given, "weights0"), "weights0")
    if weights.shape != (count,) or (weights < 0).any() or abs(weights.sum() - 1) > 1e-6:
        raise ValueError(
            f"weights0 is {weights.tolist()}. Give {count} weights, none negative, that sum to 1."
        )
    return weights / weights.sum()


def _check_iterations(given: Any, model: Model, horizon: int | None) -> int:
    if not isinstance(given, str):
        return checks.whole(given, "iterations", 1, specification.MAX_ITERATIONS)
    if given != "auto":
        raise ValueError(f"iterations is {given!r}. Give a count, or 'auto'.")
    # Deniz et al., inequality 26, with noises of three deviations and the expected arrival cost.
    worst_stage_cost, arrival_cost = 3**2 * (model.nw + model.ny) / 2, model.nx / 2
    samples = horizon or _TYPICAL_HORIZON
    return math.ceil(math.log2(samples * worst_stage_cost / arrival_cost + 1)) + 1
