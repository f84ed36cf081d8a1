import numpy as np
from numpy.testing import assert_allclose
from parts import iterate_at, linearized, window_of

import fastmhe as fm

TUNING = {"Q": [0.1, 0.2], "R": [0.3, 0.4], "x0": [1, 2], "P0": 1}
X, U = np.array([[0.3, 0.5], [0.7, 0.2], [0.4, 0.9]]), np.array([[1.0], [2.0], [3.0]])
Y = np.array([[0.1, 0.2], [np.nan, 0.4], [0.5, 0.6]])
MODEL = fm.Model.discrete(
    lambda x, u, p: [x[0] * x[1] + u[0], np.sqrt(x[0]) * x[1]],
    lambda x, u, p: [x[0] ** 2, x[0] * x[1]],
    states=2,
    inputs=1,
)


def test_the_qp_holds_the_derivatives_and_the_defects():
    window = window_of(MODEL, Y, U, **TUNING, x_bounds=([0, None], None))
    qp = linearized(window, iterate_at(window, X))
    assert_allclose(qp.dynamics.prior_mean[:2], [1, 2] - X[0])
    for k, (a, b) in enumerate(X):
        seen = ~np.isnan(Y[k])
        assert_allclose(qp.residuals.offset[k], [*np.nan_to_num([a * a, a * b] - Y[k]), a])
        assert_allclose(qp.residuals.C[k, :, :2], seen[:, None] * [[2 * a, 0], [b, a]])
        if k < 2:
            assert_allclose(qp.dynamics.A[k, :, :2].T, [[b, a], [b / 2 / a**0.5, a**0.5]])
            assert_allclose(qp.dynamics.b[k, :2], [a * b + U[k, 0], a**0.5 * b] - X[k + 1])
            assert_allclose(qp.dynamics.noise_variance[k], TUNING["Q"])


def test_it_leaves_the_window_and_the_iterate_as_they_were():
    window = window_of(MODEL, Y, U, **TUNING)
    iterate = iterate_at(window, X)
    parts = (window, window.penalties, window.prior, iterate)
    arrays = [a for part in parts for _, a in part.items() if isinstance(a, np.ndarray)]
    before = [array.copy() for array in arrays]
    linearized(window, iterate)
    for array, old in zip(arrays, before, strict=True):
        assert np.array_equal(array, old, equal_nan=True)


def test_inside_a_boundary_layer_the_model_is_a_parabola_from_its_tangent_to_the_bound():
    window, edge, (a, b) = window_of(MODEL, Y, U, **TUNING), 0.04, (0.01, 0.5)
    layers = window.plant.layers
    layers.count, layers.width[0], layers.edge[0] = 1, edge, edge
    qp = linearized(window, iterate_at(window, [[a, b], [0, 0], [1, 1]]))
    depth = 1 - a / edge
    root, slope = edge**0.5 * (1 - depth / 2 - depth**2 / 2), (0.5 + depth) / edge**0.5
    assert_allclose(qp.dynamics.b[0, :2], [a * b + 1, root * b], rtol=1e-3)
    assert_allclose(qp.dynamics.A[0, :, :2].T, [[b, a], [b * slope, root]], rtol=1e-3)
