"""The limits and costs of each stage's rows."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.structs import Vector
from fastmhe._schema.qp import Penalties
from fastmhe._schema.tolerances import DIFFUSE
from fastmhe._schema.window import RowLayout
from fastmhe._solver.vectors import shift


@native
def drop_row(penalties: Penalties, k: int, row: int) -> None:
    set_limits(penalties, k, row, -math.inf, math.inf)


@native
def set_limits(penalties: Penalties, k: int, row: int, lower: float, upper: float) -> None:
    """Makes it a hard row."""
    penalties.lower[k, row], penalties.upper[k, row] = lower, upper
    penalties.variance[k, row] = 0.0
    penalties.slope[k, row] = penalties.nominal[k, row] = math.inf


@native
def set_quadratic(penalties: Penalties, k: int, row: int, variance: float) -> None:
    set_limits(penalties, k, row, 0.0, 0.0)
    penalties.variance[k, row] = penalties.nominal[k, row] = variance


@native
def copy_row(
    source: Penalties, stage: int, old: int, target: Penalties, k: int, row: int, ratio: float
) -> None:
    """Copies a row for a noise of `ratio` times the variance."""
    deviation = math.sqrt(ratio)
    target.lower[k, row] = source.lower[stage, old] * deviation
    target.upper[k, row] = source.upper[stage, old] * deviation
    target.variance[k, row] = source.variance[stage, old] * ratio
    target.slope[k, row] = source.slope[stage, old] / deviation
    target.nominal[k, row] = source.nominal[stage, old] * ratio


@native
def shift_penalties(penalties: Penalties, count: int, stages: int) -> None:
    shift(penalties.lower, count, stages)
    shift(penalties.upper, count, stages)
    shift(penalties.variance, count, stages)
    shift(penalties.slope, count, stages)
    shift(penalties.nominal, count, stages)


@native
def is_on_states(rows: RowLayout, row: int) -> bool:
    """Such a row holds with or without a measurement and a noise."""
    constraint = rows.first_constraint <= row < rows.first_correlated
    return constraint or rows.first_state <= row < rows.first_noise


@native
def open_rows(rows: RowLayout, penalties: Penalties, k: int) -> None:
    """The rows of the newest stage, which has no measurement and no noise yet."""
    for row in range(rows.count):
        if is_on_states(rows, row):
            copy_row(rows.template, 0, row, penalties, k, row, 1.0)
        else:
            drop_row(penalties, k, row)


@native
def close_rows(
    rows: RowLayout, penalties: Penalties, k: int, noise_variance: Vector, has_noise: bool
) -> None:
    """Adds the rows of the noise that follows stage k."""
    for row in range(rows.first_correlated, rows.first_state):
        copy_row(rows.template, 0, row, penalties, k, row, 1.0)
    for row in range(rows.first_state, rows.first_noise):
        if rows.last_stage_only[row]:
            drop_row(penalties, k, row)
    for row in range(rows.first_noise, rows.count):
        variance = 1.0
        if rows.template.nominal[0, row] < math.inf:
            # The loss replaces the noise's own quadratic cost.
            variance = noise_variance[rows.channel[row]]
            noise_variance[rows.channel[row]] *= DIFFUSE * DIFFUSE
        copy_row(rows.template, 0, row, penalties, k, row, variance)
        if variance == 0:
            drop_row(penalties, k, row)
    for row in range(rows.count if has_noise else rows.first_correlated, rows.count):
        if not is_on_states(rows, row):
            drop_row(penalties, k, row)
