"""Noise covariances by maximum likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe._calibration import findings, scoring
from fastmhe._calibration.experiments import Experiment
from fastmhe._calibration.likelihood import Likelihood
from fastmhe._calibration.unknowns import Unknowns, check_share
from fastmhe._checks import Array
from fastmhe._formulation.options import Parameter
from fastmhe._formulation.specification import check_extended_filter
from fastmhe._io import logs
from fastmhe._model import Model
from fastmhe._model.reference import check_reference, periodic_states
from fastmhe._progress import Progress


@dataclass(frozen=True, eq=False)
class Tuning:
    """The fitted covariance matrices, and the log-likelihood of the log with them."""

    Q: Array
    R: Array
    log_likelihood: float
    converged: bool


def _with_reference(likelihood: Likelihood, point: Array, reference: Array) -> Experiment:
    model, (experiment,) = likelihood.spec.model, likelihood.experiments
    (trace,) = likelihood.outcomes(point, "trace")
    x = np.where(np.isnan(reference), trace.predicted[:, : model.nx], reference)
    periodic = periodic_states(model, np.nan_to_num(x), experiment.log.U)
    return replace(experiment, reference=reference, periodic=periodic)


def _of_correlation(outputs: str, has_reference: bool) -> str:
    fact = f"The innovations of {outputs} are still correlated, so the model is wrong"
    if has_reference:
        return (
            f"{fact}. The tuned noise suits this log, and may make the estimates of another worse."
        )
    return (
        f"{fact}, and the tuned noise may make the estimates worse than your own did. P is too "
        "small with it. Add what the model lacks, or tune against true states with reference=."
    )


def tune(
    model: Model,
    Y: ArrayLike,
    U: ArrayLike | None = None,
    *,
    Q: ArrayLike,
    R: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    t: ArrayLike | None = None,
    estimate: Mapping[str, Parameter] | None = None,
    clip: tuple[Any, Any] | None = None,
    share: Sequence[Sequence[str | int]] = (),
    reference: ArrayLike | None = None,
) -> Tuning:
    """The maximum-likelihood Q and R for a log, as matrices, starting from those given.

    Each variance is fitted on its own, and one that starts at zero stays there. Correlations are
    fitted if the starting matrix has them. The likelihood is that of an `EKF` with these
    arguments, which is exact for a linear model. It warns if the result is not to be trusted.

    Args:
        Y, U, t: The log, as for `run`.
        model, Q, R, x0, P0, estimate, clip: As for `EKF`.
        share: Lists of outputs. Each list has one variance.
        reference: True states, with NaN where unknown. Q and R then make these likely under the
            estimates' x and P, in place of the measurements.

    Example:
        >>> walk = fm.Model.linear(1, None, 1)
        >>> _, Y = walk.simulate([0], steps=2000, Q=1, R=4, rng=0)
        >>> tuned = fm.tune(walk, Y, Q=10, R=10, x0=0, P0=1)
        >>> tuned.Q.round(), tuned.R.round()
        (array([[1.]]), array([[4.]]))
    """
    spec = check_extended_filter(model, Q, R, x0, P0, clip, estimate)
    if not spec.R.any():
        raise ValueError("R holds the variance 0 alone, which would stay. Start from a guess.")
    log, unknowns = logs.check_log(model, Y, U, t), Unknowns(spec, {}, check_share(spec, share))
    experiment, free = Experiment.of("this log", spec, log, spec.x0, spec.P0), unknowns.noise
    truth = None if reference is None else check_reference(model, reference, log)
    for name, noun, values in (("Y", "measurement", log.Y), ("reference", "value", truth)):
        if values is not None and (size := np.count_nonzero(~np.isnan(values))) <= free.sum():
            raise ValueError(
                f"{name} holds {checks.counted(int(size), noun)}, too few to fit "
                f"{checks.counted(free.sum(), 'number')} in Q and R. Give a longer log."
            )
    with Progress() as progress:
        likelihood, point = Likelihood(spec, unknowns, [experiment], progress), unknowns.start
        if truth is not None:
            likelihood.experiments = [_with_reference(likelihood, point, truth)]
        found = scoring.search(likelihood, scoring.scale_noise(likelihood, point), free)
        likelihood.experiments = [experiment]
        if found.expansion.cost == np.inf:
            remedy = "Check x0, or keep the states where the model is defined with clip."
            findings.require_finite(likelihood, found.point, remedy)
        said = list(findings.of_noise(likelihood, found, free))
        misfits, cost = findings.misfits(likelihood, found.point), likelihood.cost(found.point)
    if outputs := findings.outputs_with(misfits, "lag", "overshoot"):
        said.insert(0, _of_correlation(outputs, truth is not None))
    if not found.converged:
        said.insert(
            0, "tune stopped before it converged. Call it again from the Q and R that it found."
        )
    for text in said:
        logs.warn_user(text)
    settings = unknowns.settings(found.point[None])
    return Tuning(settings.Q[0], settings.R[0], -cost, found.converged)
