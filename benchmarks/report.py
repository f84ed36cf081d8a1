"""What a section hands back, and the three files made of it: Markdown, JSON and a chart."""

import importlib.metadata
import json
import math
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks import install_acados
from benchmarks.native import processor

PACKAGES = ("fastmhe", "numpy", "numba", "llvmlite", "casadi", "do-mpc", "filterpy")
COLOURS = {
    "fastmhe": "#d55e00",
    "acados": "#0072b2",
    "fatrop": "#009e73",
    "IPOPT": "#cc79a7",
    "do-mpc": "#999999",
}


@dataclass
class Result:
    """`blocks` are paragraphs and tables in Markdown. `draw` fills one Matplotlib panel."""

    title: str
    blocks: list[str]
    data: dict
    draw: Callable | None = None

    def markdown(self) -> str:
        return "\n\n".join([f"## {self.title}", *self.blocks]) + "\n"


def figure(value) -> str:
    """Three significant digits, or all those before the point."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return "n/a"
    if abs(value) >= 99.95:
        return f"{value:,.0f}"
    return f"{value:#.3g}" if abs(value) >= 0.01 else f"{value:.1e}"


def table(header: Sequence[str], rows: Iterable[Sequence]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(figure, line)) + " |" for line in lines)


def colour(solver: str) -> str:
    return COLOURS[solver.split()[0]]


def environment() -> dict[str, str]:
    found = {
        "date": time.strftime("%Y-%m-%d"),
        "processor": f"{processor()}, {os.cpu_count()} logical cores",
        "load average": f"{os.getloadavg()[1]:.1f} (about 1 if nothing else ran)",
        "system": f"{platform.system()} {platform.machine()}",
        "Python": platform.python_version(),
    }
    for package in PACKAGES:
        for distribution in importlib.metadata.distributions(name=package):
            found[package] = distribution.version
    if not install_acados.missing():
        found["acados"] = install_acados.VERSION
    return found


def draw_chart(results: Iterable[Result], path: Path) -> None:
    from matplotlib.figure import Figure

    panels = [result for result in results if result.draw]
    if not panels:
        path.unlink(missing_ok=True)
        return
    columns = min(2, len(panels))
    rows = math.ceil(len(panels) / columns)
    chart = Figure(figsize=(7 * columns, 4 * rows), layout="constrained")
    for place, result in enumerate(panels, start=1):
        axes = chart.add_subplot(rows, columns, place, title=result.title, axisbelow=True)
        result.draw(axes)
        axes.grid(axis="y", color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    chart.savefig(path, dpi=110)


def write(results: Mapping[str, Result], command: str, folder: Path) -> None:
    about = {"command": command, **environment()}
    parts = ["# Benchmark\n", table(["", ""], about.items()) + "\n"]
    parts += [result.markdown() for result in results.values()]
    data = {"environment": about, **{name: result.data for name, result in results.items()}}
    # JSON has no NaN, which stands here for a figure that this system cannot give.
    plain = json.loads(json.dumps(data), parse_constant=lambda _: None)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.md").write_text("\n".join(parts), encoding="utf-8")
    (folder / "results.json").write_text(json.dumps(plain, indent=1), encoding="utf-8")
    draw_chart(results.values(), folder / "results.png")
