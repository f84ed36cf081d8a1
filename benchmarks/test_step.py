"""`pytest benchmarks`: a sample of each suite problem, for comparing against a saved baseline.

One round is one slide of the window, and the rounds go through the problem's whole log several
times. The tests check the answers. None checks a time.
"""

import itertools

import numpy as np
import pytest

from benchmarks.cases import make_case
from benchmarks.contest import SAME_SHARE, SAME_WITHIN, matched_settings
from benchmarks.solvers.acados import Acados
from benchmarks.solvers.ours import Ours
from fastmhe._problems import SUITE

PASSES = 5


class ReplayedClock:
    """A timer that advances by times measured elsewhere, to report acados' own clock."""

    now = 0.0

    def __call__(self) -> float:
        return self.now

    def advance(self, seconds: float) -> None:
        self.now += seconds


ACADOS_CLOCK = ReplayedClock()


@pytest.mark.parametrize("name", SUITE)
def test_fastmhe(benchmark, name):
    case = make_case(name)
    ours, slides = Ours(case), itertools.cycle(enumerate(case.rows()[case.horizon + 1 :]))

    def next_sample():
        slide, arguments = next(slides)
        if slide == 0:
            ours.fill()
        return arguments, {}

    benchmark.group = name
    benchmark.pedantic(ours.mhe.step, setup=next_sample, rounds=PASSES * case.slides)
    result = ours.run()
    assert result.ok.all()
    assert case.errors(result.estimates).max() <= SAME_WITHIN


@pytest.mark.skipif(bool(Acados.missing()), reason=f"acados: {Acados.missing()}")
@pytest.mark.benchmark(timer=ACADOS_CLOCK)
@pytest.mark.parametrize("name", SUITE)
def test_acados(benchmark, name):
    case = make_case(name)
    acados = Acados(case, **matched_settings(case, ["acados"])["acados"])
    passes = [acados.run() for _ in range(PASSES)]
    times = iter(np.concatenate([one.seconds for one in passes]).tolist())
    benchmark.group = name
    benchmark.pedantic(lambda: ACADOS_CLOCK.advance(next(times)), rounds=PASSES * case.slides)
    assert np.mean(case.errors(passes[0].estimates) <= SAME_WITHIN) >= SAME_SHARE
