"""The memory of a homotopy."""

from collections.abc import Mapping

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._codegen.layout import padded
from fastmhe._estimators.memory.sqp import new_cuts
from fastmhe._estimators.memory.window import model_function, new_iterate, turns_noise
from fastmhe._formulation.specification import HomotopyPlan
from fastmhe._model import Compiled
from fastmhe._schema.methods import (
    FROM_STATE_MAP,
    GIVEN,
    OWN_MODEL,
    Continuation,
    HomotopyProblem,
    LinearModel,
)
from fastmhe._schema.qp import Dynamics, Qp
from fastmhe._schema.sqp import Nlp
from fastmhe._schema.window import Window
from fastmhe._solver.qp import new_dynamics, new_qp

QUADRATURE_NODES = 16


def _noise_inverse(window: Window) -> Array:
    """The most likely noise that explains a change of the state, whatever the states' units."""
    plant = window.plant
    deviations = np.sqrt(plant.noise_variance)
    if len(window.given_variance):  # any noise may then be the one that a step is given
        deviations[deviations == 0] = deviations.max() or 1.0
    effect = plant.G[:, : plant.n].T * deviations
    norms = np.linalg.norm(effect, axis=1)
    norms[norms == 0] = 1
    inverse = np.linalg.pinv(effect / norms[:, None])
    return np.ascontiguousarray(deviations[:, None] * inverse / norms)


def _source(compiled: Mapping[str, Compiled], own: str, linear: str) -> int:
    if linear in compiled:
        return GIVEN
    return FROM_STATE_MAP if "state_map" in compiled and not compiled[own].affine else OWN_MODEL


def _linear_model(window: Window, compiled: Mapping[str, Compiled], depth: int) -> LinearModel:
    (capacity, ny), n, ld = window.y.shape, window.plant.n, padded(window.plant.n)
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)
    points = 2 + QUADRATURE_NODES
    return LinearModel(
        **{name: model_function(compiled, name) for name in ("linear_f", "linear_h", "state_map")},
        f_source=_source(compiled, "dynamics", "linear_f"),
        h_source=_source(compiled, "output", "linear_h"),
        history=zeros((capacity, depth + 1, ny)),
        F=zeros((capacity, n, ld)),
        g=zeros((capacity, ld)),
        H=zeros((capacity, ny, ld)),
        h=zeros((capacity, ny)),
        nodes=np.concatenate([[0, 1], (nodes + 1) / 2]),
        node_weights=np.concatenate([[0, 0], weights / 2]),
        known=np.zeros(window.known_for_h.shape[1] + depth * ny),
        points=zeros((points, ld)),
        values=zeros((points, max(ld, padded(ny)))),
        jacobians=zeros((points, max(n, ny), ld)),
    )


def _qp(original: Nlp, noise_rows: Array) -> Qp:
    plant, rows, own = original.window.plant, original.window.rows, original.qp.dynamics
    step = new_dynamics(
        len(own.A), plant.G[:, : plant.n].T, own.noise_scale, varying_G=turns_noise(original.window)
    )
    # Only the step from stage to stage is its own.
    names = ("A", "G", "b", "noise_state", "pattern", "transposed_pattern")
    dynamics = Dynamics(**dict(own.items()) | {name: getattr(step, name) for name in names})
    nw, outputs = len(plant.G), rows.first_constraint + rows.first_correlated
    quadratic = original.qp.quadratic_rows == rows.first_correlated
    return new_qp(
        dynamics,
        dense_rows=outputs + nw + 2 * len(noise_rows),
        quadratic_rows=outputs + nw if quadratic else 0,
        states=rows.channel[rows.first_state : rows.first_noise].tolist(),
        rows_read_noise=bool(len(noise_rows)),
        deadline=plant.deadline,
    )


def new_continuation(
    plan: HomotopyPlan, original: Nlp, compiled: Mapping[str, Compiled], linearize: int
) -> Continuation:
    window, plant, rows = original.window, original.window.plant, original.window.rows
    correlated = plant.noise_factor[rows.channel[rows.first_correlated : rows.first_state]]
    noise_rows = np.vstack([correlated, np.eye(len(plant.G))[rows.channel[rows.first_noise :]]])
    linear, qp = _linear_model(window, compiled, plan.depth), _qp(original, noise_rows)
    problem = HomotopyProblem(
        original=original,
        linear=linear,
        variance_ratio=np.append(plan.variance_ratio, np.ones(rows.first_constraint - plant.ny)),
        noise_inverse=_noise_inverse(window),
        noise_rows=noise_rows,
        mismatch=np.zeros((qp.n + 1, qp.ld)),
    )
    sources = {"dynamics": linear.f_source, "output": linear.h_source, "constraint": OWN_MODEL}
    kept = [compiled[name] for name in compiled if sources.get(name) == OWN_MODEL]
    cuts = new_cuts(window, qp)
    return Continuation(
        problem=problem,
        nlp=Nlp(problem=problem, linearize=linearize, window=window, qp=qp, cuts=cuts),
        convex=all(function.affine for function in kept)
        and not (len(plant.angles) or len(plant.quaternions.first)),
        schedule=plan.schedule,
        **plan.adaptation,
        start=new_iterate(plant.G, len(window.y)),
        previous=zeros((len(window.y), qp.ld)),
    )
