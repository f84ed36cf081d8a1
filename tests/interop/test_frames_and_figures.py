import datetime
import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastmhe as fm

matplotlib.use("agg")

MODEL = fm.Model.continuous(
    lambda x, u, p: [x[1], u[0] - p["drag"] * x[1] + 2 * u[1]],
    lambda x, u, p: [p["gain"] * x[0], x[1] + p["drag"] * u[1]],
    states=["position", "speed"],
    inputs=["push", "wind"],
    outputs=["ruler", "radar"],
    params={"drag": 0.5, "gain": 1.0},
    dt=0.5,
)
NOISE = {"Q": 1e-3, "R": 1e-2, "x0": 0, "P0": 1}
RNG = np.random.default_rng(0)
U = RNG.standard_normal((12, 2))
Y = MODEL.simulate(0, U, R=1e-2, rng=0)[1]
Y[3, 1] = np.nan
MILLISECONDS = np.cumsum(RNG.integers(200, 900, 12))
T = MILLISECONDS / 1000
DURATIONS = pd.to_timedelta(MILLISECONDS, unit="ms")
# Clocks go forward during this log.
MOMENTS = (pd.Timestamp("2024-03-31 01:59:57", tz="Europe/Berlin") + DURATIONS).rename("when")
FRAME = pd.DataFrame({"wind": U[:, 1], " Radar (m/s)": Y[:, 1], "note": "ok"})
FRAME = FRAME.assign(ruler=Y[:, 0], push=U[:, 0])


def mhe(**options):
    return fm.MHE(MODEL, horizon=4, **NOISE, estimate={"drag": fm.Parameter(0.1)}, **options)


@pytest.mark.parametrize("verb", ["run", "smooth"])
def test_columns_are_matched_by_name(verb):
    expected = getattr(mhe(), verb)(Y, U).x
    nullable = FRAME.convert_dtypes()
    for log in ([FRAME], [FRAME, FRAME[["wind", "push"]]], [nullable], [nullable.astype(object)]):
        assert_array_equal(getattr(mhe(), verb)(*log).x, expected)
    assert_array_equal(getattr(mhe(), verb)(pd.DataFrame(Y), pd.DataFrame(U)).x, expected)


def test_forecast_matches_columns():
    assert_array_equal(mhe().forecast(FRAME), mhe().forecast(U))


@pytest.mark.parametrize(
    "index",
    [MOMENTS, MOMENTS.tz_convert(None).as_unit("ms"), DURATIONS, pd.Index(T)],
    ids=["zoned", "naive", "durations", "floats"],
)
def test_a_time_index_gives_the_timing_and_is_kept(index):
    history = mhe().run(FRAME.set_index(index))
    assert_allclose(history.x, mhe().run(Y, U, t=T).x, atol=1e-10)
    pd.testing.assert_index_equal(history.to_dataframe().index, index)


def test_whole_numbers_are_times_only_by_name():
    counted = pd.Index(2 * np.arange(12))
    assert_array_equal(mhe().run(FRAME.set_index(counted)).x, mhe().run(Y, U).x)
    timed = FRAME.set_index(counted.rename("Time (s)"))
    assert_array_equal(mhe().run(timed).x, mhe().run(Y, U, t=counted).x)


@pytest.mark.parametrize(
    "t",
    [
        MOMENTS.to_series(),
        MOMENTS.tz_convert(None).to_numpy(),
        list(MOMENTS.tz_convert(None).to_numpy()),
        list(MOMENTS.to_pydatetime()),
        [datetime.timedelta(seconds=s) for s in T],
        pd.Series(T, dtype="Float64"),
    ],
)
def test_t_takes_date_times_and_durations(t):
    assert_allclose(mhe().run(Y, U, t=t).x, mhe().run(Y, U, t=T).x, atol=1e-10)


def test_date_times_continue_from_one_run_to_the_next():
    frame, estimator = FRAME.set_index(MOMENTS), mhe()
    pieces = [estimator.run(frame[:5]).x, estimator.run(frame[5:]).x]
    assert_allclose(np.vstack(pieces), mhe().run(frame).x, atol=1e-5)
    fast = fm.KalmanFilter(fm.Model.linear(0.9, None, 1.0, dt=0.001), **NOISE)
    t = pd.date_range("2024-03-01", periods=12, freq="1ms")
    pieces = [fast.run(Y[:5, 0], t=t[:5]).x, fast.run(Y[5:, 0], t=t[5:]).x]
    fast.reset()
    assert_allclose(np.vstack(pieces), fast.run(Y[:, 0]).x, atol=1e-12)


def test_a_discrete_model_keeps_the_index_but_not_its_timing():
    model = fm.Model.linear(0.9, None, 1.0, states=["cost"])
    series = pd.Series(Y[:, 0], pd.period_range("2024-01", periods=12, freq="M"), name="sales")
    history = fm.KalmanFilter(model, **NOISE).run(series)
    frame = history.to_dataframe()
    assert frame.index.equals(series.index)
    assert_array_equal(frame["cost"], fm.KalmanFilter(model, **NOISE).run(Y[:, 0]).x[:, 0])
    assert_array_equal(frame["cost_"], history.cost)
    assert history.plot().axes[-1].get_xlabel() == "time"


