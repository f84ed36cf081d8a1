"""The process noise as independent noises, which is how the solver takes it."""

from dataclasses import dataclass

import numpy as np

from fastmhe._checks import Array
from fastmhe._formulation.losses import Loss
from fastmhe._formulation.specification import Bounds, Specification
from fastmhe._schema.tolerances import ROUNDING


def ldl(covariance: Array) -> tuple[Array, Array]:
    """covariance = L diag(d) L' with a unit lower-triangular L. d is zero where it is singular."""
    size = len(covariance)
    L, d, rest = np.eye(size), np.diag(covariance).copy(), covariance.copy()
    if np.count_nonzero(covariance) == np.count_nonzero(d):
        return L, d
    for j in range(size):
        d[j] = rest[j, j] if rest[j, j] > ROUNDING / 10 * covariance[j, j] else 0.0
        if d[j]:
            L[j + 1 :, j] = rest[j + 1 :, j] / d[j]
            rest -= d[j] * np.outer(L[:, j], L[:, j])
    return L, d


def root(covariance: Array) -> Array:
    L, d = ldl(covariance)
    return L * np.sqrt(d)


@dataclass(frozen=True, eq=False)
class Noises:
    """The process noise, then any model error, then the drift of parameters.

    These are `factor` times independent noises, which have the given `variance` and `G`.
    """

    G: Array
    variance: Array
    factor: Array
    bounds: Bounds
    losses: tuple[Loss | None, ...]


def noises(spec: Specification) -> Noises:
    model, n = spec.model, spec.n
    G = np.zeros((model.nx, model.nw)) if model._G is None else model._G
    blocks = [(np.eye(n, model.nx) @ G, spec.Q, spec.w_bounds)]
    if spec.mixture and spec.mixture.model_error.any():
        blocks.append((np.eye(n), spec.mixture.model_error, spec.mixture.model_error_bounds))
    for i, parameter in enumerate(spec.parameters.values(), model.nx):
        if parameter.drift:
            free = np.array([-np.inf]), np.array([np.inf])
            blocks.append((np.eye(n)[:, [i]], np.array([[parameter.drift]]), free))
    count = sum(len(block[1]) for block in blocks)
    covariance, start = np.zeros((count, count)), 0
    for _, block, _ in blocks:
        covariance[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    factor, variance = ldl(covariance)
    lower, upper = (np.concatenate([block[2][side] for block in blocks]) for side in (0, 1))
    losses = spec.w_loss + (None,) * (count - model.nw)
    G = np.hstack([block[0] for block in blocks]) @ factor
    return Noises(G, variance, factor, (lower, upper), losses)
