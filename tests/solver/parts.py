"""A window and what solves it, put together without an estimator."""

import numpy as np

from fastmhe._estimators.memory.sqp import new_cuts, new_sqp
from fastmhe._estimators.memory.window import new_iterate, new_plant, new_window, window_qp
from fastmhe._formulation.noises import noises, root
from fastmhe._formulation.rows import stage_rows
from fastmhe._formulation.specification import Specification, check_problem
from fastmhe._model import compile_functions
from fastmhe._schema.methods import method_solve
from fastmhe._schema.sqp import Nlp, linearize_call
from fastmhe._schema.window import window_call
from fastmhe._solver.loader import Exports

EXPORTS = Exports()


def call(name, convention, *arguments):
    return convention.prototype(EXPORTS[name])(*(getattr(a, "address", a) for a in arguments))


def window_of(model, Y, U=None, *, Q, R, x0, P0, x_bounds=None):
    spec = Specification(
        **check_problem(model, Q, R, x0, P0, None, (x_bounds, None, None)), horizon=1
    )
    compiled = compile_functions([model._dynamics, model._output], ())
    noise, stages, n = noises(spec), len(Y), spec.n
    functions = dict(zip(("dynamics", "output"), compiled, strict=True))
    rows, capacity = stage_rows(spec, noise), max(stages, 2)
    plant = new_plant(spec, noise, rows, functions, capacity)
    window = new_window(spec, noise, rows, plant, capacity)
    window.keep(compiled)
    window.stages, window.scales.resolution[:] = stages, 1
    window.prior.mean[:n], window.prior.root[:, :n] = spec.x0, root(spec.P0).T
    window.y[:stages], window.y_variance[:] = np.reshape(Y, (stages, -1)), np.diag(spec.R)
    for known in (window.known_for_f, window.known_for_h):
        known[:stages, : model.nu], known[:, -1] = 0 if U is None else U, model._step
    call("window.derive_penalties", window_call, window)
    return window


def iterate_at(window, X):
    iterate = new_iterate(window.plant.G, len(window.y))
    iterate.x[: window.stages, : window.plant.n] = X
    return iterate


def linearized(window, iterate):
    qp = window_qp(window, len(window.y), window.plant.ny)
    call("linearize.linearize", linearize_call, window, iterate, qp)
    return qp


def solved(window, guess, tol=1e-10):
    """The status, the solution, its QP and the loop's memory."""
    iterate = iterate_at(window, guess)
    qp = window_qp(window, len(window.y), window.plant.ny)
    linearize = EXPORTS["linearize.linearize"]
    nlp = Nlp(problem=window, linearize=linearize, window=window, qp=qp, cuts=new_cuts(window, qp))
    sqp = new_sqp(window, qp.dense_rows, tol=tol, max_iter=100)
    return call("direct.solve", method_solve, nlp, iterate, sqp, 0), iterate, qp, sqp