def test_the_table_holds_estimates_deviations_and_statuses():
    history = mhe().run(Y, U, t=T)
    frame = history.to_dataframe()
    assert_array_equal(frame.index, T)
    assert_array_equal(frame[["position", "speed"]], history.x)
    assert_array_equal(frame["drag"], history.params["drag"])
    assert_allclose(frame["speed_std"] ** 2, history.P[:, 1, 1])
    assert_allclose(frame["drag_std"] ** 2, history.param_variances["drag"])
    assert frame["ok"].all() and set(frame["status"]) == {"CONVERGED"}
    assert mhe().run(FRAME[:0]).to_dataframe().shape == (0, frame.shape[1])


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ([FRAME.drop(columns="ruler")], r"Y has no column for \['ruler'\]"),
        ([FRAME.drop(columns="push")], r"U has no column for \['push'\]"),
        ([pd.DataFrame(Y, columns=["a", "b"]), U], r"Y.to_numpy\(\)"),
        ([FRAME.assign(ruler="1,5")], "column 'ruler' holds str"),
        ([FRAME, FRAME[::-1]], "another index"),
        ([FRAME.set_index(MOMENTS[::-1])], "Y's index must increase.*2024-03-31"),
        ([FRAME.set_index(MOMENTS.where(np.arange(12) > 0))], "NaT"),
        ([FRAME.assign(push=pd.array([pd.NA] * 12, "Int64"))], "U holds NaN"),
    ],
)
def test_a_bad_frame_is_explained(log, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mhe().run(*log)


def test_an_index_in_another_unit_warns():
    with pytest.warns(RuntimeWarning, match="same unit"):
        mhe().run(FRAME.set_index(T / 1000))


def drawn(axes, label):
    return [line for line in axes.lines if line.get_label() == label]


def test_the_figure_shows_measurements_bands_bounds_and_failures():
    estimator = mhe(x_bounds=([-9, -3], [9, 1]), v_bounds=(-3, 3))
    estimator.set_params(gain=2.0)
    spiked = np.where(np.arange(12)[:, None] == 7, 1e9, Y)
    with pytest.warns(RuntimeWarning, match="failed"):
        history = estimator.run(spiked, U, t=T)
    panels = {axes.get_ylabel(): axes for axes in history.plot().axes}
    assert list(panels) == ["ruler", "radar", "position", "speed", "drag"]
    assert panels["drag"].get_xlabel() == "time"
    assert_array_equal(drawn(panels["radar"], "measured")[0].get_ydata(), spiked[:, 1])
    assert_allclose(drawn(panels["ruler"], "estimate")[0].get_ydata(), 2 * history.x[:, 0])
    radar = history.x[:, 1] + history.params["drag"] * U[:, 1]
    assert_allclose(drawn(panels["radar"], "estimate")[0].get_ydata(), radar)
    assert panels["ruler"].get_ylim()[1] < 100
    assert_array_equal(drawn(panels["speed"], "failed sample")[0].get_xdata(), T[~history.ok])
    assert [line.get_ydata()[0] for line in drawn(panels["speed"], "bound")][-1] == 1
    band = panels["position"].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(
        (history.x[:, 0] + 2 * history.P[:, 0, 0] ** 0.5).max()
    )


def test_the_figure_takes_date_times_and_a_choice_of_panels():
    history = mhe().run(FRAME.set_index(MOMENTS))
    figure = history.plot(["drag", "speed"])
    figure.savefig(io.BytesIO())
    assert [axes.get_ylabel() for axes in figure.axes] == ["drag", "speed"]
    assert figure.axes[1].get_xlabel() == "when"
    with pytest.raises(ValueError, match="Choose among"):
        history.plot("height")


def test_weights_reach_the_table_the_figure_and_the_report():
    models = [fm.Model.linear(a, 1.0, c) for a, c in ((0.2, 1.0), (0.9, 2.0))]
    history = fm.MultiModelMHE(models, horizon=4, **NOISE).run(Y[:, 0], U[:, 0])
    assert_array_equal(history.to_dataframe()[["weight0", "weight1"]], history.weights)
    fitted = drawn(history.plot().axes[0], "estimate")[0].get_ydata()
    assert_allclose(fitted, history.weights @ [1, 2] * history.x[:, 0])
    assert history.report().undetermined == []


def test_a_missing_extra_is_named(monkeypatch):
    history = mhe().run(Y, U)
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r"fastmhe\[pandas\]"):
        history.to_dataframe()
    with pytest.raises(ImportError, match=r"fastmhe\[control\]"):
        fm.to_control(mhe())


def test_rows_of_a_frame_and_simulated_inputs_go_by_name_too():
    by_name, by_place = mhe(), mhe()
    for k in range(len(Y)):
        row = FRAME.iloc[k]
        assert_array_equal(by_name.step(row, row).x, by_place.step(Y[k], U[k]).x)
    assert_array_equal(MODEL.simulate(0, FRAME)[0], MODEL.simulate(0, U)[0])


@pytest.mark.parametrize("mixed", [False, True])
def test_a_gap_in_the_index_is_reported_where_time_is_not_followed(mixed):
    model = fm.Model.linear(0.5, None, 1.0)
    build = fm.MultiModelMHE if mixed else fm.MHE
    estimator = build([model, model] if mixed else model, horizon=2, **NOISE)
    with pytest.warns(RuntimeWarning, match="jumps at row 3"):
        estimator.run(pd.Series(np.ones(5), [0.0, 1, 2, 5, 6]))


def test_a_discrete_model_takes_regular_unix_times():
    estimator = fm.KalmanFilter(fm.Model.linear(0.5, None, 1.0, dt=0.01), **NOISE)
    assert estimator.run(np.ones(9), t=1.7e9 + 0.01 * np.arange(9)).ok.all()
