"""Figures of a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._extras import require

_ESTIMATE, _MEASURED, _BOUND, _FAILED = "#0072B2", "#555555", "#E69F00", "#D55E00"
_PANELS_PER_COLUMN = 5
_FARTHEST_SHOWN = 10
# More points than this are drawn as pixels, or a PDF would take minutes to open.
_MOST_VECTOR_POINTS = 5000


@dataclass(frozen=True)
class Panel:
    name: str
    estimate: Array
    deviation: Array | None = None
    measured: Array | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)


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


def _limits(panel: Panel) -> tuple[float, float]:
    """Leaves out what would flatten the rest: absurd measurements, and the band's wide start."""
    shown = [panel.estimate]
    if panel.measured is not None:
        misses = np.abs(panel.measured - panel.estimate)
        if (known := np.isfinite(misses)).any():
            usual = np.ptp(panel.estimate[known]) + np.median(misses[known])
            shown.append(panel.measured[misses <= _FARTHEST_SHOWN * usual])
    if panel.deviation is not None:
        usual = np.minimum(panel.deviation, np.quantile(panel.deviation, 0.8))
        shown += [np.clip(panel.estimate + side * usual, *panel.bounds) for side in (-2, 2)]
    values = np.concatenate(shown)
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    reach = (high - low) / 4
    near = [bound for bound in panel.bounds if low - reach <= bound <= high + reach]
    low, high = min([low, *near]), max([high, *near])
    margin = 0.06 * max(high - low, 1e-9 * abs(high)) or 1.0
    return low - margin, high + margin


def _draw_panel(axes: Any, time: Any, panel: Panel, failed: Any) -> None:
    style = {"rasterized": len(time) > _MOST_VECTOR_POINTS}
    if panel.measured is not None:
        axes.plot(time, panel.measured, ".", color=_MEASURED, ms=3, label="measured", **style)
    axes.plot(time, panel.estimate, color=_ESTIMATE, lw=1.3, label="estimate", **style)
    if panel.deviation is not None:
        band = [np.clip(panel.estimate + side * panel.deviation, *panel.bounds) for side in (-2, 2)]
        label = "±2 standard deviations"
        axes.fill_between(time, *band, color=_ESTIMATE, alpha=0.2, lw=0, label=label, **style)
    low, high = _limits(panel)
    for bound in panel.bounds:
        if low <= bound <= high:
            axes.axhline(bound, color=_BOUND, ls="--", lw=1.2, label="bound")
    if failed.any():
        at = time[failed], panel.estimate[failed]
        axes.plot(*at, "x", color=_FAILED, ms=6, mew=1.5, label="failed sample", **style)
    axes.set(ylim=(low, high), ylabel=_literal(panel.name))
    axes.margins(x=0.01)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def draw(
    new_figure: Callable[..., Any], time: Any, time_label: str, panels: Sequence[Panel], failed: Any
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
    figure.align_ylabels()
    style = {"loc": "outside upper center", "ncols": 5, "frameon": False, "fontsize": "small"}
    figure.legend(legend.values(), legend, **style)
    return figure
