"""Estimators that between them use all that export covers, each with a log that tries it."""

import numpy as np
import saved_cases as saved
from scipy.interpolate import CubicSpline

import fastmhe as fm
from fastmhe._problems import PROBLEMS

CASES = {}


def case(build):
    CASES[build.__name__] = build
    return build


def troubled(Y, U=None, t=None):
    """With a gap, a wild reading, a burst of them, and one that nothing can explain."""
    Y = np.array(Y, float).reshape(len(Y), -1)
    Y[8:11], Y[14, 0], Y[22:25, -1], Y[30] = np.nan, 40, -25, 1e12
    return fm.Log(Y, U, t)


def simulated(model, x0, U=None, steps=40, **noise):
    steps = steps if U is None else None
    return model.simulate(x0, U, steps=steps, rng=0, **noise)[1]


@case
def reactor():
    problem = PROBLEMS["reactor"]
    return fm.MHE(problem.model(), **problem.settings), troubled(problem.simulate(0)[1])


@case
def constrained():
    return saved.CASES["mhe"](), troubled(saved.Y, saved.U)


@case
def real_time():
    return saved.CASES["rti"](), troubled(saved.Y, saved.U)


@case
def homotopy():
    return saved.CASES["homotopy"](), troubled(saved.Y, saved.U)


@case
def multi_model():
    return saved.CASES["multi_model"](), troubled(saved.Y, saved.U)


@case
def kalman():
    from scipy.signal import StateSpace

    model = fm.Model.from_scipy(
        StateSpace([[0, 1], [-9, -1]], [[0], [1]], np.eye(2), [[0], [1]]), dt=0.2
    )
    t = np.cumsum(np.resize([0.2, 0.1, 0, 3], 40))
    return fm.KalmanFilter(model, **saved.TUNING, gate=4), troubled(saved.Y, saved.U, t)


@case
def ramped_ekf():
    model = saved.pendulum(hold="linear", substeps="auto")
    estimate = {"k": fm.Parameter(0.1, 1e-4)}
    ekf = fm.EKF(model, estimate=estimate, clip=(-0.9, 0.9), gate=5, **saved.TUNING)
    return ekf, troubled(saved.Y, saved.U)


@case
def mean():
    options = {"point": "mean", "w_bounds": (0, None), "v_bounds": (-1, 1), "x_bounds": (-2, 2)}
    return saved.mhe(**options, gate=6), troubled(saved.Y, saved.U)


@case
def restarts():
    problem = PROBLEMS["cosine"]
    settings = problem.settings | {"x0": [-6, 9], "P0": 25, "restarts": 16}
    return fm.MHE(problem.model(), **settings), fm.Log(problem.simulate(1)[1])


@case
def losses():
    options = {"v_loss": [fm.Cauchy(2), fm.Deadband(0.3)], "w_loss": fm.L1()}
    model, tuning = saved.pendulum(), saved.TUNING | {"R": 0.1}
    mhe = fm.MHE(model, horizon=6, arrival=fm.ForgettingArrival(1, 50), **tuning, **options)
    return mhe, troubled(saved.Y, saved.U)


@case
def stiff_dae():
    model = fm.Model.continuous(
        lambda x, u, p, z: [u[0] - z[0], 300 * (z[0] - x[1])], lambda x, u, p, z: [x[1], z[0]],
        states=2, inputs=1, dt=0.2, method="radau", z0=[0.0],
        algebraic=lambda x, u, p, z: z + z**3 - x[0],
    )  # fmt: skip
    Y = simulated(model, [1, 0], saved.U, R=0.01)
    return fm.MHE(model, horizon=4, Q=1e-3, R=0.01, x0=[0, 0], P0=1), troubled(Y, saved.U)


