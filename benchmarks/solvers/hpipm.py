"""HPIPM alone, from a cold start, on the quadratic program of one linear window.

It is the HPIPM inside acados, called through its own C interface. Only its solve is timed: the
Hessians are formed and packed beforehand.
"""

from ctypes import byref, c_double, c_int, c_size_t
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import install_acados
from benchmarks.cases import Case
from benchmarks.native import bind
from benchmarks.solvers.symbolic import box, symbolic

MODES = ("SPEED_ABS", "SPEED", "BALANCE", "ROBUST")
# Keyword arguments of `Hpipm` that are worth a try. The same `tol` is less exact in SPEED_ABS.
SETTINGS = [
    {"mode": mode, "square_root": square_root, "mu0": mu0}
    for mode in MODES[:3]
    for square_root in (True, False)
    for mu0 in (1e-2, 1.0, 1e2)
]


@dataclass(frozen=True, kw_only=True)
class WindowQp:
    """Minimise ½|x[0] - mean|²/P + Σ ½|w[k]|²/Q + Σ ½|y[k] - C[k] x[k]|²/R within the bounds,
    subject to x[k + 1] = A[k] x[k] + G w[k] + b[k].

    `A` and `b` have N rows, `C` and `y` have N + 1. `P` is a matrix. `Q` and `R` are positive
    variances, as scalars or vectors. Bounds are as for `MHE`, and the same at every stage.
    """

    A: np.ndarray
    G: np.ndarray
    b: np.ndarray
    C: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    P: np.ndarray
    Q: np.ndarray | float
    R: np.ndarray | float
    x_bounds: tuple | None = None
    w_bounds: tuple | None = None

    def __post_init__(self):
        nx, N, ny = len(self.G), len(self.A), self.y.shape[-1]
        shapes = {"A": (N, nx, nx), "b": (N, nx), "C": (N + 1, ny, nx), "y": (N + 1, ny)}
        for name, shape in {**shapes, "mean": (nx,), "P": (nx, nx)}.items():
            if (given := np.shape(getattr(self, name))) != shape:
                raise ValueError(f"{name} has shape {given}, but the other sizes need {shape}.")

    @classmethod
    def of(cls, case: Case) -> "WindowQp":
        """The case's first full window linearised at its solution, which solves this QP too."""
        import casadi as ca

        s, X, settings = symbolic(case.name), case.start, case.problem.settings
        terms = [s.drift, ca.jacobian(s.drift, s.x), s.output, ca.jacobian(s.output, s.x)]
        linearise = ca.Function("linearise", [s.x, s.u], terms)
        points = [[term.full() for term in linearise(x, case.U[k])] for k, x in enumerate(X)]
        f, A, h, C = map(np.array, zip(*points, strict=True))
        return cls(
            A=A[:-1],
            G=s.G,
            b=(f - A @ X[..., None])[:-1, :, 0],
            C=C,
            y=case.Y[: len(X)] - (h - C @ X[..., None])[..., 0],
            mean=np.array(settings["x0"]),
            P=np.diag(1 / s.prior_weight),
            Q=1 / s.w_weight,
            R=1 / s.v_weight,
            x_bounds=settings.get("x_bounds"),
            w_bounds=settings.get("w_bounds"),
        )


class Solution(NamedTuple):
    """`seconds` is the median over the repeats."""

    X: np.ndarray
    W: np.ndarray
    iterations: int
    seconds: float
    ok: bool


def c(name: str, *arguments, result=None):
    return bind(install_acados.linked(Path(__file__).with_suffix(".c")), name, result)(*arguments)


