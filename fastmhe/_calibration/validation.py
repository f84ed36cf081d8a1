"""A fitted model on logs: how well it predicts one step ahead, and without any measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastmhe._calibration import shooting
from fastmhe._calibration.experiments import Experiment
from fastmhe._calibration.likelihood import Likelihood
from fastmhe._calibration.unknowns import Mask, Unknowns
from fastmhe._checks import Array
from fastmhe._estimators.result_layout import ResultLayout
from fastmhe._formulation.specification import Specification
from fastmhe._io import plot
from fastmhe._io.report import InnovationTest, judge_outputs, listed
from fastmhe._model import Model
from fastmhe._progress import Progress

# A log's first predictions rest on x0 while their variance is this many times the usual one.
_STARTING = 10.0


class _Curves(NamedTuple):
    """The logs, end to end."""

    time: Array
    firsts: Array  # the row at which each log starts
    measured: Array
    one_step: Array
    free_run: Array
    innovation: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation:
    """Print it. `one_step` and `free_run` hold each output's RMS error, in its own unit.

    `innovations` and `findings` are as in a `History`'s report.
    """

    one_step: dict[str, float]
    free_run: dict[str, float]
    innovations: dict[str, InnovationTest]
    findings: list[str]
    _model: Model
    _curves: _Curves

    @property
    def ok(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        width = max(map(len, ["output", *self.innovations]))
        lines = [f"{'output':<{width}}  samples   one step   free run    size    bias  correlation"]
        for name, test in self.innovations.items():
            errors = f"{self.one_step[name]:>11.3g}{self.free_run[name]:>11.3g}"
            figures = f"{test.size:>8.2f}{test.bias:>8.2f}{test.correlation:>13.2f}"
            lines.append(f"{name:<{width}}{test.samples:>9}{errors}{figures}")
        lines.append(f"{'(ideal)':<{width + 31}}{1:>8.2f}{0:>8.2f}{0:>13.2f}")
        fine = ["The innovations fit the noise."]
        return "\n".join(lines + ([f"- {finding}" for finding in self.findings] or fine))

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """A Matplotlib figure of the predictions and innovations. `names` chooses outputs."""
        return self._draw(plot.pyplot_figure, names)

    def _draw(self, new_figure: Any, names: Any = None) -> Any:
        outputs, curves, panels = self._model.outputs, self._curves, []
        most_read = np.argsort(np.isnan(curves.measured).sum(axis=0), kind="stable")
        chosen = sorted(most_read[: plot.MOST_PANELS // 2].tolist())
        if names is not None:
            chosen = [outputs.index(name) for name in plot.choose(names, outputs, {})]
        breaks = curves.firsts[1:].astype(int)
        for i in chosen:
            y, ahead, free, errors = (np.insert(each[:, i], breaks, np.nan) for each in curves[2:])
            if i in self._model._angles:
                ahead, free = plot.on_measured_turn(ahead, y), plot.on_measured_turn(free, y)
            panels.append(plot.Panel(outputs[i], ahead, None, y, free_run=free, label="one step"))
            panels.append(plot.Panel(outputs[i], None, innovation=errors))
        time = np.insert(curves.time, breaks, curves.time[breaks])
        label = ("time" if self._model.dt else "sample") + ", logs end to end" * bool(len(breaks))
        left_out = 0 if names is not None else len(outputs) - len(chosen)
        figure = plot.draw(new_figure, time, label, panels, np.isnan(time), left_out)
        for axes in figure.axes:
            axes.vlines(
                curves.time[breaks], 0, 1, "0.7", lw=0.8, transform=axes.get_xaxis_transform()
            )
        return figure


def _rms(model: Model, measured: Array, predicted: Array) -> dict[str, float]:
    """Infinite where a prediction is not finite."""
    with np.errstate(all="ignore"):
        errors, angles, has_read = measured - predicted, list(model._angles), ~np.isnan(measured)
        errors[:, angles] = (errors[:, angles] + np.pi) % (2 * np.pi) - np.pi
        for first, stop in model._signed_outputs:
            other = (measured + predicted)[:, first:stop]
            nearer = np.nansum(other**2, axis=1) < np.nansum(errors[:, first:stop] ** 2, axis=1)
            errors[nearer, first:stop] = other[nearer]
        squares = np.where(has_read, np.nan_to_num(errors**2, nan=np.inf, posinf=np.inf), 0)
        sizes = np.sqrt(squares.sum(axis=0) / has_read.sum(axis=0))
    return dict(zip(model.outputs, sizes.tolist(), strict=True))


def _is_starting(variance: Array) -> Mask:
    has_read = ~np.isnan(variance)
    usual = np.ma.median(np.ma.masked_invalid(variance), axis=0).filled(np.inf)
    return np.logical_and.accumulate(~has_read | (variance > _STARTING * usual), axis=0) & has_read


def _free_runs(likelihood: Likelihood) -> list[Array]:
    """From the first states that suit the whole logs best."""
    point, experiments, n = likelihood.unknowns.start, likelihood.experiments, likelihood.spec.n
    shooting.settle_nodes(likelihood, point)
    likelihood.experiments = [
        replace(
            each,
            log=replace(each.log, Y=each.log.Y * np.nan),
            x0=each.x0 if nodes is None else nodes[0, :n],
            P0=0 * each.P0,
        )
        for each, nodes in zip(experiments, likelihood.nodes, strict=True)
    ]
    likelihood.nodes = [None] * len(experiments)
    return [outcome.predicted for outcome in likelihood.outcomes(point, "trace")]


def validate(spec: Specification, experiments: Sequence[Experiment]) -> Validation:
    model, logs, findings = spec.model, [each.log for each in experiments], []
    with Progress() as progress:
        likelihood = Likelihood(spec, Unknowns(spec, {}, []), experiments, progress)
        filtered = likelihood.outcomes(likelihood.unknowns.start, "trace")
        for error in filter(None, (outcome.error for outcome in filtered)):
            raise error
        states = [
            np.vstack([each.predicted for each in filtered]),
            np.vstack(_free_runs(likelihood)),
        ]
    for experiment, outcome in zip(experiments, filtered, strict=True):
        if outcome.failed_row >= 0:
            findings.append(
                f"The model is not finite in row {outcome.failed_row} of {experiment.name}."
            )
    Y, U = np.vstack([log.Y for log in logs]), np.vstack([log.U for log in logs])
    values = np.broadcast_to([*model._values.values()], (len(Y), len(model._values)))
    layout = ResultLayout(spec)
    one_step, free_run = (layout._compiled["y"](x[:, : spec.n], U, values) for x in states)
    starting = np.vstack([_is_starting(outcome.variance) for outcome in filtered])
    one_step[starting], innovation = np.nan, np.vstack([each.innovation for each in filtered])
    tests, misfits = judge_outputs(model.outputs, innovation, model._signed_outputs)
    steps = np.concatenate([log.dt for log in logs])
    firsts = np.cumsum([0, *(len(log.Y) for log in logs[:-1])])
    free_errors = _rms(model, Y, free_run)
    if diverged := [name for name, error in free_errors.items() if error == np.inf]:
        findings.append(
            f"The free run of {listed(diverged)} diverges, as an unstable plant's does."
        )
    return Validation(
        one_step=_rms(model, np.where(starting, np.nan, Y), one_step),
        free_run=free_errors,
        innovations=tests,
        findings=findings + list(map(str, misfits.values())),
        _model=model,
        _curves=_Curves(np.cumsum(steps) - steps, firsts, Y, one_step, free_run, innovation),
    )
