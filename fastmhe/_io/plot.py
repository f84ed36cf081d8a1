"""Figures of a run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._extras import require

_ESTIMATE, _MEASURED, _BOUND, _FAILED = "#0072B2", "#555555", "#E69F00", "#D55E00"
_REFERENCE, _FREE_RUN = "#000000", "#009E73"
_PANELS_PER_COLUMN, MOST_PANELS = 5, 12
_FARTHEST_SHOWN = 10
# More points than this are drawn as pixels, or a PDF would take minutes to open.
_MOST_VECTOR_POINTS = 5000


@dataclass(frozen=True)
class Panel:
    name: str
    estimate: Array | None
    deviation: Array | None = None
    measured: Array | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    reference: Array | None = None
    free_run: Array | None = None
    innovation: Array | None = None  # in place of all else
    label: str = "estimate"


def choose(given: Any, known: Sequence[str], arrays: Mapping[str, list[str]]) -> list[str]:
    """From names, names of `arrays`, and patterns such as "range*"."""
    chosen: list[str] = []
    for name in [given] if isinstance(given, str) else list(given) or [None]:
        found = [name] if name in known else arrays.get(name, [])
        if not found and isinstance(name, str):
            found = [each for each in dict.fromkeys(known) if fnmatchcase(each, name)]
        if not found:
            raise ValueError(f"names is {given!r}. Choose among {list(known)}.")
        chosen += found
    return chosen


def on_measured_turn(angle: Array, measured: Array) -> Array:
    """Between readings, that of the nearest one."""
    rows = np.flatnonzero(np.isfinite(measured))
    if not len(rows):
        return angle
    nearest = measured[rows[np.searchsorted((rows[1:] + rows[:-1]) / 2, np.arange(len(angle)))]]
    return angle + 2 * np.pi * np.round((nearest - angle) / (2 * np.pi))


def bare_figure(**options: Any) -> Any:
    """A figure that needs no display."""
    return require("matplotlib.figure", "plot", "Plotting").Figure(**options)


def pyplot_figure(**options: Any) -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting").figure(**options)


def check_format(suffix: str) -> None:
    """Raises unless a figure can be drawn and saved in a file with this suffix."""
    if suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"A figure cannot be saved as {suffix!r}. Use .png, .pdf or .svg.")
    bare_figure()


def _literal(text: str) -> str:
    """A lone dollar sign is a currency, and a pair is the user's own mathematics."""
    return text.replace("$", r"\$") if text.count("$") % 2 else text


def _limits(panel: Panel, estimate: Array) -> tuple[float, float]:
    """Leaves out what would flatten the rest: absurd measurements, and the band's wide start."""
    shown = [estimate] if panel.reference is None else [estimate, panel.reference]
    if panel.measured is not None:
        misses = np.abs(panel.measured - estimate)
        if (known := np.isfinite(misses)).any():
            usual = np.ptp(estimate[known]) + np.median(misses[known])
            shown.append(panel.measured[misses <= _FARTHEST_SHOWN * usual])
            if panel.free_run is not None:
                shown.append(panel.free_run[np.abs(panel.free_run - estimate) <= usual])
    if panel.deviation is not None:
        usual = np.minimum(panel.deviation, np.quantile(panel.deviation, 0.8))
        shown += [np.clip(estimate + side * usual, *panel.bounds) for side in (-2, 2)]
    values = np.concatenate(shown)
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    reach = (high - low) / 4
    near = [bound for bound in panel.bounds if low - reach <= bound <= high + reach]
    low, high = min([low, *near]), max([high, *near])
    margin = 0.06 * max(high - low, 1e-9 * abs(high)) or 1.0
    return low - margin, high + margin


