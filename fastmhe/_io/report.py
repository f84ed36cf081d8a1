"""What a run says about its own tuning."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastmhe._checks import Array

# A misfit is reported if it is both unlikely to be chance and large enough to matter.
_CHANCE, _DOUBT = 1e-3, 1e-2
_SIZE_FACTOR, _BIAS, _CORRELATION = 1.2, 0.15, 0.1
_OUTLIER_DEVIATIONS, _OUTLIER_SHARE = 5, 1e-4
_LAGS, _STRETCHES, _FEWEST_SAMPLES = 10, 10, 20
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


def _chance_of_correlations(correlations: Array, count: int) -> float:
    """The Ljung-Box test."""
    from scipy.special import chdtrc

    statistic = count * (count + 2) * np.sum(correlations**2 / (count - 1 - np.arange(_LAGS)))
    return chdtrc(_LAGS, statistic)


def _chance_of_bias(values: Array, correlated: bool) -> float:
    """Correlated values stray from zero together, so only the means of long stretches count."""
    from scipy.special import stdtr

    if correlated:
        values = np.array([part.mean() for part in np.array_split(values, _STRETCHES)])
    error = values.std(ddof=1) / np.sqrt(len(values)) or np.finfo(float).eps
    return 2 * stdtr(len(values) - 1, -abs(values.mean()) / error)


class _Verdict:
    """One output's innovations. Outliers, and the recovery from each, are judged apart."""

    def __init__(self, name: str, values: Array) -> None:
        from scipy.special import chdtr, chdtrc

        self.name, self.values = name, values
        spread = max(1.0, np.median(np.abs(values)) / _MAD_PER_DEVIATION)
        self.wild = np.abs(values) > _OUTLIER_DEVIATIONS * spread
        calm = np.convolve(self.wild, np.ones(_LAGS + 1))[: len(values)] == 0
        usual = values[calm if calm.sum() >= max(_FEWEST_SAMPLES, len(calm) / 2) else ~self.wild]
        usual = usual if len(usual) > _LAGS else values

        self.size, self.bias = float(np.sqrt(np.mean(usual**2))), float(usual.mean())
        self.large = self.size > _SIZE_FACTOR and chdtrc(len(usual), usual @ usual) < _CHANCE
        self.small = self.size < 1 / _SIZE_FACTOR and chdtr(len(usual), usual @ usual) < _CHANCE
        self.correlations = _autocorrelations(usual)
        chance = _chance_of_correlations(self.correlations, len(usual))
        self.correlated = np.abs(self.correlations).max() > _CORRELATION and chance < _CHANCE
        self.biased = (
            abs(self.bias) > _BIAS * self.size and _chance_of_bias(usual, self.correlated) < _CHANCE
        )
        # Small innovations speak for a large P only if nothing at all speaks against it.
        self.casts_doubt = self.large or self.biased or chance < _DOUBT

    def findings(self, doubted: bool) -> Iterator[str]:
        outliers = np.abs(self.values[1:][self.wild[1:]])
        if self.wild[0]:
            yield (
                f"the first measurement is {abs(self.values[0]):.0f} deviations from what x0 "
                "predicts. Improve x0, or raise P0."
            )
        if len(outliers) > len(self.values) * _OUTLIER_SHARE:
            yield (
                f"{len(outliers)} of {len(self.values)} innovations are outliers, up to "
                f"{outliers.max():.0f} deviations. Use v_loss=Huber(2) if the sensor glitches, "
                "or w_loss=L1() if the state jumps."
            )
        if self.correlated:
            yield self._of_correlation()
        elif self.large or self.small:
            yield self._of_size(doubted)
        if self.biased:
            yield (
                f"measurements are {'above' if self.bias > 0 else 'below'} their predictions by "
                f"{abs(self.bias):.2f} deviations on average. Estimate an offset or a parameter."
            )

    def _of_size(self, doubted: bool) -> str:
        fact = f"innovations are {self.size:.2f} times their stated size"
        if self.large:
            return f"{fact}, so P is too optimistic. Raise Q or R: fm.tune finds which."
        verdict = "" if doubted else ", so P is likely too cautious"
        return f"{fact}{verdict}. Lower Q or R: fm.tune finds which."

    def _of_correlation(self) -> str:
        first, second = self.correlations[:2]
        # Noise that the estimate has taken in is given back at the next sample, and then gone.
        if first < -max(_CORRELATION, 2 * abs(second)):
            advice = "The estimate follows the noise: lower Q against R, or call fm.tune."
        else:
            advice = (
                "Raise Q against R if the estimate lags, or call fm.tune. But if the sensor has a "
                "slow error, or the model lacks dynamics, add a state for that instead."
            )
        verdict = "is too optimistic" if self.large else "may be far too small, whatever their size"
        largest = _largest(self.correlations)
        return f"innovations are correlated ({largest:.2f}), so P {verdict}. {advice}"


def _largest(correlations: Array) -> float:
    return float(correlations[np.abs(correlations).argmax()])


def judge_outputs(names: Sequence[str], innovations: Array) -> tuple[dict[str, Fit], list[str]]:
    """`innovations` has a column for each output."""
    fits, findings, verdicts = {}, [], []
    for name, column in zip(names, innovations.T, strict=True):
        # In the order of arrival, so that a slow sensor's neighbours are its own last readings.
        values = column[np.isfinite(column)]
        count = len(values)
        if count < _FEWEST_SAMPLES:
            fits[name] = Fit(count, np.nan, np.nan, np.nan)
            findings.append(f"{name}: {count} measurements are too few to judge the noise by.")
            continue
        size, bias = float(np.sqrt(np.mean(values**2))), float(values.mean())
        fits[name] = Fit(count, size, bias, _largest(_autocorrelations(values)))
        verdicts.append(_Verdict(name, values))
    doubted = any(verdict.casts_doubt for verdict in verdicts)
    return fits, findings + [f"{v.name}: {text}" for v in verdicts for text in v.findings(doubted)]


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
