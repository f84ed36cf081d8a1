"""Estimators inside Numba loops and python-control interconnections."""

import gc
import pickle
import subprocess
import sys
import weakref

import control as ct
import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from numba.typed import List
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import fastmhe as fm
from fastmhe._problems import PROBLEMS

CART, REACTOR = PROBLEMS["cart"], PROBLEMS["reactor"]
_, Y, U = CART.simulate(0, 30)


def cart(**changes):
    return fm.MHE(CART.model(), **CART.settings | changes)


@numba.njit(nogil=True)
def feedback(estimator, Y):
    rows = []
    for k in range(len(Y)):
        estimate = estimator.update(Y[k])
        predicted = estimator.predict(-estimate.x[2], dt=0.04 + 0.001 * k)
        rows.append((estimate.x, predicted, estimate.status, estimate.ok))
    return rows


@numba.njit
def step(estimator, y, u=None, dt=None):
    return estimator.step(y, u, dt=dt)


@pytest.mark.parametrize("options", [{}, {"rti": True}, {"max_iter": 1}])
def test_a_compiled_loop_equals_the_python_loop(options):
    compiled, plain = cart(**options), cart(**options)
    results = feedback(fm.to_numba(compiled), Y), feedback.py_func(fm.to_numba(plain), Y)
    assert_equal(*results)
    assert all(row[3] for row in results[0]) == ("max_iter" not in options)
    assert_array_equal(compiled.step(Y[0]).x, plain.step(Y[0]).x)


def test_other_kinds_of_vector_and_changes_made_from_python():
    compiled, plain = cart(), cart()
    handle = fm.to_numba(compiled)
    for y, u in [(np.asfortranarray(Y)[0], 1), (Y[1].astype("f4"), (0.5,)), ((0, 2.5), None)]:
        assert_array_equal(step(handle, y, u).x, plain.step(y, u).x)
        for estimator in (compiled, plain):
            estimator.set_bounds(x_bounds=(-2, 2.4))  # moves to new memory


