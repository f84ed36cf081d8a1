"""The memory of the fixed-point iteration over multiple models."""

from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._estimators.memory.window import turns_noise
from fastmhe._formulation.noises import root
from fastmhe._formulation.specification import MixturePlan
from fastmhe._schema.methods import ModelStep, MultiModel
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Nlp
from fastmhe._schema.tolerances import CANCELLATION
from fastmhe._schema.window import Window
from fastmhe._solver.qp import new_dynamics, new_linearization, new_penalties, new_qp


def _whitening(window: Window, quadratic_rows: int) -> Array:
    """Whitens a defect of the dynamics. Empty unless every defect has a plain quadratic cost."""
    plant, rows = window.plant, window.rows
    has_bounds = (rows.first_state, rows.first_noise) != (plant.ny, rows.count)
    varies = len(window.given_variance) or turns_noise(window)
    quadratic = quadratic_rows == plant.ny and not (rows.has_losses or has_bounds or varies)
    G = plant.G[:, : plant.n].T
    factor = root((G * plant.noise_variance) @ G.T)
    # Nearly dependent directions are left to the QP solver's root form.
    regular = (CANCELLATION * np.diag(factor) ** 2 > (factor**2).sum(axis=1)).all()
    inverse = np.linalg.inv(factor) if quadratic and regular else np.zeros((0, plant.n))
    return np.ascontiguousarray(inverse, float)


def _weights_qp(plan: MixturePlan, capacity: int, noise_scale: Array, **rows: Any) -> Qp:
    """A QP whose state is the change of the weights, with no row set yet."""
    count = len(plan.weights0)
    dynamics = new_dynamics(capacity, np.zeros((count, len(noise_scale))), noise_scale)
    dynamics.A[:, :, :count] = np.eye(count)
    # This projection keeps the sum of the weights at one.
    dynamics.prior_root[:, :count] = np.sqrt(plan.drift) * (np.eye(count) - 1 / count)
    qp = new_qp(dynamics, states=range(count), **rows)
    qp.penalties = new_penalties(capacity, qp.rows, absent=True)
    return qp


def new_multi_model(plan: MixturePlan, nlp: Nlp, known: Array) -> MultiModel:
    window, plant, rows, count = nlp.window, nlp.window.plant, nlp.window.rows, len(plan.weights0)
    correlated = plant.noise_factor[rows.channel[rows.first_correlated : rows.first_state]]
    qp = _weights_qp(
        plan,
        len(window.y),
        nlp.qp.dynamics.noise_scale,
        dense_rows=rows.first_constraint + plant.n + len(correlated),
        noises=rows.channel[rows.first_noise :].tolist(),
        rows_read_noise=True,
    )
    qp.residuals.D[:, rows.first_constraint :] = np.vstack([plant.G[:, : plant.n].T, correlated])
    step = ModelStep(
        qp=qp,
        vertex=new_linearization(nlp.qp),
        condensed=_weights_qp(plan, 2, np.zeros(1), dense_rows=count - 1, quadratic_rows=count - 1),
        whitening=_whitening(window, nlp.qp.quadratic_rows),
        gram=np.zeros((count, count)),
        **{name: np.zeros(count) for name in ("vertex_weights", "row", "diagonal")},
    )
    return MultiModel(
        nlp=nlp,
        step=step,
        known=known,
        weights=np.zeros(count),
        previous=np.zeros(count),
        drift=plan.drift,
        largest_change=plan.largest_change,
        iterations=plan.iterations,
    )
