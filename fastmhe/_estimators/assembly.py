"""A memory with the extra memory that a homotopy or a mix of models needs, ready to run."""

from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import aligned_zeros
from fastmhe._estimators.memory import Memory
from fastmhe._formulation.rows import Noises, channels, root
from fastmhe._formulation.specification import HomotopyPlan, MixturePlan, Specification
from fastmhe._qp import Qp, new_qp
from fastmhe._solver import state

QUADRATURE_NODES = 16


def new_memory(spec: Specification, capacity: int, size_name: str = "horizon") -> Memory:
    """`size_name` is the argument to blame if the window is too large."""
    memory = Memory(spec, capacity, size_name)
    if spec.homotopy:
        memory.est.assign(homotopy=_homotopy(memory, spec.homotopy), has_homotopy=True)
    if spec.mixture:
        memory.est.assign(mixture=_mixture(memory, spec.mixture), has_mixture=True)
    memory.start(spec.x0, spec.P0)
    return memory


def _noise_inverse(noise: Noises) -> Array:
    """The most likely noise that explains a change of the state, whatever the states' units."""
    effect = noise.G * np.sqrt(noise.variance)
    norms = np.linalg.norm(effect, axis=1)
    norms[norms == 0] = 1
    return np.sqrt(noise.variance)[:, None] * np.linalg.pinv(effect / norms[:, None]) / norms


def _source(memory: Memory, own: str, stand_in: str) -> int:
    if stand_in in memory.compiled:
        return state.GIVEN
    mapped = "state_map" in memory.compiled and not memory.compiled[own].affine
    return state.FROM_STATE_MAP if mapped else state.OWN_MODEL


def _homotopy(memory: Memory, plan: HomotopyPlan) -> state.Continuation:
    rows, noise, n, ld, ny = (
        memory.rows,
        memory.noise,
        memory.layout.n,
        memory.layout.ld,
        memory.est.plant.ny,
    )
    nw, outputs = len(noise.variance), len(channels(rows, "y", "v"))
    noise_rows = np.vstack(
        [noise.factor[channels(rows, "correlated_w")], np.eye(nw)[channels(rows, "w_loss", "w")]]
    )
    dense = 2 * outputs + len(channels(rows, "g")) + nw + 2 * len(noise_rows)
    plain = not (channels(rows, "v", "g") or any(memory.spec.v_loss))
    qp = new_qp(
        memory.capacity,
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
    f_source, h_source = (
        _source(memory, "dynamics", "linear_f"),
        _source(memory, "output", "linear_h"),
    )
    sources = {"dynamics": f_source, "output": h_source, "constraint": state.OWN_MODEL}
    return state.Continuation(
        qp=qp,
        schedule=plan.schedule,
        **plan.adaptation,
        convex=memory.is_affine(*(name for name in sources if sources[name] == state.OWN_MODEL)),
        **{name: memory.function(name) for name in ("linear_f", "linear_h", "state_map")},
        f_source=f_source,
        h_source=h_source,
        variance_ratio=np.concatenate([plan.variance_ratio, np.ones(outputs - ny)]),
        noise_inverse=np.ascontiguousarray(_noise_inverse(noise)),
        noise_rows=noise_rows,
        history=memory.stages(plan.depth + 1, ny),
        F=memory.stages(n, ld),
        g=memory.stages(ld),
        H=memory.stages(ny, ld),
        h=memory.stages(ny),
        nodes=np.concatenate([[0, 1], (nodes + 1) / 2]),
        node_weights=np.concatenate([[0, 0], weights / 2]),
        known=np.zeros(len(memory.est.sample.known) + plan.depth * ny),
        points=aligned_zeros((points, ld)),
        values=aligned_zeros((points, max(ld, 8 * -(-ny // 8)))),
        jacobians=aligned_zeros((points, max(n, ny), ld)),
        gap=np.zeros((n + 1, ld)),
        previous=memory.stages(ld),
    )


def _whitening(memory: Memory) -> Array:
    """Whitens a defect of the dynamics. Empty unless every defect has a plain quadratic cost."""
    noise, n = memory.noise, memory.layout.n
    plain = all(row.kind == "x" or (row.softness, row.cap) == (1, np.inf) for row in memory.rows)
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


def _mixture(memory: Memory, plan: MixturePlan) -> state.Mixture:
    rows, noise, n, count = memory.rows, memory.noise, memory.layout.n, len(plan.weights0)
    outputs, correlated = len(channels(rows, "y", "v")), channels(rows, "correlated_w")
    qp = _weights_qp(
        plan,
        memory.capacity,
        len(noise.variance),
        dense_rows=outputs + n + len(correlated),
        noise_picks=channels(rows, "w_loss", "w"),
        rows_read_noise=True,
    )
    qp.noise_scale[:] = np.sqrt(noise.variance)
    qp.D[:, outputs:] = np.vstack([noise.G, noise.factor[correlated]])
    return state.Mixture(
        qp=qp,
        probe=memory.new_qp(),
        summary=_weights_qp(plan, 2, 1, dense_rows=count - 1, plain_rows=count - 1),
        whitening=np.ascontiguousarray(_whitening(memory)),
        gram=np.zeros((count, count)),
        weights=np.zeros(count),
        previous=np.zeros(count),
        trial=np.zeros(count),
        drift=plan.drift,
        largest_change=plan.largest_change,
        iterations=plan.iterations,
    )
