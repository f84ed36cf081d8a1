"""A problem as the other solvers take it: CasADi expressions, weights, bounds, a first guess.

All of them treat the process noise as the control of an optimal control problem.
"""

import functools
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, problem_named
from benchmarks.native import compile_library


def box(bounds, size: int) -> np.ndarray:
    """The lower and the upper bounds as two rows."""
    lower, upper = bounds or (None, None)
    sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return np.array([np.broadcast_to(side, size) for side in sides], dtype=float)


class Symbolic:
    """`following` is the next state in terms of `x`, `w` and `u`, and `output` the measurement."""

    def __init__(self, name: str):
        import casadi as ca

        self.problem = problem = problem_named(name)
        self.G, settings = problem.noise_gain, problem.settings
        self.nx, self.nw, self.nu = *self.G.shape, problem.nu
        self.x, self.w = ca.SX.sym("x", self.nx), ca.SX.sym("w", self.nw)
        self.u = ca.SX.sym("u", self.nu)
        x, u = (np.array(symbol.nonzeros(), dtype=object) for symbol in (self.x, self.u))
        if hasattr(ca.GlobalOptions, "setNumpyMode"):
            ca.GlobalOptions.setNumpyMode(-1)  # NumPy calls as ever, without a warning for each
        self.drift = ca.cse(ca.vertcat(*problem.advance(x, u)))
        self.output = ca.cse(ca.vertcat(*problem.measure(x, u)))
        self.following = self.drift + ca.sparsify(ca.DM(self.G)) @ self.w
        self.ny = self.output.numel()
        self.linear_output = ca.is_linear(self.output, self.x)
        self.linear = self.linear_output and ca.is_linear(self.drift, self.x)
        self.v_weight = 1 / np.broadcast_to(settings["R"], self.ny)
        self.w_weight = 1 / np.broadcast_to(settings["Q"], self.nw)
        self.prior_weight = 1 / np.broadcast_to(settings["P0"], self.nx)
        self.x_box = box(settings.get("x_bounds"), self.nx)
        self.w_box = box(settings.get("w_bounds"), self.nw)
        self.bounded = bool(np.isfinite(self.x_box).any() or np.isfinite(self.w_box).any())

    def start(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """The states and noises of the case's first full window."""
        drift = [self.problem.advance(x, u) for x, u in zip(case.start[:-1], case.U, strict=False)]
        noises = (case.start[1:] - drift) @ np.linalg.pinv(self.G).T
        return case.start.copy(), np.clip(noises, *self.w_box)

    def shift(self, X: np.ndarray, W: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The warm start: drop the oldest sample, and predict the newest without noise."""
        newest = self.problem.advance(X[-1], u)
        return np.vstack([X[1:], newest]), np.vstack([W[1:], np.zeros(self.nw)])


symbolic = functools.cache(Symbolic)


def compile_functions(functions, **options) -> Path:
    """CasADi functions as one shared library. The options go to CasADi's code generator."""
    import casadi as ca

    generator = ca.CodeGenerator("model", options)
    for function in functions:
        generator.add(function)
    return compile_library(generator.dump())
