"""Memory for the QP solver of csrc/qp. `fastmhe._schema.qp` states the problem."""

import functools
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._codegen.layout import padded, spare_room
from fastmhe._ext.cpu import kernel_sets
from fastmhe._schema import qp as schema
from fastmhe._schema.deadline import Deadline
from fastmhe._schema.qp import Dynamics, Penalties, Qp, QpSolver


class Kernels(NamedTuple):
    solvers: dict[int, QpSolver]  # by the most states that each takes
    row_update_bytes: int
    rotation_bytes: int
    inequality_bytes: int


@functools.cache
def load_kernels(name: str) -> Kernels:
    if name not in kernel_sets():
        raise ValueError(
            f"FASTMHE_KERNELS is {name!r}, but this CPU runs {', '.join(kernel_sets())}."
        )
    module = importlib.import_module(f"fastmhe._ext.qp_{name}")
    solvers = {n: QpSolver() for n in (1, 2, 3, 4, 8, 16, 24, sys.maxsize)}
    sizes = [module.describe(solver.address, n) for n, solver in solvers.items()]
    return Kernels(solvers, *sizes[0])


KERNEL_SET = os.environ.get("FASTMHE_KERNELS") or kernel_sets()[0]
KERNELS = load_kernels(KERNEL_SET)


def new_penalties(capacity: int, rows: int, *, absent: bool = False) -> Penalties:
    penalties = Penalties(**{name: zeros((capacity, rows)) for name in Penalties.fields})
    if absent:
        penalties.lower[:] = -np.inf
        penalties.upper[:] = penalties.slope[:] = penalties.nominal[:] = np.inf
    return penalties


def sparse_pattern(nonzero: np.ndarray) -> np.ndarray:
    """A square matrix's pattern, as csrc/kernels/sparse.h reads it."""
    columns = [np.flatnonzero(nonzero[i : i + 4].any(axis=0)) for i in range(0, len(nonzero), 4)]
    least = np.minimum.accumulate([own.min(initial=len(nonzero)) for own in columns[::-1]])[::-1]
    return np.concatenate([[len(c), first, *c] for c, first in zip(columns, least, strict=True)])


def new_dynamics(
    capacity: int, G: np.ndarray, noise_scale: np.ndarray, *, varying_G: bool = False
) -> Dynamics:
    """`G`, states by noises, serves every stage unless it is `varying_G`."""
    (n, nw), ld = G.shape, padded(len(G))
    sparse = not varying_G and (np.count_nonzero(G, axis=0) <= 1).all()
    dynamics = Dynamics(
        **{name: zeros((ld,)) for name in ("prior_mean", "prior_shift", "second_state")},
        prior_root=zeros((n, ld)),
        A=zeros((capacity, n, ld)),
        G=zeros((capacity if varying_G else 1, nw, ld)),
        b=zeros((capacity, ld)),
        noise_variance=zeros((capacity, nw)),
        pattern=np.zeros(0, np.int64),
        transposed_pattern=np.zeros(0, np.int64),
        noise_state=np.abs(G).argmax(axis=0) if sparse else np.full(nw, -1, np.int64),
        noise_scale=np.ascontiguousarray(noise_scale, float),
        resolution=np.ones(n),
        magnitude=np.zeros(n),
        quaternions=np.zeros(0, np.int64),
    )
    if not varying_G:
        dynamics.G[:, :, :n] = G.T
    return dynamics


