"""How far a fit's constants may be off: by chance, and by the integrator's error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmhe._calibration import findings
from fastmhe._calibration.likelihood import Expansion, Likelihood
from fastmhe._calibration.scoring import UNRESOLVED
from fastmhe._calibration.unknowns import Mask
from fastmhe._checks import Array
from fastmhe._estimators import notices
from fastmhe._io.report import undetermined_groups
from fastmhe._model.stage import Callback, Ramped, StageFunction, Traced
from fastmhe._schema.tolerances import UNNOTICEABLE

_NOISE_PRIOR = 100.0  # in sizes: wide, and only there to keep the matrix definite
_PROBE = 1e-2  # in deviations: the step over which the gradient is differenced
# The factor within which the measured curvature must agree with the expected one. Beyond it the
# likelihood is rough, or not at its maximum.
_PLAUSIBLE = 4.0
# In deviations: a shift by a halved step that is told. Unlike an estimator's, it is exact.
_TOLD_SHIFT = 0.3


class Uncertainty(NamedTuple):
    covariance: Array  # of the constants
    undetermined: list[tuple[str, ...]]
    on_bounds: list[str]
    long_step: str | None


def _expected_root(information: Array, prior: Array) -> Array:
    """T with covariance T T'. Square roots keep a prior that is tiny beside the information."""
    scale = np.sqrt(np.diag(information) + 1 / prior)
    sizes, directions = np.linalg.eigh(information / scale / scale[:, None])
    resolved = np.sqrt(np.where(sizes > UNRESOLVED, sizes, 0))[:, None] * directions.T
    # Rounding gives every constant a part in the unseen directions, which a wide prior magnifies.
    unseen = directions[:, sizes <= UNRESOLVED]
    unseen[(unseen**2).sum(axis=1) <= UNRESOLVED] = 0
    resolved -= resolved @ unseen @ np.linalg.pinv(unseen)
    R = np.linalg.qr(np.vstack([resolved, np.diag(prior**-0.5 / scale)]), mode="r")
    return np.linalg.inv(R) / scale[:, None]


def _observed_root(
    likelihood: Likelihood, point: Array, free: Mask, here: Expansion, root: Array
) -> Array:
    """From the curvature that the gradient shows along the columns of the expected root."""
    unknowns, columns = likelihood.unknowns, []
    sizes = unknowns.sizes(point, likelihood.deviations)[free]
    for direction in root.T:
        length, trial = _PROBE * min(1.0, 1 / np.max(abs(direction) / sizes)), point.copy()
        trial[free] += length * direction
        there = likelihood.expand(trial, free)
        if there.cost == np.inf:
            return root
        columns.append(root.T @ (there.gradient - here.gradient) / length)
    ratios, directions = np.linalg.eigh((np.array(columns) + np.transpose(columns)) / 2)
    if not 1 / _PLAUSIBLE < ratios.min() <= ratios.max() < _PLAUSIBLE:
        return root
    return root @ directions / np.sqrt(ratios)


def _halved(function: StageFunction) -> StageFunction:
    if isinstance(function, Ramped):
        return replace(function, inner=_halved(function.inner))
    assert isinstance(function, Traced | Callback)
    return replace(function, substeps=2 * function.substeps)


def _shift_by_halving(
    likelihood: Likelihood, point: Array, free: Mask, here: Expansion, covariance: Array
) -> Array:
    spec = likelihood.spec
    spec = replace(spec, model=replace(spec.model, _dynamics=_halved(spec.model._dynamics)))
    finer = Likelihood(
        spec, likelihood.unknowns, likelihood.experiments, likelihood.progress, likelihood.executor
    )
    finer.nodes, finer.determinant = likelihood.nodes, likelihood.determinant
    finer.deviations = likelihood.deviations
    change = finer.expand(point, free).gradient - here.gradient
    return abs(covariance @ change) / np.sqrt(np.diag(covariance))


def assess(likelihood: Likelihood, point: Array, free: Mask) -> Uncertainty:
    """Counts what is not known of the noise, but not the bounds."""
    unknowns, names = likelihood.unknowns, likelihood.unknowns.names
    constants, own = np.zeros((len(names), len(names))), unknowns.constants[: len(names)]
    if not own.any():
        return Uncertainty(constants, [], [], None)
    free = free & ~findings.collapsed(likelihood, point)
    here, count = likelihood.expand(point, free), own.sum()
    wide = (_NOISE_PRIOR * unknowns.sizes(point, likelihood.deviations)) ** 2
    root = _expected_root(here.information, np.where(unknowns.noise, wide, unknowns.prior)[free])
    constants[np.ix_(own, own)] = root[:count] @ root[:count].T
    groups = undetermined_groups(names, unknowns.prior[: len(names)] * own, constants)
    distance = np.minimum(point - unknowns.lower, unknowns.upper - point)[: len(names)]
    touches = own & (
        distance <= UNRESOLVED * unknowns.sizes(point, likelihood.deviations)[: len(names)]
    )
    if likelihood.determinant and not (groups or touches.any()):
        root = _observed_root(likelihood, point, free, here, root)
        constants[np.ix_(own, own)] = root[:count] @ root[:count].T
    long_step = None
    if likelihood.spec.model._has_fixed_steps:
        shifts = _shift_by_halving(likelihood, point, free, here, root @ root.T)[:count]
        if shifts.max() > _TOLD_SHIFT:
            name = names[np.flatnonzero(own)[shifts.argmax()]]
            long_step = notices.long_step(likelihood.spec, name, float(shifts.max() / UNNOTICEABLE))
    return Uncertainty(constants, groups, [names[i] for i in np.flatnonzero(touches)], long_step)
