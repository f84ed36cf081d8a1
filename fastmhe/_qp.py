"""The QP solver of csrc/qp, as the methods see it. csrc/qp/problem.pxi states the problem."""

import importlib
import os
from collections.abc import Sequence
from types import ModuleType
from typing import Annotated

import numpy as np

from fastmhe._codegen.layout import aligned_zeros, padded
from fastmhe._codegen.structs import (
    BorrowedFloat,
    BorrowedInt,
    ByteMatrix,
    Integers,
    Matrix,
    Routine,
    RoutineOf,
    Stack,
    Struct,
    Vector,
)
from fastmhe._ext.cpu import kernel_sets

SOLVED, INFEASIBLE, STALLED, NOT_FINITE = range(4)
AUTOMATIC, INTERIOR_POINT, ACTIVE_SET = range(3)
SATURATED = 2

# A quantity without a prior gets this many times its typical variance. The bias is of the
# order of the inverse, and the solver's root form keeps rounding below that too.
DIFFUSE = 1e12


def load_kernels(name: str) -> ModuleType:
    if name not in kernel_sets():
        raise ValueError(
            f"FASTMHE_KERNELS is {name!r}, but this CPU runs {', '.join(kernel_sets())}."
        )
    return importlib.import_module(f"fastmhe._ext.qp_{name}")


KERNEL_SET = os.environ.get("FASTMHE_KERNELS") or kernel_sets()[0]
_kernels = load_kernels(KERNEL_SET)


class Qp(Struct):
    """Every routine takes `handle` as its first argument."""

    handle: int
    solve: Annotated[Routine, RoutineOf("i", int)]
    solve_without_inequalities: Annotated[Routine, RoutineOf("i")]
    soften: Annotated[Routine, RoutineOf("i")]
    prepare: Annotated[Routine, RoutineOf("i")]
    factor: Annotated[Routine, RoutineOf("i")]
    solve_system: Annotated[Routine, RoutineOf("i")]
    price_solution: Annotated[Routine, RoutineOf("i")]
    merit: Annotated[Routine, RoutineOf("ipp", float)]
    relax: Annotated[Routine, RoutineOf("i")]
    last_covariance: Annotated[Routine, RoutineOf("ip")]
    all_covariances: Annotated[Routine, RoutineOf("iip")]
    next_prior_root: Annotated[Routine, RoutineOf("ip")]
    tail_gradient: Annotated[Routine, RoutineOf("i")]

    stages: BorrowedInt
    factored: BorrowedInt
    sparse_noise: BorrowedInt
    method: BorrowedInt
    in_root_form: BorrowedInt
    factorizations: BorrowedInt
    factored_stages: BorrowedInt
    interior_iterations: BorrowedInt
    held_rows: BorrowedInt
    condition: BorrowedFloat
    cost: BorrowedFloat

    prior_mean: Vector
    prior_root: Matrix
    A: Stack
    G: Stack
    b: Matrix
    noise_variance: Matrix
    noise_scale: Vector
    noise_state: Integers
    C: Stack
    D: Stack
    pick: Integers
    offset: Matrix
    lower: Matrix
    upper: Matrix
    softness: Matrix
    cap: Matrix
    give: Matrix
    nominal: Matrix

    eta: Vector
    x: Matrix
    w: Matrix
    costate: Matrix
    value: Matrix
    multiplier: Matrix
    place: ByteMatrix
    innovation: Vector
    next_prior_mean: Vector
    variance: Matrix
    precision: Matrix
    peak: Vector
    scale: Vector


def new_qp(
    capacity: int,
    G: np.ndarray,
    *,
    dense_rows: int,
    plain_rows: int = 0,
    state_picks: Sequence[int] = (),
    noise_picks: Sequence[int] = (),
    varying_G: bool = False,
    rows_read_noise: bool = False,
    kernels: ModuleType = _kernels,
) -> Qp:
    """Memory for up to `capacity` stages, with `G` (states by noises) in each."""
    n, nw = G.shape
    memory = kernels.Memory(
        aligned_zeros, padded, capacity, n, nw, dense_rows, plain_rows, state_picks, noise_picks,
        varying_G, rows_read_noise,
    )  # fmt: skip
    arrays = {name: array for name, array in memory.arrays.items() if name in Qp.fields}
    qp = Qp(handle=memory.address, **kernels.ROUTINES, **arrays)
    qp.keep(memory)
    for name, address in memory.scalars.items():
        qp.borrow(name, address)
    qp.G[:, :, :n] = G.T
    qp.sparse_noise = int(not varying_G and (np.count_nonzero(G, axis=0) <= 1).all())
    qp.noise_state[:] = np.abs(G).argmax(axis=0) if qp.sparse_noise else -1
    return qp
