"""Fisher's scoring in a trust region, and a scan of the variances by decades."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastmhe._calibration.likelihood import Expansion, Likelihood
from fastmhe._calibration.unknowns import Mask, Unknowns
from fastmhe._checks import Array

# Gains in log-likelihood, which are half of a squared distance in deviations: one at which to stop,
# one that is worth another search, and the most that the error of differences may hide.
CONVERGED, NEGLIGIBLE, _UNSEEN = 1e-7, 1e-3, 0.05
# The filter's likelihood jumps where an estimate crosses a kink, such as a table's knot. These are
# the gain of a step that is too short for curvature to spoil, and the least loss that is a jump.
_SHORT, _JUMP = 0.5, 0.01
_STRIDES = (1.0, 3.0)  # in deviations
# The share of an unknown's own curvature below which differences cannot be told from their error.
UNRESOLVED = 1e-10
_ITERATIONS, _ROUNDS, _SECANTS = 500, 20, 4
_LARGEST_DROP = 0.99  # of a variance, in one step
_NEAR = 0.3  # in sizes: steps over which the curvature stays much the same
_DECADES = 10.0 ** np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8, 12])


class Minimum(NamedTuple):
    point: Array
    expansion: Expansion
    converged: bool
    at_jump: bool = False


def bounded_step(curvature: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """The quadratic's minimum in a box about zero, by an active-set method."""
    unit = np.where(np.diag(curvature) > 0, np.diag(curvature), 1) ** -0.5
    B = curvature * unit * unit[:, None] + UNRESOLVED * np.eye(len(unit))
    g, lower, upper = gradient * unit, lower / unit, upper / unit
    step, side = np.zeros(len(g)), np.zeros(len(g))
    for _ in range(10 * len(g)):
        free, way = side == 0, np.zeros(len(g))
        way[free] = -np.linalg.solve(B[free][:, free], (g + B @ step)[free])
        with np.errstate(all="ignore"):
            room = np.where(way == 0, np.inf, (np.where(way > 0, upper, lower) - step) / way)
        step += min(max(room.min(), 0), 1) * way
        if room.min() < 1:
            side[room.argmin()] = np.sign(way[room.argmin()])
            continue
        pull = side * (g + B @ step)
        if pull.max() <= UNRESOLVED:
            break
        side[pull.argmax()] = 0
    return step * unit


def _with_secants(curvature: Array, secants: Iterable[tuple[Array, Array]]) -> Array:
    """Where the model is wrong, Fisher's information is not the curvature. BFGS mends that."""
    for step, change in secants:
        pushed = curvature @ step
        expected, found = step @ pushed, step @ change
        if expected > 0 and found > 0:
            curvature = curvature - np.outer(pushed, pushed) / expected
            curvature = curvature + np.outer(change, change) / found
    return curvature


def _gain(curvature: Array, gradient: Array, step: Array) -> float:
    return float(-step @ (gradient + curvature @ step / 2))


def _limits(unknowns: Unknowns, point: Array) -> tuple[Array, Array]:
    """Of the next point."""
    least = np.where(unknowns.is_variance, (1 - _LARGEST_DROP) * point, -np.inf)
    return np.maximum(unknowns.lower, least), unknowns.upper


def _is_jump(last_predicted: float, last_loss: float, predicted: float, loss: float) -> bool:
    """Whether a much shorter step has lost as much as the last one that failed."""
    is_shorter = predicted < min(_SHORT, last_predicted / 2)
    return is_shorter and max(_JUMP, last_loss / 2) < loss < 2 * last_loss < np.inf


