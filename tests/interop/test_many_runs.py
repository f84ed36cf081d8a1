import _thread
import io
import multiprocessing
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fastmhe as fm
from fastmhe import _progress
from fastmhe._problems import PROBLEMS

REACTOR, CART = PROBLEMS["reactor"], PROBLEMS["cart"]


def build(problem, **changes):
    return fm.MHE(problem.model(), **problem.settings | changes)


def check_against_plain_runs(executor):
    """Monte Carlo trials, a sweep, and a log with inputs and times."""
    shared, logs = build(REACTOR), [REACTOR.simulate(seed, 40)[1] for seed in range(4)]
    _, Y, U = CART.simulate(0, 30)
    t = np.cumsum(np.linspace(0.04, 0.06, 30))
    frame = pd.DataFrame(Y, index=t)
    runs = [(shared, log) for log in logs] + [(build(REACTOR, horizon=3), logs[0])]
    histories = fm.run_many(
        [*runs, (build(CART), Y, U, t), (build(CART), frame, U)], executor=executor
    )
    expected = [build(REACTOR).run(log) for log in logs] + [runs[-1][0].run(logs[0])]
    expected += [build(CART).run(Y, U, t=t)] * 2
    for history, plain in zip(histories, expected, strict=True):
        assert_array_equal(history.x, plain.x)
        assert_array_equal(history.P, plain.P)
        assert list(history.status) == list(plain.status)
    assert histories[-1].to_dataframe().index.equals(frame.index)
    assert_array_equal(shared.run(logs[0]).x, expected[0].x)


def test_threads():
    check_against_plain_runs(None)
    assert fm.run_many([]) == []


def test_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        check_against_plain_runs(executor)


def test_a_local_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # The scheduler serves HTTP even without a dashboard, by default on a fixed port.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        check_against_plain_runs(client.get_executor())
        with pytest.raises(TypeError, match="get_executor"):
            fm.run_many([], executor=client)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda mhe: mhe, r"runs\[1\] must be"),
        (lambda mhe: ([1.0], mhe), r"runs\[1\] starts with list"),
        (lambda mhe: (mhe, np.ones((5, 2))), r"In runs\[1\], Y has shape"),
    ],
)
def test_a_bad_run_is_named(run, message):
    mhe = build(REACTOR)
    with pytest.raises((TypeError, ValueError), match=message):
        fm.run_many([(mhe, [1.0]), run(mhe)])


def test_failures_give_one_warning():
    mhe = build(REACTOR, max_iter=1)
    with pytest.warns(RuntimeWarning, match=r"2 of 3 runs, first in runs\[1\]") as caught:
        fm.run_many([(mhe, []), *[(mhe, REACTOR.simulate(0, 9)[1])] * 2])
    assert len(caught) == 1


def filter_that_calls(spy):
    def h(x, u, p):
        spy(u[0])
        return x

    model = fm.Model.discrete(lambda x, u, p: x, h, states=1, inputs=1, outputs=1, trace=False)
    return fm.EKF(model, Q=1, R=1, x0=0, P0=1)


def test_an_exception_reaches_the_caller_with_its_run():
    ekf = filter_that_calls(lambda u: 1 / int(u - 7))
    with pytest.raises(ZeroDivisionError) as caught:
        fm.run_many([(ekf, [0.0], [2.0]), (ekf, [0.0], [7.0])])
    assert "runs[1]" in caught.value.__notes__[-1]


def test_ctrl_c_stops_the_run_under_way_and_starts_no_other():
    rows, seen = 200_000, set()

    def press_ctrl_c(u):
        if u == 50 and u not in seen:
            _thread.interrupt_main()
        seen.add(u)

    ekf, inputs = filter_that_calls(press_ctrl_c), np.arange(rows, dtype=float)
    runs = [(ekf, 0 * inputs, inputs), (ekf, [0.0], [-5.0])]
    with ThreadPoolExecutor(1) as executor, pytest.raises(KeyboardInterrupt):
        fm.run_many(runs, executor=executor)
    assert max(seen) < rows - 1 and -5 not in seen


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_gets_a_progress_bar(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    threads = threading.active_count()
    fm.run_many([(build(REACTOR), np.full(5, 20.0))] * 3)
    assert ("3/3 runs" in stream.getvalue()) == terminal
    assert "samples" not in stream.getvalue()
    assert threading.active_count() <= threads


def test_each_warning_of_run_comes_once():
    def lag(rate):
        model = fm.Model.continuous(
            lambda x, u, p: rate * (u - x), lambda x, u, p: x, states=1, inputs=1, dt=0.1
        )
        return fm.EKF(model, Q=1e-6, R=1e-4, x0=0, P0=1)

    U, slow, fast = np.sign(np.sin(np.arange(100) / 3)), lag(0.1), lag(20)
    Y = slow.model.simulate(0, U)[1][:, 0]
    timed = [(slow, {"y0": Y, "time": unit * np.arange(100.0)}, U) for unit in (100, 200)]
    with pytest.warns(RuntimeWarning) as caught:
        fm.run_many([*timed, (fast, Y, U), (slow, Y, U), (fast, 2 * Y, U), (fast, Y, U)])
    of_times, of_steps = (str(warning.message) for warning in caught)
    assert of_times.startswith("In 2 of 6 runs, first in runs[0]: Y's column 'time' steps by 100")
    assert {warning.filename for warning in caught} == {__file__}
    with pytest.warns(RuntimeWarning, match="substeps") as alone:
        fast.run(Y, U)
    assert of_steps == f"In 3 of 6 runs, first in runs[2]: {alone[0].message}"
