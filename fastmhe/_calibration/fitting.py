"""Constants that several logs share, by maximum likelihood under their priors."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe import _parallel
from fastmhe._calibration import findings, scoring, shooting
from fastmhe._calibration.experiments import Experiment, check_logs
from fastmhe._calibration.likelihood import Likelihood
from fastmhe._calibration.result import Fit
from fastmhe._calibration.uncertainty import Uncertainty, assess
from fastmhe._calibration.unknowns import Mask, Unknowns, check_share
from fastmhe._checks import Array
from fastmhe._estimators import runs
from fastmhe._estimators.memory import Memory
from fastmhe._formulation.options import Parameter
from fastmhe._formulation.specification import Specification, check_extended_filter
from fastmhe._io.logs import Warn, warn_user
from fastmhe._io.report import Misfit, describe_groups, listed
from fastmhe._model import Model
from fastmhe._model.parameters import grouped
from fastmhe._progress import Progress

_NEAR_ENOUGH = 0.1  # a gain in log-likelihood at which the approach ends
_REMEDY = "Start from other parameters or x0, take more substeps, or keep the states in with clip."


def fit(
    model: Model,
    logs: Any,
    *,
    estimate: Mapping[str, Parameter],
    Q: ArrayLike,
    R: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    noise: bool = True,
    share: Sequence[Sequence[str | int]] = (),
    clip: tuple[Any, Any] | None = None,
    executor: Executor | None = None,
) -> Fit:
    """The constants that explain the logs best, with their standard errors. Print the result.

    It warns of constants that the logs cannot separate or that end on a bound, and of a misfit.

    Args:
        model: The plant. Its parameters' values are the first guess, and the priors' means.
        logs: A list of experiments. Each is a `Log`, a table, or (Y, U, t) from `read_log`.
        estimate: A `Parameter` for each constant to fit, with its prior's variance and its bounds.
        Q, R, x0, P0, clip: As for `EKF`. A variance of zero in Q or R stays zero.
        noise: Whether to fit Q and R too, as `tune` does.
        share: Lists of outputs. Each list has one variance.
        executor: Any from `concurrent.futures`, to spread the logs over.

    Example:
        >>> decay = fm.Model.discrete(
        ...     lambda x, u, p: p["a"] * x, lambda x, u, p: x, states=1, params={"a": 0.1}
        ... )
        >>> _, Y = decay.simulate([0], steps=5000, Q=1, R=0.1, rng=0, params={"a": 0.9})
        >>> fit = fm.fit(decay, [fm.Log(Y)], estimate={"a": fm.Parameter(1)}, Q=1, R=1, x0=0, P0=1)
        >>> round(fit.params["a"], 1), round(fit.std["a"], 2)
        (0.9, 0.01)
    """
    spec = check_extended_filter(model, Q, R, x0, P0, clip, estimate)
    return fit_logs(spec, logs, noise, share, executor)


def fit_logs(
    stated: Specification,
    logs: Any,
    noise: Any,
    share: Any,
    executor: Any,
    names: Any = (),
    warn: Warn = warn_user,
) -> Fit:
    """`stated` has the constants as its estimated parameters."""
    _parallel.check_executor(executor)
    spec, noise = replace(stated, parameters={}), checks.flag(noise, "noise")
    for name in (name for name, parameter in stated.parameters.items() if parameter.drift):
        raise ValueError(f"estimate gives {name!r} a drift, but fit finds constants. Leave it out.")
    if not (spec.Q.any() or np.diag(spec.R).all()):
        raise ValueError("Q is zero and R holds a zero, so no model could fit. Start from a guess.")
    shared = check_share(spec, share)
    if shared and not noise:
        raise ValueError("share is for fitting the noise, but noise is False. Drop one.")
    unknowns, experiments = Unknowns(spec, stated.parameters, shared), check_logs(spec, logs, names)
    free, readings = (
        unknowns.constants | (unknowns.noise & noise),
        sum(e.readings for e in experiments),
    )
    if noise and readings <= unknowns.noise.sum():
        raise ValueError(
            f"logs hold {checks.counted(readings, 'measurement')}, too few to fit the noise. "
            "Give more, or noise=False."
        )
    unknowns.resolution = _resolution(spec, max(experiments, key=lambda each: each.readings))
    with Progress() as progress:
        likelihood = Likelihood(spec, unknowns, experiments, progress, executor)
        found = _maximize(likelihood, free, noise)
        doubts = list(findings.of_noise(likelihood, found, free))
        uncertainty, misfits = (
            assess(likelihood, found.point, free),
            findings.misfits(likelihood, found.point),
        )
        likelihood.determinant = True
        log_likelihood = likelihood.prior_cost(found.point) - likelihood.cost(found.point)
    warned = _warnings(found, uncertainty, misfits, noise)
    for text in warned:
        warn(text)
    if outputs := findings.outputs_with(misfits, "small"):
        doubts.append(
            f"The innovations of {outputs} are smaller than Q and R say, so std is too large."
        )

    values, (Q,), (R,), _ = unknowns.settings(found.point[None])
    model = replace(
        spec.model, _values=dict(zip(spec.model._values, values[0].tolist(), strict=True))
    )
    variances = found.point[unknowns.noise & unknowns.is_variance].tolist()
    return Fit(
        params=_by_name(stated, found.point[unknowns.of_constants]),
        std=_by_name(stated, np.sqrt(np.diag(uncertainty.covariance))),
        covariance=uncertainty.covariance,
        Q=Q if noise else spec.Q.copy(),
        R=R if noise else spec.R.copy(),
        log_likelihood=float(log_likelihood),
        converged=bool(found.converged),
        model=model,
        undetermined=uncertainty.undetermined,
        on_bounds=uncertainty.on_bounds,
        findings=warned + doubts,
        _spec=replace(spec, model=model, Q=Q.copy(), R=R.copy()),
        _experiments=experiments,
        _names=unknowns.names,
        _variances=dict(zip(findings.noise_names(likelihood), variances, strict=True))
        if noise
        else {},
    )


def _by_name(stated: Specification, entries: Array) -> dict[str, Any]:
    named = grouped(stated.parameter_shapes, entries)
    return {name: value if value.ndim else float(value) for name, value in named.items()}


def _resolution(spec: Specification, experiment: Experiment) -> Array:
    """The least change of each state that a sensor would notice, as a filter finds it."""
    memory = Memory(replace(spec, x0=experiment.x0, P0=experiment.P0), 2)
    runs.run(memory, experiment.log, memory.layout.results(len(experiment.log.Y)))
    return memory.est.window.scales.resolution.copy()


def _approach(likelihood: Likelihood) -> Array:
    """With as much slack as the guess needs, the filter follows the logs however poor that is."""
    unknowns, point = likelihood.unknowns, likelihood.unknowns.first_point()
    helpers, point[unknowns.slack] = unknowns.slack | unknowns.factor, 1.0
    point = scoring.scan(likelihood, point, [unknowns.slack, helpers, unknowns.factor])
    found = scoring.minimize(likelihood, point, unknowns.constants | helpers, _NEAR_ENOUGH)
    if found.expansion.cost == np.inf:
        findings.require_finite(likelihood, point, _REMEDY)
    return found.point


def _maximize(likelihood: Likelihood, free: Mask, noise: bool) -> scoring.Minimum:
    unknowns, near = likelihood.unknowns, _approach(likelihood)
    if likelihood.spec.Q.any():
        guess = unknowns.first_point()
        starts = [np.where(unknowns.of_constants, near, guess), guess]
        starts = [scoring.scale_noise(likelihood, each) if noise else each for each in starts]
        found = scoring.search(
            likelihood, starts[likelihood.costs(np.array(starts)).argmin()], free
        )
    else:
        # The slack keeps its proportion to R.
        factor = near[unknowns.factor].item()
        if noise:
            near[unknowns.of_R & unknowns.is_variance] *= factor
        else:
            near[unknowns.slack] /= factor
        near[unknowns.factor], likelihood.determinant = 1.0, noise
        found = shooting.shoot(likelihood, near, free)
    if found.expansion.cost == np.inf:
        findings.require_finite(likelihood, found.point, _REMEDY)
    return found


def _warnings(
    found: scoring.Minimum, uncertainty: Uncertainty, misfits: Mapping[str, Misfit], noise: bool
) -> list[str]:
    texts = [uncertainty.long_step] if uncertainty.long_step else []
    if not found.converged:
        texts.append("fit stopped before it converged. Call it again with the model that it found.")
    if found.at_jump:
        texts.append(
            "The likelihood jumps, as where an estimate crosses a knot of np.interp, so the values "
            "may be further off than std says. A smooth table, such as a spline, avoids that."
        )
    texts += describe_groups(uncertainty.undetermined)
    if names := uncertainty.on_bounds:
        texts.append(
            f"{listed(names)} ended on {'its bound' if len(names) == 1 else 'their bounds'}, which "
            "the logs would pass. std does not count the bound. Check it, and the model."
        )
    if outputs := findings.outputs_with(misfits, "outliers"):
        texts.append(f"There are outliers in {outputs}, which pull the fit. Replace them by NaN.")
    if outputs := findings.outputs_with(misfits, "lag", "overshoot", "bias"):
        texts.append(
            f"The innovations of {outputs} are correlated or biased, so std is likely too small"
            f"{', and the fitted noise is not to be trusted' * noise}. The model is wrong, Q is "
            "too small, or this is a poor local optimum."
        )
    elif outputs := findings.outputs_with(misfits, "large"):
        texts.append(
            f"The innovations of {outputs} are larger than Q and R say, so std is too small. "
            "Raise them, or let noise=True fit them."
        )
    return texts
