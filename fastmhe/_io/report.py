"""What a run says about its own tuning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastmhe._checks import Array

# A misfit is reported if it is both unlikely to be chance and large enough to matter.
_CHANCE = 1e-3
_SIZE_FACTOR, _BIAS, _CORRELATION = 1.2, 0.15, 0.1
_OUTLIER_DEVIATIONS, _OUTLIER_SHARE = 5, 1e-4
_LAGS, _FEWEST_SAMPLES = 10, 20
_MAD_PER_DEVIATION = 0.6745
# A direction is undetermined if the log leaves it more than this share of its prior variance.
_UNREDUCED = 0.5


@dataclass(frozen=True)
class Fit:
    """One output's innovations, in standard deviations: ideally of size 1, and else 0."""

    samples: int
    size: float
    bias: float
    correlation: float


@dataclass(frozen=True, repr=False)
class Report:
    """Print it. `findings` holds one sentence or two for each thing that is wrong.

    `undetermined` lists groups of states and parameters. The log says next to nothing about a
    group of one, and determines a larger group only in combination.
    """

    innovations: dict[str, Fit]
    undetermined: list[tuple[str, ...]]
    findings: list[str]

    @property
    def ok(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        lines = []
        if self.innovations:
            width = max(map(len, ["innovations", *self.innovations]))
            lines.append(f"{'innovations':<{width}}  samples    size    bias  correlation")
            for name, fit in self.innovations.items():
                figures = f"{fit.samples:>9} {fit.size:>7.2f} {fit.bias:>7.2f}"
                lines.append(f"{name:<{width}}{figures}{fit.correlation:>13.2f}")
            lines.append(f"{'(ideal)':<{width}}{1:>17.2f}{0:>8.2f}{0:>13.2f}")
        fine = "The innovations fit the stated noise, and the log determines every unknown."
        return "\n".join(lines + ([f"- {finding}" for finding in self.findings] or [fine]))


def _autocorrelations(values: Array) -> Array:
    centred = values - values.mean()
    sums = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, _LAGS + 1)])
    return sums / (centred @ centred or 1.0)


def judge_innovations(name: str, innovations: Array) -> tuple[Fit, list[str]]:
    from scipy.special import chdtr, chdtrc

    # In the order of arrival, so that a slow sensor's neighbours are its own last readings.
    values = innovations[np.isfinite(innovations)]
    count = len(values)
    if count < _FEWEST_SAMPLES:
        fit = Fit(count, np.nan, np.nan, np.nan)
        return fit, [f"{name}: {count} measurements are too few to judge the noise by."]
    correlations = _autocorrelations(values)
    size, bias = float(np.sqrt(np.mean(values**2))), float(values.mean())
    fit = Fit(count, size, bias, float(correlations[np.abs(correlations).argmax()]))

    findings = []
    spread = max(1.0, np.median(np.abs(values)) / _MAD_PER_DEVIATION)
    wild = np.abs(values) > _OUTLIER_DEVIATIONS * spread
    usual, outliers = values[~wild], np.abs(values[1:][wild[1:]])
    if wild[0]:
        findings.append(
            f"{name}: the first measurement is {abs(values[0]):.0f} deviations from what x0 "
            "predicts. Improve x0, or raise P0."
        )
    if len(outliers) > count * _OUTLIER_SHARE:
        findings.append(
            f"{name}: {len(outliers)} of {count} innovations are outliers, up to "
            f"{outliers.max():.0f} deviations. Use v_loss=Huber(2) if the sensor glitches, "
            "or a w_loss if the state jumps."
        )
    size, squares = float(np.sqrt(np.mean(usual**2))), usual @ usual
    if size > _SIZE_FACTOR and chdtrc(len(usual), squares) < _CHANCE:
        findings.append(
            f"{name}: innovations are {size:.2f} times their stated size, so P is too optimistic. "
            "Raise Q or R."
        )
    if size < 1 / _SIZE_FACTOR and chdtr(len(usual), squares) < _CHANCE:
        findings.append(
            f"{name}: innovations are {size:.2f} times their stated size, so P is too cautious. "
            "Lower Q or R."
        )
    offset = usual.mean() / (size or 1.0)
    if abs(offset) > _BIAS and chdtrc(1, len(usual) * offset**2) < _CHANCE:
        findings.append(
            f"{name}: measurements are {'above' if offset > 0 else 'below'} their predictions by "
            f"{abs(usual.mean()):.2f} deviations on average. Estimate an offset or a parameter."
        )
    ljung_box = count * (count + 2) * np.sum(correlations**2 / (count - 1 - np.arange(_LAGS)))
    if abs(fit.correlation) > _CORRELATION and chdtrc(_LAGS, ljung_box) < _CHANCE:
        advice = "Raise Q against R, or look for dynamics that the model lacks."
        if correlations[0] < -_CORRELATION:
            advice = "The estimate follows the noise: lower Q against R."
        findings.append(f"{name}: innovations are correlated ({fit.correlation:.2f}). {advice}")
    return fit, findings


def undetermined_groups(names: Sequence[str], prior: Array, P: Array) -> list[tuple[str, ...]]:
    """From independent prior variances, and the covariance P that is left after the log."""
    from scipy.sparse.csgraph import connected_components

    free = np.flatnonzero(prior > 0)
    scaled = P[np.ix_(free, free)] / np.sqrt(np.outer(prior[free], prior[free]))
    shares, directions = np.linalg.eigh(scaled)
    blind = directions[:, shares > _UNREDUCED] * np.sqrt(shares[shares > _UNREDUCED])
    unseen = blind @ blind.T
    # A member owes most of its remaining variance to those directions, whatever its own scale.
    variances = np.diag(unseen)
    members = np.flatnonzero(variances > np.maximum(np.diag(scaled) / 2, 1e-12))
    deviations = np.sqrt(variances[members])
    linked = np.abs(unseen[np.ix_(members, members)]) > 0.1 * np.outer(deviations, deviations)
    count, groups = connected_components(linked, directed=False)
    return [tuple(names[i] for i in free[members[groups == group]]) for group in range(count)]


def describe_group(group: tuple[str, ...]) -> str:
    if len(group) == 1:
        return (
            f"The log does not determine {group[0]}: its estimate rests on the starting value and "
            "the model. Excite it, measure it or fix it."
        )
    return (
        f"The log determines {', '.join(group[:-1])} and {group[-1]} only in combination. "
        "Fix one of them, or add a sensor or an excitation that tells them apart."
    )
