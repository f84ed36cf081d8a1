"""From a spec to the QP's terms: independent noises, and the rows of a stage."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastmhe._checks import Array
from fastmhe._formulation.options import Deadband, Huber, Loss
from fastmhe._formulation.specification import Bounds, Specification


def ldl(covariance: Array) -> tuple[Array, Array]:
    """covariance = L diag(d) L' with a unit lower-triangular L. d is zero where it is singular."""
    size = len(covariance)
    L, d, rest = np.eye(size), np.diag(covariance).copy(), covariance.copy()
    if np.count_nonzero(covariance) == np.count_nonzero(d):
        return L, d
    for j in range(size):
        d[j] = rest[j, j] if rest[j, j] > 1e-14 * covariance[j, j] else 0.0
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


class Row(NamedTuple):
    """One row of a stage. `channel` is the output, constraint, state or noise that it is about."""

    kind: str
    channel: int
    lower: float
    upper: float
    softness: float = 0.0
    cap: float = np.inf
    nominal: float = np.inf

    @property
    def is_loss(self) -> bool:
        """A measurement or a loss on a noise, as opposed to a bound or a constraint."""
        return self.nominal < np.inf

    @property
    def key(self) -> str:
        """The row's name in saved files, which does not depend on Q."""
        return f"{self.kind.removeprefix('correlated_')}:{self.channel}"


def _loss_row(kind: str, channel: int, loss: Loss | None) -> Row:
    if loss is None or isinstance(loss, Huber):
        return Row(kind, channel, 0.0, 0.0, 1.0, loss.delta if loss else np.inf, 1.0)
    width = loss.width if isinstance(loss, Deadband) else 0.0
    return Row(kind, channel, -width, width, 0.0, loss.weight, 1.0)


def stage_rows(spec: Specification, noise: Noises) -> list[Row]:
    """In the order of `fastmhe._solver.state.Rows`."""

    def bounded(kind: str, lower: Array, upper: Array) -> list[Row]:
        rows = [Row(kind, i, *sides) for i, sides in enumerate(zip(lower, upper, strict=True))]
        return [
            row
            for row in rows
            if row.lower > -np.inf or row.upper < np.inf or row.key in spec.kept_rows
        ]

    rows = [_loss_row("y", i, loss) for i, loss in enumerate(spec.v_loss)]
    # A row's value is h - y, which is -v.
    rows += bounded("v", -spec.v_bounds[1], -spec.v_bounds[0])
    if constraints := spec.constraints:
        sides = zip(*constraints.bounds, constraints.penalty, strict=True)
        rows += [Row("g", i, low, high, cap=cap) for i, (low, high, cap) in enumerate(sides)]
    correlated = np.count_nonzero(noise.factor, axis=1) > 1
    rows += [row for row in bounded("correlated_w", *noise.bounds) if correlated[row.channel]]
    # A filter only clips.
    rows += bounded("x", *spec.z_bounds) if spec.horizon != 0 else []
    rows += [
        _loss_row("w_loss", j, loss)
        for j, loss in enumerate(noise.losses)
        if loss and noise.variance[j] > 0
    ]
    return rows + [row for row in bounded("w", *noise.bounds) if not correlated[row.channel]]


def channels(rows: list[Row], *kinds: str) -> list[int]:
    return [row.channel for row in rows if row.kind in kinds]