def _draw_innovation(axes: Any, time: Any, values: Array, style: dict[str, Any]) -> None:
    axes.axhspan(-2, 2, color=_ESTIMATE, alpha=0.2, lw=0, label="±2 standard deviations")
    axes.plot(time, values, ".", color=_MEASURED, ms=2, **style)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    if largest > 2 * _FARTHEST_SHOWN:
        axes.set_yscale("symlog", linthresh=_FARTHEST_SHOWN)
    axes.set_ylim(np.array([-1.1, 1.1]) * max(largest, 3))


def _draw_estimate(axes: Any, time: Any, panel: Panel, failed: Any, style: dict[str, Any]) -> None:
    assert panel.estimate is not None
    if panel.measured is not None:
        axes.plot(time, panel.measured, ".", color=_MEASURED, ms=3, label="measured", **style)
    axes.plot(time, panel.estimate, color=_ESTIMATE, lw=1.3, label=panel.label, **style)
    if panel.free_run is not None:
        shown = np.where(np.abs(panel.free_run) < 1e100, panel.free_run, np.nan)
        axes.plot(time, shown, color=_FREE_RUN, lw=1.3, label="free run", **style)
    if panel.reference is not None and (known := np.isfinite(panel.reference)).any():
        # A line would hide values that have no neighbour.
        line = "--" if known.mean() > 0.5 else "+"
        axes.plot(time, panel.reference, line, color=_REFERENCE, lw=0.9, label="reference", **style)
    if panel.deviation is not None:
        band = [np.clip(panel.estimate + side * panel.deviation, *panel.bounds) for side in (-2, 2)]
        label = "±2 standard deviations"
        axes.fill_between(time, *band, color=_ESTIMATE, alpha=0.2, lw=0, label=label, **style)
    low, high = _limits(panel, panel.estimate)
    for bound in panel.bounds:
        if low <= bound <= high:
            axes.axhline(bound, color=_BOUND, ls="--", lw=1.2, label="bound")
    if failed.any():
        at = time[failed], panel.estimate[failed]
        axes.plot(*at, "x", color=_FAILED, ms=6, mew=1.5, label="failed sample", **style)
    axes.set_ylim(low, high)


def _draw_panel(axes: Any, time: Any, panel: Panel, failed: Any) -> None:
    style = {"rasterized": len(time) > _MOST_VECTOR_POINTS}
    if panel.innovation is None:
        _draw_estimate(axes, time, panel, failed, style)
    else:
        _draw_innovation(axes, time, panel.innovation, style)
    axes.set_ylabel(_literal(panel.name) + "\ninnovation" * (panel.innovation is not None))
    axes.margins(x=0.01)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def draw(
    new_figure: Callable[..., Any],
    time: Any,
    time_label: str,
    panels: Sequence[Panel],
    failed: Any,
    left_out: int = 0,
) -> Any:
    width = int(np.ceil(np.sqrt(len(panels) / _PANELS_PER_COLUMN)))
    height = -(-len(panels) // width)
    figure = new_figure(figsize=(3 + 4.5 * width, 0.9 + 1.5 * height), layout="constrained")
    legend: dict[str, Any] = {}
    for i, panel in enumerate(panels):
        column, row = divmod(i, height)
        first = figure.axes[0] if i else None
        axes = figure.add_subplot(height, width, 1 + row * width + column, sharex=first)
        _draw_panel(axes, time, panel, failed)
        if row == height - 1 or i == len(panels) - 1:
            axes.set_xlabel(_literal(time_label))
        else:
            axes.tick_params(labelbottom=False)
        legend |= {label: h for h, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if time.dtype.kind in "MO":
        dates, axis = require("matplotlib.dates", "plot", "Plotting"), figure.axes[0].xaxis
        zone = getattr(time[0], "tzinfo", None)
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator(), tz=zone))
    if left_out:
        note = f'Not shown: {left_out} more. Choose channels with names=, or all with "*".'
        figure.supxlabel(note, fontsize="small", color=_MEASURED)
    figure.align_ylabels()
    style = {"loc": "outside upper center", "ncols": 5, "frameon": False, "fontsize": "small"}
    figure.legend(legend.values(), legend, **style)
    return figure
