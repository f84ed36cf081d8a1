"""The process noise as independent noises, which is how the solver takes it."""

from dataclasses import dataclass

import numpy as np

from fastmhe._checks import Array
from fastmhe._formulation.losses import Loss
from fastmhe._formulation.specification import Bounds, Specification
from fastmhe._schema.tolerances import ROUNDING


def ldl(covariance: Array) -> tuple[Array, Array]:
    """covariance = L diag(d) L' with a unit lower-triangular L. d is zero where it is singular.

    Leading axes make it a stack of matrices.
    """
    size, variances = covariance.shape[-1], np.einsum("...ii->...i", covariance)
    L, d = np.broadcast_to(np.eye(size), covariance.shape).copy(), variances.copy()
    if np.count_nonzero(covariance) == np.count_nonzero(d):
        return L, d
    rest = covariance.copy()
    for j in range(size):
        pivot = rest[..., j, j]
        d[..., j] = np.where(pivot > ROUNDING / 10 * variances[..., j], pivot, 0.0)
        L[..., j + 1 :, j] = rest[..., j + 1 :, j] / np.where(d[..., [j]], d[..., [j]], np.inf)
        rest -= d[..., j, None, None] * (L[..., :, j, None] * L[..., None, :, j])
    return L, d


def root(covariance: Array) -> Array:
    L, d = ldl(covariance)
    return L * np.sqrt(d)


@dataclass(frozen=True, eq=False)
class Noises:
    """The process noise, then any model error, then the drift of parameters.

    These are `factor` times independent noises, which have the given `variance` and `G`.
    Where a step may have a factor of its own, `G` is that of the noises before the factor.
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
    G = np.hstack([block[0] for block in blocks])
    return Noises(
        G if spec.varying_correlations else G @ factor, variance, factor, (lower, upper), losses
    )
