"""What must be said of a fit."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fastmhe._calibration.likelihood import Likelihood
from fastmhe._calibration.scoring import Minimum
from fastmhe._calibration.unknowns import Mask
from fastmhe._checks import Array
from fastmhe._io.report import Misfit, judge_outputs, listed

# In its own deviations: a variance this small has gone to zero, and not just come near it.
_COLLAPSED = 1e-2
# The factor by which R must pass a limit that the readings themselves set.
_CLEARLY = 4.0
_ON_A_GRID = 1e-3  # in steps


def require_finite(likelihood: Likelihood, point: Array, remedy: str) -> None:
    """Says where the filter fails, and why."""
    model, outcomes = likelihood.spec.model, likelihood.outcomes(point, "trace")
    for experiment, outcome in zip(likelihood.experiments, outcomes, strict=True):
        if outcome.error:
            raise outcome.error
        if (row := outcome.failed_row) >= 0:
            has_read = ~np.isnan(experiment.log.Y[row])
            function = "f" if np.isfinite(outcome.variance[row, has_read]).all() else "h"
            if np.isnan(outcome.innovation[row, has_read & (outcome.variance[row] > 0)]).any():
                function = "h"
            x = ", ".join(f"{value:.4g}" for value in outcome.predicted[row, : model.nx][:10])
            raise ValueError(
                f"The filter fails on {experiment.name} with every Q and R that was tried: "
                f"{function} or its derivative is not finite in row {row}, near x = [{x}]. {remedy}"
            )
    raise ValueError(f"The model is not finite just beside its parameters' values. {remedy}")


def misfits(likelihood: Likelihood, point: Array) -> dict[str, Misfit]:
    innovations = np.vstack([each.innovation for each in likelihood.outcomes(point, "trace")])
    model = likelihood.spec.model
    return judge_outputs(model.outputs, innovations, model._signed_outputs)[1]


def outputs_with(found: Mapping[str, Misfit], *causes: str) -> str:
    names = [name for cause in causes if cause in found for name in found[cause].outputs]
    return listed(list(dict.fromkeys(names))) if names else ""


def collapsed(likelihood: Likelihood, point: Array) -> Mask:
    unknowns, deviations = likelihood.unknowns, likelihood.deviations
    is_zero = (point < _COLLAPSED * deviations) | (point * _COLLAPSED < unknowns.lower)
    return unknowns.noise & unknowns.is_variance & is_zero & (point * _COLLAPSED < unknowns.start)


def noise_names(likelihood: Likelihood) -> list[str]:
    """For each variance in Q, and then in R."""
    unknowns, outputs = likelihood.unknowns, likelihood.spec.model.outputs
    names = [f"Q[{i}]" for (i,) in unknowns.process.groups]
    return names + [f"R of {listed([outputs[i] for i in g])}" for g in unknowns.sensor.groups]


def _rounding_variance(readings: Array) -> float:
    """Of readings that lie on a grid, and else 0."""
    gaps = np.diff(np.unique(readings))
    if not 0 < len(gaps) < len(readings) / 2:
        return 0.0
    steps = gaps / gaps.min()
    return gaps.min() ** 2 / 12 if abs(steps - steps.round()).max() < _ON_A_GRID else 0.0


def _beyond_readings(Y: Array, group: Sequence[int], variance: float) -> str:
    readings = [own for i in group if len(own := Y[~np.isnan(Y[:, i]), i]) > 1]
    if readings and variance > _CLEARLY * max(own.var() for own in readings) > 0:
        return "grown beyond the variance of the readings themselves, so they are all but ignored"
    if readings and _CLEARLY * variance < min(map(_rounding_variance, readings)):
        return "fallen below the error that rounding the readings causes. Raise it to that"
    return ""


def of_noise(likelihood: Likelihood, found: Minimum, free: Mask) -> Iterator[str]:
    """Where a variance has left the range that the logs can support."""
    unknowns, Y = likelihood.unknowns, np.vstack([each.log.Y for each in likelihood.experiments])
    places = np.flatnonzero(unknowns.noise & unknowns.is_variance)
    is_zero, groups = collapsed(likelihood, found.point), unknowns.sensor.groups
    outputs = [*[()] * len(unknowns.process.groups), *groups]
    faults: dict[str, list[str]] = {}
    for i, name, group in zip(places, noise_names(likelihood), outputs, strict=True):
        fault = _beyond_readings(Y, group, found.point[i])
        if is_zero[i]:
            fault = (
                "fallen to about zero, where the log cannot tell how small. An estimator would "
                "then trust that equation or sensor fully, so keep a value that you believe"
            )
        if np.isinf(likelihood.deviations[i]) and found.point[i] == unknowns.start[i]:
            fault = "no effect on this log, which therefore cannot fit it"
        if fault and free[i]:
            faults.setdefault(fault, []).append(name)
    for fault, names in faults.items():
        yield f"{listed(names)} {'has' if len(names) == 1 else 'have'} {fault}."
