"""What all arrival costs share."""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, flat
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.methods import TRACE, Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.tolerances import WIDE
from fastmhe._schema.window import Iterate, Prior, Window
from fastmhe._solver.vectors import add, all_finite, dot, factor_ldl, fill


@native
def trace(root: Matrix) -> float:
    return dot(flat(root), flat(root))


@native
def copy_prior(source: Prior, target: Prior) -> None:
    copy(source.mean, target.mean)
    copy(source.root, target.root)
    copy(source.shift, target.shift)
    target.follows_iterate, target.has_covariance = source.follows_iterate, source.has_covariance
    if source.has_covariance:
        copy(source.covariance, target.covariance)


@native
def find_mean(prior: Prior, out: Vector) -> None:
    copy(prior.mean, out)
    for j in range(prior.root.shape[0]):
        if prior.shift[j] != 0:
            add(prior.shift[j], prior.root[j], out)


@native
def fold_shift(prior: Prior, resolution: Vector) -> None:
    """Moves the shift into the mean, except along wide columns."""
    for j in range(resolution.size):
        folds = prior.shift[j] != 0
        for i in range(resolution.size if folds else 0):
            folds &= abs(prior.root[j, i]) <= WIDE * resolution[i]
        if folds:
            add(prior.shift[j], prior.root[j], prior.mean)
            prior.shift[j] = 0.0


@native
def move_prior(prior: Prior, mean: Vector, out: Prior) -> None:
    copy(mean, out.mean)
    copy(prior.root, out.root)
    fill(out.shift, 0.0)
    out.follows_iterate = out.has_covariance = False


@native
def set_root(covariance: Matrix, first: int, root: Matrix) -> None:
    """For the states from `first` on. The covariance is overwritten."""
    for i in range(first):
        for j in range(covariance.shape[0]):
            covariance[i, j] = covariance[j, i] = 0.0
    factor_ldl(covariance)
    for j in range(first, covariance.shape[0]):
        fill(root[j], 0.0)
        root[j, j] = math.sqrt(covariance[j, j])
        for i in range(j + 1, covariance.shape[0]):
            root[j, i] = covariance[i, j] * root[j, j]


@exported
def find_next_prior(arrival: Arrival, window: Window, iterate: Iterate, solved: Qp) -> None:
    """From the window's solution, and its QP once that is relaxed."""
    move_prior(window.prior, iterate.x[1], arrival.next)
    fill(arrival.next_diagnostics, math.nan)
    arrival.update(arrival, window, iterate, solved)
    arrival.next_diagnostics[TRACE] = trace(arrival.next.root)
    if not (all_finite(arrival.next.mean) and math.isfinite(arrival.next_diagnostics[TRACE])):
        move_prior(window.prior, iterate.x[1], arrival.next)
    arrival.next_ready = True


@native
def adopt_next_prior(arrival: Arrival, prior: Prior) -> None:
    copy_prior(arrival.next, prior)
    copy(arrival.next_diagnostics, arrival.diagnostics)
