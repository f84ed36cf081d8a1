"""Solvers side by side on one case: check the answers, then compare the times."""

import statistics
from collections.abc import Callable, Mapping
from functools import partial
from time import perf_counter

import numpy as np

from benchmarks import tuning
from benchmarks.cases import Case
from benchmarks.memory import footprint, in_new_process
from benchmarks.options import PEERS, Options, progress
from benchmarks.report import colour, table
from benchmarks.solvers.ours import Ours
from benchmarks.timing import Pass, interleave, summarise
from fastmhe._problems import SUITE

# An answer counts as the same if this share of its samples is within this many deviations.
SAME_SHARE, SAME_WITHIN = 0.9, 1e-3
SHORTEST_TURN = 0.05

Figures = dict[str, dict]


def take_turn(solver) -> list[Pass]:
    """Fast solvers go through the log several times, or one brief disturbance would decide."""
    end, passes = perf_counter() + SHORTEST_TURN, []
    while perf_counter() < end or not passes:
        passes.append(solver.run())
    return passes


def contest(case: Case, builds: Mapping[str, Callable], rounds: int, memory: bool) -> Figures:
    """Each solver's times, errors and memory. `builds` must pickle if memory is measured."""
    solvers = {name: build() for name, build in builds.items()}
    turns = interleave({name: partial(take_turn, one) for name, one in solvers.items()}, rounds)
    passes = {name: [one for turn in taken for one in turn] for name, taken in turns.items()}
    figures = {}
    for name, build in builds.items():
        errors = case.errors(passes[name][0].estimates)
        figures[name] = {
            **summarise(passes[name]),
            "median_error": float(np.median(errors)),
            "worst_error": float(errors.max()),
            "agrees": bool(np.mean(errors <= SAME_WITHIN) >= SAME_SHARE),
            **(in_new_process(footprint, build) if memory else {}),
        }
    return figures


def matched_settings(case: Case, peers) -> dict[str, dict]:
    """Each peer's best settings at the accuracy that fastmhe reaches by default."""
    worst = min(case.errors(Ours(case).run().estimates).max(), SAME_WITHIN)
    allowance = tuning.allowance_for(worst)
    return {name: tuning.best_settings(PEERS[name], case, allowance) for name in peers}


def converged_contest(case: Case, peers, options: Options) -> Figures:
    progress(f"{case.name}, horizon {case.horizon}")
    settings = {PEERS[name]: found for name, found in matched_settings(case, peers).items()}
    builds = {peer.name: partial(peer, case, **found) for peer, found in settings.items()}
    builds = {Ours.name: partial(Ours, case), **builds}
    figures = contest(case, builds, options.rounds, options.memory)
    for peer, found in settings.items():
        figures[peer.name]["settings"] = tuning.describe(peer, found)
    return figures


def ratio(figures: Figures, peer: str, ours: str = Ours.name) -> float | None:
    """How many times faster fastmhe is in the median, or None if the answers differ."""
    if not (figures[peer]["agrees"] and figures[ours]["agrees"]):
        return None
    return figures[peer]["median"] / figures[ours]["median"]


def suite_mean(ratios: Mapping[str, float | None]) -> float | None:
    """The geometric mean over the suite, if all of it is there."""
    values = [ratios.get(name) for name in SUITE]
    return None if None in values else statistics.geometric_mean(values)


def ratio_table(by_problem: Mapping[str, Figures], ours: str, peers) -> tuple[str, dict]:
    """Median times, each peer's followed by its ratio to ours. Also returns the ratios."""
    ratios = {
        peer: {name: ratio(figures, peer, ours) for name, figures in by_problem.items()}
        for peer in peers
    }
    header, rows = (
        ["", f"{ours} µs"],
        {name: [name, figures[ours]["median"]] for name, figures in by_problem.items()},
    )
    means = ["geometric mean of the suite", None]
    for peer in peers:
        header += [f"{peer} µs", "ratio"]
        for name, figures in by_problem.items():
            rows[name] += [figures[peer]["median"], ratios[peer][name] or "answers differ"]
        ratios[peer]["geometric_mean"] = suite_mean(ratios[peer])
        means += [None, ratios[peer]["geometric_mean"]]
    return table(header, [*rows.values(), *[means] * any(means[1:])]), ratios


def detail_table(by_problem: Mapping[str, Figures]) -> str:
    columns = {
        "median µs": ("median", 1),
        "99% µs": ("p99", 1),
        "worst µs": ("worst", 1),
        "iterations": ("iterations", 1),
        "failed": ("failures", 1),
        "median error": ("median_error", 1),
        "worst error": ("worst_error", 1),
        "solver kB": ("held_bytes", 1e-3),
        "process peak MB": ("peak_bytes", 1e-6),
    }
    lines = [(name, *item) for name, figures in by_problem.items() for item in figures.items()]
    shown = {title: source for title, source in columns.items() if source[0] in lines[0][2]}
    rows = [
        [name, solver, *(found[key] * unit for key, unit in shown.values())]
        for name, solver, found in lines
    ]
    return table(["", "solver", *shown], rows)


def settings_table(by_problem: Mapping[str, Figures]) -> list[str]:
    rows = [
        [name, solver, found["settings"]]
        for name, figures in by_problem.items()
        for solver, found in figures.items()
        if "settings" in found
    ]
    return [table(["", "solver", "best settings"], rows)] if rows else []


def draw_bars(by_problem: Mapping[str, Figures], solvers, axes) -> None:
    """Median times as bars, with a whisker up to the 99th percentile."""
    width = 0.8 / len(solvers)
    for place, solver in enumerate(solvers):
        median, p99 = np.transpose(
            [[figures[solver][key] for key in ("median", "p99")] for figures in by_problem.values()]
        )
        axes.bar(
            np.arange(len(median)) - 0.4 + (place + 0.5) * width,
            median,
            width,
            yerr=[0 * median, p99 - median],
            error_kw={"elinewidth": 0.6},
            color=colour(solver),
            alpha=0.5 if solver.endswith("feedback") else 1.0,
            label=solver,
        )
    axes.set(yscale="log", ylim=(0.3, None), ylabel="µs per sample (median, 99%)")
    axes.set_xticks(range(len(by_problem)), list(by_problem))
    axes.legend(
        frameon=False,
        ncols=len(solvers),
        loc="upper center",
        bbox_to_anchor=(0.5, -0.08),
        fontsize="small",
    )