def minimize(likelihood: Likelihood, point: Array, free: Mask, tolerance: float) -> Minimum:
    unknowns, here = likelihood.unknowns, likelihood.expand(point, free)
    secants, radius, rejected = deque[tuple[Array, Array]](maxlen=_SECANTS), _NEAR, (0.0, 0.0)
    reach = np.inf  # a radius that has just shrunk stays so for a step
    if not (free.any() and here.cost < np.inf):
        return Minimum(point, here, here.cost < np.inf)
    for _ in range(_ITERATIONS):
        likelihood.take(here, free)
        limits = _limits(unknowns, point)
        lower, upper = ((side - point)[free] for side in limits)
        whole = bounded_step(here.curvature, here.gradient, lower, upper)
        left = _gain(here.curvature, here.gradient, whole)
        if left < tolerance:
            return Minimum(point, here, True)
        curvature = _with_secants(here.curvature, secants)
        sizes = unknowns.sizes(point, likelihood.deviations)[free]
        box = np.maximum(lower, -radius * sizes), np.minimum(upper, radius * sizes)
        step, trial = bounded_step(curvature, here.gradient, *box), point.copy()
        trial[free] = np.clip(point[free] + step, limits[0][free], limits[1][free])
        predicted, there = _gain(curvature, here.gradient, step), likelihood.expand(trial, free)
        gained, length = here.cost - there.cost, float(np.max(abs(step) / sizes))
        if gained > 0:
            secants.append((step, there.gradient - here.gradient))
            if length > _NEAR:
                secants.clear()
            point, here = trial, there
        elif _is_jump(*rejected, predicted, -gained):
            return Minimum(point, here, False, at_jump=True)
        else:
            rejected = predicted, -gained
        if gained > predicted / 2:
            radius, reach = max(radius, min(2 * length, reach)), np.inf
        elif gained > predicted / 4:
            continue
        elif predicted > max(tolerance, NEGLIGIBLE * min(left, _UNSEEN)):
            radius = reach = length / 4
        elif secants and not gained > 0:
            secants.clear()
        else:
            return Minimum(point, here, left < _UNSEEN)
    return Minimum(point, here, False)


def _cross_jumps(likelihood: Likelihood, found: Minimum, free: Mask) -> Array:
    """The best of some points along the scoring step and the axes of the uncertainty."""
    here, point, limits = found.expansion, found.point, _limits(likelihood.unknowns, found.point)
    unit = np.where(np.diag(here.curvature) > 0, likelihood.deviations[free], 0)
    sizes, axes = np.linalg.eigh(here.curvature * unit * unit[:, None])
    axes = (unit[:, None] * axes / np.sqrt(np.maximum(sizes, UNRESOLVED))).T
    whole = bounded_step(here.curvature, here.gradient, *((side - point)[free] for side in limits))
    trials = np.tile(point, (len(_STRIDES) * (2 * len(axes) + 1), 1))
    trials[:, free] += np.vstack(
        [stride * np.vstack([whole / 2, axes, -axes]) for stride in _STRIDES]
    )
    trials[:, free] = np.clip(trials, *limits)[:, free]
    costs = likelihood.costs(trials)
    return trials[costs.argmin()] if costs.min() < here.cost - _SHORT else point


def scan(likelihood: Likelihood, point: Array, directions: Sequence[Mask]) -> Array:
    """Scales each set of variances in turn. One that is negligible has no gradient to follow."""
    unknowns = likelihood.unknowns
    for direction in filter(np.any, directions):
        scaled = np.clip(point * _DECADES[:, None], unknowns.lower, unknowns.upper)
        trials = np.where(direction & (_DECADES[:, None] != 1), scaled, point)
        costs = likelihood.costs(trials) + NEGLIGIBLE * (_DECADES != 1)
        point = trials[costs.argmin()] if costs.min() < np.inf else point
    return point


def scale_noise(likelihood: Likelihood, point: Array) -> Array:
    unknowns = likelihood.unknowns
    sets = [unknowns.noise, unknowns.of_Q, unknowns.of_R]
    return scan(likelihood, point, [each & unknowns.is_variance for each in sets])


def search(likelihood: Likelihood, point: Array, free: Mask) -> Minimum:
    """Minimises until no vague variance has a better decade, and no jump hides a better point."""
    each, variances = np.eye(len(point), dtype=bool), free & likelihood.unknowns.is_variance
    is_rough = False
    for _ in range(_ROUNDS):
        # Between jumps, the last digits of a minimum mean nothing.
        found = minimize(likelihood, point, free, _SHORT if is_rough else CONVERGED)
        is_rough |= found.at_jump
        found = found._replace(at_jump=is_rough)
        point = _cross_jumps(likelihood, found, free) if found.at_jump else found.point
        if point is found.point:
            is_vague = likelihood.deviations > _NEAR * point
            point = scan(likelihood, point, list(each[variances & is_vague]))
        if np.array_equal(point, found.point):
            return found._replace(converged=found.converged or found.at_jump)
    return found._replace(converged=False)
