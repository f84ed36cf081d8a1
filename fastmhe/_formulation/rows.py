"""The rows of a stage: measurements, losses, bounds and constraints."""

from typing import NamedTuple

import numpy as np

from fastmhe._checks import Array
from fastmhe._formulation.losses import Loss, Penalty
from fastmhe._formulation.noises import Noises
from fastmhe._formulation.specification import Specification


class Row(NamedTuple):
    """One row of a stage. `channel` is the output, constraint, state or noise that it is about."""

    kind: str
    channel: int
    lower: float
    upper: float
    variance: float = 0.0
    slope: float = np.inf
    nominal: float = np.inf
    cauchy_scale: float = 0.0

    @property
    def is_loss(self) -> bool:
        """A measurement or a loss on a noise, as opposed to a bound or a constraint."""
        return self.nominal < np.inf

    @property
    def key(self) -> str:
        """The row's name in saved files, which does not depend on Q."""
        return f"{self.kind.removeprefix('correlated_')}:{self.channel}"


def _loss_row(kind: str, channel: int, loss: Loss | None) -> Row:
    width, variance, slope, cauchy_scale = loss._penalty() if loss else Penalty()
    return Row(kind, channel, -width, width, variance, slope, 1.0, cauchy_scale)


def stage_rows(spec: Specification, noise: Noises) -> list[Row]:
    """In the order of `fastmhe._schema.window.RowLayout`."""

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
        rows += [Row("g", i, low, high, slope=slope) for i, (low, high, slope) in enumerate(sides)]
    correlated = np.count_nonzero(noise.factor, axis=1) > 1
    correlated[: spec.model.nw] |= spec.varying_correlations
    rows += [row for row in bounded("correlated_w", *noise.bounds) if correlated[row.channel]]
    # A filter only clips.
    rows += bounded("x", *spec.state_bounds) if spec.horizon != 0 else []
    rows += [
        _loss_row("w_loss", j, loss)
        for j, loss in enumerate(noise.losses)
        if loss and (noise.variance[j] > 0 or spec.varying_Q)
    ]
    return rows + [row for row in bounded("w", *noise.bounds) if not correlated[row.channel]]


def channels(rows: list[Row], *kinds: str) -> list[int]:
    return [row.channel for row in rows if row.kind in kinds]
