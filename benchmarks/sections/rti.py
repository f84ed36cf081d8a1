"""Real-time iteration beside acados: the whole sample, and the feedback time on its own.

One step per sample does not converge, so there is no common tolerance to meet. Both solvers start
from the same window, and acados solves its QPs only as exactly as matters: to a tenth of the
median error that the single step leaves anyway. The two count as giving the same answers if their
median difference is no more than the smaller of their median errors.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import tuning
from benchmarks.cases import Case
from benchmarks.contest import (
    SAME_WITHIN,
    Figures,
    contest,
    detail_table,
    draw_bars,
    ratio_table,
    settings_table,
)
from benchmarks.options import Options, progress
from benchmarks.report import Result
from benchmarks.solvers.acados import AcadosRealTime
from benchmarks.solvers.ours import Ours

PHASES = {"RTI": False, "feedback": True}


def acados_settings(case: Case) -> dict:
    exact = AcadosRealTime(case, 1e-9, **tuning.defaults(AcadosRealTime, case)).run().estimates
    allowance = tuning.allowance_for(np.median(case.errors(exact)) / 10)
    return tuning.best_settings(AcadosRealTime, case, allowance, target=exact)


def measure(case: Case, options: Options) -> Figures:
    progress(case.name)
    ours = Ours(case, rti=True)
    case = replace(case, start=np.array(ours.fill().trajectory))
    solvers = {"fastmhe": partial(Ours, case, rti=True)}
    if "acados" in options.peers:
        settings = acados_settings(case)
        solvers["acados"] = partial(AcadosRealTime, case, **settings)
    builds = {
        f"{solver} {phase}": partial(build, feedback=feedback)
        for phase, feedback in PHASES.items()
        for solver, build in solvers.items()
    }
    figures = contest(case, builds, options.rounds, memory=False)
    if "acados" in solvers:
        apart = np.median(case.errors(ours.run().estimates, solvers["acados"]().run().estimates))
        least_error = min(found["median_error"] for found in figures.values())
        for found in figures.values():
            found["agrees"] = bool(apart <= max(least_error, SAME_WITHIN))
        figures["acados RTI"]["median_difference"] = float(apart)
        figures["acados RTI"]["settings"] = tuning.describe(AcadosRealTime, settings)
    return figures


def run(options: Options) -> Result:
    figures = {name: measure(options.case(name), options) for name in options.problems}
    tables, ratios = {}, {}
    for phase in PHASES:
        peers = [f"acados {phase}"] * ("acados" in options.peers)
        tables[phase], found = ratio_table(figures, f"fastmhe {phase}", peers)
        ratios |= found
    blocks = [
        "Median time of a whole sample: `step()` against acados' own clock.",
        tables["RTI"],
        "From the measurement to the estimate: `update()` against acados' feedback phase.",
        tables["feedback"],
        "Errors are in standard deviations of the estimate, against the converged solution.",
        detail_table(figures),
        *settings_table(figures),
    ]
    draw = partial(draw_bars, figures, list(figures[options.problems[0]]))
    return Result("Real-time iteration", blocks, {"problems": figures, "ratios": ratios}, draw)
