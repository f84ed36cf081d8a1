import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from random_qp import KINDS, call, kkt_error, load, random_problem, solve_outside, tail_gradient

from fastmhe._ext.cpu import kernel_sets
from fastmhe._schema.qp import ACTIVE_SET, AUTOMATIC, INTERIOR_POINT
from fastmhe._schema.status import CONVERGED, INFEASIBLE, NOT_FINITE, STALLED
from fastmhe._schema.tolerances import DIFFUSE
from fastmhe._solver.qp import sparse_pattern

every_kernel_set = pytest.mark.parametrize("kernels", kernel_sets())
seeds = st.integers(0, 2**32 - 1)
complete_methods = st.sampled_from([AUTOMATIC, INTERIOR_POINT])
BLOCK_EDGES = [*range(1, 14), 15, 16, 17, 23, 24, 25, 31, 32, 33, 40, 41, 49]


def states(qp, problem):
    return qp.solution.x[:, : problem.n]


@pytest.mark.parametrize("kinds", [("hard",), KINDS], ids=["bounds", "every_row"])
@pytest.mark.parametrize("mixed", [False, True])
def test_each_method_and_kernel_set_agrees_with_clarabel(kinds, mixed):
    settled = tried = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        problem = random_problem(rng, 1 + seed % 10, 1 + seed % 7, kinds=kinds, mixed=mixed)
        x, cost = solve_outside(problem)
        for kernels in kernel_sets():
            for method in (INTERIOR_POINT, ACTIVE_SET, AUTOMATIC):
                qp = load(problem, kernels, method)
                outcome = call(qp, "solve")
                if method == ACTIVE_SET:
                    tried, settled = tried + 1, settled + (outcome == CONVERGED)
                    assert qp.interior_iterations == 0
                    if outcome == STALLED:
                        continue
                assert outcome == CONVERGED
                np.testing.assert_allclose(states(qp, problem), x, atol=1e-7)
                assert call(qp, "objective") == pytest.approx(cost, rel=1e-8, abs=1e-9)
    # Alone and from a cold start, the active-set method may cycle. It must say so, and be rare.
    assert settled >= 0.9 * tried


@every_kernel_set
@pytest.mark.parametrize("mixed", [False, True])
def test_every_size_around_the_block_edges(kernels, mixed):
    for n in BLOCK_EDGES:
        problem = random_problem(np.random.default_rng(n), n, 4, mixed=mixed)
        qp = load(problem, kernels)
        assert call(qp, "solve") == CONVERGED
        assert kkt_error(problem, qp) < 1e-9, n
        assert not qp.solution.x[:, n:].any()


@every_kernel_set
@pytest.mark.parametrize("density", [0.03, 0.2])
def test_products_that_skip_the_zeros_of_a_pattern(kernels, density):
    for n in (9, 12, 13, 16, 19, 24, 25, 43):
        rng = np.random.default_rng(n)
        p = random_problem(rng, n, 4, width=0.3)
        nonzero = (rng.random((n, n)) < density) | np.eye(n, dtype=bool)
        p.A *= nonzero
        p.lower[:, p.plain :] -= 10  # the trajectory that they held on has changed
        p.upper[:, p.plain :] += 10
        qp = load(p, kernels)
        qp.dynamics.pattern = sparse_pattern(nonzero)
        qp.dynamics.transposed_pattern = sparse_pattern(nonzero.T)
        assert call(qp, "solve") == CONVERGED and not qp.in_root_form
        assert kkt_error(p, qp) < 1e-9, n
        assert not qp.solution.x[:, n:].any()
        second = qp.solution.x[1, :n].copy()
        call(qp, "relax")
        call(qp, "tail_gradient")
        np.testing.assert_allclose(qp.solution.costate[1, :n], tail_gradient(p, second), 1e-7, 1e-8)


@every_kernel_set
def test_dense_rows_that_read_one_state(kernels):
    for n in BLOCK_EDGES:
        rng = np.random.default_rng(n)
        problem = random_problem(rng, n, 4, kinds=("soft", "huber", "absent"))
        read = np.where(rng.random(problem.dense) < 0.7, rng.integers(n, size=problem.dense), -1)
        problem.C[:, read >= 0] *= np.eye(n)[read[read >= 0]]
        qp = load(problem, kernels)
        qp.residuals.index[: problem.dense] = read
        assert call(qp, "solve") == CONVERGED
        assert kkt_error(problem, qp) < 1e-9, n


@every_kernel_set
@pytest.mark.parametrize("form", ["information", "too_precise", "root"])
def test_the_tail_gradient_is_that_of_the_unconstrained_cost(kernels, form):
    for n in (1, 2, 3, 4, 5, 8, 9, 12, 16, 17, 25):
        rng = np.random.default_rng(n)
        p = random_problem(rng, n, 4, mixed=form == "root", width=0.3)
        if form == "too_precise":
            p.variance[-1, 0] = p.nominal[-1, 0] = 1e-9
        qp = load(p, kernels)
        assert call(qp, "solve") == CONVERGED
        second = qp.solution.x[1, :n].copy()
        call(qp, "relax")
        call(qp, "tail_gradient")
        assert np.array_equal(qp.penalties.variance, p.variance)
        np.testing.assert_allclose(qp.solution.costate[1, :n], tail_gradient(p, second), 1e-7, 1e-8)


