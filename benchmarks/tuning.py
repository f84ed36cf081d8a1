"""Each other solver's best settings, and a tolerance that matches fastmhe's.

Tolerances cannot be copied across. fastmhe stops within about 1e-5 standard deviations,
and the others when residuals in the problem's own units are small. So they are matched by what
they achieve. A solver's allowance is 1e-5 standard deviations, or fastmhe's own worst error if
that is larger, rounded up to half a decade. It gets the loosest tolerance, in half decades, that
solves every timed sample to within the allowance. It is forgiven as many samples as it misses at
any tolerance, so that a few which it cannot solve do not force slow settings on it.

Its other options are searched one at a time, each with its own such tolerance, and the lowest
median time wins. Both searches use the very log that is then timed: hindsight that fastmhe, which
runs on its defaults, does not get. The outcome is kept under build/ until `--retune`. Search on an
idle machine, or a slower setting may win by chance.
"""

import json
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.cases import SETTLING, Case, make_case
from benchmarks.native import BUILD, processor
from benchmarks.solvers.peer import Peer
from benchmarks.timing import interleave

STORE = BUILD / "benchmarks" / "tuning.json"
FASTMHE_TOLERANCE = 1e-5
# Rung r stands for the tolerance 10 ** (-r / 2).
LOOSEST, USUAL, TIGHTEST = -2, 10, 22
MOST_TIGHTENING = 6
# Ratios to the best time so far: after one sample, after one pass, and after several.
HOPELESS, CLEARLY_SLOWER, NOTICEABLY_FASTER = 3.0, 1.2, 0.98
SECONDS_PER_RACE, FEWEST_SLIDES = 0.03, 10


class Trial(NamedTuple):
    misses: int
    rung: int
    options: dict
    solver: Peer


def tolerance(rung: int) -> float:
    return 10 ** (-rung / 2)


def allowance_for(error: float) -> float:
    return tolerance(math.floor(-2 * math.log10(max(FASTMHE_TOLERANCE, error)) + 1e-9))


def defaults(peer: type[Peer], case: Case) -> dict:
    return {option: values[0] for option, values in peer.choices(case).items()}


def slowdown(new: Peer, old: Peer, slides: int, rounds: int) -> float:
    """The ratio of median times, side by side. Each sample's best round counts, against noise."""
    race = interleave({"new": partial(new.run, slides), "old": partial(old.run, slides)}, rounds)
    times = [np.min([one.seconds for one in passes], axis=0) for passes in race.values()]
    return float(np.median(times[0][SETTLING:]) / np.median(times[1][SETTLING:]))


