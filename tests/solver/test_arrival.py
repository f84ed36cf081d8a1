"""Each arrival cost on one solved window, against its formula in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from parts import EXPORTS, call, solved, window_of

import fastmhe as fm
from fastmhe._estimators.memory.arrival import new_arrival
from fastmhe._schema.methods import arrival_call
from fastmhe._schema.qp import qp_action

A, C = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[1.0, 0.5]])
Q, R, P0, X0 = 0.1 * np.eye(2), 0.2, np.array([[1.0, 0.3], [0.3, 2.0]]), np.array([0.5, -0.5])
Y, FILTERED = np.array([1.0, -2.0, 0.5, 1.5]), np.array([0.7, 0.1])
GAIN = P0 @ C.T / (C @ P0 @ C.T + R)
KALMAN_P = A @ (P0 - GAIN @ C @ P0) @ A.T + Q


def next_prior(choice, x_bounds=None):
    """Its mean and covariance, the window's solution, and the arrival cost's memory."""
    window = window_of(fm.Model.linear(A, None, C), Y, Q=Q, R=R, x0=X0, P0=P0, x_bounds=x_bounds)
    window.filtered[0, :2] = FILTERED
    _, iterate, qp, _ = solved(window, 0.0)
    qp_action.prototype(qp.solver.relax)(qp.address)
    arrival = new_arrival(window, choice, EXPORTS)
    arrival.largest_trace = np.inf
    call("arrival.prior.find_next_prior", arrival_call, arrival, window, iterate, qp)
    root = arrival.next.root[:, :2].T
    mean = arrival.next.mean[:2] + root @ arrival.next.shift[:2]
    return mean, root @ root.T, iterate.x[:, :2], arrival


def test_smoothing_is_the_kalman_prediction_while_nothing_is_active():
    mean, P, *_ = next_prior("smoothing")
    assert_allclose(mean, A @ (X0 + GAIN @ (Y[0] - C @ X0)))
    assert_allclose(P, KALMAN_P)


def test_smoothing_under_an_active_bound_keeps_the_second_state_optimal_without_it():
    mean, P, X, _ = next_prior("smoothing", x_bounds=(-0.1, None))
    assert X.min() == pytest.approx(-0.1)
    steps = np.kron(np.eye(2, 3, 1), np.eye(2)) - np.kron(np.eye(2, 3), A)
    outputs = np.kron(np.eye(3), C)
    information, target = steps.T @ steps / 0.1 + outputs.T @ outputs / R, outputs.T @ Y[1:] / R
    information[:2, :2] += np.linalg.inv(P)
    target[:2] += np.linalg.solve(P, mean)
    assert_allclose(np.linalg.solve(information, target)[:2], X[1])
    assert_allclose(P, KALMAN_P)


def test_filtering_predicts_from_the_estimate_that_was_returned():
    mean, P, *_ = next_prior("filtering")
    assert_allclose(mean, A @ FILTERED)
    assert_allclose(P, KALMAN_P)


def test_fixed_keeps_the_covariance():
    mean, P, X, _ = next_prior("fixed")
    assert_allclose(mean, X[1])
    assert_allclose(P, P0)


def test_zero_follows_the_iterate_and_holds_no_information():
    _, P, _, arrival = next_prior("zero")
    assert arrival.next.follows_iterate
    assert np.abs(np.linalg.inv(P)).max() < 1e-10


def test_dead_zone():
    mean, P, X, _ = next_prior(fm.DeadZoneArrival(0.1, 0.05, 5))
    x, error = X[1], (Y[1] - C @ X[1]).item() ** 2
    mu, zone = x @ P0 @ x, ((0.1 * np.linalg.norm(x) + 0.05) / max(1, np.linalg.norm(x))) ** 2
    forgetting = (5 + zone) / (5 + error / (1 + mu))
    assert forgetting < 1
    assert_allclose(mean, x)
    assert_allclose(P, (P0 - np.outer(P0 @ x, P0 @ x) / (forgetting + mu)) / forgetting)


def test_forgetting():
    mean, P, X, _ = next_prior(fm.ForgettingArrival(10, 100))
    x, error = X[1], (Y[1] - C @ X[1]).item() ** 2
    mu = x @ P0 @ x
    assert_allclose(mean, x)
    assert_allclose(P, (P0 - np.outer(P0 @ x, P0 @ x) / (1 + mu)) / (1 - error / (1 + mu) / 10))
