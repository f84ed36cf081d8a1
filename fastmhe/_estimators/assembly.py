"""A core with the extra memory that a homotopy or a mix of models needs, ready to run."""

from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._estimators.core import Core
from fastmhe._estimators.design import Design, HomotopyPlan, MixturePlan
from fastmhe._estimators.formulation import Noises, channels, root
from fastmhe._methods import state
from fastmhe._native.layout import aligned_zeros
from fastmhe._qp import Qp, new_qp

QUADRATURE_NODES = 16


def new_core(design: Design, capacity: int, size_name: str = "horizon") -> Core:
    """`size_name` is the argument to blame if the window is too large."""
    core = Core(design, capacity, size_name)
    if design.homotopy:
        core.est.assign(homotopy=_homotopy(core, design.homotopy), has_homotopy=True)
    if design.mixture:
        core.est.assign(mixture=_mixture(core, design.mixture), has_mixture=True)
    core.start(design.x0, design.P0)
    return core


def _noise_inverse(noise: Noises) -> Array:
    """The most likely noise that explains a change of the state, whatever the states' units."""
    effect = noise.G * np.sqrt(noise.variance)
    norms = np.linalg.norm(effect, axis=1)
    norms[norms == 0] = 1
    return np.sqrt(noise.variance)[:, None] * np.linalg.pinv(effect / norms[:, None]) / norms


def _source(core: Core, own: str, stand_in: str) -> int:
    if stand_in in core.compiled:
        return state.GIVEN
    mapped = "state_map" in core.compiled and not core.compiled[own].affine
    return state.FROM_STATE_MAP if mapped else state.OWN_MODEL


def _homotopy(core: Core, plan: HomotopyPlan) -> state.Continuation:
    rows, noise, n, ld, ny = core.rows, core.noise, core.layout.n, core.layout.ld, core.est.plant.ny
    nw, outputs = len(noise.variance), len(channels(rows, "y", "v"))
    noise_rows = np.vstack(
        [noise.factor[channels(rows, "correlated_w")], np.eye(nw)[channels(rows, "w_loss", "w")]]
    )
    dense = 2 * outputs + len(channels(rows, "g")) + nw + 2 * len(noise_rows)
    plain = not (channels(rows, "v", "g") or any(core.design.v_loss))
    qp = new_qp(
        core.capacity,
        noise.G,
        dense_rows=dense,
        plain_rows=2 * ny + nw if plain else 0,
        state_picks=channels(rows, "x"),
        rows_read_noise=bool(len(noise_rows)),
    )
    qp.noise_scale[:] = np.sqrt(noise.variance)
    if len(noise_rows):
        qp.D[:, -2 * len(noise_rows) :] = np.vstack([noise_rows, noise_rows])

    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)
    points = 2 + QUADRATURE_NODES
    f_source, h_source = _source(core, "dynamics", "linear_f"), _source(core, "output", "linear_h")
    sources = {"dynamics": f_source, "output": h_source, "constraint": state.OWN_MODEL}
    return state.Continuation(
        qp=qp,
        schedule=plan.schedule,
        **plan.adaptation,
        convex=core.is_affine(*(name for name in sources if sources[name] == state.OWN_MODEL)),
        **{name: core.function(name) for name in ("linear_f", "linear_h", "state_map")},
        f_source=f_source,
        h_source=h_source,
        variance_ratio=np.concatenate([plan.variance_ratio, np.ones(outputs - ny)]),
        noise_inverse=np.ascontiguousarray(_noise_inverse(noise)),
        noise_rows=noise_rows,
        history=core.stages(plan.depth + 1, ny),
        F=core.stages(n, ld),
        g=core.stages(ld),
        H=core.stages(ny, ld),
        h=core.stages(ny),
        nodes=np.concatenate([[0, 1], (nodes + 1) / 2]),
        node_weights=np.concatenate([[0, 0], weights / 2]),
        known=np.zeros(len(core.est.sample.known) + plan.depth * ny),
        points=aligned_zeros((points, ld)),
        values=aligned_zeros((points, max(ld, 8 * -(-ny // 8)))),
        jacobians=aligned_zeros((points, max(n, ny), ld)),
        gap=np.zeros((n + 1, ld)),
        previous=core.stages(ld),
    )


def _whitening(core: Core) -> Array:
    """Whitens a defect of the dynamics. Empty unless every defect has a plain quadratic cost."""
    noise, n = core.noise, core.layout.n
    plain = all(row.kind == "x" or (row.softness, row.cap) == (1, np.inf) for row in core.rows)
    factor = root((noise.G * noise.variance) @ noise.G.T)
    # Nearly dependent directions are left to the QP solver's root form.
    regular = (np.diag(factor) > 1e-4 * np.linalg.norm(factor, axis=1)).all()
    return np.linalg.inv(factor).astype(float) if plain and regular else np.zeros((0, n))


def _weights_qp(plan: MixturePlan, capacity: int, noises: int, **rows: Any) -> Qp:
    """A QP whose state is the change of the weights, with no row set yet."""
    count = len(plan.weights0)
    qp = new_qp(capacity, np.zeros((count, noises)), state_picks=range(count), **rows)
    qp.A[:, :, :count] = np.eye(count)
    # This projection keeps the sum of the weights at one.
    qp.prior_root[:, :count] = np.sqrt(plan.drift) * (np.eye(count) - 1 / count)
    qp.lower[:], qp.upper[:], qp.cap[:], qp.nominal[:] = -np.inf, np.inf, np.inf, np.inf
    return qp


def _mixture(core: Core, plan: MixturePlan) -> state.Mixture:
    rows, noise, n, count = core.rows, core.noise, core.layout.n, len(plan.weights0)
    outputs, correlated = len(channels(rows, "y", "v")), channels(rows, "correlated_w")
    qp = _weights_qp(
        plan,
        core.capacity,
        len(noise.variance),
        dense_rows=outputs + n + len(correlated),
        noise_picks=channels(rows, "w_loss", "w"),
        rows_read_noise=True,
    )
    qp.noise_scale[:] = np.sqrt(noise.variance)
    qp.D[:, outputs:] = np.vstack([noise.G, noise.factor[correlated]])
    return state.Mixture(
        qp=qp,
        probe=core.new_qp(),
        summary=_weights_qp(plan, 2, 1, dense_rows=count - 1, plain_rows=count - 1),
        whitening=np.ascontiguousarray(_whitening(core)),
        gram=np.zeros((count, count)),
        weights=np.zeros(count),
        previous=np.zeros(count),
        trial=np.zeros(count),
        drift=plan.drift,
        largest_change=plan.largest_change,
        iterations=plan.iterations,
    )
