"""Alternating between the window problem at fixed weights, and the weights at fixed states."""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._schema.methods import MultiModel
from fastmhe._schema.sqp import Sqp
from fastmhe._schema.status import CONVERGED, STALLED, TIME_LIMIT
from fastmhe._schema.window import Iterate
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.linearize import linearize
from fastmhe._solver.multi_model.model_step import improve_weights, set_weights
from fastmhe._solver.sqp.loop import solve_nlp
from fastmhe._solver.sqp.subproblem import forget_active_set
from fastmhe._solver.window import is_instant


@native
def apply_weights(models: MultiModel) -> None:
    set_weights(models.nlp.window, models.weights)
    copy(models.weights, part(models.known, models.nlp.window.plant.nu, models.known.size))


@exported
def solve(models: MultiModel, iterate: Iterate, sqp: Sqp, changed: int) -> int:
    nlp, cost = models.nlp, math.inf
    copy(models.previous, models.weights)
    apply_weights(models)
    # These guesses are not saved, and a restored run must take the same path.
    forget_active_set(models.step.qp, nlp.window.stages)
    forget_active_set(models.step.condensed, 1)
    for _ in range(models.iterations):
        linearize(nlp.window, iterate, nlp.qp)
        status = solve_nlp(nlp, iterate, sqp, sqp.tol, sqp.max_iter)
        if status != CONVERGED or models.drift == 0:
            return status
        if is_overdue(nlp.qp.deadline):
            return TIME_LIMIT
        moved = improve_weights(models, iterate, sqp)
        apply_weights(models)
        if math.isnan(moved):
            return STALLED
        # While the weights stand still, the state step and its factors are already right.
        if moved <= sqp.tol or cost - sqp.cost <= sqp.tol:
            break
        cost = sqp.cost
    return CONVERGED


@exported
def close_stage(models: MultiModel, iterate: Iterate, k: int) -> None:
    if not is_instant(models.nlp.window, k):
        copy(models.weights, models.previous)