class Search:
    """Accuracy is always judged on the whole log, and speed on as much as `race_slides`."""

    def __init__(self, peer: type[Peer], case: Case, allowance: float, target: np.ndarray | None):
        self.peer, self.case, self.allowance, self.target = peer, case, allowance, target
        self.race_slides, self.forgiven = case.slides, 0

    def attempt(self, options: dict, rung: int) -> Trial:
        solver = self.peer(self.case, tolerance(rung), **options)
        result = solver.run()
        misses = self.case.errors(result.estimates, self.target) > self.allowance
        misses |= ~result.ok[SETTLING:]
        return Trial(int(misses.sum()), rung, options, solver)

    def loosen(self, trial: Trial, forgiven: int) -> Trial:
        for rung in reversed(range(LOOSEST, trial.rung)):
            looser = self.attempt(trial.options, rung)
            if looser.misses > forgiven:
                break
            trial = looser
        return trial

    def fit_tolerance(self, options: dict, rung: int) -> Trial:
        """The loosest tolerance with the fewest misses, looked for from `rung`."""
        trials = [self.attempt(options, rung)]
        while trials[-1].misses and trials[-1].rung < TIGHTEST:
            trials.append(self.attempt(options, trials[-1].rung + 1))
        best = min(trials, key=lambda trial: trial.misses)
        return self.loosen(best, best.misses) if best.rung == rung else best

    def slower(self, solver: Peer, rival: Trial, factor: float, slides: int | None = None) -> bool:
        """A verdict of slower is checked once more, as one interruption could cause it."""
        slides = slides or self.race_slides
        return all(slowdown(solver, rival.solver, slides, 1) > factor for _ in range(2))

    def qualify(self, options: dict, rival: Trial) -> Trial | None:
        """These options at their loosest good tolerance, if they have one and are not too slow."""
        for rung in range(rival.rung, min(rival.rung + MOST_TIGHTENING, TIGHTEST) + 1):
            solver = self.peer(self.case, tolerance(rung), **options)
            if self.slower(solver, rival, HOPELESS, SETTLING + 1):
                break
            if self.slower(solver, rival, CLEARLY_SLOWER):
                break
            trial = self.attempt(options, rung)
            if trial.misses <= self.forgiven:
                return self.loosen(trial, self.forgiven) if rung == rival.rung else trial
        return None

    def faster(self, holder: Trial, challenger: Trial | None) -> Trial:
        if challenger is None:
            return holder
        ratio = slowdown(challenger.solver, holder.solver, self.race_slides, rounds=4)
        return challenger if ratio < NOTICEABLY_FASTER else holder

    def refine(self, holder: Trial) -> Trial:
        tried = [holder.options]
        # Options interact, so the list is gone through twice.
        for option, values in 2 * list(self.peer.choices(self.case).items()):
            if option != self.peer.family and option not in self.peer.ignored(holder.options):
                for options in [{**holder.options, option: value} for value in values]:
                    if options not in tried:
                        tried.append(options)
                        holder = self.faster(holder, self.qualify(options, holder))
        return holder

    def best_options(self) -> dict:
        choices, first = self.peer.choices(self.case), defaults(self.peer, self.case)
        start = self.fit_tolerance(first, USUAL)
        pace = start.solver.run(FEWEST_SLIDES).median
        self.race_slides = max(FEWEST_SLIDES, round(SECONDS_PER_RACE / pace))
        self.forgiven = start.misses
        best = self.refine(start)
        for value in choices.get(self.peer.family, ())[1:]:
            if other := self.qualify({**first, self.peer.family: value}, start):
                best = self.faster(best, self.refine(other))
        return {"options": best.options, "rung": best.rung, "rungs": {}}


def smaller_twin(case: Case) -> Case | None:
    """A search on the largest windows takes too long, so they borrow a smaller one's options."""
    if case.problem.nx > 24:
        return make_case("chain24", case.seed)
    return make_case(case.name, case.seed) if case.horizon > 100 and case.problem.nx > 4 else None


def stored_options(peer: type[Peer], case: Case, allowance: float, target, stored: dict) -> dict:
    key = repr((peer.name, case.name, case.horizon, case.seed, case.slides, processor()))
    if key not in stored:
        if twin := smaller_twin(case):
            stored[key] = stored_options(peer, twin, allowance, None, stored) | {"rungs": {}}
        else:
            stored[key] = Search(peer, case, allowance, target).best_options()
    return stored[key]


def best_settings(
    peer: type[Peer], case: Case, allowance: float, target: np.ndarray | None = None
) -> dict:
    """Keyword arguments for `peer`, whose answers must be within `allowance` of `target`.

    The target is the case's reference, unless another is given.
    """
    stored = json.loads(STORE.read_text()) if STORE.exists() else {}
    search, level = Search(peer, case, allowance, target), f"{allowance:.1e}"
    found = stored_options(peer, case, allowance, target, stored)
    if level not in found["rungs"]:
        found["rungs"][level] = search.fit_tolerance(found["options"], found["rung"]).rung
        STORE.parent.mkdir(parents=True, exist_ok=True)
        STORE.write_text(json.dumps(stored, indent=1))
    return {"tol": tolerance(found["rungs"][level]), **found["options"]}


def describe(peer: type[Peer], settings: dict) -> str:
    return ", ".join(
        f"{option} {value:.1g}" if isinstance(value, float) else f"{option} {value}"
        for option, value in settings.items()
        if option not in peer.ignored(settings)
    )
