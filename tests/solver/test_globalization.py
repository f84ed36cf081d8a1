"""The line search and its cuts, against closed forms and smooth restatements."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from parts import solved, window_of
from scipy.optimize import minimize, minimize_scalar

import fastmhe as fm


def static(h, states=1):
    return fm.Model.discrete(lambda x, u, p: x, h, states=states)


def solution(window, guess):
    status, iterate, _, sqp = solved(window, guess)
    assert status == fm.Status.CONVERGED
    return iterate.x[: window.stages, : window.plant.n], sqp


@pytest.mark.parametrize(
    ("h", "y", "guess"), [(np.arctan, 0.1, 50.0), (np.log, -3.0, 10.0)], ids=["overshoot", "nan"]
)
def test_a_full_step_that_goes_wrong_is_shortened(h, y, guess):
    window = window_of(static(lambda x, u, p: h(x)), [y], Q=1, R=1e-4, x0=guess, P0=1e4)
    best = minimize_scalar(
        lambda x: (h(x) - y) ** 2 / 1e-4 + (x - guess) ** 2 / 1e4,
        bounds=(1e-3, 1),
        options={"xatol": 1e-12},
    )
    assert_allclose(solution(window, guess)[0], best.x, atol=1e-7)


@pytest.mark.parametrize("guess", [[3, -2], [-2, 3], [0.5, 0.5]])
def test_it_slides_along_an_oblique_kink(guess):
    model = static(lambda x, u, p: [abs(x[0] - x[1])], 2)
    window = window_of(model, [-1.0], Q=1, R=0.1, x0=[2, 0], P0=[1, 3])
    x, sqp = solution(window, guess)
    assert_allclose(x, 1.5, atol=1e-5)
    assert sqp.cost == pytest.approx(5 + 0.5, abs=1e-4)


@pytest.mark.parametrize("R", [1, 0.1], ids=["mild", "as curved as the prior is wide"])
def test_on_a_curved_kink_it_converges_only_at_the_minimum(R):
    model, P0 = static(lambda x, u, p: [abs(x @ x - 1)], 2), np.array([1, 0.3])
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 100_000)).view(float).reshape(-1, 2)
    converged = 0
    for x0 in 1.3 * circle[::2500]:
        status, iterate, *_ = solved(window_of(model, [-1.0], Q=1, R=R, x0=x0, P0=P0), x0, 1e-5)
        if status == fm.Status.CONVERGED:
            converged += 1
            nearest = circle[((circle - x0) ** 2 / P0).sum(axis=1).argmin()]
            assert_allclose(iterate.x[0, :2], nearest, atol=2e-3)
    assert converged >= (36 if R == 1 else 1)


@pytest.mark.parametrize("seed", range(10))
def test_kinks_in_many_stages_hold_only_where_crossing_them_does_not_pay(seed):
    # With y below zero, (|x| - y)² is convex: a QP in x and a bound on its size.
    rng, N = np.random.default_rng(seed), 8
    Y, U = -rng.uniform(0.1, 1, N), rng.normal(size=(N, 1))
    model = fm.Model.discrete(lambda x, u, p: x + u, lambda x, u, p: abs(x), states=1, inputs=1)
    window = window_of(model, Y, U, Q=0.5, R=0.5, x0=1, P0=1)

    def cost(v):
        x, size = v[:N], v[N:]
        return (x[0] - 1) ** 2 / 2 + np.sum((np.diff(x) - U[:-1, 0]) ** 2) + np.sum((size - Y) ** 2)

    above = {"type": "ineq", "fun": lambda v: np.r_[v[N:] - v[:N], v[N:] + v[:N]]}
    best = minimize(cost, np.ones(2 * N), constraints=above, method="SLSQP", tol=1e-14).x[:N]
    assert_allclose(solution(window, 3 * rng.normal(size=(N, 1)))[0].ravel(), best, atol=1e-4)


def test_it_slides_along_the_edge_of_the_domain():
    model = static(lambda x, u, p: [np.sqrt(x[0] + 2 * x[1])], 2)
    window = window_of(model, [-1.0], Q=1, R=1, x0=[1, -1], P0=1)
    x, sqp = solution(window, [3, 3])
    assert_allclose(x, [[1.2, -0.6]], atol=1e-4)
    assert sqp.edge_state == 1


def test_a_jump_that_is_in_the_way_is_no_solution():
    model = static(lambda x, u, p: x + np.where(x > 1, 5, 0))
    window = window_of(model, [2.0], Q=1, R=1e-2, x0=0, P0=1)
    assert not fm.Status(solved(window, 0.0)[0]).ok
