"""A covariance as U diag(D) U', which subtracts no variances, so small changes keep digits."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.structs import Matrix, Vector


@native
def measure(U: Matrix, D: Vector, c: Vector, noise: float, gain: Vector) -> float:
    """Bierman's update. Returns the innovation's variance, and leaves P c in `gain`."""
    variance = noise
    for j in range(D.size):
        seen = c[j]
        for i in range(j):
            seen += U[i, j] * c[i]
        before, gain[j] = variance, D[j] * seen
        variance += seen * gain[j]
        D[j] *= before / variance if variance > 0 else 1.0
        pull = seen / before if before > 0 else 0.0
        for i in range(j):
            entry = U[i, j]
            U[i, j] -= pull * gain[i]
            gain[i] += entry * gain[j]
    return variance


@native
def refactor(W: Matrix, weights: Vector, weighted: Vector, U: Matrix, D: Vector) -> None:
    """Thornton's update: from W diag(weights) W', by Gram-Schmidt. It uses W up."""
    for j in range(D.size - 1, -1, -1):
        variance = 0.0
        for k in range(weights.size):
            weighted[k] = weights[k] * W[j, k]
            variance += weighted[k] * W[j, k]
        D[j], inverse = variance, 1 / variance if variance > 0 else 0.0
        for i in range(j):
            covariance = 0.0
            for k in range(weights.size):
                covariance += weighted[k] * W[i, k]
            U[i, j] = share = covariance * inverse
            for k in range(weights.size):
                W[i, k] -= share * W[j, k]