class Hpipm:
    """`tol` bounds each of HPIPM's four residuals."""

    def __init__(
        self, qp: WindowQp, tol: float, mode: str = "SPEED", square_root: bool = True, mu0=1.0
    ):
        self.N, (self.nx, self.nw), self.buffers = len(qp.A), qp.G.shape, []
        boxes = {"x": box(qp.x_bounds, self.nx), "u": box(qp.w_bounds, self.nw)}
        bounded = {key: np.flatnonzero(np.isfinite(b).any(axis=0)) for key, b in boxes.items()}
        dims = self.create("d_ocp_qp_dim", self.N)
        for stage in range(self.N + 1):
            sizes = {"nx": self.nx, "nbx": len(bounded["x"])}
            if stage < self.N:
                sizes |= {"nu": self.nw, "nbu": len(bounded["u"])}
            for field, size in sizes.items():
                c("d_ocp_qp_dim_set", field, stage, size, dims)
        self.qp = self.create("d_ocp_qp", dims)
        for stage in range(self.N + 1):
            self.set_stage(qp, stage)
            for letter in "xu" if stage < self.N else "x":
                self.set_bounds(stage, letter, bounded[letter], boxes[letter])
        self.settings = self.create("d_ocp_qp_ipm_arg", dims)
        c("d_ocp_qp_ipm_arg_set_default", MODES.index(mode), self.settings)
        values = {f"tol_{kind}": c_double(tol) for kind in ("stat", "eq", "ineq", "comp")}
        values |= {"mu0": c_double(mu0), "ric_alg": c_int(square_root), "iter_max": c_int(100)}
        for field, value in values.items():
            c(f"d_ocp_qp_ipm_arg_set_{field}", byref(value), self.settings)
        self.solution = self.create("d_ocp_qp_sol", dims)
        self.workspace = self.create("d_ocp_qp_ipm_ws", dims, self.settings)

    def create(self, kind: str, *arguments) -> np.ndarray:
        struct = np.zeros(c(f"{kind}_strsize", result=c_size_t), np.uint8)
        memory = np.zeros(c(f"{kind}_memsize", *arguments, result=c_size_t), np.uint8)
        c(f"{kind}_create", *arguments, struct, memory)
        self.buffers += [struct, memory]
        return struct

    def set(self, stage: int, fields: dict) -> None:
        for field, value in fields.items():
            dtype = np.intc if field.startswith("idx") else float
            c("d_ocp_qp_set", field, stage, np.asfortranarray(value, dtype), self.qp)

    def set_stage(self, qp: WindowQp, stage: int) -> None:
        weighted = qp.C[stage].T / qp.R
        hessian, gradient = weighted @ qp.C[stage], -weighted @ qp.y[stage]
        if stage == 0:
            precision = np.linalg.inv(qp.P)
            hessian, gradient = hessian + precision, gradient - precision @ qp.mean
        self.set(stage, {"Q": hessian, "q": gradient})
        if stage < self.N:
            dynamics = {"A": qp.A[stage], "B": qp.G, "b": qp.b[stage]}
            self.set(stage, {**dynamics, "R": np.eye(self.nw) / qp.Q})

    def set_bounds(self, stage: int, letter: str, bounded: np.ndarray, sides: np.ndarray) -> None:
        self.set(stage, {f"idxb{letter}": bounded})
        for side, values in zip("lu", sides[:, bounded], strict=True):
            field, finite = f"{side}b{letter}", np.isfinite(values)
            self.set(stage, {field: np.where(finite, values, 0), f"{field}_mask": finite})

    def solve(self, repeats: int = 1) -> Solution:
        seconds, iterations, status = np.zeros(repeats), c_int(), c_int()
        c("timed_solves", self.qp, self.solution, self.settings, self.workspace, repeats, seconds)
        c("d_ocp_qp_ipm_get_iter", self.workspace, byref(iterations))
        c("d_ocp_qp_ipm_get_status", self.workspace, byref(status))
        X, W = np.zeros((self.N + 1, self.nx)), np.zeros((self.N, self.nw))
        for field, rows in (("x", X), ("u", W)):
            for stage, row in enumerate(rows):
                c("d_ocp_qp_sol_get", field, stage, self.solution, row)
        return Solution(X, W, iterations.value, float(np.median(seconds)), status.value == 0)