@case
def tables():
    knots = np.linspace(-2, 2, 30)
    spline = CubicSpline(knots, np.tanh(knots))

    def output(x, u, p):
        return [np.interp(x[0], knots, p["gain"]), np.abs(x[1]) + np.arctan2(x[0], 2 + x[1] ** 2)]

    model = fm.Model.discrete(
        lambda x, u, p: [spline(x[0]) + 0.3 * u[0], np.where(x[0] > 0, 0.9 * x[1], x[0] % 0.7)],
        output, states=2, inputs=1, params={"gain": knots + 0.1 * knots**3},
    )  # fmt: skip
    Y = simulated(model, [1, 0.5], saved.U, Q=1e-3, R=0.01)
    return fm.MHE(model, horizon=5, Q=1e-3, R=0.01, x0=[0, 0], P0=1), troubled(Y, saved.U)


@case
def network():
    rng = np.random.default_rng(0)
    first, last = rng.normal(size=(40, 4)) / 2, rng.normal(size=(4, 40)) / 6
    model = fm.Model.continuous(
        lambda x, u, p: last @ np.tanh(p["W"] @ np.tanh(first @ x)) - 0.3 * x,
        lambda x, u, p: x[:2], states=4, dt=0.2, substeps=2,
        params={"W": rng.normal(size=(40, 40)) / 6},
    )  # fmt: skip
    Y = simulated(model, [1, -1, 0.5, 0], Q=1e-3, R=0.01)
    return fm.MHE(model, horizon=3, Q=1e-3, R=0.01, x0=0, P0=1, arrival="fixed"), fm.Log(Y)


@case
def attitude():
    turn = fm.rotation
    model = fm.Model.discrete(
        lambda x, u, p, w: turn.multiply(x, turn.from_rotvec((u + w) * 0.1)),
        lambda x, u, p: [*turn.rotate(turn.conjugate(x), np.array([0, 0, 9.81])), *x],
        states=4, inputs=3, noises=3, quaternions=[0],
    )  # fmt: skip
    U = np.sin(np.outer(np.arange(40), [0.2, 0.3, 0.1]))
    Y = simulated(model, [0.8, 0.6, 0, 0], U, R=0.01)
    return fm.MHE(model, horizon=4, Q=1e-3, R=0.01, x0=[1, 0, 0, 0], P0=0.1), troubled(Y, U)


@case
def emptying_tank():
    model = fm.Model.continuous(
        lambda x, u, p: u - 0.3 * np.sqrt(x), lambda x, u, p: x, states=1, inputs=1, dt=1
    )
    Y = np.maximum(2 - 0.15 * np.arange(40), 0) ** 2 + 0.02 * np.random.default_rng(0).normal(
        size=40
    )
    mhe = fm.MHE(model, horizon=5, Q=1e-4, R=4e-4, x0=4, P0=1, x_bounds=(0, None))
    return mhe, fm.Log(Y, np.zeros(40))


@case
def conserved_angle():
    model = fm.Model.continuous(
        lambda x, u, p, w: [-x[1] * (1 + w[0]), x[0] * (1 + w[0]), 1 + w[0]],
        lambda x, u, p: x[::2], states=3, noises=1, dt=0.3, substeps=60, angles=[1],
    )  # fmt: skip
    circle = fm.Constraint(lambda x, u, p: x[0] ** 2 + x[1] ** 2, 1, 1)
    Y = simulated(model, [1, 0, 0], Q=0.01, R=0.01)
    mhe = fm.MHE(model, horizon=4, Q=0.01, R=0.01, x0=[0.8, 0.3, 0], P0=0.3, constraints=[circle])
    return mhe, fm.Log(Y)


@case
def long_chain():
    problem = PROBLEMS["chain24"]
    mhe = fm.MHE(problem.model(), **problem.settings | {"horizon": 4})
    return mhe, fm.Log(*problem.simulate(0, 20)[1:])


@case
def no_prior():
    return saved.mhe(arrival="zero", time_limit=1e3), troubled(saved.Y, saved.U)
