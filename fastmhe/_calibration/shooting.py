"""Multiple shooting, for a model without process noise.

A filter without such noise never forgets where it was linearised at first. So the bank is
linearised along smoothed states, the nodes, and its cost is then that of a Gauss-Newton step with
the states eliminated. The slack lets the nodes follow the data at first, and is then taken away.
"""

import numpy as np

from fastmhe._calibration import scoring
from fastmhe._calibration.likelihood import Likelihood
from fastmhe._calibration.unknowns import Mask
from fastmhe._checks import Array

_ITERATIONS, _HALVINGS = 200, 10
_TIGHTENING = 1e-3  # of the slack, in one go
# A slack that a log seldom notices, and one that is near the model's rounding.
_TIGHT, _TIGHTEST = 1e-9, 1e-18
# Changes of the cost: one at which the nodes are near enough to go on, and one at which to stop.
_NEAR, _SETTLED = 1.0, 10 * scoring.CONVERGED


def move_nodes(likelihood: Likelihood, point: Array, length: float = 1.0) -> float:
    """Towards the smoothed states, as far as the model stays finite. Returns the cost there."""
    spec, old = likelihood.spec, likelihood.nodes
    goals = [outcome.smoothed for outcome in likelihood.outcomes(point, "smoothed")]
    for goal in goals:
        goal[:, : spec.n] = np.clip(goal[:, : spec.n], *(spec.clip or spec.x_bounds))
    for _ in range(_HALVINGS):
        pairs = zip(old, goals, strict=True)
        likelihood.nodes = [new if at is None else at + length * (new - at) for at, new in pairs]
        if (cost := likelihood.cost(point)) < np.inf:
            return cost
        length /= 2
    likelihood.nodes = old
    return np.inf


def settle_nodes(likelihood: Likelihood, point: Array) -> None:
    """An iterated smoother."""
    cost = np.inf
    for _ in range(_HALVINGS):
        previous, cost = cost, move_nodes(likelihood, point)
        if cost == np.inf or abs(cost - previous) < scoring.NEGLIGIBLE:
            return


def shoot(likelihood: Likelihood, point: Array, free: Mask) -> scoring.Minimum:
    """From a point with enough slack for the filter to follow the logs."""
    unknowns, length, change, last_cost = likelihood.unknowns, 1.0, np.inf, np.inf
    price = np.inf  # of the last tightening
    move_nodes(likelihood, point)
    for _ in range(_ITERATIONS):
        slack = point[unknowns.slack].item()
        is_tight = slack <= (_TIGHT if price < scoring.NEGLIGIBLE else _TIGHTEST)
        tolerance = scoring.CONVERGED if is_tight else scoring.NEGLIGIBLE
        found = scoring.minimize(likelihood, point, free, tolerance)
        point, cost = found.point.copy(), found.expansion.cost
        moved = move_nodes(likelihood, point, length) if cost < np.inf else np.inf
        if moved == np.inf:
            return found._replace(converged=False)
        previous, change = change, abs(moved - cost) / length
        if is_tight and max(change, abs(cost - last_cost)) < _SETTLED:
            return found
        last_cost = moved
        if change < _NEAR and not is_tight:
            point[unknowns.slack] *= _TIGHTENING
            change, price = np.inf, abs(likelihood.cost(point) - moved)
        else:
            # Under large residuals, whole steps may circle the solution.
            length = (
                max(length / 2, 0.5**_HALVINGS) if change > previous else min(1.0, 1.5 * length)
            )
    return found._replace(converged=found.converged and is_tight and change < scoring.NEGLIGIBLE)
