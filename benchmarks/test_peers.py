"""The other solvers are given the very problem that fastmhe solves."""

import numpy as np
import pytest

from benchmarks.cases import make_case
from benchmarks.options import PEERS
from benchmarks.solvers.acados import Acados
from benchmarks.solvers.hpipm import Hpipm, WindowQp
from benchmarks.tuning import defaults


@pytest.mark.parametrize("name", ["one_sided", "reactor", "cart"])
@pytest.mark.parametrize("peer", PEERS.values(), ids=PEERS)
def test_a_tight_tolerance_gives_fastmhes_estimates(peer, name):
    if reason := peer.missing():
        pytest.skip(reason)
    case = make_case(name, timed=10)
    result = peer(case, 1e-8, **defaults(peer, case)).run()
    assert result.ok.all()
    assert case.errors(result.estimates).max() < 1e-5


@pytest.mark.skipif(bool(Acados.missing()), reason=f"acados: {Acados.missing()}")
@pytest.mark.parametrize("name", ["one_sided", "reactor", "chain12", "quadrotor"])
def test_hpipm_stays_at_the_solution_about_which_the_window_is_linearised(name):
    case = make_case(name, timed=10)
    solution = Hpipm(WindowQp.of(case), tol=1e-8).solve()
    assert solution.ok
    assert np.abs((solution.X - case.start) / case.deviation).max() < 1e-5
