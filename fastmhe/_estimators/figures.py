"""Which panels a History's figure has."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._io import plot
from fastmhe._io.logs import CheckedLog
from fastmhe._io.plot import Panel
from fastmhe._model.parameters import entry_names
from fastmhe._model.reference import aligned, check_reference

if TYPE_CHECKING:
    from fastmhe._estimators.history import History


def _time_axis(log: CheckedLog, dt: float | None) -> tuple[Any, str]:
    index = log.index
    name = getattr(index, "name", None)
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    kind = "O" if index is None else index.dtype.kind
    if kind == "M":
        return np.asarray(index), str(name or "time")
    if kind == "m":
        return np.asarray(index) / np.timedelta64(1, "s"), f"{name or 'time'} (s)"
    if log.t is not None:
        return log.t, str(name if name and np.array_equal(index, log.t) else "time")
    if kind in "fiu" and (name or kind == "f"):
        return np.asarray(index, float), str(name or "time")
    return np.arange(len(log.Y)) * (dt or 1), "time" if dt else "sample"


def _outputs(history: "History", innovations: bool) -> list[list[Panel]]:
    model, measured, panels = history._spec.model, history._log.Y, []
    for i, (name, fitted) in enumerate(zip(model.outputs, history.y.T, strict=True)):
        fitted = plot.on_measured_turn(fitted, measured[:, i]) if i in model._angles else fitted
        panels.append([Panel(name, fitted, measured=measured[:, i])])
        panels[-1] += [Panel(name, None, innovation=history.innovation[:, i])] * innovations
    return panels


def _unknowns(history: "History", reference: Any) -> list[Panel]:
    spec, log, x = history._spec, history._log, history._augmented
    truths: list[Any] = [None] * spec.n
    if reference is not None:
        truth = check_reference(spec.model, reference, log)
        truths[: spec.model.nx] = aligned(spec.model, truth, history.x, log.U).T
    bounds = zip(*spec.with_parameter_bounds(spec.clip or spec.x_bounds), strict=True)
    fields = zip(history._names, x.T, history._deviations.T, bounds, truths, strict=True)
    panels = [Panel(name, v, std, None, sides, truth) for name, v, std, sides, truth in fields]
    return panels + [Panel(*weight, bounds=(0, 1)) for weight in history._weights_by_name()]


def draw(
    history: "History", new_figure: Callable[..., Any], names: Any, reference: Any, innovations: Any
) -> Any:
    spec, log = history._spec, history._log
    if checks.flag(innovations, "innovations") and np.isnan(history._innovation_variance).all():
        raise ValueError("smooth() leaves no innovations to plot. Use run().")
    outputs, unknowns = _outputs(history, innovations), _unknowns(history, reference)
    left_out = len(outputs) + len(unknowns)
    if names is None:
        # The outputs with the most readings get a third of the room, or what the others leave.
        room = max(plot.MOST_PANELS // 3, plot.MOST_PANELS - len(unknowns)) // (1 + innovations)
        best = sorted(np.argsort(np.isnan(log.Y).sum(axis=0), kind="stable")[:room])
        panels = [*(panel for i in best for panel in outputs[i]), *unknowns][: plot.MOST_PANELS]
        left_out -= len(panels) - len(best) * innovations
    else:
        every, left_out = [*(panel for own in outputs for panel in own), *unknowns], 0
        arrays = {name: entry_names(name, shape) for name, shape in spec.parameter_shapes}
        chosen = plot.choose(names, list(dict.fromkeys(panel.name for panel in every)), arrays)
        panels = [panel for name in chosen for panel in every if panel.name == name]
    return plot.draw(new_figure, *_time_axis(log, spec.model.dt), panels, ~history.ok, left_out)