@given(
    seeds, st.integers(1, 9), st.sampled_from([1, 1e-3, 1e-9, 0]), st.booleans(), complete_methods
)
@example(10649, 2, 0, True, AUTOMATIC)  # rounding once gave a repeated row a huge multiplier
def test_degenerate_and_nearly_infeasible_problems(seed, n, width, mixed, method):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, n, 6, kinds=KINDS, mixed=mixed, width=width)
    qp = load(problem, method=method)
    outcome = call(qp, "solve")
    if outcome == CONVERGED:
        assert kkt_error(problem, qp) < 1e-6
    else:
        assert (outcome, width) == (STALLED, 0)


@pytest.mark.parametrize("method", [AUTOMATIC, INTERIOR_POINT])
def test_problems_without_an_interior_rarely_stall_and_are_never_called_infeasible(method):
    # The last three once drove the multipliers as high as an infeasible problem does.
    outcomes = []
    for seed in [*range(400), 5026, 6869, 11521]:
        rng = np.random.default_rng(seed)
        problem = random_problem(rng, 1 + seed % 3, 6, kinds=KINDS, mixed=seed % 2, width=0)
        outcomes.append(call(load(problem, method=method), "solve"))
    assert set(outcomes) <= {CONVERGED, STALLED}
    assert outcomes[:400].count(STALLED) <= 4


@given(seeds, st.integers(1, 9), complete_methods)
def test_units_of_the_states_do_not_matter(seed, n, method):
    rng = np.random.default_rng(seed)
    p = random_problem(rng, n, 6, kinds=KINDS)
    plain = load(p, method=method)
    unit = 10 ** rng.uniform(-6, 6, n)
    p.A, p.b, p.C = unit[:, None] * p.A / unit, p.b * unit, p.C / unit
    p.G, p.root, p.mean = unit[:, None] * p.G, unit[:, None] * p.root, unit * p.mean
    picked = slice(p.dense, p.dense + len(p.state_picks))
    for name, power in {
        "offset": 1,
        "lower": 1,
        "upper": 1,
        "variance": 2,
        "nominal": 2,
        "slope": -1,
    }.items():
        getattr(p, name)[:, picked] *= unit[p.state_picks] ** power
    scaled = load(p, method=method, unit=unit)
    assert call(plain, "solve") == call(scaled, "solve") == CONVERGED
    np.testing.assert_allclose(states(scaled, p) / unit, states(plain, p), atol=1e-6)


@given(seeds, st.integers(1, 6), st.sampled_from([1.0, 1e-4]), complete_methods)
def test_contradictory_rows_are_reported(seed, n, gap, method):
    rng = np.random.default_rng(seed)
    p = random_problem(rng, n, 5, mixed=True)
    k, row = int(rng.integers(4)), p.dense - 1
    assume(p.state_picks)
    p.C[k, row], p.D[k, row], p.offset[k, [row, p.dense]] = np.eye(n)[p.state_picks[0]], 0, 0
    p.lower[k, [row, p.dense]], p.upper[k, [row, p.dense]] = (gap, -np.inf), (np.inf, 0)
    assert call(load(p, method=method), "solve") == INFEASIBLE


@pytest.mark.parametrize("method", [AUTOMATIC, INTERIOR_POINT])
def test_a_zero_prior(method):
    for seed in range(10):
        problem = random_problem(np.random.default_rng(seed), 3, 8, kinds=KINDS)
        x, _ = solve_outside(problem, prior=False)
        problem.root = problem.root * DIFFUSE
        qp = load(problem, method=method)
        assert call(qp, "solve") == CONVERGED
        np.testing.assert_allclose(states(qp, problem), x, atol=1e-6)


@pytest.mark.parametrize("method", [AUTOMATIC, INTERIOR_POINT])
def test_a_zero_prior_with_nothing_but_l1_measurements(method):
    for seed in range(20):
        p = random_problem(np.random.default_rng(seed), 3, 8, kinds=("absent",))
        p.variance[:, : p.plain], p.slope[:, : p.plain], p.plain, p.q = 0, 1, 0, 1e-4 * p.q
        x, _ = solve_outside(p, prior=False)
        p.root = p.root * DIFFUSE
        qp = load(p, method=method)
        assert call(qp, "solve") == CONVERGED
        np.testing.assert_allclose(states(qp, p), x, atol=1e-6)


def test_one_factorization_serves_many_right_hand_sides():
    rng = np.random.default_rng(0)
    problem = random_problem(rng, 5, 8, kinds=("absent",))
    qp = load(problem)
    call(qp, "prepare")
    for _ in range(3):
        qp.residuals.offset[:] = problem.offset = rng.normal(size=problem.offset.shape)
        call(qp, "riccati", True)
        np.testing.assert_allclose(states(qp, problem), solve_outside(problem)[0], atol=1e-8)
    assert qp.factorizations == 1


def test_the_right_guess_costs_one_factorization():
    problem = random_problem(np.random.default_rng(3), 4, 20, width=0.3)
    cold, warm = load(problem), load(problem)
    assert call(cold, "solve") == CONVERGED
    assert cold.factorizations > 1
    warm.solution.activity[:] = cold.solution.activity
    assert call(warm, "solve") == CONVERGED
    assert warm.factorizations == 1


@pytest.mark.parametrize("name", ["A", "b", "C", "offset", "prior_mean"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_data_that_are_not_finite_are_reported(name, bad):
    for method in (AUTOMATIC, INTERIOR_POINT):
        qp = load(random_problem(np.random.default_rng(1), 3, 5), method=method)
        getattr(qp.residuals if name in ("C", "offset") else qp.dynamics, name).flat[0] = bad
        assert call(qp, "solve") == NOT_FINITE
