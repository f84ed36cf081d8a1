"""What a run says about its own tuning."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
_MOST_NAMES = 6
# What is wrong first may be the cause of the rest.
_CAUSES = ("outliers", "lag", "large", "bias", "overshoot", "start", "small", "few")


@dataclass(frozen=True)
class InnovationTest:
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

    innovations: dict[str, InnovationTest]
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
        self.may_be_correlated = chance < _DOUBT

    def compare_with(self, size: float) -> None:
        """For one of several outputs that share their noise, which together has this size."""
        self.small &= size < 1 / _SIZE_FACTOR
        self.biased &= abs(self.bias) > _BIAS * size

    def findings(self, doubted: bool) -> Iterator[tuple[str, float, str]]:
        """Each with its cause, and a size by which outputs compare."""
        outliers = np.abs(self.values[1:][self.wild[1:]])
        if self.wild[0]:
            yield "start", abs(self.values[0]), (
                f"the first measurement is {abs(self.values[0]):.0f} deviations from what x0 "
                "predicts. Improve x0, or raise P0."
            )  # fmt: skip
        if len(outliers) > len(self.values) * _OUTLIER_SHARE:
            yield "outliers", len(outliers), (
                f"{len(outliers)} of {len(self.values)} innovations are outliers, up to "
                f"{outliers.max():.0f} deviations. Use v_loss=Huber(2) or a gate if the sensor "
                "glitches, or w_loss=L1() if the state jumps."
            )  # fmt: skip
        if self.correlated:
            yield self._of_correlation()
        elif self.large or self.small:
            yield "large" if self.large else "small", abs(self.size - 1), self._of_size(doubted)
        if self.biased:
            yield "bias", abs(self.bias), (
                f"measurements are {'above' if self.bias > 0 else 'below'} their predictions by "
                f"{abs(self.bias):.2f} deviations on average. Estimate an offset or a parameter."
            )  # fmt: skip

    def _of_size(self, doubted: bool) -> str:
        fact = f"innovations are {self.size:.2f} times their stated size"
        if self.large:
            return f"{fact}, so P is too optimistic. Raise Q or R: fm.tune finds which."
        verdict = "" if doubted else ", so P is likely too cautious"
        return f"{fact}{verdict}. Lower Q or R: fm.tune finds which."

    def _of_correlation(self) -> tuple[str, float, str]:
        first, second = self.correlations[:2]
        # Noise that the estimate has taken in is given back at the next sample, and then gone.
        cause = "overshoot" if first < -max(_CORRELATION, 2 * abs(second)) else "lag"
        if cause == "overshoot":
            advice = "The estimate follows the noise: lower Q against R, or call fm.tune."
        else:
            advice = (
                "Raise Q against R if the estimate lags, or call fm.tune. But if the sensor has a "
                "slow error, or the model lacks dynamics, add a state for that instead."
            )
        verdict = "is too optimistic" if self.large else "may be far too small, whatever their size"
        largest = _largest(self.correlations)
        text = f"innovations are correlated ({largest:.2f}), so P {verdict}. {advice}"
        return cause, abs(largest), text


def _largest(correlations: Array) -> float:
    return float(correlations[np.abs(correlations).argmax()])


def listed(names: Sequence[str]) -> str:
    shown = list(names)
    if len(shown) > _MOST_NAMES:
        shown[_MOST_NAMES - 1 :] = [f"{len(shown) - _MOST_NAMES + 1} more"]
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else shown[0]


class Misfit(NamedTuple):
    """The outputs that show one cause, the worst first, and what to say of that one."""

    outputs: list[str]
    text: str

    def __str__(self) -> str:
        worst, *others = self.outputs
        return f"{worst}: {self.text}" + (f" Likewise {listed(others)}." if others else "")


def judge_outputs(
    names: Sequence[str], innovations: Array, attitudes: Iterable[tuple[int, int]]
) -> tuple[dict[str, InnovationTest], dict[str, Misfit]]:
    """`innovations` has a column for each output. The misfits come by cause, in order.

    `attitudes` are the ranges of outputs that measure a quaternion.
    """
    tests, verdicts = {}, {}
    found: dict[str, list[tuple[float, str, str]]] = {cause: [] for cause in _CAUSES}
    for name, column in zip(names, innovations.T, strict=True):
        # In the order of arrival, so that a slow sensor's neighbours are its own last readings.
        values = column[np.isfinite(column)]
        count = len(values)
        if count < _FEWEST_SAMPLES:
            tests[name] = InnovationTest(count, np.nan, np.nan, np.nan)
            text = f"{count} measurements are too few to judge the noise by."
            found["few"].append((-count, name, text))
            continue
        size, bias = float(np.sqrt(np.mean(values**2))), float(values.mean())
        tests[name] = InnovationTest(count, size, bias, _largest(_autocorrelations(values)))
        verdicts[name] = _Verdict(name, values)
    for first, stop in attitudes:
        group = [verdicts[name] for name in names[first:stop] if name in verdicts]
        # Readings of unit length have noise in three directions, whichever outputs those fall on.
        size = np.sqrt(sum(verdict.size**2 for verdict in group) / 3)
        for verdict in group if len(group) == 4 else ():
            verdict.compare_with(size)
    # Small innovations speak for a large P only if nothing at all speaks against it.
    doubted = any(v.large or v.biased or v.may_be_correlated for v in verdicts.values())
    for verdict in verdicts.values():
        for cause, size, text in verdict.findings(doubted):
            found[cause].append((size, verdict.name, text))
    ranked = {cause: sorted(own, key=lambda each: -each[0]) for cause, own in found.items() if own}
    return tests, {c: Misfit([each[1] for each in own], own[0][2]) for c, own in ranked.items()}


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


def describe_groups(groups: Sequence[tuple[str, ...]]) -> list[str]:
    alone, findings = [group[0] for group in groups if len(group) == 1], []
    if alone:
        findings.append(
            f"The log does not determine {listed(alone)}: "
            f"{'its estimate' if len(alone) == 1 else 'each'} rests on the starting value and the "
            "model. Excite it, measure it or fix it."
        )
    if combined := [listed(group) for group in groups if len(group) > 1]:
        others = (
            f" Likewise {listed([f'({each})' for each in combined[1:]])}." if combined[1:] else ""
        )
        findings.append(
            f"The log determines {combined[0]} only in combination. Fix one of them, or add a "
            f"sensor or an excitation that tells them apart.{others}"
        )
    return findings