def test_refusals_raise_and_change_nothing():
    estimator = cart()
    handle, y, u = fm.to_numba(estimator), Y[0], U[0]
    for arguments, message in [
        ((np.zeros(3), u, 0.05), "y must hold"),
        ((y + np.inf, u, 0.05), "y must hold"),
        ((y, np.zeros(0), 0.05), "u must hold"),
        ((y, u * np.nan, 0.05), "u must hold"),
        ((y,), "u is missing"),
        ((y, u, np.nan), "dt must be"),
        ((y, u, -1.0), "dt must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            step(handle, *arguments)
    with estimator._exclusive(), pytest.raises(RuntimeError, match="in use"):
        step(handle, y, u, 0.05)
    with pytest.raises(TypingError, match="must be real"):
        step(handle, y.astype(complex))
    with pytest.raises(TypingError, match="as an argument"):
        numba.njit(lambda: handle.predict(1.0))()
    assert_array_equal(estimator.run(Y, U).x, cart().run(Y, U).x)


def test_what_needs_python_is_refused_at_once():
    model = fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: x, states=1, trace=False)
    with pytest.raises(ValueError, match="trace=False"):
        fm.to_numba(fm.EKF(model, Q=1, R=1, x0=0, P0=1))
    with pytest.raises(ValueError, match="horizon=None"):
        fm.to_numba(cart(horizon=None))
    with pytest.raises(TypeError, match="not Model"):
        fm.to_numba(model)


def test_compiled_code_keeps_the_estimator_alive_and_then_lets_go():
    estimator = cart()
    alive, fleet = weakref.ref(estimator), List([fm.to_numba(estimator)])
    del estimator
    gc.collect()
    copied = pickle.loads(pickle.dumps(fleet[0]))
    assert_equal(feedback(fleet[0], Y), feedback(copied, Y))
    assert alive() is not None
    del fleet
    gc.collect()
    assert alive() is None


CACHED = """
import numba, fastmhe as fm

@numba.njit(cache=True)
def first(estimator):
    return estimator.step(3.0).x[0]

kalman = fm.KalmanFilter(fm.Model.linear(1.0, None, 1.0), Q=1, R=1, x0=0, P0=1)
print(round(first(fm.to_numba(kalman)), 9), len(first.stats.cache_hits))
"""


def test_a_cached_loop_runs_in_another_process(tmp_path):
    (script := tmp_path / "loop.py").write_text(CACHED)
    printed = [subprocess.check_output([sys.executable, script], text=True) for _ in range(2)]
    assert printed == ["1.5 0\n", "1.5 1\n"]


@pytest.mark.parametrize(
    "build",
    [
        lambda model, settings: fm.MHE(model, **settings),
        lambda model, settings: fm.MHE(model, **settings, rti=True),
        lambda model, settings: fm.EKF(model, Q=1e-3, R=1e-3, x0=settings["x0"], P0=0.5),
    ],
    ids=["converged", "real-time", "EKF"],
)
def test_a_block_in_closed_loop_equals_the_python_loop_every_time(build):
    estimator = build(CART.model(), CART.settings)
    plant = ct.nlsys(
        lambda t, x, u, p: CART.advance(x, u),
        lambda t, x, u, p: x[:2],
        states=4,
        inputs=1,
        outputs=2,
        dt=CART.dt,
    )
    law = ct.nlsys(
        None,
        lambda t, x, u, p: u[0] - u[1],
        inputs=["r", "speed_hat"],
        outputs=["u[0]"],
        dt=CART.dt,
    )
    block = fm.to_control(estimator)
    loop = ct.interconnect([plant, block, law], inputs="r", outputs=block.output_labels)
    T = CART.dt * np.arange(30)
    first, second = (ct.input_output_response(loop, T, U.T, [*CART.start, 0]) for _ in range(2))

    x, expected = np.array(CART.start), []
    for reference in U:
        expected.append(estimator.update(x[:2]).x)
        estimator.predict(u := reference - expected[-1][2])
        x = CART.advance(x, u)
    assert_allclose(first.outputs.T, expected, atol=1e-9)
    assert_array_equal(first.outputs, second.outputs)
    assert_array_equal(first.states, second.states)


def test_a_block_gives_parameters_resumes_and_refuses_a_foreign_state():
    settings = REACTOR.settings | {"estimate": {"k1": fm.Parameter(0.01)}}
    mhe, pressures = fm.MHE(REACTOR.model(), **settings), REACTOR.simulate(0, 30)[1][:, 0]
    block, T = fm.to_control(mhe), REACTOR.dt * np.arange(30)
    assert block.output_labels == ["A_hat", "B_hat", "C_hat", "k1_hat"]
    start = ct.input_output_response(block, T[:16], pressures[:16])
    rest = ct.input_output_response(block, T[15:], pressures[15:], start.states[:, -1])
    expected = mhe.run(pressures).to_dataframe()[["A", "B", "C", "k1"]]
    assert_allclose(np.hstack([start.outputs[:, :-1], rest.outputs]).T, expected, atol=1e-9)
    with pytest.raises(ValueError, match="Start it at 0"):
        ct.input_output_response(block, T, pressures, 1.0)


def test_a_block_keeps_python_controls_names_and_warns_of_failures():
    model = fm.Model.from_control(ct.ss(0.5, 1, 1, 0, True))
    mhe = fm.MHE(model, horizon=2, Q=1, R=1, x0=0, P0=1, x_bounds=(0, 1), v_bounds=(-1, 1))
    block = fm.to_control(mhe)
    assert (block.input_labels, block.output_labels) == (["y[0]", "u[0]"], ["x_hat[0]"])
    with pytest.warns(RuntimeWarning, match="MEASUREMENT_REJECTED"):
        ct.input_output_response(block, np.arange(3), [[0, 1e9, 0], [0, 0, 0]])


def test_a_block_takes_1e300_for_a_missing_value_and_warns_of_nan():
    kalman = fm.KalmanFilter(fm.Model.linear(0.9, 1, 1, dt=0.1), Q=1, R=0.01, x0=0, P0=1)
    block, T = fm.to_control(kalman), 0.1 * np.arange(10)
    gappy = np.where(np.arange(10) % 3 == 1, np.nan, T)
    loop = ct.interconnect([block], inputs=block.input_labels, outputs=block.output_labels)
    expected = kalman.run(gappy, -T).x.T
    for system in (block, loop):
        response = ct.input_output_response(system, T, [np.nan_to_num(gappy, nan=1e300), -T])
        assert_allclose(response.outputs, expected, atol=1e-12)
    with pytest.warns(RuntimeWarning, match="nan=1e300"):
        ct.input_output_response(block, T, [gappy, -T])
