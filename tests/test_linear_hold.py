"""Inputs joined by lines, against scipy.signal.lsim and the Kalman filter."""

import copy

import numpy as np
import pytest
from common import assert_close, kalman
from scipy import integrate, linalg, signal

import fastmhe as fm

A, B, C = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
TUNING = {"Q": 1e-3 * np.eye(2), "R": 1e-2 * np.eye(1), "x0": np.zeros(2), "P0": np.eye(2)}
INTEGRATORS = {
    "rk4": {"substeps": 16},
    "auto": {"substeps": "auto"},
    "radau": {"method": "radau", "substeps": 4},
    "callback": {"substeps": 6, "trace": False},
    "jacobian": {"method": "radau", "trace": False, "f_jacobian": lambda x, u, p: A},
}


def spring(**options):
    return fm.Model.continuous(
        lambda x, u, p: A @ x + B @ u,
        lambda x, u, p: x[0],
        states=2,
        inputs=1,
        dt=0.2,
        hold="linear",
        **options or INTEGRATORS["rk4"],
    )


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_simulation_and_forecast_follow_lsim(integrator):
    t, model = np.arange(7) * 0.2, spring(**INTEGRATORS[integrator])
    _, Y, X = signal.lsim((A, B, C, 0), np.sin(3 * t), t)
    assert_close(model.simulate([0, 0], np.sin(3 * t))[0], X, 1e-6)
    mhe = fm.MHE(model, horizon=3, Q=1e-12, R=1e-8, x0=0, P0=1)
    assert_close(mhe.forecast(np.sin(3 * t))[:-1], X[1:], 1e-6)
    assert_close(mhe.run(Y, np.sin(3 * t)).x[3:], X[3:], 1e-5)


def irregular_log():
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.05, 0.3, 30) * (rng.random(30) < 0.85)
    Y, U = rng.normal(size=(30, 1)), 5 * rng.normal(size=(30, 1))
    # The input and its change are two more states of the exponential.
    maps = np.array([linalg.expm(ramp_system(dt))[:2] for dt in steps])
    matrices = maps[..., :2], maps[..., 2:], C, np.zeros((1, 2)), np.eye(2)
    inputs = np.column_stack([U, np.diff(U, axis=0, append=0)])
    Q = np.multiply.outer(steps / 0.2, TUNING["Q"])
    return Y, U, steps, kalman(matrices, Y, inputs, **TUNING | {"Q": Q})


def ramp_system(dt):
    return np.block([[A * dt, B * dt, 0 * B], [np.eye(1, 4, 3)], [np.zeros((1, 4))]])


PATH = fm.Homotopy(linear_f=lambda x, u, p, y: -x + u[0])
ESTIMATORS = {
    "filter": lambda: fm.KalmanFilter(spring(), **TUNING),
    "window": lambda: fm.MHE(spring(), horizon=4, **TUNING),
    "shortest": lambda: fm.MHE(spring(), horizon=1, **TUNING),
    "filtering": lambda: fm.MHE(spring(), horizon=2, arrival="filtering", **TUNING),
    "rti": lambda: fm.MHE(spring(), horizon=4, rti=True, **TUNING),
    "homotopy": lambda: fm.MHE(spring(), horizon=4, homotopy=PATH, **TUNING),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_way_of_giving_the_input_equals_the_kalman_filter(name, tmp_path):
    Y, U, steps, ((x, P), (smoothed, _)) = irregular_log()
    t, estimator = np.r_[0, np.cumsum(steps)[:-1]], ESTIMATORS[name]()
    assert_close(estimator.smooth(Y, U, t=t).x, smoothed, 1e-7)
    first = estimator.run(Y[:11], U[:11], t=t[:11])
    second = copy.copy(estimator).run(Y[11:], U[11:], t=t[11:])
    assert_close(np.vstack([first.x, second.x]), x, 1e-7)
    assert_close(second.P, P[11:], 1e-7)

    # In a control loop, the input is chosen after the update.
    estimator = ESTIMATORS[name]()
    for k in range(len(Y) - 1):
        estimator.update(Y[k])
        if k == 13:
            estimator.save(tmp_path / "state.npz")
            estimator = ESTIMATORS[name]()
            estimator.restore(tmp_path / "state.npz")
        estimator.predict(U[k], dt=steps[k])
    assert_close(estimator.update(Y[-1], U[-1]).x, x[-1], 1e-7)


def test_a_mixture_ramps_too():
    U = 3 * np.sin(np.arange(30))
    Y = spring().simulate([0, 0], U, R=1e-2, rng=0)[1]
    mixed = fm.MultiModelMHE([spring(), spring()], horizon=3, **TUNING)
    assert_close(mixed.run(Y, U).x, fm.KalmanFilter(spring(), **TUNING).run(Y, U).x, 1e-7)
    assert_close(mixed.mixed_model[0], linalg.expm(0.2 * A), 1e-8)


def test_derivatives_with_parameters_noises_and_algebraic_variables():
    model = fm.Model.continuous(
        lambda x, u, p, z, w: (u[0] + w[0]) * x[0] - p["k"] * z[0],
        lambda x, u, p, z: x,
        states=1,
        inputs=1,
        noises=1,
        params={"k": 0.7},
        algebraic=lambda x, u, p, z: z[0] ** 3 - x[0] - u[0],
        z0=[1.0],
        method="radau",
        substeps=4,
        dt=0.5,
        hold="linear",
    )

    def flow(x, k, w):
        def rate(t, x):
            return (1 + 4 * t + w) * x - k * np.cbrt(x + 1 + 4 * t)

        return integrate.solve_ivp(rate, (0, 0.5), [x], "DOP853", rtol=1e-13, atol=1e-13).y[0, -1]

    point = np.array([2, 0.7, 0])
    slopes = np.array([flow(*point + d) - flow(*point - d) for d in 1e-5 * np.eye(3)]) / 2e-5
    ekf = fm.EKF(model, Q=3, R=1, x0=2, P0=1, estimate={"k": fm.Parameter(2)})
    ekf.predict(1.0)
    estimate = ekf.update(np.nan, 3.0)
    assert estimate.x[0] == pytest.approx(flow(*point), rel=1e-6)
    assert estimate.P[0, 0] == pytest.approx(slopes**2 @ [1, 2, 3], rel=1e-6)
    assert estimate.z[0] == pytest.approx(np.cbrt(estimate.x[0] + 3))


def test_the_hold_is_checked_and_saved(tmp_path):
    functions = (lambda x, u, p: A @ x + B @ u), (lambda x, u, p: x[0])
    with pytest.raises(ValueError, match="hold is 'cubic'"):
        fm.Model.continuous(*functions, states=2, inputs=1, dt=0.2, hold="cubic")
    held = fm.Model.continuous(*functions, states=2, inputs=1, dt=0.2, substeps=16)
    fm.EKF(held, **TUNING).save(tmp_path / "state.npz")
    with pytest.raises(ValueError, match="different hold"):
        fm.EKF(spring(), **TUNING).restore(tmp_path / "state.npz")
