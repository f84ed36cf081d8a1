"""Untidy plants, end to end."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fastmhe as fm


def test_robertsons_kinetics_from_the_first_species():
    def rates(x, u, p):
        slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [back - slow, slow - back - fast, fast]

    t = np.arange(60.0)
    truth = solve_ivp(
        lambda _, x: rates(x, (), {}), t[[0, -1]], [1, 0, 0], "Radau", t, rtol=1e-10, atol=1e-14
    ).y.T
    model = fm.Model.continuous(rates, lambda x, u, p: x[0], states=3, dt=1, method="radau")
    mhe = fm.MHE(
        model, horizon=10, Q=[1e-10, 1e-18, 1e-10], R=1e-8, x0=[0.9, 0, 0.1],
        P0=[1e-2, 1e-10, 1e-2], x_bounds=(0, 1),
    )  # fmt: skip
    history = mhe.run(truth[:, 0] + 1e-4 * np.random.default_rng(0).normal(size=len(t)))
    assert history.ok.all()
    np.testing.assert_allclose(history.x[15:], truth[15:], rtol=0.02)


@pytest.mark.parametrize("build", [fm.EKF, lambda *a, **k: fm.MHE(*a, horizon=8, **k)])
def test_a_heading_crosses_pi_without_a_jump(build):
    model = fm.Model.linear([[1, 0.1], [0, 1]], None, [[1, 0]], angles=[0])
    heading = 2.5 + 0.1 * np.arange(150)
    compass = np.angle(np.exp(1j * (heading + 0.05 * np.random.default_rng(0).normal(size=150))))
    history = build(model, Q=1e-5, R=0.05**2, x0=[2.4, 0], P0=1).run(compass)
    assert history.ok.all()
    assert np.abs(history.x[:, 0] - heading).max() < 0.15


@pytest.mark.parametrize("x0", [[1, 0, 0, 0], [2, 1, 0, 0]])
@pytest.mark.parametrize("noises", [0, 3], ids=["additive", "through_the_gyro"])
def test_a_quaternion_stays_unit(x0, noises):
    def rates(q, u, p, w=0):
        u = u + w
        return 0.5 * np.concatenate([[-q[1:] @ u], q[0] * u + np.cross(q[1:], u)])

    def directions(q, u, p):
        seen = [
            2 * (q[1:] @ v) * q[1:]
            + (q[0] ** 2 - q[1:] @ q[1:]) * v
            - 2 * q[0] * np.cross(q[1:], v)
            for v in np.eye(3)[[0, 2]]
        ]
        return np.concatenate(seen)

    model = fm.Model.continuous(rates, directions, states=4, inputs=3, dt=0.05, noises=noises)
    U = np.sin(np.outer(np.arange(120), [0.05, 0.08, 0.03]))
    X, Y = model.simulate([0.8, 0.6, 0, 0], U, R=1e-2, rng=0)
    unit = fm.Constraint(lambda q, u, p: q @ q, 1, 1)
    history = fm.MHE(model, horizon=10, Q=1e-5, R=1e-2, x0=x0, P0=0.5, constraints=[unit]).run(Y, U)
    assert history.ok.all()
    np.testing.assert_allclose(np.linalg.norm(history.x, axis=1), 1, atol=1e-8)
    assert np.abs(history.x - X)[20:].max() < 0.05


@pytest.mark.parametrize(
    "root", [np.sqrt, lambda x: np.sqrt(np.maximum(x, 0))], ids=["plain", "guarded"]
)
@pytest.mark.parametrize("drains", [False, True])
def test_two_tanks_that_overflow_and_run_dry(root, drains):
    def rates(x, u, p, root=root):
        upper, lower = p["k1"] * root(x[0]), p["k2"] * root(x[1])
        return np.array([0.04 * u[0] - upper, upper - lower])

    rng = np.random.default_rng(1)
    U = np.repeat(rng.uniform(0.5, 7, 13), 40)[:500, None]
    U[200:330] *= not drains
    x, X = np.array([4.0, 5.0]), []
    for u in U:
        X.append(x)
        for _ in range(20):
            x = np.clip(x + 0.2 * rates(x, u, {"k1": 0.05, "k2": 0.045}, np.sqrt), 0, 10)
    X = np.array(X)
    assert (X[:, 0] == 10).sum() > 30

    params = {"k1": 0.06, "k2": 0.06}
    model = fm.Model.continuous(
        rates, lambda x, u, p: x[1], states=2, inputs=1, params=params, dt=4
    )
    history = fm.MHE(
        model, horizon=20, Q=1e-3, R=1e-3, x0=[0, 5], P0=[25, 1], x_bounds=(0, 10),
        estimate=dict.fromkeys(params, fm.Parameter(1e-3, bounds=(1e-3, 1))),
    ).run(X[:, 1] + 0.03 * rng.normal(size=500), U)  # fmt: skip
    assert history.ok.mean() > 0.99
    assert history.x.min() >= 0
    assert history.x.max() <= 10
    assert np.sqrt(np.mean((history.x - X)[:, 1] ** 2)) < 0.1


def test_a_dae_gives_the_estimates_of_its_reduced_form():
    dae = fm.Model.continuous(
        lambda x, u, p, z: [x[1], -z[0]], lambda x, u, p, z: [z[0]], states=2, dt=0.1,
        method="radau", algebraic=lambda x, u, p, z: [np.sinh(z[0]) - x[0]], z0=[0],
    )  # fmt: skip
    ode = fm.Model.continuous(
        lambda x, u, p: [x[1], -np.arcsinh(x[0])],
        lambda x, u, p: np.arcsinh(x[0]),
        states=2,
        dt=0.1,
        substeps=10,
    )
    Y = ode.simulate([2, 0], steps=40, R=1e-2, rng=0)[1]
    ours, reduced = (
        fm.MHE(m, horizon=5, Q=1e-4, R=1e-2, x0=[1, 1], P0=1).run(Y) for m in (dae, ode)
    )
    assert ours.ok.all()
    np.testing.assert_allclose(ours.x, reduced.x, atol=1e-5)
