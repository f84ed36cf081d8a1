"""Unit quaternions as states, against a multiplicative EKF and SciPy's least squares."""

import copy

import numpy as np
import pytest
from common import assert_close
from scipy import linalg, optimize
from scipy.spatial.transform import Rotation

import fastmhe as fm
from fastmhe import rotation as turn

DT, DIRECTIONS = 0.1, np.array([[0, 0, 1.0], [0.6, 0.8, 0]])
NOISE = {"Q": 1e-2, "R": 1e-2}


def sensors(x, u, p):
    return np.concatenate([turn.rotate(turn.conjugate(x[:4]), v) for v in DIRECTIONS])


def gyro_model(h=sensors, **options):
    return fm.Model.discrete(
        lambda x, u, p, w: turn.multiply(x, turn.from_rotvec((u + w) * DT)),
        h,
        states=4,
        inputs=3,
        noises=3,
        quaternions=[0],
        **options,
    )


def kinematics(gain=1.0, **options):
    """Its noise is additive, and RK4 loses a little of the norm."""
    return fm.Model.continuous(
        lambda x, u, p: turn.multiply(x, np.r_[0, gain * u]) / 2,
        sensors,
        states=["w", "x", "y", "z"],
        inputs=3,
        quaternions=["w"],
        dt=DT,
        **options,
    )


def attitudes(q):
    return Rotation.from_quat(np.roll(q, -1, axis=-1))


def angles(q, other):
    return (attitudes(q).inv() * attitudes(other)).magnitude()


def tumbling(model, count=60, seed=0, **noise):
    U = 3 * np.sin(np.outer(np.arange(count), [0.05, 0.11, 0.17]) + 1)
    return *model.simulate([0.5, -0.5, 0.5, 0.5], U, **noise or NOISE, rng=seed), U


def assert_on_the_sphere(history):
    assert history.ok.all()
    np.testing.assert_allclose(np.linalg.norm(history.x, axis=1), 1, atol=1e-14)
    assert abs(history.P @ history.x[..., None]).max() < 1e-12 * abs(history.P).max()


def test_the_filter_is_the_multiplicative_ekf():
    X, Y, U = tumbling(gyro_model(), Q=1e-6, R=1e-6)
    history = fm.EKF(gyro_model(), Q=1e-6, R=1e-6, x0=X[0], P0=1e-6).run(Y, U)
    assert_on_the_sphere(history)
    attitude, P = attitudes(X[0]), 4e-6 * np.eye(3)  # an angle is twice the quaternion's change
    for k, (y, u) in enumerate(zip(Y, U, strict=True)):
        seen = attitude.inv().apply(DIRECTIONS)
        C = np.vstack([np.cross(np.eye(3), v) for v in seen])
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + 1e-6 * np.eye(6))
        attitude, P = attitude * Rotation.from_rotvec(gain @ (y - seen.ravel())), P - gain @ C @ P
        deviation = np.sqrt(np.trace(P))
        assert (attitude.inv() * attitudes(history.x[k])).magnitude() < 0.01 * deviation
        assert 4 * np.linalg.eigvalsh(history.P[k])[1:] == pytest.approx(linalg.eigvalsh(P), 0.01)
        step = Rotation.from_rotvec(u * DT)
        nudged = [step.inv() * Rotation.from_rotvec((u + d) * DT) for d in 1e-6 * np.eye(3)]
        G, A = np.transpose([r.as_rotvec() for r in nudged]) / 1e-6, step.as_matrix().T
        attitude, P = attitude * step, A @ P @ A.T + 1e-6 * G @ G.T


@pytest.mark.parametrize("additive", [False, True])
def test_a_window_is_solved_as_by_least_squares(additive):
    model, count = (kinematics(substeps=8) if additive else gyro_model()), 8
    _, Y, U = tumbling(model, count)
    x0 = np.array([0.8, 0, 0.6, 0])

    def trajectory(unknowns):
        error, noises = unknowns[:3], unknowns[3:].reshape(count - 1, -1)
        # The prior's coordinates are stereographic: twice the modified Rodrigues parameters.
        states = [np.roll((attitudes(x0) * Rotation.from_mrp(error / 2)).as_quat(), 1)]
        for u, w in zip(U, noises, strict=False):
            step = Rotation.from_rotvec((u if additive else u + w) * DT)
            q = np.roll((attitudes(states[-1]) * step).as_quat(), 1) + (w if additive else 0)
            states.append(q / np.linalg.norm(q))
        return np.array(states)

    def residuals(unknowns):
        seen = np.hstack([attitudes(trajectory(unknowns)).inv().apply(v) for v in DIRECTIONS])
        return np.r_[unknowns[:3] / 0.3, unknowns[3:] / 0.1, (seen - Y).ravel() / 0.1]

    start = np.zeros(3 + (count - 1) * model.nw)
    right = optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14, jac="3-point")
    mhe = fm.MHE(model, horizon=count, x0=x0, P0=0.09, tol=1e-8, **NOISE)
    smoothed, history = mhe.smooth(Y, U), mhe.run(Y, U)
    assert_on_the_sphere(smoothed)
    assert angles(smoothed.x, trajectory(right.x)).max() < 1e-6
    assert angles(history.x[-1], trajectory(right.x)[-1]) < 1e-6
    assert history.cost[-1] == pytest.approx(right.cost)


def window(**options):
    return lambda model, **settings: fm.MHE(model, **{"horizon": 5} | options, **settings)


