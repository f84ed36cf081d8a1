"""Exported C beside acados and beside Python's step(), on converged estimates."""

from functools import partial

from benchmarks.contest import contest, matched_settings, ratio_table
from benchmarks.options import PEERS, Options, progress
from benchmarks.report import Result
from benchmarks.solvers.exported import Exported
from benchmarks.solvers.ours import Ours

BUILDS = {
    "C -O2": ("-std=gnu99", "-O2"),
    "plain C -O2": ("-std=gnu99", "-O2", "-DESTIMATOR_PLAIN_C"),
    "C -O3 native": ("-std=gnu99", "-O3", "-march=native"),
}


def measure(name: str, peers: list[str], options: Options) -> dict:
    progress(name)
    case = options.case(name)
    builds = {label: partial(Exported, case, flags) for label, flags in BUILDS.items()}
    builds[Ours.name] = partial(Ours, case)
    for peer, settings in matched_settings(case, peers).items():
        builds[PEERS[peer].name] = partial(PEERS[peer], case, **settings)
    return contest(case, builds, options.rounds, memory=False)


def run(options: Options) -> Result:
    peers = [peer for peer in options.peers if peer == "acados"]
    figures = {name: measure(name, peers, options) for name in options.problems}
    blocks, ratios = ["Median time per sample. A ratio above 1 means that the C is faster."], {}
    for label in BUILDS:
        shown, ratios[label] = ratio_table(figures, label, [*peers, Ours.name])
        blocks.append(shown)
    return Result("Exported C", blocks, {"problems": figures, "ratios": ratios})
