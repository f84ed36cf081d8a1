"""Time and memory along a range of sizes, beside acados, the fastest of the other solvers."""

from collections.abc import Mapping

from benchmarks.cases import Case
from benchmarks.contest import Figures, converged_contest, ratio
from benchmarks.options import Options
from benchmarks.report import colour, table

# Large windows are slow, and their times vary little from sample to sample.
TIMED_SLIDES = 20


def sweep(cases: Mapping[int, Case], options: Options) -> dict[int, Figures]:
    peers = [name for name in options.peers if name == "acados"]
    return {size: converged_contest(case, peers, options) for size, case in cases.items()}


def sweep_table(label: str, by_size: Mapping[int, Figures]) -> str:
    rows = []
    for size, figures in by_size.items():
        row = {label: size}
        for solver, found in figures.items():
            row[f"{solver} µs"] = found["median"]
            row[f"{solver} iterations"] = found["iterations"]
            if "held_bytes" in found:
                row[f"{solver} kB"] = found["held_bytes"] / 1e3
        if "acados" in figures:
            row["ratio of times"] = ratio(figures, "acados") or "answers differ"
        rows.append(row)
    return table(list(rows[0]), [list(row.values()) for row in rows])


def draw_sweep(axes, label: str, by_size: Mapping[int, Figures], name: str, line="-") -> None:
    for solver in next(iter(by_size.values())):
        medians = [figures[solver]["median"] for figures in by_size.values()]
        style = {"color": colour(solver), "linestyle": line, "marker": "o"}
        axes.loglog(list(by_size), medians, label=f"{solver}, {name}", **style)
    axes.set(xlabel=label, ylabel="µs per sample (median)")
    axes.set_xticks(list(by_size), map(str, by_size))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False, fontsize="small")