ESTIMATORS = {
    "filter": fm.EKF,
    "window": window(),
    "shortest": window(horizon=1),
    "filtering": window(arrival="filtering"),
    "rti": window(rti=True),
    "huber": window(v_loss=fm.Huber(2.5)),
    "homotopy": window(homotopy=fm.Homotopy(linear_h=lambda x, u, p, y: y[0] + 0 * x[0])),
    "mixture": lambda model, **settings: fm.MultiModelMHE([model] * 2, horizon=5, **settings),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_stays_near_full_information_from_either_sign(name, tmp_path):
    model, noise = kinematics(substeps=2), {"Q": 1e-5, "R": 1e-3}
    X, Y, U = tumbling(model, **noise)
    full = fm.MHE(model, horizon=None, x0=X[0], P0=1e-3, **noise).run(Y, U)
    plain, negated = (ESTIMATORS[name](model, x0=s * X[0], P0=1e-3, **noise) for s in (1, -3))
    history = plain.run(Y, U)
    assert_on_the_sphere(history)
    deviation = 2 * np.sqrt(np.einsum("kii->k", full.P))
    assert np.max(angles(history.x, full.x) / deviation) < 0.2
    negated.run(Y[:30], U[:30])
    negated.save(tmp_path / "state.npz")
    plain.restore(tmp_path / "state.npz")
    assert_close(plain.run(Y[30:], U[30:]).x, -history.x[30:], 1e-6)


@pytest.mark.parametrize("arrival", ["fixed", "zero", fm.ForgettingArrival(1, 10)], ids=str)
def test_the_other_arrival_costs_keep_track(arrival):
    X, Y, U = tumbling(gyro_model())
    history = fm.MHE(gyro_model(), horizon=8, x0=X[0], P0=0.1, arrival=arrival, **NOISE).run(Y, U)
    assert_on_the_sphere(history)
    assert angles(history.x, X)[8:].max() < 0.2


def test_the_deviations_are_honest_from_any_first_attitude():
    rng, squares = np.random.default_rng(0), []
    for seed in range(40):
        X, Y, U = tumbling(gyro_model(), seed=seed)
        mhe = fm.MHE(gyro_model(), horizon=5, x0=rng.normal(size=4), P0=1, **NOISE)
        history = mhe.run(Y, U)
        assert_on_the_sphere(history)
        error = X * np.sign(np.sum(X * history.x, axis=1))[:, None] - history.x
        inverse = np.linalg.pinv(history.P, 1e-9)
        squares.append(np.einsum("ki,kij,kj->k", error, inverse, error))
    assert np.mean(squares) == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("trace", [True, False])
def test_a_measured_quaternion_may_come_with_either_sign(trace):
    model = gyro_model(lambda x, u, p: np.r_[x[0] ** 2, turn.conjugate(x)], trace=trace)
    X, Y, U = tumbling(model, 7)
    flipped = Y.copy()
    flipped[::3, 1:] *= -1
    mhe = fm.MHE(model, horizon=4, x0=-X[0], P0=0.1, **NOISE)
    history = copy.copy(mhe).run(flipped, U)
    assert_close(history.x, mhe.run(Y, U).x, 1e-8)
    assert angles(history.x, X).max() < 0.5


@pytest.mark.parametrize("rate", [0.0, 0.02, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_report_counts_three_noises_in_readings_of_unit_length(rate, seed):
    model, generator = gyro_model(lambda x, u, p: x), np.random.default_rng(seed)
    U = rate * np.sin(np.outer(np.arange(1500), [0.05, 0.11, 0.17]))
    X, _ = model.simulate([1, 0, 0, 0], U, Q=1e-3, rng=generator)
    Y = turn.multiply(X, turn.from_rotvec(generator.normal(scale=0.02, size=(len(X), 3))))

    def findings(scale):
        ekf = fm.EKF(model, Q=scale * 1e-3, R=scale * 0.01**2, x0=X[0], P0=1e-4)
        return " ".join(ekf.run(Y, U).report().findings)

    assert not findings(1)
    assert "Lower Q or R" in findings(4) and "Raise Q or R" in findings(1 / 4)


def test_a_mixture_finds_the_gyro_gain():
    noise = {"Q": 1e-7, "R": 1e-4}
    X, Y, U = tumbling(kinematics(1.05, substeps=2), 150, **noise)
    models = [kinematics(gain, substeps=2) for gain in (0.9, 1.1)]
    history = fm.MultiModelMHE(models, horizon=5, x0=X[0], P0=1e-3, **noise).run(Y, U)
    assert_on_the_sphere(history)
    assert history.weights[-30:, 1].mean() == pytest.approx(0.75, abs=0.03)


def test_what_is_no_attitude_is_refused():
    settings = {"horizon": 3, "P0": 1, **NOISE}
    with pytest.raises(ValueError, match="x0 holds a zero quaternion"):
        fm.MHE(gyro_model(), x0=0, **settings)
    with pytest.raises(ValueError, match="x0 holds a zero quaternion"):
        gyro_model().simulate(np.zeros(4), np.zeros((2, 3)))
    with pytest.raises(ValueError, match="x_bounds limits the quaternion"):
        fm.MHE(gyro_model(), x0=1, x_bounds=(0, None), **settings)
    assert fm.MHE(gyro_model(), x0=1, x_bounds=(-1, 1), **settings).update(np.ones(6)).ok
    for firsts in ([0, 1], [2], ["q"], 0):
        with pytest.raises((ValueError, TypeError), match="quaternions"):
            fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: x, states=5, quaternions=firsts)
