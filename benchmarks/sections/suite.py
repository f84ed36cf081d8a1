"""Converged estimates on each problem, beside every other solver."""

from functools import partial

from benchmarks.contest import (
    converged_contest,
    detail_table,
    draw_bars,
    ratio_table,
    settings_table,
)
from benchmarks.options import PEERS, Options
from benchmarks.report import Result
from benchmarks.solvers.ours import Ours


def run(options: Options) -> Result:
    figures = {
        name: converged_contest(options.case(name), options.peers, options)
        for name in options.problems
    }
    peers = [PEERS[name].name for name in options.peers]
    summary, ratios = ratio_table(figures, Ours.name, peers)
    blocks = [
        "Median time per sample with the fixed arrival cost: the whole Python call for fastmhe and "
        "do-mpc, the solver's own clock for the others. A ratio above 1 means fastmhe is faster.",
        summary,
        "Errors are in standard deviations of the estimate, against a solution to 1e-10.",
        detail_table(figures),
        *settings_table(figures),
    ]
    draw = partial(draw_bars, figures, [Ours.name, *peers])
    return Result("Converged estimates", blocks, {"problems": figures, "ratios": ratios}, draw)