def _whole_quads(count: int) -> int:
    return -(-count // 4) * 4


@spare_room()
def _root_factor(
    dynamics: Dynamics, state_rows: int, joint: int, kernels: Kernels
) -> schema.RootFactor:
    (capacity, n, ld), nw, joint_ld = dynamics.A.shape, len(dynamics.noise_scale), padded(joint)
    return schema.RootFactor(
        wide=zeros((joint_ld,)),
        row_updates=zeros((capacity, state_rows * kernels.row_update_bytes), np.int8),
        rotations=zeros((capacity, state_rows * joint * kernels.rotation_bytes), np.int8),
        narrow_gain=zeros((capacity, state_rows, joint_ld)),
        time_reflectors=zeros((capacity, n, _whole_quads(n + nw))),
        column_swaps=zeros((capacity, n), np.int64),
        pivots=zeros((capacity, n), np.int64),
        narrowing=zeros((capacity, n)),
        predicted=zeros((capacity, n, ld)),
        gradient=zeros((capacity, n + nw)),
        absorbed=zeros((capacity, n)),
    )


def new_qp(
    dynamics: Dynamics,
    *,
    dense_rows: int,
    quadratic_rows: int = 0,
    states: Sequence[int] = (),
    noises: Sequence[int] = (),
    rows_read_noise: bool = False,
    penalties: Penalties | None = None,
    deadline: Deadline | None = None,
    kernels: Kernels = KERNELS,
) -> Qp:
    """`states` and `noises` list those that have rows of their own, after the dense ones."""
    (capacity, n, ld), nw = dynamics.A.shape, len(dynamics.noise_scale)
    index = np.array([*[-1] * dense_rows, *states, *noises], np.int64)
    rows, state_rows = len(index), dense_rows + len(states)
    joint = n + nw if rows_read_noise else n
    joint_ld, longest, by_row = padded(joint), padded(n + nw), (capacity, rows)
    covariance_stride = _whole_quads(joint) * joint_ld
    vectors = ("gradient", "information_peak", "row", "joint", "joint_gradient")
    squares = ("pending", "pending_weighted", "information", "transposed")
    with spare_room():
        size = 2 * (rows - quadratic_rows) * kernels.inequality_bytes
        inequalities = zeros((capacity, size), np.int8)
    return Qp(
        n=n,
        ld=ld,
        nw=nw,
        quadratic_rows=quadratic_rows,
        dense_rows=dense_rows,
        state_rows=state_rows,
        rows=rows,
        G_stride=nw * ld if len(dynamics.G) > 1 else 0,
        sparse_noise=bool((dynamics.noise_state >= 0).all()),
        joint=joint,
        joint_ld=joint_ld,
        covariance_stride=covariance_stride,
        stages=1,
        solver=next(solver for most, solver in kernels.solvers.items() if n <= most),
        deadline=deadline or Deadline(),
        dynamics=dynamics,
        penalties=penalties or new_penalties(*by_row),
        residuals=schema.Residuals(
            C=zeros((capacity, dense_rows, ld)),
            D=zeros((capacity, dense_rows, joint - n)),
            index=index,
            offset=zeros(by_row),
        ),
        solution=schema.Solution(
            **{name: zeros((ld,)) for name in ("eta", "next_mean", "next_shift")},
            next_covariance=zeros((ld, ld)),
            x=zeros((capacity, ld)),
            w=zeros((capacity, nw)),
            costate=zeros((capacity, ld)),
            value=zeros(by_row),
            multiplier=zeros(by_row),
            activity=zeros(by_row, np.int16),
            innovation=zeros((state_rows,)),
        ),
        system=schema.KktSystem(**{name: zeros(by_row) for name in schema.KktSystem.fields}),
        factor=schema.Factor(
            covariance=zeros((capacity, covariance_stride)),
            gain=zeros((capacity, state_rows, joint_ld)),
            precision=zeros(by_row),
            noise_variance=zeros((capacity, nw)) if rows > state_rows else dynamics.noise_variance,
            noise_gain=zeros((capacity, rows - state_rows)),
            peak=zeros((joint_ld,)),
            scale=zeros((ld,)),
        ),
        root=_root_factor(dynamics, state_rows, joint, kernels),
        work=schema.QpWorkspace(
            **{name: zeros((longest,)) for name in (*vectors, "whitened")},
            **{name: zeros((ld, ld)) for name in squares},
            product=zeros((ld + 4, ld)),  # with the strip of a sparse product
            **{name: zeros((longest, ld)) for name in ("noise_columns", "columns", "smoothed")},
            projection=zeros((2 * longest,)),
            smoothed_reflectors=zeros((n, _whole_quads(n + nw))),
            smoothed_order=zeros((2, n), np.int64),
            defect=zeros((ld,)),
            defect_weight=zeros((ld,)),
            inequalities=inequalities,
        ),
    )


@spare_room()
def new_linearization(qp: Qp) -> Qp:
    """Room for another linearisation of the same problem, which cannot be solved."""

    def blank(struct: Any, *names: str) -> Any:
        own = {name: zeros(getattr(struct, name).shape) for name in names}
        return type(struct)(**dict(struct.items()) | own)

    prior = ("prior_mean", "prior_root", "prior_shift", "second_state", "magnitude")
    return Qp(
        dynamics=blank(qp.dynamics, *prior, "A", "G", "b", "noise_variance"),
        residuals=blank(qp.residuals, "C", "offset"),
    )


def with_more_dense_rows(qp: Qp, count: int) -> Qp:
    """The same dynamics with `count` more rows per stage.

    The two QPs have one solution in x and w and one factor, so solving one undoes the other.
    """
    dense, index = qp.dense_rows, qp.residuals.index.tolist()
    wider = new_qp(
        qp.dynamics,
        dense_rows=dense + count,
        quadratic_rows=min(qp.quadratic_rows, dense),
        states=index[dense : qp.state_rows],
        noises=index[qp.state_rows :],
        rows_read_noise=qp.joint > qp.n,
        deadline=qp.deadline,
    )
    wider.solution.assign(
        **{name: getattr(qp.solution, name) for name in ("eta", "x", "w", "costate")}
    )
    for own, larger in ((qp.factor, wider.factor), (qp.root, wider.root), (qp.work, wider.work)):
        for name, array in own.items():
            if isinstance(array, np.ndarray):
                room = getattr(larger, name).reshape(-1)
                setattr(own, name, room[: array.size].reshape(array.shape))
    return wider
